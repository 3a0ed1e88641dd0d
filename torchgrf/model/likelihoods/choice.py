"""From the `likelihood` that a user names or passes to the module that a field holds, and to its `Family`."""

from collections.abc import Mapping
from typing import Any

from gpytorch import likelihoods
from torch import Tensor, nn

from torchgrf.base.errors import check_choice
from torchgrf.base.tasks import Labels, plain_label
from torchgrf.model.likelihoods.built_in import BuiltIn
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.model.likelihoods.continuous import Gamma, Gaussian, StudentT
from torchgrf.model.likelihoods.discrete import Bernoulli, Binomial, NegativeBinomial, Poisson
from torchgrf.model.likelihoods.family import Fitted
from torchgrf.model.likelihoods.foreign import GPyTorchFamily, LogProbFamily, ProbitFamily, SoftplusPoissonFamily
from torchgrf.model.likelihoods.mixed import Mixed, MixedFamily
from torchgrf.model.likelihoods.tweedie import Tweedie

LIKELIHOODS: dict[str, Any] = {
    kind.name: kind
    for kind in (Gaussian, Bernoulli, Categorical, Binomial, Poisson, NegativeBinomial, Gamma, Tweedie, StudentT)
}
# Not every release of GPyTorch has both.
_WITH_OWN_DENSITY = {
    getattr(likelihoods, name, None): family
    for name, family in (("BernoulliLikelihood", ProbitFamily), ("PoissonLikelihood", SoftplusPoissonFamily))
}
_SEVERAL_LATENTS = likelihoods.SoftmaxLikelihood, likelihoods.MultitaskGaussianLikelihood, likelihoods.LikelihoodList


def count_likelihoods(likelihood: Any) -> int | None:
    """Return the number of outputs, if `likelihood` has an entry for each."""
    return len(likelihood) if isinstance(likelihood, list | tuple | Mapping | Mixed) else None


def read_likelihood(likelihood: Any) -> nn.Module | None:
    """Return the module for `likelihood`, or `None` for the Gaussian one, which is the field's noise."""
    if isinstance(likelihood, Mixed):
        return likelihood
    if count_likelihoods(likelihood) is None:
        return None if isinstance(likelihood, str) and likelihood == "gaussian" else _read_one(likelihood)
    entries = list(likelihood.values() if isinstance(likelihood, Mapping) else likelihood)
    parts = list(map(_read_one, entries))
    if not parts or any(isinstance(part, Categorical | Mixed) for part in parts):
        raise ValueError(
            "likelihood needs one entry for each output, and none can be 'categorical', which has a latent field for "
            "each class. Fit that target by itself, or give each of its classes a 'bernoulli' output."
        )
    if len(parts) == 1 or (isinstance(entries[0], str) and entries == entries[:1] * len(entries)):
        return read_likelihood(entries[0])
    return Mixed(parts, tuple(map(plain_label, likelihood)) if isinstance(likelihood, Mapping) else None)


def _read_one(likelihood: Any) -> nn.Module:
    if not isinstance(likelihood, nn.Module):
        check_choice("likelihood, unless it is a module,", likelihood, LIKELIHOODS)
        return LIKELIHOODS[likelihood]()
    name = type(likelihood).__name__
    if isinstance(likelihood, (*_SEVERAL_LATENTS, likelihoods.FixedNoiseGaussianLikelihood)):
        raise ValueError(
            f"A likelihood must give each value's distribution from one latent value, which {name} does not. For "
            "several classes use 'categorical'; for several outputs, a list; for Gaussian noise, noise= and "
            "noise_variance=."
        )
    if not (isinstance(likelihood, likelihoods.Likelihood | Fitted) or callable(getattr(likelihood, "log_prob", None))):
        raise TypeError(f"The likelihood {name} needs a method log_prob(y, f), which gives a value for each entry.")
    return likelihood


def as_argument(likelihood: nn.Module | None) -> Any:
    """Return what `read_likelihood` takes, in which each of the library's own likelihoods is its name."""
    if isinstance(likelihood, Mixed):
        entries = list(map(as_argument, likelihood.parts))
        return entries if likelihood.labels is None else dict(zip(likelihood.labels, entries, strict=True))
    name = likelihood.name if isinstance(likelihood, BuiltIn | Categorical) else None
    return "gaussian" if likelihood is None else name if name in LIKELIHOODS else likelihood


def family_of(
    likelihood: nn.Module, labels: Labels | None = None, y: Tensor | None = None, output: Tensor | None = None
) -> Any:
    """Return the `Family` of a `likelihood` whose outputs have these `labels`, or a `Categorical` one itself.

    That of a user's module learns from the training values `y` `(replicates, n)`, which are of this `output` `(n,)`.
    """
    if isinstance(likelihood, Fitted):
        return likelihood
    if isinstance(likelihood, Mixed):
        parts = enumerate(likelihood.in_order_of(labels))
        return MixedFamily([family_of(part, None, None if y is None else y[:, output == k]) for k, part in parts])
    seen = None if y is None else y[~y.isnan()]
    if callable(getattr(likelihood, "log_prob", None)):
        return LogProbFamily(likelihood, seen)
    return _WITH_OWN_DENSITY.get(type(likelihood), GPyTorchFamily)(likelihood, seen)
