"""Vecchia's approximation: each point conditions on a few earlier neighbours."""
