"""Starting values from the data, for the parameters that the user left unset. All scale with the units."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
import torch
from gpytorch.kernels import Kernel
from scipy.spatial import cKDTree
from torch import Tensor, nn

from torchgrf.base.compiling import as_array
from torchgrf.base.errors import NumericalError, warn
from torchgrf.base.parameters import HasMagnitude, get_positive, is_unset, mark_as_unset, try_setting, waits
from torchgrf.data.groups import Effects
from torchgrf.data.observations import Observations
from torchgrf.data.sites import distinct_rows
from torchgrf.kernels.description import is_ranged, leaves, likely_structure
from torchgrf.kernels.evaluate import marginal_variance
from torchgrf.kernels.radial import MANY_COORDINATES, on_sphere, spread_along
from torchgrf.kernels.structure import active_columns, structure_of
from torchgrf.model.field import RandomField
from torchgrf.model.noise import CorrelatedNoise
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.task_starts import make_independent

_NOISE_SHARES = (0.02, 0.2, 0.8)
_SILENT = 1 - 1e-6  # The share of an output that is constant.
_LEAST_GROUP_SHARE = 0.02  # Of the variance, that a column of groups starts with.
_UNEVEN = 30  # The ratio of two columns' occupied shares from which their spreads may mislead.
_SHRINK, _APART = 3.0, 9.0  # Between the lengthscales that are tried, and between those of the parts of a sum.
_QUERIES = 1000
_DEPENDENT = 1e-8  # An eigenvalue of a correlation matrix. It allows for values that were rounded.
_MOST_SITES = 1 << 17  # Enough to show groups. Larger designs are thinned.
_WIDE_GAP = 20  # Times the gap that nine in ten are below.


def start_mean(field: RandomField, data: Observations, notes: list[str] | None) -> tuple[LeastSquares, Tensor]:
    """Fit the linear mean by ordinary least squares. Also returns each output's variance `(p,)` about it, or zero."""
    data.bind(field)
    by_output = data.by_output
    least_squares = LeastSquares(field, data)
    blocks = [pattern.at(pattern.rows) for pattern in data.observed_patterns()]
    for _ in range(2):  # The second pass removes the rounding error of a large offset.
        least_squares.solve_unweighted(blocks)
    lend_coefficients(field, least_squares, data)
    start_groups(field, data)
    if isinstance(field.noise, CorrelatedNoise):
        field.noise.are_dependent = has_dependent_outputs(data)
    if notes is not None:
        note_collinear(least_squares, data, notes)
    variance = by_output((data.y - field.mean_at(data.x, data.covariates)).square())
    known = 0.0 if data.noise_variance is None else by_output(data.noise_variance)
    left = torch.maximum(variance - known, variance / 10)
    return least_squares, left.where(variance > 1e-28 * by_output(data.y.square()), 0.0)


def has_dependent_outputs(data: Observations) -> bool:
    """Say whether one output is a linear function of the others, as a total is, in the rows that have them all."""
    values = data.y.detach().reshape(-1, data.per_row)
    values = values[~values.isnan().any(1)]
    values = values[:, (values != values[:1]).any(0)]
    if not 1 < values.shape[1] < len(values) / 2:
        return False
    return bool(torch.linalg.eigvalsh(torch.corrcoef(values.T))[0] < _DEPENDENT)


@torch.no_grad()
def start_groups(field: RandomField, data: Observations) -> None:
    """If the variances of the groups are unset, start each from the products of residuals that share a group."""
    raw = field.raw_group_variance
    if data.groups is None or raw is None or not (raw.requires_grad and is_unset(raw)):
        return
    replicate, rows = (~data.y.isnan()).nonzero().T
    residuals = (data.y - field.mean_at(data.x, data.covariates))[replicate, rows]
    effects = Effects.of(field, data.x[rows], data.groups[rows], replicate)
    by_value = torch.stack([residuals, residuals.square(), torch.ones_like(residuals)], dim=1)
    totals = by_value.new_zeros(len(effects), 3)
    for places in effects.places.T:
        totals.index_add_(0, places, by_value)
    sums, squares, counts = totals.T
    by_effect = torch.stack([(sums.square() - squares) / counts, counts - 1, squares, counts], dim=1)
    entry = (effects.keys[:, 2] * raw.shape[-1] + effects.keys[:, 1]).long()
    products, pairs, squares, counts = by_effect.new_zeros(raw.numel(), 4).index_add(0, entry, by_effect).T
    variance = (products / pairs.clamp_min(1)).maximum(_LEAST_GROUP_SHARE * squares / counts.clamp_min(1))
    field.group_variance = variance.where(variance > 0, variance.mean() + 1e-200)


def lend_coefficients(field: RandomField, least_squares: LeastSquares, data: Observations) -> None:
    """Give each output that has no values the average of the others' coefficients."""
    empty = data.by_output(data.y).isnan()
    if field.means > 1 and empty.any():
        for parameter in least_squares.parameters:
            parameter.data[empty] = parameter.data[~empty].mean(0)


def note_collinear(least_squares: LeastSquares, data: Observations, notes: list[str]) -> None:
    """If the mean's columns are collinear, warn of it and add it to `notes`."""
    if least_squares.redundant and data.count > least_squares.rank:
        notes.append(
            "The mean's columns are collinear (a constant column of x, or covariates that repeat each other), "
            "so its coefficients are one choice among many. Drop the redundant columns to interpret them."
        )
        warn(notes[-1])


def nothing_to_explain(variance: Tensor) -> str:
    """Return why a fit stops when `start_mean` leaves some output no `variance` `(p,)`."""
    if len(variance) == 1:
        return "the mean explains y exactly, so the data say nothing about the covariance"
    remedy = ". Drop that output, or use Vecchia()" if variance.any() else ""
    return f"the mean explains output {int(variance.argmin())} of y exactly, so it has no covariance to fit{remedy}"


def start_lengthscales(kernel: Kernel, x: Tensor, again: bool = False) -> list[Kernel]:
    """Set unset lengthscales (with `again`, all trainable ones) to the spread of `x` `(n, d)`; return their kernels."""
    started: list[Kernel] = []
    for part, seen in leaves(kernel, x):
        if is_ranged(part) and (part.raw_lengthscale.requires_grad if again else waits(part, "lengthscale")):
            spread = spread_along(part, seen)
            overall = spread.norm() if spread.any() else 1.0
            per_axis = torch.where(spread > 0, spread * spread.count_nonzero().item() ** 0.5, overall)
            # Identical parts would stay identical for ever, so each starts shorter than the last.
            turn = _turns(kernel, [*started, part])[-1]
            value = (per_axis if part.lengthscale.numel() > 1 else overall) / _APART**turn
            if try_setting(part, "lengthscale", value):
                started.append(part)
    return started


def _turns(kernel: Kernel, parts: list[Kernel]) -> list[int]:
    """Number some `parts` of `kernel` in order. Those that do the same job for different outputs share a number."""
    first_of = {id(own): id(first) for whole in kernel.modules() if _has_copies(whole) for own, first in _twins(whole)}
    numbers: dict[int, int] = {}
    return [numbers.setdefault(first_of.get(id(part), id(part)), len(numbers)) for part in parts]


def _ways_apart(turns: list[int]) -> list[tuple[float, ...]]:
    """Return some ways to set parts with these `turns` apart, each as a further divisor for every lengthscale.

    A fit seldom swaps the long part with the short one, or pulls them far apart, so the start must do that.
    """
    last = max(turns, default=0)
    wanted = [[gap * abs(longest - turn) for turn in turns] for gap in (1, 2) for longest in (0, last)]
    divisors = (tuple(_APART ** (power - turn) for power, turn in zip(own, turns, strict=True)) for own in wanted)
    return list(dict.fromkeys(divisors))


def _has_copies(module: nn.Module) -> bool:
    return isinstance(module, Kernel) and structure_of(module).per_output


def _twins(kernel: Any) -> Iterator[tuple[nn.Module, nn.Module]]:
    """Yield each module inside a `kernel` that has a part for each output, with its like in the first of those."""
    parts = structure_of(kernel).parts
    for part in parts:
        yield from zip(part.modules(), parts[0].modules(), strict=False)


def close_gaps(kernel: Kernel, x: Tensor, started: list[Kernel]) -> bool:
    """Shorten the `started` lengthscales of the columns of `x` `(n, d)` whose spread is mostly gaps; say if any was."""
    changed = False
    for part, seen in leaves(kernel, x):
        if part in started and part.lengthscale.numel() > 1:
            kinds = getattr(part, "kinds", None)
            share = _occupied_share(seen if kinds is None else kinds.without_codes(seen, 0.0))
            share = torch.cat([share[:2].amax()[None], share[2:]]) if on_sphere(part) else share
            if share.max() > _UNEVEN * share.min():
                changed |= try_setting(part, "lengthscale", part.lengthscale * share)
    return changed


def start_covariance(
    field: RandomField,
    started: list[Kernel],
    x: Tensor,
    variance: Tensor,
    profile: Callable[[], tuple[float, float]],
    short: bool,
    random: Sequence[Any],
    silent: Tensor,
) -> float:
    """Set the unset variances, and shrink the `started` lengthscales together, to the best point of a coarse grid.

    A start far too long or too short ends at a local optimum where everything is noise. Returns the best deviance.

    Args:
        x: The sites `(n, d)`.
        variance: That of each output about the mean, `(p,)`.
        profile: The deviance if all variances were scaled by their best common factor, and that factor.
        short: Whether to try only lengthscales of a few spacings.
        random: GPyTorch's task covariances, which are to start without correlation.
        silent: Marks the outputs `(p,)` that are to be all noise, so that they have no say in the lengthscales.
    """
    vector, few = ParameterVector(field, raw=True), x[:: max(1, len(x) // 1000)]
    blank = vector.get()

    def attempt(apart: Sequence[float], shrink: float, noise_share: float, scale: float = 1.0) -> tuple[float, float]:
        share = torch.full_like(variance, noise_share).masked_fill(silent & (noise_share > 0), _SILENT)
        vector.set(blank)
        for kernel, divisor in zip(started, apart, strict=True):
            try_setting(kernel, "lengthscale", get_positive(kernel, "lengthscale") / (shrink * divisor))
        start_variances(field, few, scale * variance, share)
        if random:
            make_independent(random, variance.new_ones(1))
            rest = marginal_variance(field.kernel, few).mean()  # What the kernel multiplies those covariances by
            make_independent(random, scale * (variance if field.noise is None else (1 - share) * variance) / rest)
        with suppress(NumericalError):
            return profile()
        return math.inf, 1.0

    spacings = len(x) ** (1 / max(1, int((x != x[0]).any(0).sum()))) if started else 1.0
    for part, seen in leaves(field.kernel, x):
        if part in started[:1]:
            spacings = max(spacings, _spacings_across(part, seen))
    shrinks = [_SHRINK**power for power in range(math.ceil(math.log(spacings, _SHRINK)) + 1)]
    shares = _NOISE_SHARES if isinstance(field.noise, HasMagnitude) and field.noise.waits() else [0.0]
    shrinks = shrinks[-4:-1] or shrinks if short else shrinks
    ways = _ways_apart(_turns(field.kernel, started))
    grid = {start: attempt(*start) for start in product(ways, shrinks, shares)}
    best = min(grid, key=lambda start: grid[start][0])
    # The factor helps only if it reaches every variance, in which case it leaves nothing to be scaled.
    if abs(attempt(*best, grid[best][1])[1] - 1) > 0.1:
        attempt(*best)
    return grid[best][0]


def forget_scales(field: RandomField, x: Tensor) -> bool:
    """Mark the trained lengthscales and variances of `field` as unset, if it has such a lengthscale at `x` `(n, d)`."""
    ranged = [part for part, _ in leaves(field.kernel, x) if is_ranged(part) and part.raw_lengthscale.requires_grad]
    if not ranged:
        return False
    scales: list[tuple[nn.Module, str | None]] = [(part, "lengthscale") for part in ranged]
    scales += [(part, structure_of(part).variance) for part in field.kernel.modules() if isinstance(part, Kernel)]
    scales += [(field.noise, field.noise.magnitude)] if isinstance(field.noise, HasMagnitude) else []
    for raw in (getattr(part, f"raw_{name}") for part, name in scales if name):
        if raw.requires_grad:
            mark_as_unset(raw)
    return True


def start_variances(field: RandomField, x: Tensor, variance: Tensor, share: Tensor | float = 0.2) -> None:
    """Where unset, give the noise this `share` of `variance` `(p,)`, and the kernel the rest at `x` `(n, d)`."""
    if isinstance(field.noise, HasMagnitude):
        field.noise.start(share * variance)
    _share(field.kernel, x, variance if field.noise is None else (1 - share) * variance)


def _share(kernel: Kernel, x: Tensor, variance: Tensor) -> bool:
    """Give `kernel` about this marginal `variance` `(p,)`, and say whether any parameter was free to do so."""
    structure, own = likely_structure(kernel, x), active_columns(kernel, x)
    name = structure.variance

    def pass_on(level: Tensor) -> bool:
        if structure.per_output:
            pairs = zip(structure.parts, level.expand(len(structure.parts)), strict=True)
            return sum(_share(part, own, each[None]) for part, each in pairs) > 0
        if structure.product:
            return any(_share(part, seen, level) for part, seen in structure.views(own))
        return sum(_share(part, seen, level / len(structure.parts)) for part, seen in structure.views(own)) > 0

    if name and waits(kernel, name):
        if structure.output_root:
            pass_on(x.new_ones(1))
        present = get_positive(kernel, name)
        rest = marginal_variance(kernel, x).mean() / present.mean()
        by_output = present.shape == variance.shape  # A linear kernel may instead have a variance for each column.
        return try_setting(kernel, name, (variance if by_output else variance.mean()) / rest)
    if structure.output_root:
        return name is not None and pass_on((variance / get_positive(kernel, name)).mean())
    factor = structure.multiplier(kernel)
    if structure.scale:
        factor = factor * structure.scale(own).square().mean().clamp_min(1e-300)
    return pass_on(variance / factor) or (structure.start is not None and structure.start(own, variance))


def _spacings_across(kernel: Kernel, x: Tensor) -> float:
    """Return how many near-neighbour distances of the sites `x` `(n, d)` make one lengthscale of `kernel`.

    The spread of the sites says nothing of that when they come in groups, or when one has strayed.
    """
    embed = structure_of(kernel).embed
    assert embed is not None
    scaled = embed(x[:: math.ceil(len(x) / _MOST_SITES)], x.amin(0))
    if scaled.shape[1] > MANY_COORDINATES:  # All distances are then much alike.
        return 1.0
    points = as_array(scaled)[distinct_rows(scaled)[0]]
    tree = cKDTree(points, balanced_tree=False, compact_nodes=False)
    distances = tree.query(points[:: math.ceil(len(points) / _QUERIES)], k=2)[0][:, 1]
    return 0.5 / max(float(np.quantile(distances, 0.25, method="lower")), 1e-10)


def _occupied_share(x: Tensor) -> Tensor:
    """Return the share `(d,)` of each column's spread in `x` `(n, d)` that is left once wide gaps are closed."""
    shares = []
    for column in as_array(x).T:
        gaps = np.diff(np.unique(column))
        closed = np.minimum(gaps, _WIDE_GAP * np.quantile(gaps, 0.9, method="lower")).sum() if len(gaps) else 0.0
        shares.append(min(1.0, closed / 12**0.5 / column.std()) if closed else 1.0)
    return x.new_tensor(shares)
