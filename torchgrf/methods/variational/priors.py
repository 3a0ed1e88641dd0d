"""Two very weak priors, without which classes that can be separated would send the parameters to infinity."""

import numpy as np
import torch
from scipy.linalg import eigh
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.tasks import listing
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.methods.variational.values import Values
from torchgrf.model.field import RandomField
from torchgrf.trainers.parameter_vector import ParameterVector

_MEAN_SPREAD = 30.0  # Of the prior on the mean, in units. The data outweigh it unless they separate.
_CONSTANT_SPREAD = 2.5  # The same for a task whose values are all alike.
_MOST_STDDEV = 100.0  # Of the field, in units, from which the other prior begins.
_STIFFNESS = 20.0
_LEANS = 0.01  # The share of the information on some coefficient that comes from the prior, from which it is noted.
_CERTAIN = 0.03  # A mean curvature of the likelihood. That of a class is p (1 - p).
_JUDGED_POINTS = 256
SEPARATED = "The data can be separated"  # How the notes begin that are also warned of.


class Guards:
    """The priors for `values`. They depend on the data alone."""

    def __init__(self, field: RandomField, values: Values) -> None:
        self.field, self.values = field, values
        self.center = values.by_output(values.working)
        self.constant = values.by_output((values.working - self.center).abs()) <= 1e-14 * self.center.abs()
        spread = values.unit * torch.where(self.constant & (field.means > 1), _CONSTANT_SPREAD, _MEAN_SPREAD)
        counts = values.output.bincount()[values.output] if field.means > 1 else len(values.y)
        self.weights = 1 / (spread.square() * counts) * (field.likelihood is not None)  # (k,)
        self._capped = values.discrete.nonzero()[:, 0]

    def penalty(self) -> Tensor:
        """Return what they add to the objective."""
        mean = self.field.mean_at(self.values.x, self.values.covariates)
        return (self.weights @ (mean - self.center).square() + _STIFFNESS * self.excess().square()) / 2

    def excess(self) -> Tensor:
        """Return the logarithm of the factor by which the field's variance is too large, or else zero."""
        if not len(self._capped):
            return self.center.new_zeros(())
        few = self._capped[:: len(self._capped) // _JUDGED_POINTS + 1]
        variance = marginal_variance(self.field.point_kernel, self.values.x[few])
        return (variance / (_MOST_STDDEV * self.values.unit[few]).square()).mean().clamp_min(1.0).log()

    @torch.enable_grad()
    def curvature(self, vector: ParameterVector) -> Tensor:
        """Return that `(p, p)` of the prior on the variance."""
        excess = self.excess()
        slope = vector.gradient(excess) * (excess.item() > 0)
        return _STIFFNESS * slope.outer(slope)

    def normal_equations(self, basis: Tensor, mean: Tensor) -> Tensor:
        """Return the prior's share `(q, q + 1)` for a step in the `basis` `(k, q)` from this `mean` `(k,)`."""
        return (basis.T * self.weights) @ torch.column_stack([basis, self.center - mean])

    @torch.no_grad()
    def notes(self, basis: Tensor, noise: Tensor) -> list[str]:
        """Say where the priors decided the fit, whose stand-ins have this `noise` `(k,)`."""
        notes, weights = [], self.weights * ~self.constant
        if self.field.means > 1 and len(alike := self.values.output[self.constant].unique()):
            names = listing(self.field.task_names(alike))
            notes.append(f"All the values of these tasks are alike, so a weak prior holds their means: {names}.")
        prior, whole = (as_array((basis.T * part) @ basis) for part in (weights, self.weights + 1 / noise))
        whole = whole + 1e-14 * np.diag(whole.diagonal() + 1e-200)
        if len(prior) and eigh(prior, whole, eigvals_only=True)[-1] > _LEANS:
            notes.append(
                f"{SEPARATED}: some combination of the mean's columns tells the classes, or the zeros, apart without "
                "error. Only a weak prior keeps the coefficients finite, so trust their signs but not their sizes."
            )
        # A field that is nearly linear also has a large variance, but then many values remain in doubt.
        if self.excess() > 0 and (1 / noise).mean() < _CERTAIN:
            notes.append(
                f"{SEPARATED}: x tells the classes, or the zeros, apart almost without error. Only a weak prior keeps "
                "the field's variance finite, so probabilities near the boundary are rough."
            )
        return notes
