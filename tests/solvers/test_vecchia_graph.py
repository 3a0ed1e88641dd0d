import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist

import torchgrf as grf
from tests.reference import MEAN, NUGGET, draw, known_field, matern, nll, sites
from torchgrf.solvers.vecchia.graph import Cloud


def vecchia_by_hand(x, y, sets, **kernel):
    total = 0.0
    for row, given_rows in enumerate(sets):
        rows = [*given_rows, row]
        matrix = matern(x[rows], x[rows], **kernel) + NUGGET * np.eye(len(rows))
        weights = np.linalg.solve(matrix[:-1, :-1], matrix[:-1, -1])
        deviation = np.sqrt(matrix[-1, -1] - weights @ matrix[:-1, -1])
        total -= stats.norm(MEAN + weights @ (y[rows[:-1]] - MEAN), deviation).logpdf(y[row])
    return total


def nearest_earlier_by_hand(x, order, count):
    sets = [None] * len(x)
    for rank, row in enumerate(order):
        sets[row] = list(order[:rank][np.argsort(cdist(x[[row]], x[order[:rank]])[0])[:count]])
    return sets


@given(st.integers(1, 300), st.integers(0, 60), st.integers(1, 5), st.integers(0, 12), st.integers(0, 99))
def test_order_is_maxmin_and_neighbours_are_nearest(count, known, dims, neighbors, seed):
    points = sites(known + count, dims, seed) ** 3  # Clustered.
    first, rest = Cloud.build(points[:known], points[:known], 0), Cloud.build(points[known:], points[known:], 1)
    graph = rest.graph(neighbors, given=first)
    stored = np.concatenate([points[first.rows], points[known + graph.rows]])
    ranks, distances = np.r_[np.full(known, -1), graph.ranks], cdist(stored, stored)
    assert sorted(graph.rows) == sorted(graph.ranks) == list(range(count))
    for point, (*listed, own) in enumerate(graph.index, known):
        earlier, listed = ranks < ranks[point], [other for other in listed if other >= 0]
        assert own == point and all(other < point and earlier[other] for other in listed)
        np.testing.assert_allclose(distances[point, listed], np.sort(distances[point, earlier])[:neighbors], atol=1e-8)
        if earlier.any():
            assert distances[point, earlier].min() >= distances[~earlier][:, earlier].min(1).max() - 1e-8


@pytest.mark.parametrize("ordering", ["given", "array"])
def test_user_orderings_give_the_textbook_sum(ordering, rng):
    x = sites(50)
    y, order = draw(x), np.arange(50) if ordering == "given" else rng.permutation(50)
    loss = grf.Vecchia(5, ordering=order if ordering == "array" else ordering).loss(known_field(), x)
    assert loss(y).item() == pytest.approx(vecchia_by_hand(x, y, nearest_earlier_by_hand(x, order, 5)), abs=1e-9)


def test_neighbours_are_found_in_the_kernels_metric_and_refreshed():
    x, lengthscale = sites(60), np.array([0.05, 1.0])
    y, order, field = draw(x), np.arange(60), known_field(metric="diagonal")
    loss = grf.Vecchia(4, ordering="given").loss(field, x)
    assert not loss.refresh()
    field.kernel.lengthscale = lengthscale
    for metric in (1.0, lengthscale):
        expected = vecchia_by_hand(x, y, nearest_earlier_by_hand(x / metric, order, 4), lengthscale=lengthscale)
        assert loss(y).item() == pytest.approx(expected, abs=1e-9)
        assert loss.refresh() == (metric is not lengthscale)


def test_fit_ends_with_neighbours_in_the_learned_metric():
    x = sites(1500)
    y = draw(x @ np.array([[1.0, 0.05], [1.0, -0.05]]), nu=0.5, lengthscale=0.1, noise=0.0)
    stale = grf.Vecchia(6).loss(field := grf.RandomField(grf.Matern(0.5, metric="full")), x)
    reached = grf.fit(field, x, y, grf.Vecchia(6)).report.history[-1]
    assert reached == pytest.approx(grf.Vecchia(6).loss(field, x)(y).item(), abs=15)
    assert reached < stale(y).item() - 100


@pytest.mark.parametrize("gaps", [False, True])
def test_user_neighbour_sets_give_independent_blocks(gaps):
    x, sets = sites(30), [list(range(row + 1, row // 10 * 10 + 10)) for row in range(30)]
    y = draw(x)
    y[::4] = np.nan if gaps else y[::4]
    expected = sum(nll(x[start : start + 10], y[start : start + 10]) for start in (0, 10, 20))
    assert grf.Vecchia(neighbor_sets=sets).loss(known_field(), x)(y).item() == pytest.approx(expected, abs=1e-9)


def test_random_ordering_follows_the_seed():
    x = sites(80)
    values = [grf.Vecchia(3, ordering="random", seed=seed).loss(known_field(), x)(draw(x)) for seed in (0, 0, 1)]
    assert values[0] == values[1] != values[2]


def test_new_coordinates_keep_the_neighbour_sets():
    x, features = sites(40), sites(40, 3, seed=5)
    y, loss = draw(x), grf.Vecchia(4, ordering="given").loss(known_field(), x)
    expected = vecchia_by_hand(features, y, nearest_earlier_by_hand(x, np.arange(40), 4))
    assert loss(y, x=torch.tensor(features)).item() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"neighbors": -1}, "neighbors must be a whole number"),
        ({"neighbors": 2.5}, "neighbors must be a whole number"),
        ({"ordering": "sorted"}, "'maxmin', 'random', 'given'"),
        ({"ordering": [0, 0, 1]}, "each of the rows"),
        ({"ordering": [1, 0]}, "ordering has 2 rows, but x has 3"),
        ({"neighbor_sets": [[1], [2], [0]]}, "cycle through row"),
        ({"neighbor_sets": [[], [1], []]}, "cycle through row 1"),
        ({"neighbor_sets": [[], [5], []]}, "row numbers from 0"),
        ({"neighbor_sets": [[], [], [0, 0]]}, "row 2 twice"),
        ({"tolerance": 0}, "tolerance must be a positive"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        grf.fit(known_field(), sites(3), draw(sites(3)), grf.Vecchia(**settings))
