"""A Gaussian variational posterior under a Vecchia prior, for likelihoods that are not Gaussian.

The posterior is the prior given one Gaussian stand-in for each value, with a noise variance of its own. So all the
algebra is that of `solvers.latent.engine`. See Khan and Lin, Conjugate-Computation Variational Inference.
"""
