"""The settings of `FixedRank`, and the cross-validation that chooses those which are left open.

Each fold needs one eigendecomposition for all penalties. It ignores combinations of functions that lie almost wholly on
its held-out sites.
"""

import functools
import numbers
import operator
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchgrf.base.arrays import as_tensor
from torchgrf.base.compiling import as_array
from torchgrf.base.errors import check_count, check_flag, check_positive
from torchgrf.base.partition import divide
from torchgrf.data.holdout import deal_folds
from torchgrf.data.sites import site_labels
from torchgrf.kernels.basis_kernel import check_basis
from torchgrf.methods.fixed_rank.estimator import Errors, Estimate, estimate
from torchgrf.methods.fixed_rank.sums import SiteValues, Sums
from torchgrf.solvers.low_rank import Features, visiting_order

_PENALTIES = 40
_BATCH_ENTRIES = 1 << 15  # Small problems take many penalties at once.


@dataclass(frozen=True, eq=False, repr=False)
class FixedRankSettings:
    """See `FixedRank` for the meaning of each."""

    penalty: Any = "cv"
    _: KW_ONLY
    folds: Any = 4
    bases: tuple[nn.Module, ...] = ()
    bin_size: Any = "auto"
    seed: int = 0
    max_iterations: int = 1000
    tolerance: float = 1e-4
    calibrate: bool = True

    def __post_init__(self) -> None:
        if not (isinstance(self.penalty, str) and self.penalty == "cv"):
            values = _listed(self.penalty)
            if not values or not all(isinstance(v, numbers.Real) and 0 <= float(v) < np.inf for v in values):
                raise ValueError(f"penalty must be 'cv', a number that is 0 or more, or a list; got {self.penalty!r}.")
            self._set("penalty", float(values[0]) if np.ndim(self.penalty) == 0 else tuple(map(float, values)))
        if not (isinstance(self.bin_size, str) and self.bin_size == "auto"):
            for size in _listed(self.bin_size) or [None]:
                check_count("bin_size, unless it is 'auto' or a list,", size, 1)
            self._set("bin_size", self.bin_size if np.ndim(self.bin_size) == 0 else tuple(_listed(self.bin_size)))
        if np.ndim(self.folds):
            self._set("folds", _read_folds(self.folds))
        else:
            check_count("folds, unless it is an array,", self.folds, 2)
        self._set("bases", tuple(self.bases) if isinstance(self.bases, list | tuple) else (self.bases,))
        for basis in self.bases:
            check_basis(basis)
        check_flag("calibrate", self.calibrate)
        check_count("seed", self.seed)
        check_count("max_iterations", self.max_iterations, 1)
        check_positive("tolerance", self.tolerance)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def _listed(value: Any) -> list[Any]:
    return np.asarray(value).ravel().tolist()


def _read_folds(value: Any) -> np.ndarray:
    folds = as_tensor("folds", value).cpu().numpy()
    if folds.ndim != 1 or not (folds == folds.round()).all() or not (folds >= 0).any():
        raise ValueError("folds must be a count, or a fold's number for each site, with -1 for never held out.")
    folds = folds.astype(np.int64)
    folds.flags.writeable = False
    return folds


def assign_folds(sample: SiteValues, settings: FixedRankSettings, sites: int) -> Tensor:
    """Return each site's fold `(n,)`, or -1. Random folds keep repeats together, whatever the order of the rows."""
    if isinstance(settings.folds, np.ndarray):
        if len(settings.folds) != sites:
            raise ValueError(f"folds has {len(settings.folds)} labels, but x has {sites} rows; expected one for each.")
        folds = settings.folds[as_array(sample.rows)]
    else:
        folds = deal_folds(site_labels(sample.x), settings.folds, np.random.default_rng((settings.seed, 7)))
    if (folds == folds[0]).all():
        raise ValueError("Cross-validation needs sites in two folds or more. Give it more, or a number as the penalty.")
    return torch.from_numpy(folds).to(sample.x.device)


class Candidate:
    """One basis and bin size on a `sample`, whose sites are in `folds` `(n,)` if it is to be cross-validated."""

    def __init__(
        self, sample: SiteValues, basis: nn.Module, bin_size: int, folds: Tensor | None, settings: FixedRankSettings
    ) -> None:
        self.sample, self.settings, self.features = sample, settings, Features(basis, sample.x)
        order = visiting_order(basis, sample.x)
        self.rows = {-1: order} if folds is None else {k: order[folds[order] == k] for k in folds.unique().tolist()}
        self.sums = {fold: Sums.over(sample, self.features, rows) for fold, rows in self.rows.items()}
        self.bins = None
        if bin_size > 1:
            labels = as_array(torch.cat([sample.x, sample.values[..., 0].T], dim=1))
            parts = divide("spatial", as_array(sample.x), labels, bin_size, settings.seed)
            bins = np.repeat(np.arange(len(parts)), [len(part) for part in parts])[np.argsort(np.concatenate(parts))]
            self.bins = torch.from_numpy(bins).to(order.device)

    def total(self, held_out: int | None = None) -> Sums:
        """Return the sums over all sites that are not in the fold `held_out`."""
        return _add([sums for fold, sums in self.sums.items() if fold != held_out])

    def estimate(self, errors: Errors, held_out: int | None = None) -> Estimate:
        """From those sites, or from their means in each bin."""
        sums = self.total(held_out)
        if self.bins is not None:
            rows = torch.cat([rows for fold, rows in self.rows.items() if fold != held_out])
            samples = self.sample.binned(self.bins, rows)  # Bins are numbered region by region.
            sums = _add([Sums.over(some, self.features, torch.arange(len(some.x)).to(rows)) for some in samples])
        problem = errors, self.sample.pattern, self.settings.max_iterations, self.settings.tolerance
        if held_out is None:
            return estimate(sums, *problem)
        # A function that lives almost wholly on the held-out sites would be estimated from noise and extrapolated
        # wildly. Only a penalty far too large for all the sites together could mend that.
        kept = self.total(held_out).well_seen(self.total())
        found = estimate(sums.projected(kept), *problem)
        return replace(found, directions=kept @ found.directions)

    def penalties(self, whole: Estimate) -> list[float]:
        """Return the penalties to try: as given, or zero and a path from well below the noise up to rank zero."""
        if not isinstance(self.settings.penalty, str):
            return np.atleast_1d(self.settings.penalty).tolist()
        if (largest := whole.spectrum.values[0].item()) <= 0:
            return [0.0]
        noise = whole.errors.total(self.total(), whole.errors.fine_variance(whole.spectrum, 0.0)).min().item()
        return [0.0, *np.geomspace(min(noise / 10, largest / 1000), largest, _PENALTIES).tolist()]

    def cross_validate(self, errors: Errors, penalties: Sequence[float]) -> tuple[list[float], bool]:
        """Return the mean squared error on held-out values for each penalty, and whether every estimate converged."""
        sample, squares, count, converged = self.sample, np.zeros(len(penalties)), 0.0, True
        for fold in (fold for fold in self.sums if fold >= 0):
            found = self.estimate(replace(errors, free=False), fold)
            spectrum, converged = found.spectrum, converged and found.converged
            directions = found.directions[:, :, : len(spectrum.shrunk(0.0, spectrum.values.new_zeros(())))]
            training, test = self.total(fold).projected(directions), self.sums[fold].projected(directions)
            size, found_errors = max(1, _BATCH_ENTRIES // max(1, training.lost.numel())), []
            for batch in spectrum.values.new_tensor(penalties)[:, None].split(size):
                fine = errors.fine_variance(spectrum, batch).expand_as(batch)
                scale, noise = spectrum.shrunk(batch, fine).sqrt(), errors.total(training, fine)
                means = training.posterior(scale, noise, sample.pattern)[0]
                found_errors.append(test.squared_error(means, sample.pattern))
            squares += as_array(torch.cat(found_errors))
            squares += sample.values[:, self.rows[fold]].square().sum().item()
            count += (test.count[:, None] - test.absent)[:, sample.pattern].sum().item()
        return (squares.clip(0) / max(count, 1)).tolist(), converged


def _add(parts: list[Sums]) -> Sums:
    return functools.reduce(operator.add, parts)
