"""Neighbours for sums of kernels whose parts disagree on what is near, against dense algebra."""

import pickle

import numpy as np
import pytest
import torch
from gpytorch import kernels

import torchgrf as grf
from torchgrf.kernels.description import Description
from torchgrf.kernels.evaluate import covariance
from torchgrf.kernels.summands import summands
from torchgrf.solvers.vecchia.selection import Guess, choose

RANDOM = np.random.default_rng(0)
X, NEW = np.split(np.column_stack([RANDOM.random((700, 2)), RANDOM.integers(9, size=700)]), [600])


def space(variance=1.0, nu=1.5):
    return grf.Matern(nu, lengthscale=0.2, variance=variance, active_dims=[0, 1])


def yearly(variance):
    return grf.Matern(lengthscale=[0.2, 0.2, 0.1], variance=variance, metric="diagonal")


def field(variance=0.3, **options):
    return grf.RandomField(space() + yearly(variance), "zero", **(options or {"noise": grf.Nugget(0.02)}))


Y = grf.simulate(field(), X, seed=0)


def distance(found, exact):
    return ((found.mean - exact.mean) / exact.stddev).square().mean().sqrt().item()


@pytest.mark.parametrize(
    ("kernel", "expected"),
    [
        (lambda: space() + yearly(1.0), True),
        (lambda: kernels.ScaleKernel(space() + kernels.RBFKernel(active_dims=[2])), True),
        (lambda: space() * (kernels.ConstantKernel() + kernels.PeriodicKernel(active_dims=[2])), True),
        (lambda: yearly(1.0) + yearly(0.5), True),
        (lambda: space() + grf.Matern(metric="full", dims=2, active_dims=[0, 1]), False),
        (lambda: grf.Matern(0.5) + grf.Matern(2.5), False),
        (lambda: space() * grf.Matern(active_dims=[2]), False),
        (lambda: yearly(1.0) + kernels.LinearKernel(), False),
    ],
)
def test_only_sums_with_several_metrics_pay_for_it(kernel, expected):
    assert Description(kernel().double(), torch.tensor(X)).has_several_metrics == expected


def test_the_summands_add_up_to_the_kernel():
    smooth = grf.SquaredExponential(lengthscale=0.3, variance=2.0, active_dims=[0, 1])
    kernel = kernels.ScaleKernel(smooth * (kernels.ConstantKernel() + kernels.PeriodicKernel(active_dims=[2]))).double()
    x = torch.tensor(X[:20])
    parts = summands(kernel, x, x.new_ones(3))
    found = sum(part.variance * (-torch.cdist(part.coordinates, part.coordinates).square() / 2).exp() for part in parts)
    torch.testing.assert_close(found, covariance(kernel, x))


def test_each_choice_lowers_the_conditional_variance_most():
    x, kernel = torch.tensor(X[:40]), space(0.7) + yearly(0.3)
    coordinates = torch.cat([part.coordinates for part in summands(kernel, x, x[0])], dim=1).numpy()
    parts, index = np.array([[2, 0.7, 2], [5, 0.3, 2]]), np.array([[-1] * 6 + [39]], np.int32)
    guess = Guess(coordinates, np.zeros(40, np.int64), np.full(40, 0.02), np.ones((1, 1)), parts)
    choose(guess, np.arange(39, dtype=np.int32)[None], 6, index)
    matrix, chosen = covariance(kernel, x).detach().numpy() + 0.02 * np.eye(40), []

    def explained(rows):
        return matrix[39, rows] @ np.linalg.solve(matrix[np.ix_(rows, rows)], matrix[rows, 39])

    for _ in range(6):
        chosen.append(max(set(range(39)) - set(chosen), key=lambda row: explained([*chosen, row])))
    assert index[0, :6].tolist() == chosen


@pytest.mark.parametrize("variance", [0.3, 1e-6])
@pytest.mark.parametrize("kind", [grf.Vecchia, grf.EMVecchia])
def test_a_yearly_field_beside_a_lasting_one_is_close_to_exact(kind, variance):
    y = grf.simulate(field(variance), X, seed=0)
    exact = grf.condition(field(variance), X, y, grf.Exact())
    found, nearest = (grf.condition(field(variance), X, y, kind(20, greedy=flag)) for flag in (True, False))
    for joint in (True, False):
        near = distance(found.predict(NEW, joint=joint), exact.predict(NEW))
        assert near < min(0.2, distance(nearest.predict(NEW, joint=joint), exact.predict(NEW)) / 2)
    assert found.log_likelihood() == pytest.approx(exact.log_likelihood(), abs=10)


def test_a_negligible_part_leaves_the_bound_for_classes_alone():
    alone = grf.RandomField(space(), "zero", likelihood="bernoulli")
    bounds = [grf.condition(each, X, Y > 0).log_likelihood() for each in (alone, field(1e-6, likelihood="bernoulli"))]
    assert bounds[0] == pytest.approx(bounds[1], abs=1.5)


def test_a_fit_finds_what_an_exact_one_does_whatever_the_order_of_the_rows():
    def fitted(method, rows=slice(None)):
        kernel = grf.Matern(active_dims=[0, 1]) + grf.Matern(metric="diagonal")
        return grf.fit(grf.RandomField(kernel), X[rows], Y[rows], method).predict(NEW)

    found = fitted(grf.Vecchia(20))
    assert distance(found, fitted(grf.Exact())) < 0.25
    assert distance(fitted(grf.Vecchia(20), np.arange(600)[::-1].copy()), found) < 1e-3


@pytest.mark.parametrize("inducing", [0, 16])
def test_updates_files_and_losses_keep_the_neighbours(inducing, tmp_path):
    method = grf.Vecchia(10, inducing=inducing)
    updated = grf.condition(field(), X[:580], Y[:580], method).update(X[580:], Y[580:])
    assert updated.report.appended_rows == 20
    assert distance(updated.predict(NEW), grf.condition(field(), X, Y, method).predict(NEW)) < 0.15
    updated.save(tmp_path / "a.grf")
    torch.testing.assert_close(grf.load(tmp_path / "a.grf").predict(NEW).mean, updated.predict(NEW).mean)
    loss, other = method.loss(field(), X), method.loss(field(1e-3), X)
    value = loss(Y)
    other.load_state_dict(loss.state_dict())
    assert other(Y) == pickle.loads(pickle.dumps(loss))(Y) == value
    loss.field.kernel.kernels[1].variance = 1e-4
    assert loss.refresh(1.2) and not loss.refresh(1.2)
