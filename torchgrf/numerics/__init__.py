"""Numerical tools that know nothing of kernels or fields."""
