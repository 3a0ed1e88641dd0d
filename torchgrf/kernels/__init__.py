"""Covariance kernels. Each is a `gpytorch.kernels.Kernel`."""
