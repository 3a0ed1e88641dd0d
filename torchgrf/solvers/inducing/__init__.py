"""Inducing points beside neighbours: K = L L' + R, where the points give L, and Vecchia's method serves R plus noise.

See Gyger, Furrer and Sigrist, Vecchia-Inducing-Points Full-Scale Approximations for Gaussian Processes.
"""
