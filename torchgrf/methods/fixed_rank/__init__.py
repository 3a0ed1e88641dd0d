"""Regularised fixed-rank kriging."""
