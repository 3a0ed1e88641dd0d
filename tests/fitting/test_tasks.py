"""Fits with many tasks reach the optimum, and survive tasks with few rows."""

import copy

import numpy as np
import pytest
import torch
from gpytorch import kernels

import torchgrf as grf
from tests.cases import FAR
from tests.reference import assert_same
from tests.tasks import new_rows, tasks
from torchgrf.data.observations import Observations
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.solvers.vecchia import loss as vecchia_loss
from torchgrf.solvers.vecchia.guide import guide_terms
from torchgrf.trainers import fisher_scoring, task_information
from torchgrf.trainers.information import information
from torchgrf.trainers.parameter_vector import ParameterVector
from torchgrf.trainers.task_entries import TaskEntries

pytestmark = pytest.mark.filterwarnings(FAR)
KERNELS = {
    "free": lambda p: grf.Separable(grf.Matern(), p),
    "rank": lambda p: grf.Separable(grf.Matern(metric="diagonal"), p, rank=2),
    "sum": lambda p: grf.Separable(grf.Matern(0.5), p, rank=1) + grf.Separable(grf.Matern(2.5), p, rank=1),
    "independent": lambda p: grf.Independent(grf.Matern(), p),
    "multitask": lambda p: kernels.MultitaskKernel(kernels.MaternKernel(1.5), p, rank=2),
}


def polished(field, loss, y):
    """The gain that torch's own L-BFGS still finds."""
    optimizer = torch.optim.LBFGS(field.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def closure():
        optimizer.zero_grad()
        (value := loss(y)).backward()
        return value

    return optimizer.step(closure).item() - loss(y).item()


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow(name=["sum", "free"])
def test_the_optimum_is_reached_in_tens_of_steps(name):
    data, field = tasks(5, 70), grf.RandomField(KERNELS[name](5))
    posterior = grf.fit(field, data.x, data.y, task=data.task)
    assert posterior.report.iterations < 60
    assert polished(field, grf.Exact().loss(field, data.x, task=data.task), data.y) < 0.2
    if name in ("free", "rank", "multitask"):
        assert posterior.log_likelihood() > -data.nll()


@pytest.mark.parametrize("name", ["rank", "multitask", "independent"])
@pytest.mark.slow(name=["independent"])
def test_the_units_of_each_task_do_not_matter(name):
    data, (new, task), units = tasks(5, 70), new_rows(5), np.array([1e-3, 1.0, 30.0, 1e3, 1.0])
    plain, scaled = (
        grf.fit(grf.RandomField(KERNELS[name](5)), data.x, data.y * own[data.task], task=data.task).predict(
            new, task=task
        )
        for own in (np.ones(5), units)
    )
    assert np.abs((scaled.mean / units[task] - plain.mean) / plain.stddev).max() < 0.1


@pytest.mark.parametrize("name", KERNELS)
def test_the_information_is_that_of_finite_differences(name, monkeypatch):
    torch.manual_seed(0)
    found, field = tasks(5, 12), grf.RandomField(KERNELS[name](5), noise=grf.Nugget(0.2))
    data = Observations.read(found.x, np.stack([found.y, -found.y]), field=field, task=found.task)
    data.bind(field)
    vector = ParameterVector(field, LeastSquares(field, data).parameters)
    vector.set(vector.get() + 0.3 * torch.randn(len(vector)))
    (guide,) = guides = guide_terms(field, data, 1000)
    group = guide.group
    expected = information(
        field, vector, lambda: [(*group.factor(field, 0.0).evaluate(group.data.residuals(field)), 1.0)]
    )
    for most in (6000, 1):
        monkeypatch.setattr(task_information, "_MOST_DENSE", most)
        for block in task_information.task_information(field, vector, TaskEntries.of(field, vector), guides, 0.0):
            for entries, matrix in zip(block.entries, block.matrices, strict=True):
                real, own = entries >= 0, entries[entries >= 0]
                scale = expected.diagonal().sqrt()[own]
                assert ((matrix[real][:, real] - expected[own][:, own]).abs() <= 0.02 * scale.outer(scale)).all()


def test_a_mean_that_the_optimiser_moves_ends_where_least_squares_would(monkeypatch):
    data, (new, task) = tasks(6, 50), new_rows(6)

    def fitted():
        field = grf.RandomField(KERNELS["rank"](6), "linear")
        return grf.fit(field, data.x + 1e4, data.y, task=data.task)

    profiled = fitted()
    monkeypatch.setattr(fisher_scoring, "_MOST_PROFILED", 0)
    stepped = fitted()
    assert stepped.log_likelihood() == pytest.approx(profiled.log_likelihood(), abs=0.1)
    assert_same(*(each.predict(new + 1e4, task=task) for each in (profiled, stepped)), 0.05)


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(10), grf.EMVecchia(10), grf.Composite()], ids=repr)
@pytest.mark.parametrize("name", ["free", "rank", "independent"])
@pytest.mark.parametrize("count", [3, 7])
@pytest.mark.slow(method=[grf.EMVecchia, grf.Composite])
@pytest.mark.slow(name=["free", "independent"], method=[grf.Vecchia])
def test_tasks_with_two_rows_or_none_break_nothing(method, name, count):
    data = tasks(count, 30)
    kept = (data.task > 1) | ((data.task == 1) & ((data.task == 1).cumsum() <= 2))
    posterior = grf.fit(grf.RandomField(KERNELS[name](count)), data.x[kept], data.y[kept], method, task=data.task[kept])
    found = posterior.predict(new_rows(count)[0], noise=True)
    assert found.mean.abs().max() < 10
    assert found.stddev[:, :2].min() > 0.05 and found.stddev.max() < 10
    assert "Log-likelihood" in posterior.summary() or not isinstance(method, grf.Exact)
    assert any("do not trust their intervals: 0, 1" in note for note in posterior.report.notes)


@pytest.mark.parametrize("name", ["rank", "multitask", "independent"])
def test_one_constant_task_among_many_breaks_nothing(name):
    data = tasks(7, 30)
    posterior = grf.fit(
        grf.RandomField(KERNELS[name](7)), data.x, np.where(data.task == 2, 4.0, data.y), task=data.task
    )
    np.testing.assert_allclose(posterior.predict(data.x[:5], task=2).mean, 4.0, atol=0.3)
    usual = grf.fit(grf.RandomField(KERNELS[name](7)), data.x, data.y, task=data.task)
    found, expected = (each.predict(new_rows(7)[0], True).stddev[:, 3:].mean(0) for each in (posterior, usual))
    np.testing.assert_allclose(found, expected, rtol=0.3)


def test_few_rows_for_each_task_give_honest_intervals_and_a_second_fit_stays():
    data, field = tasks(30, 40, rank=3), grf.RandomField(grf.Separable(grf.Matern(), 30, rank=3))
    first = grf.fit(field, data.x[:600], data.y[:600], task=data.task[:600])
    assert grf.scores(first.predict(data.x[600:], True, task=data.task[600:]), data.y[600:])["coverage"] > 0.89
    again = grf.fit(field, data.x[:600], data.y[:600], task=data.task[:600])
    assert again.report.history[-1] == pytest.approx(first.report.history[-1], abs=0.3)


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(10, reml=True), grf.Composite()], ids=repr)
def test_a_shared_mean_and_nugget_are_those_of_a_one_output_field(method, tmp_path):
    data, (new, task) = tasks(4, 40), new_rows(4)
    covariate = np.sin(9 * data.x[:, :1])
    field = grf.RandomField(grf.Separable(grf.Matern(), 4, rank=1), "linear", share_mean=True, share_noise=True)
    posterior = grf.fit(field, data.x, data.y, method, task=data.task, covariates=covariate)
    assert field.noise.variance.shape == field.mean.constant.shape == ()
    assert field.mean.slopes.shape == (2,) and field.covariate_coefficients.shape == (1,)
    posterior.save(tmp_path / "model.grf")
    options = {"task": task, "covariates": new[:, 0]}
    assert_same(grf.load(tmp_path / "model.grf").predict(new, **options), posterior.predict(new, **options))
    if method == grf.Exact():
        data.gamma, data.noise = (
            field.kernel.output_covariance.detach().numpy(),
            np.full(4, field.noise.variance.item()),
        )
        data.lengthscale, design = field.kernel.base_kernel.lengthscale.item(), np.c_[np.ones(160), data.x, covariate]
        solved = np.linalg.solve(data.matrix, design)
        found = [field.mean.constant.item(), *field.mean.slopes.tolist(), field.covariate_coefficients.item()]
        np.testing.assert_allclose(found, np.linalg.solve(design.T @ solved, solved.T @ data.y), atol=1e-7)
        wider = posterior.predict(new, mean_uncertainty=True, **options)
        assert (wider.variance > posterior.predict(new, **options).variance).all()


def test_standard_errors_with_a_rank_match_the_dense_information():
    data = tasks(12, 40)
    posterior = grf.condition(data.field(2), data.x, data.y, task=data.task)
    errors, kernel = posterior.standard_errors(), posterior.field.kernel
    root, inverse = kernel.output_root().detach().numpy(), np.linalg.inv(data.matrix)
    moved = copy.copy(data)
    moved.lengthscale += 1e-6
    spatial, one = data.covariance(data.x, data.task, data.x, data.task), np.eye(12)
    spatial /= data.gamma[data.task][:, data.task]
    slopes = [(moved.matrix - data.matrix) / 1e-6, *(np.diag(row[data.task]) for row in one)]
    changes = [np.outer(row, column) + np.outer(column, row) for row in one for column in (row, *root.T[:2])]
    slopes += [spatial * change[data.task][:, data.task] for change in changes]
    products = np.array([inverse @ slope for slope in slopes])
    fisher = products.reshape(len(slopes), -1) @ products.transpose(0, 2, 1).reshape(len(slopes), -1).T / 2
    expected = np.linalg.pinv(fisher, rcond=1e-10).diagonal() ** 0.5
    assert errors["kernel.base_kernel.lengthscale"].item() == pytest.approx(expected[0], rel=0.15)
    np.testing.assert_allclose(errors["noise.variance"], expected[1:13], rtol=0.25)
    design = one[data.task]
    np.testing.assert_allclose(errors["mean.constant"], np.linalg.inv(design.T @ inverse @ design).diagonal() ** 0.5)


def test_a_rank_takes_only_a_matrix_of_that_rank():
    gamma = tasks(8, 1, rank=3).gamma
    kernel = grf.Separable(grf.Matern(), 8, rank=3, output_covariance=gamma)
    np.testing.assert_allclose(kernel.output_covariance.detach(), gamma, atol=1e-7)
    with pytest.raises(ValueError, match="not of rank 1 plus a diagonal"):
        grf.Separable(grf.Matern(), 8, rank=1, output_covariance=gamma)
    with pytest.raises(ValueError, match="at most the number of outputs"):
        grf.Separable(grf.Matern(), 2, rank=3)


@pytest.mark.parametrize(
    ("kernel", "options", "method", "message"),
    [
        (lambda: grf.Separable(grf.Matern(), 4, rank=1), {}, grf.GSPS(), "Leave rank out"),
        (lambda: grf.Separable(grf.Matern(), 4), {"share_noise": True}, grf.GSPS(), "Leave share_noise off"),
        (lambda: grf.Independent(grf.Matern(), 4), {}, grf.GSPS(), "Separable kernel"),
        (lambda: grf.BasisKernel(3, 4), {"share_noise": True}, grf.FixedRank(), "one nugget for all"),
    ],
)
def test_the_least_squares_methods_say_what_they_cannot_take(kernel, options, method, message):
    data = tasks(4, 20, 0.0)
    with pytest.raises(ValueError, match=message):
        grf.fit(grf.RandomField(kernel(), **options), data.x, data.y, method, task=data.task)


@pytest.mark.parametrize("name", ["independent", "sum", "multitask"])
def test_the_new_kernels_are_saved(name, tmp_path):
    data, new = tasks(5, 20), new_rows(5)[0]
    posterior = grf.fit(grf.RandomField(KERNELS[name](5)), data.x, data.y, grf.Vecchia(6), task=data.task)
    posterior.save(tmp_path / "model.grf")
    assert_same(grf.load(tmp_path / "model.grf").predict(new), posterior.predict(new), 0)


def test_a_start_from_sampled_terms_alone_ends_at_the_same_model(monkeypatch):
    data, (new, task) = tasks(6, 80), new_rows(6)

    def fitted():
        return grf.fit(grf.RandomField(KERNELS["rank"](6)), data.x, data.y, grf.Vecchia(), task=data.task)

    expected = fitted().predict(new, task=task)
    monkeypatch.setattr(vecchia_loss, "_MANY_VALUES", 0)
    assert ((fitted().predict(new, task=task).mean - expected.mean) / expected.stddev).abs().max() < 0.3


def test_a_vanishing_nugget_does_not_end_the_fit():
    data, field = tasks(4, 40, 0.2), grf.RandomField(KERNELS["free"](4))
    grf.fit(field, data.x, data.y, task=data.task)
    assert field.noise.variance.min() < 0.01
    assert polished(field, grf.Exact().loss(field, data.x, task=data.task), data.y) < 0.05
