"""Composite likelihoods, and the best linear unbiased block predictor."""
