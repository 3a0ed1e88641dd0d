"""Cross-validation over sites, for a whole path of penalties at once."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from torchgrf.base.compiling import as_array
from torchgrf.base.partition import divide
from torchgrf.data.holdout import deal_folds
from torchgrf.data.sites import site_labels
from torchgrf.methods.fixed_rank.estimator import Errors, Estimate, estimate
from torchgrf.methods.fixed_rank.settings import FixedRankSettings
from torchgrf.methods.fixed_rank.sums import SiteValues, Sums
from torchgrf.solvers.basis_features import Features, visiting_order

_PENALTIES = 40
_BATCH_ENTRIES = 1 << 15  # Small problems take many penalties at once.


def assign_folds(sample: SiteValues, settings: FixedRankSettings, sites: int) -> Tensor:
    """Each site's fold `(n,)`, or -1. Random folds keep repeats together, whatever the order of the rows."""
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
        """The sums over all sites that are not in the fold `held_out`."""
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
        """The penalties to try: as given, or zero and a path from well below the noise up to rank zero."""
        if not isinstance(self.settings.penalty, str):
            return np.atleast_1d(self.settings.penalty).tolist()
        if (largest := whole.spectrum.values[0].item()) <= 0:
            return [0.0]
        noise = whole.errors.total(self.total(), whole.errors.fine_variance(whole.spectrum, 0.0)).min().item()
        return [0.0, *np.geomspace(min(noise / 10, largest / 1000), largest, _PENALTIES).tolist()]

    def cross_validate(self, errors: Errors, penalties: Sequence[float]) -> tuple[list[float], bool]:
        """The mean squared error on held-out values for each penalty, and whether every estimate converged."""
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
