"""Stage I against scikit-learn, its optimality conditions, and a generic minimiser."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.covariance import graphical_lasso

import torchgrf as grf
from tests.reference import MEAN, draw, sites


def problem(n=30, replicates=5, strength=0.02, seed=0):
    x = sites(n, seed=seed)
    y, distance = draw(x, replicates, seed) - MEAN, cdist(x, x)
    np.fill_diagonal(distance, np.sort(distance)[:, 1])
    return y.T @ y / replicates, strength * distance / np.median(distance.diagonal())


def objective(precision, sample, penalty):
    precision = np.asarray(precision)
    return (sample * precision + penalty * np.abs(precision)).sum() - np.linalg.slogdet(precision)[1]


@pytest.mark.parametrize("diagonal", [False, True])
def test_matches_scikit_learn(diagonal):
    sample, eye = problem(20, 60)[0], np.eye(20)
    # scikit-learn leaves the diagonal alone; a penalty there is the same as a larger variance.
    covariance, precision = graphical_lasso(sample + 0.1 * diagonal * eye, 0.1, tol=1e-9, enet_tol=1e-12, max_iter=500)
    found = grf.sparse_precision(sample, 0.1 if diagonal else 0.1 * (1 - eye), tolerance=1e-11)
    np.testing.assert_allclose(found.precision, precision, atol=2e-5)
    np.testing.assert_allclose(found.covariance, covariance, atol=2e-5)
    assert np.array_equal(found.precision == 0, precision == 0) and (precision == 0).mean() > 0.3


@pytest.mark.parametrize("replicates", [1, 5, 100])
def test_meets_the_optimality_conditions(replicates):
    sample, penalty = problem(replicates=replicates)
    precision = grf.sparse_precision(sample, penalty, tolerance=1e-10).precision.numpy()
    pull, nonzero = (np.linalg.inv(precision) - sample) / penalty, precision != 0
    assert np.array_equal(precision, precision.T) and np.abs(pull).max() < 1.01 and not nonzero.all()
    np.testing.assert_allclose(pull[nonzero], np.sign(precision[nonzero]), atol=0.01)


@pytest.mark.parametrize("bounds", [None, (0.1, 3.0)])
def test_the_gap_bounds_the_excess(bounds):
    sample, penalty = problem(replicates=1)
    rough, fine = (grf.sparse_precision(sample, penalty, bounds=bounds, tolerance=t) for t in (0.5, 1e-9))
    excess = objective(rough.precision, sample, penalty) - objective(fine.precision, sample, penalty)
    assert 0 < excess <= rough.gap <= 0.5 and rough.iterations < fine.iterations


@pytest.mark.parametrize("bounds", [(0.4, 1.5), (0, 1.5), (0.4, math.inf)])
def test_bounds_match_projected_subgradient_descent(bounds):
    (sample, penalty), point, best = problem(4, 3, 0.05), np.eye(4), np.inf
    for step in 0.3 * 0.9993 ** np.arange(16_000):
        values, vectors = np.linalg.eigh(point - step * (sample - np.linalg.inv(point) + penalty * np.sign(point)))
        point = (vectors * values.clip(max(bounds[0], 0.05), bounds[1])) @ vectors.T
        best = min(best, objective(point, sample, penalty))
    found = grf.sparse_precision(sample, penalty, bounds=bounds, tolerance=1e-9)
    values = torch.linalg.eigvalsh(found.precision)
    assert bounds[0] - 1e-12 <= values[0] and values[-1] <= bounds[1] + 1e-12
    assert objective(found.precision, sample, penalty) == pytest.approx(best, abs=1e-5)
    np.testing.assert_allclose(found.precision @ found.covariance, np.eye(4), atol=1e-3)


def test_no_penalty_gives_the_inverse_or_its_clipped_spectrum():
    sample = problem(10, 40)[0]
    values, vectors = np.linalg.eigh(sample)
    for bounds in ((0, math.inf), (0.3, 2.0)):
        found = grf.sparse_precision(sample, 0.0, bounds=bounds, tolerance=1e-12).precision
        np.testing.assert_allclose(found, (vectors * np.clip(1 / values, *bounds)) @ vectors.T, atol=1e-4)


def test_a_batch_gives_what_its_members_give():
    samples, penalties = map(np.stack, zip(*(problem(12, count, seed=count) for count in (1, 3, 9, 50)), strict=True))
    found = grf.sparse_precision(samples.reshape(2, 2, 12, 12), penalties.reshape(2, 2, 12, 12))
    singles = [grf.sparse_precision(*each) for each in zip(samples, penalties, strict=True)]
    torch.testing.assert_close(
        found.precision.flatten(0, 1), torch.stack([s.precision for s in singles]), atol=1e-4, rtol=1e-3
    )
    assert found.gap.shape == (2, 2) and len(found.iterations.unique()) > 1


def test_units_do_not_matter():
    (sample, penalty), scale = problem(), np.outer(*[np.logspace(-5, 5, 30)] * 2)
    expected, found = grf.sparse_precision(sample, penalty), grf.sparse_precision(sample * scale, penalty * scale)
    np.testing.assert_allclose(found.covariance.numpy() / scale, expected.covariance, atol=1e-5)


def test_stopping_early_warns_and_a_warm_start_goes_on():
    sample, penalty = problem(replicates=1)
    cold = grf.sparse_precision(sample, penalty)
    with pytest.warns(grf.GRFWarning, match="max_iterations=30 at a duality gap"):
        early = grf.sparse_precision(sample, penalty, max_iterations=30)
    assert not early.converged and torch.linalg.eigvalsh(early.precision)[0] > 0
    assert grf.sparse_precision(sample, penalty, start=early).iterations < cold.iterations
    assert grf.sparse_precision(sample, penalty, start=cold).iterations == 0


def test_one_variable():
    assert grf.sparse_precision([[3.0]], 1.0).precision.item() == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariance": np.ones((3, 2))}, r"shape \(3, 2\).*data.T @ data"),
        ({"covariance": np.triu(np.ones((3, 3)))}, "symmetric"),
        ({"covariance": np.full((3, 3), np.nan)}, "finite"),
        ({"penalty": -1}, "not negative"),
        ({"penalty": np.ones(3)}, r"got shape \(3,\)"),
        ({"penalty": 0}, "singular where the penalty is zero"),
        ({"bounds": (2, 1)}, "0 <= a <= b"),
        ({"start": np.eye(3)}, "earlier result"),
        ({"covariance": 5 - 4 * np.eye(3), "max_iterations": 200}, "indefinite"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises((ValueError, grf.NumericalError), match=message):
        grf.sparse_precision(**{"covariance": np.ones((3, 3)), "penalty": 0.1, **arguments})
