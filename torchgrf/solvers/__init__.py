"""The linear algebra of Gaussian fields at fixed parameters: densities, predictions and draws."""
