"""Standard errors, restricted likelihoods, information criteria and universal kriging, against dense algebra."""

import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy import linalg, optimize, stats

import torchgrf as grf
from tests.cases import FEW
from tests.reference import NUGGET, draw, known_field, matern, nll, parameters_of, sites

X, NEW = sites(50), 2 * sites(6, seed=2)
DENSITIES = [grf.Exact(), grf.Vecchia(60), grf.EMVecchia(60, probes=2000)]


def design(x, covariates=None):
    return np.column_stack([np.ones(len(x)), x, *([] if covariates is None else [covariates])])


def contrasts_nll(matrix, columns, y):
    """The density of an orthonormal basis of all that the mean cannot explain."""
    free = linalg.null_space(columns.T)
    return -stats.multivariate_normal(cov=free.T @ matrix @ free).logpdf(free.T @ y)


@pytest.mark.parametrize("method", DENSITIES, ids=repr)
def test_standard_errors_are_those_of_the_fisher_information(method):
    field, count = grf.RandomField(grf.Matern(), "linear"), 400
    errors = grf.fit(field, X, draw(X, count), method).standard_errors()
    point = np.array([field.kernel.lengthscale.item(), field.kernel.variance.item(), field.noise.variance.item()])

    def matrix(at):
        return matern(X, X, lengthscale=at[0], variance=at[1]) + at[2] * np.eye(len(X))

    slopes = [
        np.linalg.solve(matrix(point), matrix(point + step) - matrix(point - step)) / 2e-6 for step in 1e-6 * np.eye(3)
    ]
    information = count / 2 * np.array([[np.trace(a @ b) for a in slopes] for b in slopes])
    found = [errors[name].item() for name in ("kernel.lengthscale", "kernel.variance", "noise.variance")]
    np.testing.assert_allclose(found, np.linalg.inv(information).diagonal() ** 0.5, rtol=0.02)
    of_mean = np.linalg.inv(count * design(X).T @ np.linalg.solve(matrix(point), design(X))).diagonal() ** 0.5
    np.testing.assert_allclose([errors["mean.constant"], *errors["mean.slopes"]], of_mean, rtol=0.02)


def test_the_summary_has_intervals_and_marks_a_boundary(likelihood_method):
    x = sites(80)
    posterior = grf.fit(grf.RandomField(grf.Matern(metric="diagonal")), x, draw(x, 5), likelihood_method)
    lower, upper = (limit[0, 1] for limit in posterior.confidence_intervals()["kernel.lengthscale"])
    (line,) = (line for line in posterior.summary().splitlines() if line.startswith("kernel.lengthscale[1]"))
    assert line.endswith(f"{lower:.4g} to {upper:.4g}") and "95% interval" not in posterior.summary(errors=False)
    assert pickle.loads(pickle.dumps(posterior)).summary() == posterior.summary()
    posterior.field.noise.variance = 1e-12
    (line,) = (line for line in posterior.summary(errors=True).splitlines() if line.startswith("noise.variance"))
    assert "at a boundary" in line


def test_collinear_coefficients_have_no_errors():
    with pytest.warns(grf.GRFWarning, match="collinear"):
        posterior = grf.fit(grf.RandomField(grf.Matern(), "linear"), X, draw(X, 5), covariates=2 * X[:, 0])
    with pytest.warns(grf.GRFWarning, match="covariate_coefficients"):
        assert posterior.standard_errors()["mean.slopes"].isnan().all()
    with pytest.raises(ValueError, match="collinear"):
        posterior.predict(NEW, covariates=NEW[:, 0], mean_uncertainty=True)


@pytest.mark.slow(method=[grf.EMVecchia])
@pytest.mark.parametrize("method", DENSITIES, ids=repr)
def test_log_likelihood_and_aic(method):
    field, y = grf.RandomField(grf.Matern()), draw(X, 3)
    y[1, ::4] = np.nan
    posterior = grf.fit(field, X, y, method)
    assert posterior.log_likelihood() == pytest.approx(-nll(X, y, **parameters_of(field)), rel=1e-9)
    assert posterior.aic() == pytest.approx(8 - 2 * posterior.log_likelihood())
    assert f"AIC: {posterior.aic():,.3f}" in posterior.summary()
    field.noise.requires_grad_(False)
    posterior = grf.fit(field, X, y, method)
    assert posterior.aic() == pytest.approx(6 - 2 * posterior.log_likelihood())


def test_what_means_nothing_is_refused():
    y, prior = draw(X), gpytorch.priors.LogNormalPrior(0.0, 1.0)
    posterior = grf.condition(known_field(lengthscale_prior=prior), X, y)
    assert posterior.log_likelihood() == pytest.approx(-nll(X, y))
    with pytest.raises(ValueError, match="not been maximised"):
        posterior.aic()
    with pytest.raises(ValueError, match="priors"):
        grf.fit(known_field(lengthscale_prior=prior), X, y).aic()
    posterior = grf.condition(known_field(), X, y, grf.Composite())
    for call in (posterior.log_likelihood, posterior.aic, lambda: posterior.predict(NEW, mean_uncertainty=True)):
        with pytest.raises(ValueError, match=r"Composite has no .* Vecchia"):
            call()
    network = grf.RandomField(known_field().kernel, torch.nn.Linear(2, 1), grf.Nugget(0.1))
    with pytest.raises(ValueError, match="covariates"):
        grf.fit(network, X, y, grf.Exact(reml=True))
    with pytest.raises(ValueError, match="covariates"):
        grf.condition(network, X, y).predict(NEW, mean_uncertainty=True)
    with pytest.raises(ValueError, match="no minibatches"):
        grf.Vecchia(reml=True).loss(known_field(), X)(y, terms=[1, 2])


@pytest.mark.parametrize("method", [grf.Exact(reml=True), grf.Vecchia(60, reml=True)], ids=repr)
def test_reml_maximises_the_density_of_the_contrasts(method, rng):
    covariates, y = rng.normal(size=(50, 2)), draw(X, 2)
    y[1, :9] = np.nan
    seen = ~np.isnan(y.ravel())

    def objective(logs):
        one = matern(X, X, lengthscale=np.exp(logs[0]), variance=np.exp(logs[1])) + np.exp(logs[2]) * np.eye(50)
        columns = np.tile(design(X, covariates), (2, 1))
        return contrasts_nll(np.kron(np.eye(2), one)[np.ix_(seen, seen)], columns[seen], y.ravel()[seen])

    best, field = optimize.minimize(objective, np.log([0.3, 2, 0.1])), grf.RandomField(grf.Matern(), "linear")
    posterior = grf.fit(field, X, y, method, covariates=covariates)
    found = [field.kernel.lengthscale.item(), field.kernel.variance.item(), field.noise.variance.item()]
    np.testing.assert_allclose(found, np.exp(best.x), rtol=2e-3)
    loss = method.loss(field, X, covariates=covariates)
    assert [loss(y).item(), posterior.report.history[-1]] == pytest.approx([best.fun] * 2, abs=1e-5)
    assert posterior.aic() == pytest.approx(2 * best.fun + 6, abs=1e-4) and "Restricted" in posterior.summary()
    posterior.field.mean.constant = 50.0  # The contrasts do not see it.
    assert posterior.log_likelihood() == pytest.approx(-best.fun, abs=1e-5)


@pytest.mark.filterwarnings(*FEW)
@pytest.mark.parametrize("gaps", [False, True])
def test_reml_with_outputs_in_different_units(gaps):
    x = sites(30)
    y = np.stack([draw(x), 1e4 * (draw(x) + draw(x, seed=4))], 1)
    y[: 20 * gaps, 0] = np.nan
    field, seen = grf.RandomField(grf.Separable(grf.Matern(), 2), "linear"), ~np.isnan(y.ravel())
    posterior = grf.fit(field, x, y, grf.Exact(reml=True))
    between, noise = field.kernel.output_covariance.detach().numpy(), field.noise.variance.detach().numpy()
    spatial = matern(x, x, lengthscale=field.kernel.base_kernel.lengthscale.item(), variance=1)
    matrix = (np.kron(spatial, between) + np.diag(np.tile(noise, 30)))[np.ix_(seen, seen)]
    unit = np.tile([1, 1e4], 30)[seen]  # Each output has contrasts of its own, which scale with it.
    expected = contrasts_nll(matrix / np.outer(unit, unit), np.kron(design(x), np.eye(2))[seen], y.ravel()[seen] / unit)
    assert posterior.log_likelihood() == pytest.approx(-expected - 27 * np.log(1e4), rel=1e-8)


def test_the_restricted_loss_has_the_right_gradient_in_the_locations():
    field = grf.RandomField(known_field().kernel, "linear", grf.Nugget(0.1))
    loss, y = grf.Vecchia(4, reml=True).loss(field, X[:12]), draw(X[:12])
    assert torch.autograd.gradcheck(lambda x: loss(y, x=x), torch.tensor(X[:12], requires_grad=True))


@pytest.mark.parametrize("method", DENSITIES, ids=repr)
def test_mean_uncertainty_is_kriging_under_a_flat_prior(method, rng):
    y, covariates, known = draw(X, 2) + 1e3, rng.normal(size=56), rng.random((2, 50))
    y[0, :20] = np.nan
    field = grf.RandomField(known_field().kernel, "linear", grf.Nugget(NUGGET))
    field.mean.constant, field.mean.slopes, field.covariate_coefficients = 0.0, [0.0, 0.0], [0.0]
    posterior = grf.condition(field, X, y, method, covariates=covariates[:50], noise_variance=known)
    found = posterior.predict(NEW, covariates=covariates[50:], mean_uncertainty=True)
    # The bordered system of universal kriging, for both replicates at once.
    seen, pair = ~np.isnan(y.ravel()), np.eye(2)
    matrix = (np.kron(pair, matern(X, X)) + np.diag(NUGGET + known.ravel()))[np.ix_(seen, seen)]
    columns = np.tile(design(X, covariates[:50]), (2, 1))[seen]
    right = np.r_[np.kron(pair, matern(X, NEW))[seen], np.tile(design(NEW, covariates[50:]), (2, 1)).T]
    weights = np.linalg.solve(np.block([[matrix, columns], [columns.T, np.zeros((4, 4))]]), right)
    np.testing.assert_allclose(found.mean.flatten(), y.ravel()[seen] @ weights[:-4], atol=1e-7)
    np.testing.assert_allclose(found.variance.flatten(), 2 - (weights * right).sum(0), atol=1e-8)


@pytest.mark.parametrize("method", [grf.Vecchia(20), grf.EMVecchia(20)], ids=repr)
def test_mean_uncertainty_with_few_neighbours_and_two_outputs_is_near_the_exact_one(method):
    x, kernel = sites(200), grf.Separable(grf.Matern(0.5, lengthscale=0.2), 2, output_covariance=[[1, 0.5], [0.5, 2]])
    field = grf.RandomField(kernel, "linear", grf.Nugget(0.1))
    field.mean.constant, field.mean.slopes = 0.0, np.zeros((2, 2))
    y, added = grf.simulate(field, x, seed=0), []
    y[::3, 0] = np.nan
    for each in (grf.Exact(), method):
        posterior, new = grf.condition(field, x, y, each), torch.tensor(NEW + 1, requires_grad=True)
        wide = posterior.predict(new, mean_uncertainty=True)
        added.append((wide.output_covariance - posterior.predict(new).output_covariance).detach())
        assert (torch.autograd.grad(wide.variance.sum(), new)[0] > 0).all()
    torch.testing.assert_close(*added, rtol=0.05, atol=0)


@pytest.mark.parametrize("kind", ["built in", "stock", "stock with a wide prior"])
def test_the_means_error_is_that_of_generalised_least_squares(kind):
    prior = gpytorch.priors.NormalPrior(0.0, 1e3) if "prior" in kind else None
    field = grf.RandomField(grf.Matern(), "constant" if kind == "built in" else gpytorch.means.ConstantMean(prior))
    errors = grf.fit(field, X, draw(X)).standard_errors()
    matrix = field.kernel(torch.tensor(X)).to_dense().detach().numpy() + field.noise.variance.item() * np.eye(len(X))
    assert errors["mean.constant"].item() == pytest.approx(np.linalg.inv(matrix).sum() ** -0.5, rel=1e-5)


def test_gpytorchs_linear_mean_is_found_in_any_units():
    x, y, method = X * 1e-3, draw(X) * 1e5, grf.Exact(reml=True)
    ours, stock = (
        grf.fit(grf.RandomField(grf.Matern(), mean), x, y, method) for mean in ("linear", gpytorch.means.LinearMean(2))
    )
    torch.testing.assert_close(stock.field.mean.weights.flatten(), ours.field.mean.slopes, rtol=1e-6, atol=0)


@pytest.mark.parametrize("kind", ["coupling", "nugget"])
def test_priors_add_their_whole_curvature(kind):
    kernel, noise = grf.Matern(metric="diagonal", dims=2), grf.Nugget()
    if kind == "coupling":
        kernel.register_prior("ratio", gpytorch.priors.NormalPrior(0.0, 0.01), lambda k: k.lengthscale.log().diff())
    else:
        noise = grf.Nugget(variance_prior=gpytorch.priors.LogNormalPrior(np.log(NUGGET) - 0.3, 0.02))
    field, y = grf.RandomField(kernel, "zero", noise), draw(X, 40)
    errors, value = grf.fit(field, X, y).standard_errors(), grf.Exact().loss(field, X)(y)
    raw = [kernel.raw_lengthscale, kernel.raw_variance, noise.raw_variance]

    def gradient(of):
        return torch.cat([part.flatten() for part in torch.autograd.grad(of, raw, create_graph=True)])

    expected = torch.stack([gradient(entry) for entry in gradient(value)]).inverse().diagonal().sqrt()
    found = torch.cat(
        [errors[f"{name}"].flatten() for name in ("kernel.lengthscale", "kernel.variance", "noise.variance")]
    )
    torch.testing.assert_close(found / torch.cat([part.flatten() for part in raw]).exp(), expected, rtol=0.2, atol=0)


def test_the_error_of_a_period_over_thousands_of_cycles(rng):
    x, kernel = torch.tensor(rng.random((60, 1)) * 3000), gpytorch.kernels.PeriodicKernel()
    field = grf.RandomField(kernel, "zero", grf.Nugget(0.1)).requires_grad_(False)
    period = kernel.period_length.item()
    kernel.raw_period_length.requires_grad_(True)

    def matrix(at):
        return np.exp(-2 * np.sin(np.pi * (x - x.T).numpy() / at) ** 2 / kernel.lengthscale.item()) + 0.1 * np.eye(60)

    y = rng.multivariate_normal(np.zeros(60), matrix(period), 200)
    found = grf.condition(field, x, y).standard_errors()["kernel.period_length"].item()
    slope = np.linalg.solve(matrix(period), matrix(period + 1e-9) - matrix(period - 1e-9)) / 2e-9
    assert found == pytest.approx((100 * np.trace(slope @ slope)) ** -0.5, rel=0.05)


def test_the_diagonal_of_a_metric_has_positive_limits():
    lower, _ = grf.fit(grf.RandomField(grf.Matern(metric="full")), X, draw(X)).confidence_intervals()[
        "kernel.metric_matrix"
    ]
    assert (lower.diagonal(dim1=-2, dim2=-1) > 0).all()


def test_changes_after_the_fit_are_not_passed_off_as_the_fit():
    frozen, moved = (grf.fit(grf.RandomField(grf.Matern()), X, draw(X)) for _ in range(2))
    frozen.requires_grad_(False)
    moved.field.kernel.lengthscale = 5.0
    for posterior in (frozen, moved):
        with pytest.raises(ValueError, match="changed since the fit"):
            posterior.aic()
    assert "changed since the fit" in moved.summary() and "std. error" not in moved.summary()
    with pytest.warns(grf.GRFWarning, match="adds nothing"):
        frozen.predict(NEW, mean_uncertainty=True)


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(10)], ids=repr)
@pytest.mark.parametrize("repeats", [1, 3])
def test_single_fields_carry_the_information_of_replicates(method, repeats):
    x, field = np.tile(sites(150 // repeats), (repeats, 1)), known_field().requires_grad_(False)
    y = draw(x, 12)
    for name, raw in (
        ("kernel.lengthscale", field.kernel.raw_lengthscale),
        ("noise.variance", field.noise.raw_variance),
    ):
        raw.requires_grad_(True)
        together, *alone = (
            grf.condition(field, x, part, method).standard_errors()[name].item() ** -2 for part in (y, *y)
        )
        assert sum(alone) == pytest.approx(together, rel=0.02 if repeats > 1 else 1e-6)
        raw.requires_grad_(False)


@pytest.mark.filterwarnings(*FEW, "ignore:The errors of the outputs go", "ignore:At a boundary")
def test_the_errors_keep_their_order():
    x, rng = sites(60), np.random.default_rng(0)
    counts = grf.fit(grf.RandomField(likelihood="poisson"), x, rng.poisson(3, 60), covariates=x[:, 0])
    assert list(counts.standard_errors())[-2:] == ["mean.constant", "covariate_coefficients"]
    y = draw(x)[:, None] + draw(x, 5, seed=2).T
    tasks = grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 5, rank=3)), x, y)
    assert list(tasks.standard_errors())[-2:] == ["noise.variance", "mean.constant"]
