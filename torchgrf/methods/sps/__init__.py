"""Sparse precision matrix selection: a convex estimate of each block's precision, then least squares on its inverse.

See Davanloo Tajbakhsh, Aybat and del Castillo, On the Theoretical Guarantees for Parameter Estimation of Gaussian
Random Field Models (SPS), and Generalized Sparse Precision Matrix Selection for Fitting Multivariate Gaussian Random
Fields to Large Data Sets (GSPS).
"""
