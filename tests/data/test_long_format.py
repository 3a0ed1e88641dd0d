"""`task=` wherever data enter or leave."""

import copy
import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
import torch

import torchgrf as grf
from tests.cases import FAR
from tests.reference import assert_predicts, assert_same
from tests.tasks import new_rows, tasks

pytestmark = pytest.mark.filterwarnings(FAR)
matplotlib.use("agg")
NAMES = np.array(["ash", "birch", "cedar", "elm", "fir"])
APPROXIMATE = [
    grf.Vecchia(5),
    grf.Vecchia(5, prediction_neighbors=10),
    grf.Vecchia(5, inducing=6),
    grf.Vecchia(5, by_site=True),
    grf.EMVecchia(5, probes=8),
    grf.Composite(block_size=6, max_blocks=2),
    grf.Composite("pairwise", neighbors=3),
]


@pytest.mark.parametrize("shape", [(2, 20, None), (3, 12, 0.3), (5, 10, None), (5, 10, 0.3), (5, 10, 0.0)], ids=str)
def test_every_method_has_the_dense_limit(exact_limit, shape):
    data, (new, task) = tasks(*shape), new_rows(shape[0])
    posterior = grf.condition(data.field(), data.x, data.y, exact_limit, task=data.task)
    mean, covariance = data.krige(new, task)
    assert_predicts(posterior.predict(new, task=task), (mean, covariance), 1e-7)
    np.testing.assert_allclose(posterior.distribution(new, task=task).covariance_matrix, covariance, atol=1e-7)
    draws = posterior.sample(new[:3], 4000, seed=0, task=task[:3])
    np.testing.assert_allclose(np.cov(draws.T), covariance[:3, :3], atol=0.1 * covariance.max())
    whole, everywhere = posterior.predict(new[:2]), (new[:2].repeat(shape[0], 0), np.tile(np.arange(shape[0]), 2))
    mean, covariance = data.krige(*everywhere)
    np.testing.assert_allclose(whole.mean.flatten(), mean, atol=1e-7)
    np.testing.assert_allclose(whole.output_covariance[0], covariance[: shape[0], : shape[0]], atol=1e-7)
    if hasattr(exact_limit, "loss"):
        assert exact_limit.loss(data.field(), data.x, task=data.task)(data.y).item() == pytest.approx(data.nll())


@pytest.mark.parametrize("method", APPROXIMATE, ids=repr)
@pytest.mark.parametrize("shape", [(3, 30, 0.3), (5, 15, None), (5, 30, 0.3), (5, 30, 0.0)], ids=str)
def test_wide_and_long_forms_give_the_same_answer(method, shape):
    data, (new, _) = tasks(*shape), new_rows(shape[0], 4)
    sites, y = data.wide()
    wide = grf.condition(data.field(), sites, y, method)
    long = grf.condition(data.field(), data.x, data.y, method, task=data.task)
    assert_same(long.predict(new), expected := wide.predict(new), 1e-9)
    by_row = long.predict(new.repeat(shape[0], 0), task=np.tile(np.arange(shape[0]), 4))
    np.testing.assert_allclose(by_row.mean, expected.mean.flatten(), atol=1e-6)
    np.testing.assert_allclose(by_row.variance, expected.variance.flatten(), atol=1e-6)
    if hasattr(method, "loss"):
        value = method.loss(data.field(), data.x, task=data.task)(data.y)
        assert value.item() == pytest.approx(method.loss(data.field(), sites)(y).item(), rel=1e-10)


@pytest.mark.parametrize("method", [None, grf.Vecchia(8), grf.GSPS(20)], ids=repr)
@pytest.mark.filterwarnings("ignore:The fitted model's errors")
def test_they_are_fitted_alike(method):
    data, (new, _) = tasks(4, 40, 0.2), new_rows(4)
    fields = [grf.RandomField(grf.Separable(grf.Matern(), 4)) for _ in range(2)]
    long = grf.fit(fields[0], data.x, data.y, method, task=data.task)
    assert_same(long.predict(new), grf.fit(fields[1], *data.wide(), method).predict(new), 1e-4)


def test_fixed_rank_takes_long_data():
    data, (new, task) = tasks(2, 60, 0.0), new_rows(2)
    y = data.y + np.random.default_rng(0).standard_normal((6, len(data.y)))
    wide = np.stack([_wide(data, row) for row in y])
    basis = grf.BisquareBasis.from_data(data.x, 3)
    fields = [grf.RandomField(grf.BasisKernel(copy.deepcopy(basis), 2)) for _ in range(2)]
    long = grf.fit(fields[0], data.x, y, grf.FixedRank(1.0), task=data.task).predict(new, task=task)
    expected = grf.fit(fields[1], data.wide()[0], wide, grf.FixedRank(1.0)).predict(new)
    np.testing.assert_allclose(long.mean, expected.mean[:, np.arange(len(new)), task], atol=1e-6)


def _wide(data, y):
    other = copy.copy(data)
    other.y = y
    return other.wide()[1]


@pytest.mark.parametrize(
    "convert",
    [list, np.array, pd.Series, pd.Categorical, lambda names: pd.Series(names, dtype="category")],
    ids=["list", "array", "series", "categorical", "categorical series"],
)
def test_labels_take_the_outputs_in_sorted_order(convert):
    data, (new, task) = tasks(5, 8), new_rows(5)
    posterior = grf.condition(data.field(), data.x, data.y, task=convert(NAMES[data.task]))
    assert posterior.tasks == list(NAMES)
    assert_predicts(posterior.predict(new, task=convert(NAMES[task])), data.krige(new, task))
    assert_predicts(posterior.predict(new, task=torch.tensor(task)), data.krige(new, task))
    assert_predicts(posterior.predict(new, task="elm"), data.krige(new, np.full(len(new), 3)))


def test_integers_beyond_the_outputs_are_labels_for_good():
    data, (new, _) = tasks(3, 8), new_rows(3)
    posterior = grf.condition(data.field(), data.x, data.y, task=data.task + 1)
    assert posterior.tasks == [1, 2, 3]
    assert_predicts(posterior.predict(new, task=1), data.krige(new, np.zeros(len(new), int)))
    with pytest.raises(ValueError, match="unknown label 0"):
        posterior.predict(new, task=0)


def test_a_field_remembers_its_labels(tmp_path):
    data, (new, task) = tasks(5, 8), new_rows(5)
    grf.condition(field := data.field(), data.x, data.y, task=NAMES[data.task])
    (other := data.field()).load_state_dict(field.state_dict())
    some = data.task >= 3
    expected = grf.condition(data.field(), data.x[some], data.y[some], task=data.task[some]).predict(new, task=task)
    for each in (field, other, pickle.loads(pickle.dumps(field))):
        posterior = grf.condition(each, data.x[some], data.y[some], task=NAMES[data.task[some]])
        posterior.save(tmp_path / "model.grf")
        assert_same(grf.load(tmp_path / "model.grf").predict(new, task=NAMES[task]), expected)


@pytest.mark.parametrize(
    ("task", "message"),
    [
        (["a", "b", "c", "d"] * 3, "4 different labels .*'a'.*Separable\\(kernel, 4\\)"),
        (["a", None, "b"] * 4, "missing in rows 1, 4"),
        ([0.0, np.nan, 1.0] * 4, "missing in rows 1, 4"),
        (np.array(["a", 1, "b"] * 4, object), "mixes text and numbers"),
        ([0, 7] * 6, "the number 7"),
        ([0, 1], "each of the 12 rows"),
    ],
)
def test_bad_tasks_are_named(task, message):
    data = tasks(3, 4)
    with pytest.raises(ValueError, match=message):
        grf.fit(field := data.field(), data.x, data.y, task=task)
    assert field.tasks is None


def test_an_unknown_label_and_a_wrong_layout_are_named():
    data = tasks(5, 4)
    posterior = grf.condition(data.field(), data.x, data.y, task=NAMES[data.task])
    with pytest.raises(ValueError, match=r"unknown label 'oak'.*'ash'"):
        posterior.predict(data.x[:2], task=["ash", "oak"])
    with pytest.raises(ValueError, match="pass task="):
        grf.fit(data.field(), data.x, data.y)
    with pytest.raises(ValueError, match="one value for each row"):
        grf.fit(data.field(), data.x, np.ones((20, 5)), task=data.task)


def test_the_columns_of_a_frame_are_labels():
    data, (new, task) = tasks(5, 8, 0.2), new_rows(5)
    sites, y = data.wide()
    posterior = grf.condition(data.field(), sites, pd.DataFrame(y, columns=NAMES))
    assert posterior.tasks == list(NAMES)
    assert_predicts(own := posterior.predict(new, task=NAMES[task]), data.krige(new, task))
    assert grf.scores(posterior.predict(new), new[:, 0], task=NAMES[task]) == pytest.approx(grf.scores(own, new[:, 0]))


def test_covariates_known_noise_replicates_and_gaps():
    data, (new, task) = tasks(5, 8), new_rows(5)
    random, field = np.random.default_rng(0), data.field()
    slopes, covariate, known = random.normal(size=5), random.normal(size=40), random.random(40)
    field.covariate_coefficients = slopes[:, None]
    y = np.stack([data.y + slopes[data.task] * covariate] * 2)
    y[1, :10] = np.nan
    posterior = grf.condition(field, data.x, y, task=data.task, covariates=covariate, noise_variance=known)
    found = posterior.predict(new, True, task=task, covariates=np.ones(20), noise_variance=0.5)
    cross = data.covariance(data.x, data.task, new, task)[10:]
    weights = np.linalg.solve((data.matrix + np.diag(known))[10:, 10:], cross)
    mean = (data.mean + slopes)[task] + (data.y - data.mean[data.task])[10:] @ weights
    variance = (data.gamma.diagonal() + data.noise + 0.5)[task] - (cross * weights).sum(0)
    np.testing.assert_allclose([found.mean[1], found.variance[1]], [mean, variance], atol=1e-9)


def test_simulated_rows_have_the_covariance():
    data = tasks(5, 2)
    for method in (None, grf.Vecchia()):
        draws = grf.simulate(data.field(), data.x, task=data.task, replicates=20_000, seed=0, method=method)
        np.testing.assert_allclose(np.cov(draws.T), data.matrix, atol=0.05 * data.matrix.max())
        np.testing.assert_allclose(draws.mean(0), data.mean[data.task], atol=0.05)


@pytest.mark.parametrize("gaps", [None, 0.0])
def test_minibatches_of_rows_add_up(gaps):
    data = tasks(5, 30, gaps)
    loss = grf.Vecchia(5).loss(data.field(), data.x, task=data.task)
    parts = [loss(data.y, terms=rows).item() for rows in torch.arange(150).split(30)]
    assert np.mean(parts) == pytest.approx(loss(data.y).item())


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(5)], ids=repr)
def test_each_row_has_its_own_gradient_although_rows_share_a_site(method):
    data = tasks(4, 10, 0.0)
    loss, x = method.loss(data.field(), data.x, task=data.task), torch.tensor(data.x, requires_grad=True)
    step = torch.zeros_like(x).index_put((torch.tensor(7), torch.tensor(0)), torch.tensor(1e-6).double())
    (slope,) = torch.autograd.grad(loss(data.y, x=x), x)
    expected = (loss(data.y, x=x + step) - loss(data.y, x=x - step)).item() / 2e-6
    assert slope[7, 0].item() == pytest.approx(expected, rel=1e-4)


def test_cross_validation_has_a_row_for_each_task():
    data = tasks(5, 12, 0.0)
    field = data.field().requires_grad_(False)
    table = grf.cross_validate(field, data.x, data.y, task=NAMES[data.task], partition=np.arange(60) % 3)
    assert list(table.index.get_level_values("output")) == list(NAMES)
    errors = np.empty(60)
    for fold in range(3):
        held, rest = np.arange(60) % 3 == fold, copy.copy(data)
        rest.x, rest.task, rest.y = data.x[~held], data.task[~held], data.y[~held]
        errors[held] = rest.krige(data.x[held], data.task[held])[0] - data.y[held]
    np.testing.assert_allclose(table.rmse, [np.sqrt(np.mean(errors[data.task == k] ** 2)) for k in range(5)])
    assert len(grf.cross_validate(field, data.x, data.y, task=data.task, folds=2)) == 5


def test_the_lazy_output_covariance_is_that_of_the_moment_of_prediction():
    data, new = tasks(5, 8), torch.rand(3, 2, dtype=torch.float64)
    posterior = grf.condition(data.field(), data.x, data.y, task=data.task)
    expected, later = posterior.predict(new).output_covariance, posterior.predict(new)
    new += 1
    posterior.field.kernel.base_kernel.lengthscale = 5.0
    torch.testing.assert_close(pickle.loads(pickle.dumps(later.to("cpu"))).output_covariance, expected)


def test_summaries_and_plots_stay_small_and_show_labels():
    data, names = tasks(40, 6), np.array([f"site {k:02}" for k in range(40)])
    posterior = grf.condition(data.field(2), data.x, data.y, task=names[data.task])
    text = posterior.summary()
    assert len(text.splitlines()) < 20
    assert f"({names[data.noise.argmax()]})" in next(line for line in text.splitlines() if "noise.variance" in line)
    ticks = [label.get_text() for label in grf.plots.output_correlation(posterior).axes[0].get_yticklabels()]
    assert 10 < len(ticks) <= 30 and set(ticks) <= set(names)
    assert "site 07" in grf.plots.maps(posterior, task="site 07", resolution=5).axes[0].get_title()
    assert "site 07" in grf.plots.variogram(posterior, task="site 07").axes[0].get_title()
    few = tasks(3, 6)
    assert "[birch]" in grf.condition(few.field(), few.x, few.y, task=NAMES[few.task]).summary()
    matplotlib.pyplot.close("all")
