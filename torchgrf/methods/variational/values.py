"""The observed values of all replicates as one list, with what is needed to judge a latent value for each."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError, check_count, check_positive
from torchgrf.data.groups import Effects
from torchgrf.data.observations import CompleteData, Observations
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.family import Fitted
from torchgrf.numerics.quadrature import by_chunks
from torchgrf.numerics.simd import LANES
from torchgrf.solvers.inducing.points import inducing_points
from torchgrf.solvers.latent.sites import LatentSites
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.settings import InducingSettings

_FEWEST_PROBES, _MOST_PROBES = 16, 512
_PROBE_ENTRIES = 1 << 17  # Sites times probes, that cost less than the rest of an iteration.
_FENCE = 3.0  # Interquartile ranges beyond the quartiles, past which a working value is an outlier.
_NARROWEST = 1e-12  # A variance over the square of its unit. Quadrature on less would be lost in rounding.


@dataclass(frozen=True, eq=False, repr=False)
class VariationalSettings(InducingSettings):
    """See `VariationalVecchia` for the meaning of each."""

    neighbors: int = 20
    _: KW_ONLY
    probes: int | None = None
    max_iterations: int = 200
    tolerance: float = 5e-6
    max_solver_iterations: int = 1000

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("max_iterations", "max_solver_iterations"):
            check_count(name, getattr(self, name), 1)
        if self.probes is not None:
            check_count("probes", self.probes, 4)
        check_positive("tolerance", self.tolerance)

    def probes_for(self, sites: int) -> int:
        """Return the number of probes for this many latent values."""
        return self.probes or min(max(_PROBE_ENTRIES // sites // LANES * LANES, _FEWEST_PROBES), _MOST_PROBES)


class _Pinned(Fitted):
    """For a Gaussian field, whose latent value with its noise is y itself, up to a tiny `variance` `(p,)`."""

    name = "gaussian"

    def __init__(self, variance: Tensor) -> None:
        self.variance = variance

    def row_parameters(self, output: Tensor, trials: Tensor | None) -> tuple[Tensor, ...]:
        return (self.variance[output, None],)

    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        (noise,), error = own, y - mean
        return -((2 * torch.pi * noise).log() + (error.square() + variance) / noise) / 2, error / noise, 1 / noise

    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        return y


@dataclass(frozen=True)
class Values:
    """The k values that were observed, replicate by replicate. Every tensor but `data`'s has a row for each."""

    data: Observations
    family: Fitted
    x: Tensor  # (k, d)
    y: Tensor
    output: Tensor
    covariates: Tensor | None  # (k, q)
    known_noise: Tensor  # On the latent scale
    offset: Tensor
    trials: Tensor | None
    working: Tensor  # A latent value that suits y by itself, less the offset, and with outliers pulled in
    unit: Tensor  # A large change in the latent value; it is the same for all values of an output
    discrete: Tensor  # Marks the values of outputs that look like classes or counts

    @classmethod
    @torch.no_grad()
    def of(cls, field: RandomField, data: Observations, working: Tensor | None = None) -> "Values":
        """Return the values in `data`, with the `working` values `(k,)` of an earlier call or with new ones."""
        seen = ~data.y.isnan()
        rows, y = seen.nonzero()[:, 1], data.y[seen]
        known, offset = (
            0 * y if part is None else part.expand_as(seen)[seen] for part in (data.noise_variance, data.offset)
        )
        trials, output = None if data.trials is None else data.trials[seen], data.output[rows]
        if field.likelihood is None:
            spread = data.by_output((data.y - data.by_output(data.y)[data.output]).square()).nan_to_num(0.0)
            family: Fitted = _Pinned(1e-10 * spread.where(spread > 0, 1.0))
        else:
            family = field.family()
        if working is None:
            own = family.row_parameters(output, trials)
            working = family.working_values(y[:, None], *own)[:, 0] - offset
            working = working if field.likelihood is None else _fenced(working, output)
        covariates = None if data.covariates is None else data.covariates[rows]
        is_whole = (_means((y != y.round()).double(), output) == 0) | data.shape.by_class
        unit = _units(working, output, is_whole | family.marks(output, "tweedie"))
        discrete = is_whole & ~family.marks(output, "gaussian")
        return cls(data, family, data.x[rows], y, output, covariates, known, offset, trials, working, unit, discrete)

    def by_output(self, values: Tensor) -> Tensor:
        """Return for each value the mean `(k,)` of `values` `(k,)` over its output."""
        return _means(values, self.output)

    def expected(self, mean: Tensor, variance: Tensor, rows: slice | Tensor = slice(None)) -> Tensor:
        """Return the expected log density of some `rows`, for latent values with this `mean` and `variance` `(k,)`.

        With a categorical likelihood, the `rows` must bring all classes of a site.
        """
        return self._integrate(lambda *columns: self.family.expectations(*columns)[:1], mean, variance, rows)[0]

    def derivatives(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, ...]:
        """Return the expected slope and negative curvature `(k,)` of the log density."""
        return self._integrate(self.family.derivatives, mean, variance, slice(None))

    def _integrate(
        self, function: Callable[..., Any], mean: Tensor, variance: Tensor, rows: slice | Tensor
    ) -> tuple[Tensor, ...]:
        own = self.family.row_parameters(self.output[rows], None if self.trials is None else self.trials[rows])
        variance = variance[rows].maximum(_NARROWEST * self.unit[rows].square())
        columns = (column.reshape(self.family.latents, -1).T for column in (self.y[rows], mean[rows], variance, *own))
        return tuple(column.T.flatten() for column in by_chunks(function, *columns))

    def check_finite(self, found: Tensor, mean: Tensor) -> None:
        """Raise if the likelihood gave anything but finite numbers, `found` `(k,)`, about this latent `mean` `(k,)`."""
        if (bad := ~found.isfinite()).any():
            raise NumericalError(
                f"The likelihood {self.family.name} is not finite for y = {self.y[bad][0]:.6g} near the latent value "
                f"{mean[bad][0]:.6g}. Check that the parameters suit the latent scale, and that any offset is the "
                "logarithm of the exposure."
            )

    def block(self, values: Tensor, noise: Tensor) -> CompleteData:
        """Return Gaussian `values` `(k,)` at these points, which have this `noise` `(k,)` beyond the known one."""
        return CompleteData(self.x, values[:, None], self.covariates, self.known_noise + noise)

    def gaussian(self, values: Tensor, noise: Tensor | None) -> Observations:
        """Return the same in the layout of `data`. Without `noise` they have no known variances at all."""
        data, seen = self.data, ~self.data.y.isnan()
        known = None if noise is None else torch.zeros_like(data.y).masked_scatter(seen, self.known_noise + noise)
        return replace(data, y=data.y.masked_scatter(seen, values), noise_variance=known, offset=None, trials=None)

    @torch.no_grad()
    def sites(self, field: RandomField, settings: VariationalSettings) -> LatentSites:
        """Return the latent values behind these, with neighbours in the kernel's present metric."""
        data = replace(self.data, noise_variance=None)
        plan, points = Plan.of(settings, field.point_kernel, data.x), inducing_points(settings, field, data)
        parts: dict[int, LatentSites] = {}
        for pattern in data.observed_patterns():
            sites = LatentSites.build(plan, pattern.x, plan.slots(pattern), inducing=points)
            parts |= dict.fromkeys(pattern.replicates.tolist(), sites)
        sites = LatentSites.side_by_side([parts[replicate] for replicate in sorted(parts)])
        if data.groups is None:
            return sites
        replicate, rows = (~data.y.isnan()).nonzero().T
        return replace(sites, effects=Effects.of(field, self.x, data.groups[rows], replicate))


def _means(values: Tensor, output: Tensor) -> Tensor:
    counts = output.bincount()
    return (values.new_zeros(len(counts)).index_add(0, output, values) / counts)[output]


def _fenced(working: Tensor, output: Tensor) -> Tensor:
    values, tasks = as_array(working).copy(), as_array(output)
    order = np.argsort(tasks, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(tasks[order])) + 1):
        lower, upper = np.quantile(values[rows], [0.25, 0.75])
        if upper > lower:
            values[rows] = values[rows].clip(lower - _FENCE * (upper - lower), upper + _FENCE * (upper - lower))
    return torch.from_numpy(values).to(working)


def _units(working: Tensor, output: Tensor, is_whole: Tensor) -> Tensor:
    """Return the spread of each output's `working` values. That of classes or counts understates the latent one."""
    spread = _means((working - _means(working, output)).square(), output).sqrt()
    varies = spread > 1e-14 * working.abs()
    spread = spread.where(varies, spread[varies].median() if varies.any() else 1.0)
    return spread.clamp_min(1.0).where(is_whole, spread)
