"""Ways to fit and predict, each behind the protocol in `protocol`."""
