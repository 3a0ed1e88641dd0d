"""Every likelihood method with several outputs, against dense algebra."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize
from torch.func import functional_call

import torchgrf as grf
from tests.reference import assert_same, known_field, sites
from tests.reference_outputs import (
    GAMMA,
    KERNELS,
    MEANS,
    NUGGETS,
    Ramp,
    draw,
    field_of,
    krige,
    nll,
    separable,
    separable_matrix,
    site_blocks,
)
from torchgrf.solvers import dense

X, NEW = sites(24), sites(5, seed=2)
CASES = ["complete", "replicates", "gaps", "replicates with gaps", "one output per site", "repeats", "known noise"]


def with_gaps(y, share=1 / 3):
    return np.where(np.random.default_rng(4).random(y.shape) < share, np.nan, y)


def data_case(name, matrix=separable_matrix):
    x, y = X.copy(), draw(X, 3 if "replicates" in name else None, matrix)
    if name == "one output per site":
        y[np.arange(24)[:, None] % 3 != np.arange(3)] = np.nan
    if name == "repeats":
        x[10:13] = x[0]
    known = np.random.default_rng(3).random(y.shape) if name == "known noise" else None
    return x, with_gaps(y) if "gaps" in name else y, known


def fresh(mean="constant", **options):
    return grf.RandomField(grf.Separable(grf.Matern(**options), 3), mean)


EVERY_CASE = [("separable", case) for case in CASES] + [
    (name, case) for name in list(KERNELS)[1:] for case in ("complete", "gaps")
]


@pytest.mark.parametrize(("name", "case"), EVERY_CASE)
def test_loss_equals_dense_algebra(exact_loss_method, name, case):
    build, matrix = KERNELS[name]
    x, y, known = data_case(case, matrix)
    value = exact_loss_method.loss(field_of(build()), x, noise_variance=known)(y)
    assert value.item() == pytest.approx(nll(x, y, matrix, NUGGETS + (0 if known is None else known)), abs=1e-8)


@pytest.mark.parametrize(("name", "case"), EVERY_CASE)
@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(), grf.EMVecchia(30), grf.Composite()], ids=repr)
def test_prediction_equals_dense_algebra(method, name, case):
    build, matrix = KERNELS[name]
    x, y, known = data_case(case, matrix)
    posterior = grf.condition(field_of(build()), x, y, method, noise_variance=known)
    mean, covariance = krige(x, y, NEW, matrix, NUGGETS + (0 if known is None else known))
    prediction, distribution = posterior.predict(NEW, noise=True), posterior.distribution(NEW)
    blocks = site_blocks(covariance) + np.diag(NUGGETS)
    np.testing.assert_allclose(prediction.mean, mean, atol=1e-8)
    np.testing.assert_allclose(prediction.output_covariance, blocks, atol=1e-8)
    np.testing.assert_allclose(prediction.variance, blocks.diagonal(0, -2, -1), atol=1e-8)
    assert isinstance(distribution, gpytorch.distributions.MultitaskMultivariateNormal)
    np.testing.assert_allclose(distribution.mean, mean, atol=1e-8)
    np.testing.assert_allclose(distribution.covariance_matrix, covariance, atol=1e-8)


@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.parametrize(
    "method", [grf.Vecchia(prediction_neighbors=23), grf.EMVecchia(30, prediction_neighbors=23)], ids=repr
)
def test_sparse_prediction_is_exact_with_room_for_each_output(method, joint):
    x, y, _ = data_case("one output per site")
    prediction, (mean, covariance) = grf.condition(field_of(), x, y, method).predict(NEW, joint=joint), krige(x, y, NEW)
    np.testing.assert_allclose(prediction.mean, mean, atol=1e-8)
    np.testing.assert_allclose(prediction.output_covariance, site_blocks(covariance), atol=1e-8)


@pytest.fixture(scope="module")
def large():
    x = sites(500)
    return x, with_gaps(draw(x))


@pytest.mark.parametrize("method", [grf.Vecchia(15), grf.EMVecchia(15)], ids=repr)
def test_approximate_prediction_is_close_and_agrees_with_its_own_samples(method, large):
    new, posterior = sites(40, seed=2) / 3, grf.condition(field_of(), *large, method)
    prediction, (mean, covariance) = posterior.predict(new), krige(*large, new)
    assert ((prediction.mean.numpy() - mean) ** 2 / prediction.variance.numpy()).mean() < 0.05
    scale = (prediction.stddev[:, :, None] * prediction.stddev[:, None]).numpy()
    assert np.abs((prediction.output_covariance.numpy() - site_blocks(covariance)) / scale).mean() < 0.03
    draws = (posterior.sample(new, 3000, seed=0) - prediction.mean).permute(1, 2, 0)
    assert (
        np.abs((draws @ draws.mT / 3000 - prediction.output_covariance).numpy() / scale).max() < 5 * (2 / 3000) ** 0.5
    )


def test_prediction_in_regions_keeps_the_order(large, monkeypatch):
    new, posterior = sites(150, seed=2), grf.condition(field_of(), *large, grf.Vecchia(5))
    expected = posterior.predict(new, joint=False)
    monkeypatch.setattr("torchgrf.solvers.vecchia.predictor.BLOCK_ENTRIES", 4000)
    torch.testing.assert_close(vars(posterior.predict(new, joint=False)), vars(expected))


def test_a_rare_output_keeps_its_own_neighbours():
    x, between = sites(400), np.eye(3)
    y = draw(x, matrix=lambda a, b: separable_matrix(a, b, between=between))
    y[10:, 2] = np.nan
    others = np.c_[y[:, :2], np.full(400, np.nan)]
    loss = grf.Vecchia(20).loss(field_of(separable(between=between)), x)
    alone = known_field(noise=NUGGETS[2], variance=1.0)
    alone.mean.constant = MEANS[2]
    assert (loss(y) - loss(others)).item() == pytest.approx(grf.Exact().loss(alone, x)(y[:, 2]).item(), abs=1e-8)


def test_own_orderings_and_sets_name_sites():
    x, y, _ = data_case("gaps")
    chain = grf.Vecchia(neighbor_sets=[range(row) for row in range(24)])
    for method in (chain, grf.Vecchia(23, ordering=np.arange(24)[::-1]), grf.Vecchia(23, ordering="random")):
        assert method.loss(field_of(), x)(y).item() == pytest.approx(nll(x, y), abs=1e-8)
    independent = sum(nll(x[[row]], y[[row]]) for row in range(24) if not np.isnan(y[row]).all())
    assert grf.Vecchia(0).loss(field_of(), x)(y).item() == pytest.approx(independent, abs=1e-8)


@pytest.mark.parametrize("case", ["replicates", "gaps"])
@pytest.mark.parametrize("between", [GAMMA, np.eye(3)], ids=["distinct", "alike"])
def test_loss_passes_gradcheck(loss_method, case, between):
    x, y, _ = data_case(case)
    x, y = torch.tensor(x[:11], requires_grad=True), torch.tensor(y[..., :11, :], requires_grad=True)
    kernel = separable(1.2, [0.3, 0.5], between, metric="full", learn_nu=True)
    loss = loss_method.loss(grf.RandomField(kernel, "linear", grf.Nugget(0.2)), X[:11], covariates=X[:11, 0] ** 2)
    names, values = zip(*((n, p.detach().clone().requires_grad_()) for n, p in loss.named_parameters()), strict=True)

    def value(x, y, *parameters):
        return functional_call(loss, dict(zip(names, parameters, strict=True)), (y,), {"x": x})

    assert torch.autograd.gradcheck(value, (x, y, *values), fast_mode=True)
    if isinstance(loss_method, grf.Exact):
        assert torch.autograd.gradgradcheck(value, (x, y, *values), fast_mode=True)


@pytest.mark.parametrize("name", ["separable", "modulated", "GPyTorch multitask"])
def test_compiled_path_is_taken_and_agrees(name, large, monkeypatch):
    def run(compiled):
        field, x = field_of(KERNELS[name][0]()), torch.tensor(large[0], requires_grad=True)
        value = grf.Vecchia(9, compiled=compiled).loss(field, x)(large[1])
        return value, *torch.autograd.grad(value, [x, *(p for p in field.parameters() if p.requires_grad)])

    expected = run(False)
    monkeypatch.delattr("torchgrf.solvers.vecchia.conditionals.torch_conditionals")
    monkeypatch.delattr("torchgrf.solvers.vecchia.conditionals._from_entries")
    torch.testing.assert_close(run(True), expected, rtol=1e-7, atol=1e-7)


def test_exact_never_forms_the_whole_matrix_of_complete_data(monkeypatch):
    sizes, original = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: sizes.append(matrix.shape[-1]) or original(matrix))
    monkeypatch.delattr(dense, "DenseFactor")
    posterior = grf.fit(fresh("linear"), X, draw(X, 2), grf.Exact())
    posterior.predict(NEW), posterior.sample(NEW), grf.simulate(posterior.field, X)
    assert max(sizes) == len(X)


def test_noise_that_starts_level_still_gets_its_own_gradient():
    def gradient(method):
        noise = grf.KnotWeights([0.2, 0.8], 0.1, active_dims=[0])
        return torch.autograd.grad(method.loss(grf.RandomField(separable(), noise=noise), X)(draw(X)), noise.raw_values)

    torch.testing.assert_close(gradient(grf.Exact()), gradient(grf.Vecchia(23)))


def test_minibatches_of_sites_average_to_the_loss(loss_method, rng):
    for case in ("complete", "replicates with gaps"):
        x, y, _ = data_case(case)
        loss = loss_method.loss(field_of(), x)
        parts = torch.stack([loss(y, terms=batch) for batch in rng.permutation(24).reshape(6, 4)])
        assert parts.mean().item() == pytest.approx(loss(y).item(), rel=1e-12)


@pytest.mark.slow(method=[grf.EMVecchia])
@pytest.mark.parametrize("case", ["replicates", "replicates with gaps"])
@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(23), grf.EMVecchia(23, probes=8000)], ids=repr)
def test_fit_ends_at_a_dense_optimum(method, case):
    x, y, _ = data_case(case)
    field = fresh()
    assert grf.fit(field, x, y, method).report.converged
    field.requires_grad_(False)
    lower = np.tril_indices(3)

    def objective(p):
        root = np.zeros((3, 3))
        root[lower] = p[:6]
        return nll(x, y, lambda a, b: separable_matrix(a, b, 1.5, np.exp(p[6]), root @ root.T), p[7:10] ** 2, p[10:])

    root, lengthscale = np.linalg.cholesky(field.kernel.output_covariance), field.kernel.base_kernel.lengthscale
    found = np.r_[root[lower], lengthscale.log().item(), field.noise.variance.sqrt(), field.mean.constant]
    gain = objective(found) - optimize.minimize(objective, found, options={"maxiter": 5}).fun
    assert gain < (0.02 if isinstance(method, grf.EMVecchia) else 1e-5)


@pytest.mark.slow(method=[grf.EMVecchia])
@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(8), grf.EMVecchia(8)], ids=repr)
@pytest.mark.parametrize("share", [0, 1 / 3])
def test_units_and_row_order_do_not_matter(method, share, rng):
    x, units, rows = sites(120), np.array([1e-6, 1, 1e6]), rng.permutation(120)
    y = draw(x, 4) + with_gaps(np.zeros((120, 3)), share)
    expected = grf.fit(fresh("linear"), x, y, method, covariates=x[:, 0] ** 2).predict(NEW, covariates=NEW[:, 1])
    posterior = grf.fit(fresh("linear"), x[rows], (y * units)[:, rows], method, covariates=x[rows, 0] ** 2)
    found, units = pickle.loads(pickle.dumps(posterior)).predict(NEW, covariates=NEW[:, 1]), torch.tensor(units)
    torch.testing.assert_close(found.mean / units, expected.mean, rtol=0, atol=1e-4)
    torch.testing.assert_close(
        found.output_covariance / units.outer(units), expected.output_covariance, rtol=0, atol=1e-5
    )


def test_em_copes_with_outputs_that_are_nearly_collinear():
    x = sites(120)
    report = grf.fit(fresh("linear"), x, with_gaps(draw(x)), grf.EMVecchia(8), covariates=x[:, 0] ** 2).report
    assert "centred on simulated data" in report.notes[0] and report.history[-1] < report.history[0]


@pytest.mark.slow
def test_recovers_the_parameters_of_a_large_simulation():
    x = sites(6000)
    y = with_gaps(grf.simulate(field_of(separable(lengthscale=0.02)), x, seed=0).numpy())
    posterior = grf.fit(field := fresh(), x, y)
    np.testing.assert_allclose(field.kernel.output_covariance.detach(), GAMMA, atol=0.2)
    np.testing.assert_allclose(field.noise.variance.detach(), NUGGETS, rtol=0.2)
    assert field.kernel.base_kernel.lengthscale.item() == pytest.approx(0.02, rel=0.1)
    assert "values of 3 outputs at 6,000 sites" in posterior.summary() and "output_correlation" in posterior.summary()


@pytest.mark.slow(name=["multivariate Matern"])
@pytest.mark.parametrize(
    ("name", "build"),
    [
        ("coregionalised", lambda: grf.Separable(grf.Matern(1.5), 3) + grf.Separable(grf.Matern(0.5), 3)),
        ("multivariate Matern", lambda: grf.MultivariateMatern([1.0] * 3, learn_nu=True)),
    ],
)
def test_richer_kernels_fit_at_least_as_well_as_the_truth(name, build):
    x, matrix = sites(50), KERNELS[name][1]
    y = draw(x, 20, matrix)
    assert grf.fit(grf.RandomField(build()), x, y).report.history[-1] < nll(x, y, matrix)


def test_prediction_passes_gradcheck_in_x(method):
    def moments(x):
        prediction = posterior.predict(x)
        return prediction.mean, prediction.output_covariance

    for case in ("complete", "gaps"):
        posterior = grf.condition(field_of(), *data_case(case)[:2], method)
        assert torch.autograd.gradcheck(moments, torch.tensor(NEW / 3, requires_grad=True), fast_mode=True)


def test_modules_may_give_one_value_or_one_per_output():
    mean = torch.nn.Linear(2, 3).double().requires_grad_(False)
    value = grf.Exact().loss(grf.RandomField(separable(), mean, Ramp()), X)(draw(X))
    assert value.item() == pytest.approx(nll(X, draw(X), noise=1 + X[:, :1], mean=mean(torch.tensor(X)).numpy()))


def test_one_output_is_an_ordinary_field(method):
    field, y = known_field(), draw(X)[:, :1]
    expected = grf.condition(field, X, y, method).predict(NEW)
    field.kernel = grf.Separable(field.kernel, 1)
    assert_same(grf.condition(field, X, y, method).predict(NEW), expected, 1e-9)


@pytest.mark.parametrize("count", [0, 1, 3])
@pytest.mark.parametrize("replicates", [None, 1, 3])
def test_results_have_the_layout_of_y(method, count, replicates):
    y = grf.simulate(field_of(), X, replicates=replicates, seed=0)
    posterior, shape = grf.condition(field_of(), X, y, method), (*y.shape[:-2], count, 3)
    prediction = posterior.predict(NEW[:count], noise=True, noise_variance=[1.0, 2.0, 3.0])
    assert prediction.mean.shape == prediction.variance.shape == prediction.output_covariance.shape[:-1] == shape
    assert posterior.sample(NEW[:count], 2).shape == (2, *shape)


def test_a_state_dict_loads_into_a_field_that_has_seen_no_data():
    fitted, empty, y = fresh("linear", metric="full"), fresh("linear", metric="full"), draw(X, 4)
    expected = grf.fit(fitted, X, y, covariates=X**2).predict(NEW, covariates=NEW)
    empty.load_state_dict(fitted.state_dict())
    assert empty.mean.slopes.shape == empty.covariate_coefficients.shape == (3, 2)
    assert_same(grf.condition(empty, X, y, covariates=X**2).predict(NEW, covariates=NEW), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": draw(X).T}, r"kernel 3 outputs: expected \(24, 3\)"),
        ({"y": draw(X)[:, 0]}, r"kernel 3 outputs"),
        ({"y": draw(X) * [1, np.nan, 1], "method": grf.GSPS()}, "no value of output 1"),
        ({"y": np.where(np.arange(24)[:, None] == 7, np.inf, draw(X))}, "inf in row 7"),
        ({"noise_variance": np.ones(24)}, r"\(3,\) by output, \(24, 1\) by site"),
        ({"field": grf.RandomField(grf.Matern())}, r"Separable\(kernel, 3\)"),
        ({"field": field_of(noise=None), "x": X[[*range(23), 4]]}, "rows 4 and 23"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(arguments, message):
    arguments = {"field": fresh("linear"), "x": X, "y": draw(X), **arguments}
    before = copy.deepcopy(arguments["field"].state_dict())
    with pytest.raises(ValueError, match=message):
        grf.fit(**arguments)
    torch.testing.assert_close(arguments["field"].state_dict(), before, rtol=0, atol=0)
