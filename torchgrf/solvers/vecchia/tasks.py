"""Graphs for many tasks: each value conditions on the earlier values that say most about it, of whatever task.

So the cost of a value does not depend on the number of tasks. The candidates are the nearest values of its own task,
and values of other tasks that are both near and correlated, after Kang and Katzfuss, Correlation-Based Sparse Inverse
Cholesky Factorization for Fast Gaussian-Process Inference.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from torchgrf.data.sites import site_labels
from torchgrf.kernels.description import Description
from torchgrf.numerics.kd_tree import Penalties, Tree, build_tree, only, search, with_points, with_ranks
from torchgrf.solvers.vecchia.graph import Cloud, Graph, ranked, sample_terms, storage_order
from torchgrf.solvers.vecchia.selection import MOST_GREEDY, QUERIES, Guess, choose, profile_for

_APART = 1e50  # The distance between tasks in the tree that keeps them apart.
_OTHERS = 2  # Candidates of other tasks, for each neighbour.
_NEAR = 4  # The distance of this many values of its own task is what a point counts as near.
_LEAST_SHARED = 0.01  # The squared correlation that a task counts as having at least.
_OWN_PENALTY = 30.0  # Beyond that of any other task, since the own task has candidates of its own.
# These neighbours are of other tasks whatever they promise, or a correlation that starts at zero could not be learned.
_EXPLORING = 0.1


@dataclass(frozen=True)
class TaskCloud(Cloud):
    """Its coordinates end with each point's task. Its `tree` holds the points without that."""

    task: np.ndarray  # (n,), of each point in `tree`
    by_task: Tree  # The same points task by task, with a coordinate that sets the tasks far apart
    places: np.ndarray  # (n,), where those are in `tree`
    similarity: np.ndarray  # See `similarity_of`
    linked: bool  # Whether different tasks can be correlated at all
    numbering: np.ndarray  # (p,), the number that each task has in `task` and in `similarity`

    @classmethod
    def of(
        cls,
        coordinates: np.ndarray,
        labels: np.ndarray,
        seed: int | tuple[int, int],
        similarity: np.ndarray,
        linked: bool,
        numbering: np.ndarray,
    ) -> "TaskCloud":
        """Like `Cloud.build`."""
        task, former = numbering[_tasks_in(coordinates)], numbering.argsort()
        labels = np.where((labels == coordinates[:, -1:]).all(0), task[:, None], labels)
        similarity = np.column_stack([similarity[former[:, None], former], similarity[former, -2:]])
        plain = Cloud.build(coordinates[:, :-1], labels, seed)
        task = task[plain.rows]
        places = np.argsort(task, kind="stable")
        by_task = build_tree(apart(plain.tree.points[places], task[places]))
        return cls(plain.rows, plain.tree, task, by_task, places, similarity, linked, numbering)

    def graph(
        self,
        neighbors: int,
        ordering: str | np.ndarray = "maxmin",
        seed: int = 0,
        given: Cloud | None = None,
        own_share: float = 0.0,
    ) -> Graph:
        """With `given` data, this cloud's points are new ones, without noise."""
        earlier = given if isinstance(given, TaskCloud) else self._empty()
        cloud, offset = self._ranked(ordering, seed, earlier), len(earlier.rows)
        count = min(neighbors, offset + len(self.rows) - 1)
        stored, index = storage_order(
            _Search(earlier, cloud, given is None).connect(np.arange(len(self.rows)), count), offset
        )
        return Graph(self.rows[stored], index, cloud.tree.ranks[stored])

    def sample(self, neighbors: int, size: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the index of about `size` terms of a random ordering, which points into `rows`, and their weights."""
        cloud = self._ranked("random", 0, earlier := self._empty())
        chosen, weights = sample_terms(cloud.tree.ranks, size)
        return _Search(earlier, cloud, True).connect(chosen, min(neighbors, len(self.rows) - 1)), weights

    def nearest(self, queries: np.ndarray, neighbors: int) -> np.ndarray:
        task, points = self.numbering[_tasks_in(queries)], queries[:, :-1]
        rows = np.arange(len(queries))
        # All have the same rank, so none conditions on another.
        new = replace(
            self, rows=rows, tree=build_tree(points), task=task, by_task=self._empty().by_task, places=rows[:0]
        )
        return _Search(self, new, False).connect(rows, min(neighbors, len(self.rows)))

    def joined(self, other: Self) -> Cloud:
        tree, sources = with_points(self.tree, other.tree.points)
        by_task, task_sources = with_points(self.by_task, other.by_task.points)
        moved_to = np.empty_like(sources)
        moved_to[sources] = np.arange(len(sources))
        places = moved_to[np.r_[self.places, len(self.rows) + other.places][task_sources]]
        task = np.r_[self.task, other.task][sources]
        return replace(self, rows=sources, tree=tree, task=task, by_task=by_task, places=places)

    def only(self, kept: np.ndarray) -> "TaskCloud":
        return replace(self, tree=only(self.tree, kept), by_task=only(self.by_task, kept[self.places]))

    def _empty(self) -> "TaskCloud":
        tree, by_task = build_tree(self.tree.points[:0]), build_tree(self.by_task.points[:0])
        return replace(self, rows=self.rows[:0], tree=tree, task=self.task[:0], by_task=by_task, places=self.places[:0])

    def _ranked(self, ordering: str | np.ndarray, seed: int, given: "TaskCloud") -> "TaskCloud":
        """A max-min ordering measures distances within each task, so that all tasks go from coarse to fine together."""
        key = ordering if isinstance(ordering, str) else ordering[self.rows[self.places]]
        by_task = ranked(self.by_task, key, seed, given.by_task)
        ranks = np.empty_like(by_task.ranks)
        ranks[self.places] = by_task.ranks
        return replace(self, tree=with_ranks(self.tree, ranks), by_task=by_task)


def own_numbering(coordinates: np.ndarray, similarity: np.ndarray) -> np.ndarray:
    """Number the tasks `(p,)` by their sites and their noise, so that the order of their labels breaks no tie."""
    task, count = _tasks_in(coordinates), len(similarity)
    sites = site_labels(torch.from_numpy(coordinates[:, :-1]))
    keys = similarity[:, -2], np.bincount(task, sites, count), np.bincount(task, minlength=count)
    return np.lexsort(keys).argsort()


def _tasks_in(coordinates: np.ndarray) -> np.ndarray:
    return coordinates[:, -1].round().astype(np.int64)


def apart(points: np.ndarray, task: np.ndarray) -> np.ndarray:
    """Return the `points` `(n, d)` with one more coordinate, in which those of each `task` `(n,)` lie far apart."""
    return np.column_stack([points, _APART * task])


class _Search:
    """Neighbours for the points of `cloud`, among its earlier ones and all of `given`, which are numbered first."""

    def __init__(self, given: TaskCloud, cloud: TaskCloud, noisy: bool) -> None:
        self.given, self.cloud, self.offset = given, cloud, len(given.rows)
        self.points = np.concatenate([given.tree.points, cloud.tree.points])
        self.task = np.concatenate([given.task, cloud.task])
        self.places = np.concatenate([given.places, self.offset + cloud.places, [-1]]).astype(np.int32)
        self.correlation, noise, self.profile = parts_of(cloud.similarity)
        self.noise = np.concatenate([noise[given.task], noisy * noise[cloud.task]])
        self.noisy = noisy
        penalties = -np.log(np.maximum(self.correlation**2 / (1 + noise), _LEAST_SHARED))
        np.fill_diagonal(penalties, _OWN_PENALTY)
        self.penalties = penalties - penalties.min(1, keepdims=True)  # A search can then skip more of the tree.

    def connect(self, terms: np.ndarray, count: int) -> np.ndarray:
        """Return the index `(t, count + 1)` of the cloud's points `terms` `(t,)`."""
        index = np.full((len(terms), count + 1), -1, np.int32)
        index[:, -1] = self.offset + terms
        for start in range(0, len(terms) if count else 0, QUERIES):
            some = index[start : start + QUERIES]
            own, others = self._candidates(terms[start : start + QUERIES], count)
            if not self.cloud.linked:
                some[:, :-1] = own
            elif count > MOST_GREEDY:
                self._select(np.hstack([own[:, : count // 3], others, own]), 0, some)
            else:
                self._select(np.hstack([others, own]), count - self.noisy * round(_EXPLORING * count), some)
        return index

    def _candidates(self, terms: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        given, cloud = self.given, self.cloud
        points, task, ranks = cloud.tree.points[terms], cloud.task[terms], cloud.tree.ranks[terms]
        own = self.places[search(given.by_task, cloud.by_task, apart(points, task), ranks, count)[:, :-1]]
        own[self.task[own] != task[:, None]] = -1
        if not cloud.linked:
            return own, own[:, :0]
        near = own[:, min(_NEAR, count) - 1]
        # Within a lengthscale, a weaker correlation weighs as much as a longer distance in units of the spacing.
        scales = np.where(near < 0, 1.0, np.square(self.points[near] - points).sum(1).clip(1e-6, 1.0))
        penalties = Penalties(self.penalties, self.task, task, scales)
        return own, search(given.tree, cloud.tree, points, ranks, _OTHERS * count, penalties=penalties)[:, :-1]

    def _select(self, candidates: np.ndarray, greedy: int, index: np.ndarray) -> None:
        parts = np.array([[self.points.shape[1], 1.0, self.profile]])
        choose(Guess(self.points, self.task, self.noise, self.correlation, parts), candidates, greedy, index)


@torch.no_grad()
def similarity_of(description: Description, x: Tensor, noise: Tensor) -> Tensor:
    """Return a simple model `(p, p + 2)` of the tasks at the points `x` `(n, d)` with `noise` variances `(n,)`.

    A task's row holds its correlation with each task, its noise over its signal, and the smoothness that all share.
    It is one tensor so that a `state_dict` can hold it.
    """
    tasks = description.tasks
    assert tasks is not None
    if not len(x):
        return torch.eye(tasks.count, tasks.count + 2).to(x)
    matrix, task = description.task_covariance(x), tasks.of(x)
    variance = matrix.diagonal().clamp_min(1e-290)
    ratio = noise.new_zeros(tasks.count).index_add(0, task, noise) / task.bincount(minlength=tasks.count).clamp_min(1)
    known = (structure.smoothness for structure in description.structures)
    nu = min((smoothness().min().item() for smoothness in known if smoothness), default=1.5)
    correlation = (matrix * variance.rsqrt()[:, None] * variance.rsqrt()).clamp(-1, 1).fill_diagonal_(1.0)
    # Rounded, so that the last digits of the parameters, which depend on the order of the rows, choose nothing.
    columns = [correlation, (ratio / variance).clamp_max(1e6)[:, None], torch.full_like(ratio[:, None], min(nu, 2.5))]
    return torch.cat(columns, dim=1).float().double()


def parts_of(similarity: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the correlations `(p, p)`, the noise `(p,)`, and the closest profile of the compiled loops."""
    return np.ascontiguousarray(similarity[:, :-2]), similarity[:, -2], profile_for(similarity[0, -1])


def with_noise(similarity: Tensor, share: float) -> Tensor:
    """Return the `similarity` of tasks that all have this `share` of noise."""
    similarity = similarity.clone()
    similarity[:, -2] = share
    return similarity


def change_between(old: Tensor, new: Tensor, stretch: float) -> float:
    """Return how much the choice of neighbours would change, on the scale of a metric's distortion.

    All distances have also been multiplied by `stretch`.
    """
    pairs = len(old) * (len(old) - 1)
    correlations = ((new - old)[:, :-2].square().sum() / pairs).sqrt().item()
    noise = ((new[:, -2] + 1e-3) / (old[:, -2] + 1e-3)).log().abs().median().item()
    return 1 + max(2 * correlations, abs(math.log(stretch)) / 3, noise / 7)
