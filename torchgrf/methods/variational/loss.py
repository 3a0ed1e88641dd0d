"""The negative of the evidence lower bound as a module, and minibatches of it."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchgrf.base.errors import NumericalError
from torchgrf.data.extras import RawData
from torchgrf.data.inputs import encoded
from torchgrf.data.observations import Observations
from torchgrf.methods.variational.bound import negative_bound
from torchgrf.methods.variational.marginals import Marginals
from torchgrf.methods.variational.smoothing import LatentModel, Sweep
from torchgrf.methods.variational.start import gaussian_twin
from torchgrf.methods.variational.trainer import VariationalTrainer
from torchgrf.methods.variational.values import Values, VariationalSettings
from torchgrf.model.field import RandomField
from torchgrf.numerics.jitter import warn_of_jitter, with_jitter
from torchgrf.protocol.grouped import NO_GROUPED_BATCHES
from torchgrf.protocol.objective import read_terms
from torchgrf.solvers.latent.engine import StandIns
from torchgrf.solvers.latent.sites import LatentSites
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.trainers.maximum_likelihood import EpochsOfTerms

_DISTORTION = 1.5  # Of the metric, beyond which neighbours are found again between epochs


@dataclass
class _Frozen:
    """The posterior as it was at the start of an epoch of minibatches."""

    values: Values
    marginals: Marginals
    stand_ins: Observations
    constant: float  # What brings the sum of all the terms to the bound
    rows_left: int


class VariationalObjective(VecchiaObjective):
    """Each call finds the best posterior, starting from the last. That counts as fixed in the gradient."""

    settings: VariationalSettings
    takes_any_likelihood = True
    _sites: tuple[Tensor, Tensor, LatentSites] | None = None  # With the coordinates and the gaps that they are for
    _marginals: tuple[Tensor, Marginals] | None = None  # With the values that they are for
    _frozen: _Frozen | None = None
    _gaussian: VecchiaObjective | None = None  # The likelihood of the stand-ins

    def __init__(self, settings: VariationalSettings, field: RandomField, x: Any, **design: Any) -> None:
        by_value = {name: design.pop(name, None) for name in ("offset", "trials")}
        super().__init__(settings, field, x, **design)
        self.by_value = by_value

    def _read(self, x: Any, y: Any, **extras: Any) -> Observations:
        y = encoded(self.field, RawData(None, y)).y
        if self.field.has_classes:
            self.field.use_encoding(self.field.encoding, self.x.detach())
        data = super()._read(x, y, **extras, **self.by_value)
        if not self.field.output_order:  # A dict of likelihoods follows the columns of the first frame.
            self.field.column_labels = data.column_labels
        return data

    def _evaluate(self, data: Observations, terms: Any, same_sites: bool) -> Tensor:
        if terms is not None:
            return self._of_batch(data, read_terms(terms, data.sites), same_sites)
        sweep, field = self.settled(data), self.field
        values, seen = sweep.model.values, ~data.y.isnan()
        rows = seen.nonzero()[:, 1]
        # Only now do the inputs get their gradients.
        known = 0.0 if data.noise_variance is None else data.noise_variance.expand_as(seen)[seen]
        block = replace(sweep.stand_ins.data, x=data.x[rows], known_noise=sweep.own_noise + known)
        if data.covariates is not None:
            block = replace(block, covariates=data.covariates[rows])
        if data.offset is not None:
            block = replace(block, values=block.values - (data.offset[seen] - values.offset)[:, None])
        sweep.stand_ins = StandIns(block, sweep.sites.moved_to(block.x) if block.x.requires_grad else sweep.sites)
        deviance = sweep.centered_deviance(sweep.model.white[0], sweep.field_variance)(field, sweep.prior.jitter)
        slope = deviance / 2 - values.expected(sweep.marginals.mean, sweep.marginals.variance).sum()
        return slope - slope.detach() + negative_bound(sweep)[0] - field.log_prior()

    @torch.no_grad()
    def settled(self, data: Observations, mean: Any = None) -> Sweep:
        """Return the best posterior given `data`. With the `LeastSquares` of the `mean`, that is fitted too."""
        data, gaps = data.snapshot(), data.y.isnan()
        values = Values.of(self.field, data)
        if self._sites is None or self._sites[0] is not self.search_coordinates or not gaps.equal(self._sites[1]):
            own = replace(values, data=replace(data, x=self._points()))
            self._sites = self.search_coordinates, gaps, own.sites(self.field, self.settings)
        model = LatentModel(self.field, values, self.settings, mean, self._sites[2].moved_to(values.x))
        is_known = self._marginals is not None and self._marginals[0].equal(values.y)
        start = self._marginals[1] if self._marginals and is_known else Marginals.first(values)
        self._marginals = None  # Should it fail, the next call starts afresh.
        sweep, jitter = with_jitter(lambda extra: model.settle(start, model.settled_at(), extra))
        warn_of_jitter(jitter)
        self._marginals = values.y, sweep.marginals
        return sweep

    def _of_batch(self, data: Observations, batch: Tensor, same_sites: bool) -> Tensor:
        """The bound is the Gaussian likelihood of the stand-ins, plus a term for each value."""
        if data.groups is not None:
            raise ValueError(NO_GROUPED_BATCHES)
        frozen = self._frozen
        if frozen is None or frozen.rows_left <= 0 or not frozen.values.y.equal(data.y[~data.y.isnan()]):
            frozen = self.freeze(data)
        frozen.rows_left -= len(batch)
        seen = ~data.y.isnan()
        places = (seen.flatten().cumsum(0) - 1).reshape(seen.shape).where(seen, -1).unflatten(1, (-1, data.per_row))
        rows = (chosen := places[:, batch])[chosen >= 0]
        stand_ins = replace(frozen.stand_ins, x=data.x, covariates=data.covariates)
        value = self._of_stand_ins()._evaluate(stand_ins, batch, same_sites) + frozen.constant
        if not len(rows):
            return value
        expected = frozen.values.expected(frozen.marginals.mean, frozen.marginals.variance, rows)
        return value - expected.sum() * len(data.sites) / len(batch)

    @torch.no_grad()
    def freeze(self, data: Observations, mean: Any = None) -> _Frozen:
        """Find the posterior that the next epoch of minibatches is to take as fixed."""
        sweep = self.settled(data, mean)
        values, marginals = sweep.model.values, sweep.marginals
        stand_ins = values.gaussian(sweep.pseudo_values, sweep.own_noise)
        self._of_stand_ins().refresh(_DISTORTION)
        whole = self._of_stand_ins()._evaluate(stand_ins, None, True) + self.field.log_prior()
        if not math.isfinite(constant := sweep.divergence()[0] - whole.item()):
            raise NumericalError("The bound is not finite. Lower the learning rate.")
        self._frozen = _Frozen(values, marginals, stand_ins, constant, len(data.sites))
        return self._frozen

    def _of_stand_ins(self) -> VecchiaObjective:
        if self._gaussian is None or self._gaussian.x.device != self.x.device:
            twin = gaussian_twin(self.field, self.field.noise)
            task = {} if self.task is None else {"task": self._tasks()}
            vars(self)["_gaussian"] = VecchiaObjective(self.settings, twin, self.x, covariates=self.covariates, **task)
        assert self._gaussian is not None
        return self._gaussian

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), **dict.fromkeys(["_sites", "_marginals", "_frozen", "_gaussian"])}


class VariationalMinibatches(EpochsOfTerms):
    """Between epochs, the posterior is found again, and the linear mean with it."""

    def __init__(self, whole: VariationalTrainer, batch_size: int, seed: int) -> None:
        super().__init__(whole, whole.mean, batch_size, seed)
        self.loss = VariationalObjective(whole.settings, whole.field, **whole.data.design())

    def _loss_of(self, rows: Any) -> Tensor:
        if self.loss._frozen is None:
            self._between_epochs()
        assert self.loss._frozen is not None
        self.loss._frozen.rows_left = self.sites  # Each rank sees only its own rows, but all must settle together.
        return self.loss._evaluate(self.whole.data, rows, True)

    def _between_epochs(self) -> None:
        self.loss.refresh(_DISTORTION)
        self.loss.freeze(self.whole.data, self.mean)
