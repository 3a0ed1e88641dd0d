"""Vecchia's approximation for rows that are divided among the ranks, none of which holds them all."""
