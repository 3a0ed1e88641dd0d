"""The interfaces that every method, trainer, predictor and objective implements."""
