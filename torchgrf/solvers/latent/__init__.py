"""The noise-free field given noisy values, under Vecchia's approximation, by conjugate gradients."""
