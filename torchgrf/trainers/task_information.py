"""Fisher information on thousands of parameters that each belong to one task, from a sample of Vecchia terms.

A term is v'y, with the variance v'K v. With a = K^-1 y among its neighbours, a change dK moves the term by -v' dK a and
its variance by v' dK v. That is worked out for the tasks' covariance and noise. Other parameters take differences.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.base.compiling import as_array, compiled, in_threads
from torchgrf.kernels.description import Description, LabelColumn, task_covariances
from torchgrf.kernels.forms import RadialForm, radial_forms
from torchgrf.kernels.matern import matern_correlation
from torchgrf.kernels.stacked import FEW_OUTPUTS, stack
from torchgrf.model.field import RandomField
from torchgrf.protocol.layout import GuideTerms
from torchgrf.trainers.parameter_vector import MOST_FOR_SCORING, ParameterVector
from torchgrf.trainers.task_entries import CORRELATION, NOISE, OWN_KERNEL, SHARED, VARIANCE, TaskEntries

_STEP, _SMALL_STEP = 1e-3, 1e-6  # For differences of terms, and of the parameters' own smooth functions.
_CHUNK = 512  # Terms.
# Parameters in all, and for each task. Beyond those, each task's correlations are taken as unrelated to all the rest.
_MOST_DENSE, _MOST_ROLES = 6000, 42
_FLOOR = 1e-9  # Relative noise that keeps the sampled terms from being singular.


@dataclass(frozen=True)
class Block:
    """Some matrices on the diagonal of the information. All else is zero."""

    entries: Tensor  # (b, s), into the vector; -1 is padding
    matrices: Tensor  # (b, s, s)


@torch.no_grad()
def task_information(
    field: RandomField, vector: ParameterVector, entries: TaskEntries, guides: list[GuideTerms], jitter: float
) -> list[Block]:
    """Return the information on the entries of `vector`. The first block is one matrix, with all the shared entries."""
    tasks, point = Description(field.point_kernel, guides[0].group.data.x).tasks, vector.get()
    assert tasks is not None
    count = tasks.count
    table = torch.full((count, int(entries.role.max()) + 1), -1, device="cpu")  # The entry of each task and role
    owned = (entries.task >= 0).nonzero().flatten()
    table[entries.task[owned], entries.role[owned]] = owned
    shared = (entries.kind == SHARED).nonzero().flatten()
    too_many = len(vector) > _MOST_DENSE or table.shape[1] > _MOST_ROLES
    is_apart = torch.zeros(table.shape[1], dtype=torch.bool, device="cpu")
    is_apart[entries.roles(CORRELATION) if too_many else []] = True
    roles, apart = int((~is_apart).sum()), int(is_apart.sum())
    among_shared, across = point.new_zeros(len(shared), len(shared)), point.new_zeros(count, len(shared), roles)
    between, within = point.new_zeros(count, count, roles, roles), point.new_zeros(count, apart, apart)
    with vector.at(point):
        for guide in guides:
            for task, place, by_shared, by_task in _slopes(field, vector, entries, tasks, guide, max(jitter, _FLOOR)):
                joined = by_task[..., ~is_apart] if apart else by_task
                among_shared += by_shared.flatten(0, 1).T @ by_shared.flatten(0, 1)
                across.index_add_(0, task.flatten(), torch.einsum("tcg,tcsr->tsgr", by_shared, joined).flatten(0, 1))
                _add_products(pad(joined, (0, 0, 0, 0, 0, joined.shape[1] % 2)), task, place, between)
                if not apart:
                    continue
                for own in task.unique().tolist():
                    rows = by_task.transpose(1, 2)[task == own].flatten(0, 1)[:, is_apart]
                    within[own] += rows.T @ rows
    between = between + between.permute(1, 0, 3, 2) * (1 - torch.eye(count).to(point))[:, :, None, None]
    across, between = across.transpose(0, 1).flatten(1), between.transpose(1, 2).reshape(count * roles, count * roles)
    dense = torch.cat([torch.cat([among_shared, across], dim=1), torch.cat([across.T, between], dim=1)])
    layout = torch.cat([shared, table[:, ~is_apart].flatten()])
    dense = dense if (layout >= 0).all() else dense[layout >= 0][:, layout >= 0]
    return [Block(layout[layout >= 0][None], dense[None]), *([Block(table[:, is_apart], within)] if apart else [])]


def _add_products(slopes: Tensor, task: Tensor, place: Tensor, out: Tensor) -> None:
    arrays = [as_array(part) for part in (slopes, task, place)]
    work = len(task) * (task.shape[1] * slopes.shape[3]) ** 2 // len(out)
    in_threads(lambda start, stop: _accumulate_products(*arrays, start, stop, out.numpy()), len(out), work)


def _differences(
    vector: ParameterVector, masks: list[Tensor], size: float, measure: Callable[[], Tensor]
) -> list[tuple[Tensor, Tensor]]:
    """Return the change in `measure` when the entries of each of the `masks` `(P,)` take a step, and that step."""
    point, found = vector.get(), []
    base = measure() if masks else point
    for mask in masks:
        step = size * vector.sizes(point) * mask
        vector.set(vector.moved(point, step))
        found.append((measure() - base, step))
    vector.set(point)
    return found


def _per_task(entries: TaskEntries, step: Tensor, count: int) -> Tensor:
    """Return the reciprocal `(p,)` of each task's entry of a `step` `(P,)` that moves at most one; else zero."""
    moved = step.nonzero().flatten()
    return step.new_zeros(count).index_put_((entries.task[moved],), 1 / step[moved])


def _slopes(
    field: RandomField,
    vector: ParameterVector,
    entries: TaskEntries,
    column: LabelColumn,
    guide: GuideTerms,
    jitter: float,
) -> Iterator[tuple[Tensor, Tensor, Tensor, Tensor]]:
    """Yield rows of a root of the information, c for each of t terms with s points.

    They are `(t, c, shared entries)` and `(t, c, s, roles)`, after the `task` and `place` of `_accumulate_slopes`.
    """
    group, kernel, x = guide.group, field.point_kernel, guide.group.data.x
    assert isinstance(group.weight, Tensor)
    count, task, index = column.count, column.of(x).cpu(), torch.from_numpy(guide.index).long()
    residuals, replicates = group.data.residuals(field).cpu(), group.data.values.shape[1]
    forms = [form.cpu() for form in radial_forms(kernel, x, fold=False)]
    noise = (field.noise_at(x) + group.data.known_noise).cpu()

    def masks(*kinds: int) -> list[Tensor]:
        return [entries.role == role for role in entries.roles(*kinds)]

    def terms() -> Tensor:
        left, variance = group.factor(field, jitter).evaluate(group.data.residuals(field))
        return torch.cat([variance.log()[:, None], -left], dim=1).cpu()

    singles = [torch.arange(len(vector), device="cpu") == k for k in (entries.kind == SHARED).nonzero().flatten()]
    shared = [change / step.sum() for change, step in _differences(vector, singles, _STEP, terms)]
    own = _differences(vector, masks(OWN_KERNEL), _STEP, terms)
    own_slopes = [change * _per_task(entries, step, count)[task[index[:, -1]], None] for change, step in own]
    by_covariance = _covariance_slopes(field, vector, entries, masks(VARIANCE, CORRELATION), x[:1], count)
    everywhere = stack(field.locations(x[:1]), field.outputs)
    moved = _differences(vector, masks(NOISE), _SMALL_STEP, lambda: field.noise_at(everywhere).cpu())
    by_noise = [change * _per_task(entries, step, count) for change, step in moved]

    for chunk in torch.arange(len(index), device="cpu").split(_CHUNK):
        real = index[chunk] >= 0
        rows = index[chunk].where(real, index[chunk, -1:])
        spatial = [_spatial(form, rows) * (real[:, :, None] & real[:, None, :]) for form in forms]
        vectors, variance = _regressions(forms, spatial, rows, real, noise, residuals, jitter)
        place = (task[rows][:, :, None] == task[rows][:, None, :]).byte().argmax(2)
        shape = len(chunk), 1 + replicates, rows.shape[1]
        parts = [_by_covariance(spatial, by_covariance, task[rows], place, vectors, shape)]
        for slope in by_noise:
            products = vectors[:, :1] * vectors * slope[task[rows]][:, None]
            by_place = products.new_zeros(shape).scatter_add_(2, place[:, None].expand_as(products), products)
            parts.append(by_place[..., None])
        analytic = torch.cat(parts, dim=3)
        analytic[:, 0] /= variance[:, None, None]  # The first row is of the variance's logarithm.
        last = place[:, None, -1:].expand(-1, 1 + replicates, 1)
        rest = [analytic.new_zeros(shape).scatter_(2, last, slope[chunk, :, None])[..., None] for slope in own_slopes]
        weights = [torch.full_like(variance[:, None], replicates / 2), 1 / variance[:, None].expand(-1, replicates)]
        scale = (torch.cat(weights, dim=1) * group.weight.cpu()[chunk]).sqrt()
        by_shared = torch.cat([analytic.new_zeros(*shape[:2], 0), *(slope[chunk, :, None] for slope in shared)], dim=2)
        by_task = torch.cat([analytic, *rest], dim=3) * scale[..., None, None]
        yield task[rows], place, by_shared * scale[..., None], by_task


def _covariance_slopes(
    field: RandomField, vector: ParameterVector, entries: TaskEntries, masks: list[Tensor], x: Tensor, count: int
) -> list[Tensor | None]:
    """Return each form's `slopes` for `_accumulate_slopes`, if it has any. Each mask moves one entry of each task."""

    def roots() -> list[Tensor]:
        forms = radial_forms(field.point_kernel, x, fold=False)
        return [x.new_zeros(count, 0).cpu() if form.root is None else form.root.cpu() for form in forms]

    base = roots()
    changes = _differences(vector, masks, _SMALL_STEP, lambda: torch.cat(roots(), dim=1))
    slopes = [change * _per_task(entries, step, count)[:, None] for change, step in changes]
    if not slopes:
        return [None] * len(base)
    by_form = torch.stack(slopes, dim=1).split([root.shape[1] for root in base], dim=2)
    pairs = zip(by_form, base, strict=True)
    return [(slope @ root.T).mT.contiguous() if slope.any() else None for slope, root in pairs]


def _spatial(form: RadialForm, rows: Tensor) -> Tensor:
    loadings = form.loadings[rows]
    values = loadings @ loadings.mT
    for coordinates, nu in form.profiles:
        places = coordinates[rows] - coordinates[rows[:, -1:]]
        lengths = places.square().sum(2)
        squared = torch.baddbmm(lengths[:, :, None] + lengths[:, None, :], places, places.mT, alpha=-2).clamp_min(0)
        squared.diagonal(dim1=1, dim2=2).zero_()
        values = values * matern_correlation(squared, nu)
    return values


def _regressions(
    forms: list[RadialForm], spatial: list[Tensor], rows: Tensor, real: Tensor, noise: Tensor, y: Tensor, jitter: float
) -> tuple[Tensor, Tensor]:
    """Return each term's v and then its a for each replicate, `(t, 1 + r, m + 1)`, and its variance `(t,)`."""
    matrix = torch.zeros_like(spatial[0])
    for form, values in zip(forms, spatial, strict=True):
        if form.root is not None and form.task is not None:
            task = form.task[rows]
            values = values * (form.root @ form.root.T).take(task[:, :, None] * len(form.root) + task[:, None, :])
        matrix += values
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    diagonal += (noise[rows] + jitter * diagonal).where(real, 1.0)
    lower, failed = torch.linalg.cholesky_ex(matrix)
    right = torch.cat([-matrix[:, :-1, -1:], (y[rows] * real[..., None])[:, :-1]], dim=2)
    vectors = pad(torch.cholesky_solve(right, lower[:, :-1, :-1]).mT, (0, 1)).contiguous()
    vectors[:, 0, -1] = 1.0
    # A singular term says nothing here. The likelihood itself reports it.
    return vectors.where(failed[:, None, None] == 0, 0.0), lower[:, -1, -1].square().where(failed == 0, 1.0)


def _by_covariance(
    spatial: list[Tensor],
    slopes: list[Tensor | None],
    task: Tensor,
    place: Tensor,
    vectors: Tensor,
    shape: tuple[int, ...],
) -> Tensor:
    out = vectors.new_zeros(*shape, max((slope.shape[2] for slope in slopes if slope is not None), default=0))
    for values, slope in zip(spatial, slopes, strict=True):
        if slope is not None:
            _add_slopes([as_array(part) for part in (values, task, place, vectors)], as_array(slope), out.numpy())
    return out


def _add_slopes(by_term: list[np.ndarray], slopes: np.ndarray, out: np.ndarray) -> None:
    def some(start: int, stop: int) -> None:
        _accumulate_slopes(*(part[start:stop] for part in by_term), slopes, out[start:stop])

    in_threads(some, len(out), by_term[0][0].size * out[0, :, 0].size)


def suits_task_information(field: RandomField, x: Tensor, vector: ParameterVector) -> bool:
    """Say whether `task_information` can serve `vector` at the points `x` `(n, d)`, and is better than differences."""
    tasks, entries = Description(field.point_kernel, x).tasks, TaskEntries.of(field, vector)
    if field.group_variance is not None or field.noise_correlation is not None:
        return False
    if tasks is None or not (entries.task >= 0).any() or (entries.kind == SHARED).sum() > MOST_FOR_SCORING:
        return False
    redundant = any(getattr(part, "rank", 0) is not None for part in task_covariances(field.kernel))
    if tasks.count <= FEW_OUTPUTS and not redundant:
        return False
    with torch.no_grad():
        forms = radial_forms(field.point_kernel, stack(field.locations(x[:1]), field.outputs), fold=False)
    return bool(forms) and all(form.root is None or len(form.root) == tasks.count for form in forms)


def guide_size(vector: ParameterVector, points: int) -> int:
    """Return how many terms it takes to judge the information on `vector`. With many `points`, more save steps."""
    return min(max(2000, 3 * len(vector), points // 25), 16_000)


@compiled
def _accumulate_slopes(
    spatial: np.ndarray, task: np.ndarray, place: np.ndarray, vectors: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    """Add v' dK a to `out` `(t, c, s, roles)`, for each term and each of its c `vectors` a. The first is v itself.

    Args:
        spatial: Each term's covariances `(t, s, s)` without the factor for their tasks.
        task: The task `(t, s)` of each of its points, and `place` is the first point with the same task, which
            stands for all of them in `out`.
        vectors: `(t, c, s)`.
        slopes: `(p, p, roles)`. The derivative of Gamma in a parameter of task i is row i of these, plus its transpose.
    """
    size, roles = task.shape[1], slopes.shape[2]
    for term in range(len(task)):
        v = vectors[term, 0]
        for column in range(vectors.shape[1]):
            a = vectors[term, column]
            for i in range(size):
                target, own = out[term, column, place[term, i]], slopes[task[term, i]]
                for j in range(size):
                    weight, other = (v[i] * a[j] + a[i] * v[j]) * spatial[term, i, j], task[term, j]
                    for role in range(roles):
                        target[role] += weight * own[other, role]


@compiled
def _accumulate_products(
    slopes: np.ndarray, task: np.ndarray, place: np.ndarray, start: int, stop: int, out: np.ndarray
) -> None:
    """Add the products of the `slopes` `(t, c, s, roles)` of each two tasks to `out` `(p, p, roles, roles)`.

    The first task is from `start` to below `stop`, and each pair is written one way round, by a rule that spreads the
    work evenly. The number c is even.
    """
    size, roles = task.shape[1], slopes.shape[3]
    for term in range(len(task)):
        for i in range(size):
            first = task[term, i]
            for j in range(size if place[term, i] == i and start <= first < stop else 0):
                second = task[term, j]
                if place[term, j] != j or (first != second and (first < second) == ((first + second) % 2 == 0)):
                    continue
                for row in range(0, slopes.shape[1], 2):
                    for a in range(roles):
                        one, other = slopes[term, row, i, a], slopes[term, row + 1, i, a]
                        for b in range(roles):
                            out[first, second, a, b] += (
                                one * slopes[term, row, j, b] + other * slopes[term, row + 1, j, b]
                            )
