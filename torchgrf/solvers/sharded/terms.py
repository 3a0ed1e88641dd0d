"""The terms of one rank's region: the order of all rows, the halo of their neighbours elsewhere, and their layouts."""

from dataclasses import replace

import numpy as np
import torch

from torchgrf.base.sharding import gathered, own_rank, rank_count, separately
from torchgrf.data.observations import Observations, Pattern
from torchgrf.numerics.kd_tree import Farthest, build_tree, spatial_order
from torchgrf.solvers.sharded.regions import Metric, Nearest, boxes_of, fetched, from_rows, within_reach
from torchgrf.solvers.vecchia.layout import SparseLayout

_COARSE, _COARSE_IF_FEW, _FEW = 64, 8, 1 << 15  # One point in so many is coarse, or more, to make up so many.
_CANDIDATES = 2  # For each coarse point, that are looked at in one round
_AT_ONCE = 1 << 16  # Queries
_OTHER_TASKS = 2  # Rows of any task that a halo brings, for each neighbour


def own_terms(rows: np.ndarray, like: Observations, metric: Metric) -> tuple[Pattern, SparseLayout, torch.Tensor]:
    """Return the region's `rows` and its halo as data `like` these, their layout, and where the own terms are in it."""
    with separately():
        places = metric.places(rows)
        by_task = metric.by_task(rows, places)
    turns, coarse = _turns(by_task)
    rows_and_turns = np.column_stack([rows, turns])
    halo = _halo(rows_and_turns, places, by_task, coarse, metric.plan.settings.neighbors)
    del places, by_task, rows_and_turns
    with separately():
        order = np.argsort(np.r_[turns, halo[:, -1]], kind="stable")
        pattern = from_rows(np.concatenate([rows, halo[:, :-1]]), like).patterns()[0]
        plan = replace(metric.plan, settings=replace(metric.plan.settings, ordering=order))
        coordinates = plan.coordinates(pattern.x, metric.sample.amin(0))
        layout = plan.layout(coordinates, pattern.labels(), plan.slots(pattern), pattern.rows)
        return pattern, layout, (layout.terms < len(rows)).nonzero().flatten()


def _turns(places: np.ndarray) -> tuple[np.ndarray, Nearest]:
    """Return a sort key `(n,)` for the own `places` `(n, d)` in the max-min order of all, and the coarse ones of all.

    The coarse points get the very order that one process would give them. In each round, the ranks pool their points
    that lie farthest from those chosen so far, and choose among them for as long as no other point could come next.
    Each rank then orders the rest of its own.
    """
    stored = spatial_order(places)
    own, (count, first) = build_tree(places[stored]), _central(places[stored])
    wanted = max(count // _COARSE + 1, min(count // _COARSE_IF_FEW, _FEW))
    share = min(len(places), max(_CANDIDATES * wanted // rank_count(), 64))
    squared = np.square(own.points - first).sum(1)
    state = Farthest(own, np.where(squared == 0, np.inf, squared))
    points, gaps = [places[:0]], [np.empty(0)]
    while (done := sum(map(len, gaps))) < wanted:
        offered = np.argpartition(state.squared, -share)[-share:]
        bound = state.squared[offered].min() if share < len(places) else 0.0
        bound = max(0.0, *gathered(bound))
        offered = offered[state.squared[offered] >= bound]
        pooled = np.concatenate(gathered(np.column_stack([own.points[offered], state.squared[offered], offered])))
        owners = np.repeat(np.arange(rank_count()), gathered(len(offered)))
        order = spatial_order(pooled[:, :-2])
        pool = Farthest(build_tree(pooled[order, :-2]), pooled[order, -2])
        chosen = pool.choose(min(len(order), wanted - done, done + 16))
        chosen = chosen[pool.gaps[chosen] >= bound]
        points.append(pool.tree.points[chosen])
        gaps.append(pool.gaps[chosen])
        is_own = owners[order[chosen]] == own_rank()
        state.add(points[-1], pooled[order[chosen[is_own]], -1].astype(np.int64), gaps[-1][is_own])
    state.choose(int(np.count_nonzero(state.squared >= 0)))
    turns = np.empty(len(places))
    turns[stored] = -state.gaps
    return turns, Nearest(np.concatenate(points), -np.concatenate(gaps))


def _central(places: np.ndarray) -> tuple[int, np.ndarray]:
    """Return the number of all ranks' `places` `(n, d)`, and the one `(d,)` that is nearest to their mean."""
    counts, sums = zip(*gathered((len(places), places.sum(0))), strict=True)
    squared = np.square(places - sum(sums) / sum(counts)).sum(1)
    return sum(counts), min(gathered((squared.min(), places[squared.argmin()])), key=lambda pair: pair[0])[1]


def _halo(rows: np.ndarray, places: np.ndarray, by_task: np.ndarray, coarse: Nearest, count: int) -> np.ndarray:
    """Return the rows of other ranks that are among the `count` nearest earlier ones of any of these `rows`.

    The last column of the rows is their turn. With tasks, that holds both within each task and over all of them.
    """
    if rank_count() == 1 or not count:
        return rows[:0]
    boxes, turns, rank = boxes_of(places), rows[:, -1], own_rank()
    with separately():
        searches = [(own := Nearest(by_task, turns), by_task.shape[1], count)]
        if by_task is not places:
            searches.append((Nearest(places, turns), places.shape[1], _OTHER_TASKS * count))
        others = within_reach(places, _rough_radius(by_task, turns, coarse, count), boxes[:rank] + boxes[rank + 1 :])
        near = np.unique(np.concatenate(others))
        radius = np.concatenate([own.radius(by_task[some], turns[some], count) for some in _batches(near)])
        wanted = [near[reached] for reached in within_reach(places[near], radius, boxes)]
        wanted[rank] = near[:0]

    def answer(queries: np.ndarray) -> np.ndarray:
        is_found = np.zeros(len(rows) + 1, bool)
        for some in _batches(queries):
            for nearest, width, most in searches:
                is_found[nearest.find(some[:, :width], some[:, -1], most)] = True
        return rows[is_found[:-1]]

    return np.concatenate(fetched(np.column_stack([by_task, turns]), wanted, answer))


def _rough_radius(places: np.ndarray, turns: np.ndarray, coarse: Nearest, count: int) -> np.ndarray:
    """Return a distance `(n,)` within which each of the `places` has `count` earlier points. It is quick to find."""
    last = np.full(len(places) + len(coarse.places), np.inf)
    centers = coarse.find(places, last[: len(places)], 1)[:, 0]
    radius = coarse.radius(coarse.places, last[len(places) :], count)[centers]
    radius += np.linalg.norm(places - coarse.places[centers], axis=1)
    return np.where(turns <= coarse.turns[-1], np.inf, radius)


def _batches(rows: np.ndarray) -> list[np.ndarray]:
    return np.array_split(rows, len(rows) // _AT_ONCE + 1)
