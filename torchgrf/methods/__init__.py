"""The ways to fit and predict. Each joins a trainer to a solver, behind the interface in `protocol.method`."""
