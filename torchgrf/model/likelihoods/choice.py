"""From the `likelihood` that a user names or passes to the module that a field holds, and to its `Family`."""

from typing import Any

from gpytorch import likelihoods
from torch import Tensor, nn

from torchgrf.base.errors import check_choice
from torchgrf.model.likelihoods.continuous import Gamma, StudentT
from torchgrf.model.likelihoods.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from torchgrf.model.likelihoods.family import Family
from torchgrf.model.likelihoods.foreign import GPyTorchFamily, LogProbFamily, ProbitFamily, SoftplusPoissonFamily

LIKELIHOODS = {kind.name: kind for kind in (Bernoulli, Binomial, Poisson, NegativeBinomial, Gamma, StudentT)}
# Not every release of GPyTorch has both.
_WITH_OWN_DENSITY = {
    getattr(likelihoods, name, None): family
    for name, family in (("BernoulliLikelihood", ProbitFamily), ("PoissonLikelihood", SoftplusPoissonFamily))
}
_SEVERAL_LATENTS = likelihoods.SoftmaxLikelihood, likelihoods.MultitaskGaussianLikelihood, likelihoods.LikelihoodList


def read_likelihood(likelihood: Any) -> nn.Module | None:
    """Return the module for `likelihood`, or `None` for the Gaussian one, which is the field's noise."""
    if not isinstance(likelihood, nn.Module):
        check_choice("likelihood, unless it is a module,", likelihood, ("gaussian", *LIKELIHOODS))
        return LIKELIHOODS[likelihood]() if likelihood in LIKELIHOODS else None
    name = type(likelihood).__name__
    if isinstance(likelihood, (*_SEVERAL_LATENTS, likelihoods.FixedNoiseGaussianLikelihood)):
        raise ValueError(
            f"A likelihood must give each value's distribution from one latent value, which {name} does not. For "
            "several classes use torchgrf.sklearn.GRFClassifier; for Gaussian noise, noise= and noise_variance=."
        )
    if not (isinstance(likelihood, likelihoods.Likelihood) or callable(getattr(likelihood, "log_prob", None))):
        raise TypeError(f"The likelihood {name} needs a method log_prob(y, f), which gives a value for each entry.")
    return likelihood


def family_of(likelihood: nn.Module, seen: Tensor | None = None) -> Family:
    """Return the `Family` of a field's `likelihood`. That of a user's module learns from the `seen` values `(k,)`."""
    if isinstance(likelihood, Family):
        return likelihood
    if callable(getattr(likelihood, "log_prob", None)):
        return LogProbFamily(likelihood, seen)
    return _WITH_OWN_DENSITY.get(type(likelihood), GPyTorchFamily)(likelihood, seen)
