"""How a value y arises from the latent value f at its point, where that is not by adding Gaussian noise."""
