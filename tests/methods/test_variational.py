"""The variational posterior and its fit, against dense algebra, quadrature, a sampler and the Gaussian case."""

import copy

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.testing import assert_close

import torchgrf as grf
from tests.likelihoods import NAMES, OWN, DenseFit, OwnNormal, extras, known, matern, problem, smooth, values
from tests.reference import sites

NEW = sites(12, seed=9)
COMPLETE = grf.VariationalVecchia(60)


def assert_predicts(posterior, dense, tolerance, **options):
    mean, covariance = dense.predict(NEW)
    found = posterior.predict(NEW, **options)
    assert_close((found.mean, found.variance), (mean, covariance.diagonal()), rtol=0, atol=tolerance)


@pytest.mark.parametrize("name", NAMES)
def test_with_all_neighbors_it_is_the_dense_variational_posterior(name):
    x, y = problem(name, 40)
    offset = np.linspace(-0.3, 0.3, 40)
    posterior = grf.condition(known(name), x, y, COMPLETE, offset=offset, **extras(name))
    dense = DenseFit(name, x, y, offset)
    assert_predicts(posterior, dense, 2e-4)
    assert_close(posterior.distribution(NEW).covariance_matrix, dense.predict(NEW)[1], rtol=0, atol=2e-4)
    assert posterior.log_likelihood() == pytest.approx(dense.bound, abs=1e-4)


@pytest.mark.slow(name=["binomial", "poisson", "gamma"])
@pytest.mark.parametrize("name", NAMES[:-1])
def test_the_fit_is_the_dense_bounds_maximum(name):
    x, y = problem(name, 60)
    field, dense = grf.RandomField(grf.Matern(1.5), likelihood=name), DenseFit(name, x, y, learn=True)
    posterior = grf.fit(field, x, y, grf.VariationalVecchia(60, tolerance=1e-8), **extras(name))
    own = [getattr(field.likelihood, key) for key in OWN.get(name, {})]
    found = torch.stack([part.detach().squeeze() for part in (field.kernel.lengthscale, field.kernel.variance, *own)])
    assert_close(found, dense.parameters, rtol=0.01, atol=0)
    assert_predicts(posterior, dense, 5e-3)
    assert posterior.aic() == pytest.approx(2 * (len(found) + 1) - 2 * dense.bound, abs=1e-3)


def test_a_nugget_and_known_variances_lie_on_the_latent_scale_and_sites_may_repeat():
    x = np.tile(sites(15), (3, 1))
    y = values("poisson", smooth(x))
    posterior = grf.condition(known("poisson", noise=grf.Nugget(0.2)), x, y, COMPLETE, noise_variance=0.1)
    dense = DenseFit("poisson", x, y, nugget=0.3)
    assert_predicts(posterior, dense, 2e-4)
    assert posterior.log_likelihood() == pytest.approx(dense.bound, abs=1e-4)
    latent, observed = posterior.predict(NEW), posterior.predict(NEW, noise=True)
    assert_close(observed.mean, (latent.mean + (latent.variance + 0.2) / 2).exp())
    assert grf.RandomField(likelihood="poisson").noise is None


@pytest.mark.slow
def test_repeated_classes_are_a_binomial():
    x, y = problem("binomial", 30)
    classes = (np.arange(7) < y[:, None]).ravel()
    by_row = grf.fit(
        grf.RandomField(grf.Matern(), likelihood="bernoulli"),
        x.repeat(7, 0),
        classes,
        grf.VariationalVecchia(tolerance=1e-9),
    )
    merged = grf.fit(
        grf.RandomField(grf.Matern(), likelihood="binomial"), x, y, grf.VariationalVecchia(tolerance=1e-9), trials=7
    )
    assert_close(by_row.predict(NEW, True).mean, merged.predict(NEW, True).mean, rtol=0, atol=1e-3)


@pytest.mark.parametrize("own_module", [False, True])
def test_for_gaussian_data_the_bound_is_the_likelihood(own_module):
    x = sites(50)
    y = smooth(x) + 0.4 * np.random.default_rng(0).standard_normal(50)
    exact = grf.fit(grf.RandomField(grf.Matern(), "linear"), x, y, grf.Exact())
    field = grf.RandomField(grf.Matern(), "linear", likelihood=OwnNormal() if own_module else "gaussian")
    found = grf.fit(field, x, y, grf.VariationalVecchia(60, tolerance=1e-9))
    assert found.log_likelihood() == pytest.approx(exact.log_likelihood(), abs=1e-4)
    for noise in (False, True):
        ours, theirs = (posterior.predict(NEW, noise) for posterior in (found, exact))
        assert_close((ours.mean, ours.variance), (theirs.mean, theirs.variance), rtol=0, atol=2e-3)
    errors, expected = found.standard_errors(), exact.standard_errors()
    for name in ("mean.constant", "mean.slopes"):
        assert_close(errors[name], expected[name], rtol=5e-3, atol=0)
    # The kernel's errors come from the curvature that was observed, and those of Exact from its expectation.
    loss, names = grf.Exact().loss(exact.field, x), ["kernel.lengthscale", "kernel.variance", "noise.variance"]
    raw = {f"field.{name}".replace(".l", ".raw_l").replace(".v", ".raw_v"): name for name in names}
    point = torch.stack([loss.get_parameter(name).detach().squeeze() for name in raw])

    def value(logs):
        given = {name: log.reshape(loss.get_parameter(name).shape) for name, log in zip(raw, logs, strict=True)}
        return torch.func.functional_call(loss, given, (y,))

    wanted = point.exp() * torch.autograd.functional.hessian(value, point).inverse().diagonal().sqrt()
    assert_close(torch.stack([errors[name].squeeze() for name in names[:2]]), wanted[:2], rtol=0.03, atol=0)


def test_it_is_close_to_the_true_posterior_of_a_few_points():
    x, y = sites(5), np.array([0.0, 3, 1, 0, 6])
    generator, prior = np.random.default_rng(0), matern(x, x, 0.3, 1.2).numpy()
    f = 0.4 + generator.standard_normal((1_000_000, 5)) @ np.linalg.cholesky(prior).T
    logs = stats.poisson.logpmf(y, np.exp(f)).sum(1)
    weights = special.softmax(logs)
    posterior = grf.condition(known("poisson"), x, y)
    found = posterior.predict(x)
    np.testing.assert_allclose(found.mean, weights @ f, atol=0.02)
    np.testing.assert_allclose(found.stddev, np.sqrt(weights @ (f - weights @ f) ** 2), rtol=0.06)
    assert 0 < special.logsumexp(logs) - np.log(len(f)) - posterior.log_likelihood() < 0.1


@pytest.mark.parametrize(
    "kernel", [grf.Matern(0.5), grf.Matern(2.5), grf.SquaredExponential()], ids=["0.5", "2.5", "inf"]
)
@pytest.mark.slow
def test_twenty_neighbors_and_probes_are_close_to_all(kernel):
    x, y = problem("bernoulli", 1200)
    kernel = type(kernel)(**({"nu": kernel.nu.item()} if hasattr(kernel, "nu") else {}), lengthscale=0.4, variance=1.5)
    posterior = grf.condition(grf.RandomField(kernel, "zero", likelihood="bernoulli"), x, y)
    # The dense fixed point, with Gauss-Hermite quadrature.
    with torch.no_grad():
        whole = kernel(torch.tensor(np.r_[x, NEW])).to_dense().numpy()
    prior, cross, (nodes, weights) = whole[:1200, :1200], whole[1200:, :1200], np.polynomial.hermite_e.hermegauss(20)
    mean, variance, weights = np.zeros(1200), np.ones(1200), weights / weights.sum()
    for _ in range(8):
        chance = special.expit(mean[:, None] + np.sqrt(variance)[:, None] * nodes)
        curvature = (chance * (1 - chance)) @ weights
        inverse = np.linalg.inv(prior + np.diag(1 / curvature))
        pull = inverse @ (mean + (y - chance @ weights) / curvature)
        mean, variance = prior @ pull, 1 / curvature - inverse.diagonal() / curvature**2
    stddev, found = np.sqrt(1.5 - ((cross @ inverse) * cross).sum(1)), posterior.predict(NEW)
    assert (np.abs(found.mean.numpy() - cross @ pull) / stddev).max() < 0.15
    np.testing.assert_allclose(found.stddev, stddev, rtol=0.06)
    assert 0 < posterior.report.sampling_error < 0.02


@pytest.mark.slow
def test_results_repeat_and_the_stated_error_is_that_between_seeds():
    x, y = problem("poisson", 1500)
    first, again, other = (
        grf.condition(known("poisson"), x, y, grf.VariationalVecchia(probes=16, seed=s)) for s in (0, 0, 1)
    )
    stddevs = [posterior.predict(x, joint=False).stddev for posterior in (first, again, other)]
    assert torch.equal(stddevs[0], stddevs[1])
    measured = ((stddevs[0] / stddevs[2] - 1).square().mean() / 2).sqrt().item()
    assert first.report.sampling_error == pytest.approx(measured, rel=0.5)
    assert "Monte Carlo error" in first.summary()


def test_replicates_with_gaps_are_conditioned_apart():
    x = sites(70)
    y = np.stack([values("poisson", smooth(x) * sign, seed) for seed, sign in enumerate((1, -1, 1))])
    y[0, ::3] = y[2] = np.nan
    offset = np.random.default_rng(0).normal(0, 0.3, y.shape)
    posterior = grf.condition(known("poisson"), x, y, offset=offset)
    found = posterior.predict(NEW)
    for replicate in range(2):
        seen = ~np.isnan(y[replicate])
        alone = grf.condition(known("poisson"), x[seen], y[replicate, seen], offset=offset[replicate, seen]).predict(
            NEW
        )
        assert_close(
            (found.mean[replicate], found.variance[replicate]), (alone.mean, alone.variance), rtol=0, atol=1e-3
        )
    assert_close(found.variance[2], torch.full((12,), 1.2).double())


@pytest.mark.parametrize("outputs", [2, 5])
def test_tasks_in_long_format_match_the_dense_posterior(outputs):
    x, task = sites(45), np.arange(45) % outputs
    y, between = values("bernoulli", smooth(x)), torch.eye(outputs).double() * 0.4 + 0.8
    kernel = grf.Separable(grf.Matern(1.5, lengthscale=0.3), outputs, output_covariance=between)
    field = grf.RandomField(kernel, likelihood="bernoulli")
    field.mean.constant = 0.4
    dense = DenseFit("bernoulli", x, y, covariance=matern(x, x, 0.3, 1.0) * between[task][:, task])
    found = grf.condition(field, x, y, COMPLETE, task=task).predict(x, task=task)
    assert_close((found.mean, found.variance), (dense.mean, dense.variance), rtol=0, atol=2e-4)


@pytest.mark.parametrize("outputs", [2, 12])
@pytest.mark.slow
def test_tasks_learn_from_each_other_and_have_parameters_of_their_own(outputs):
    x, task = sites(1500), np.arange(1500) % outputs
    generator, sizes = np.random.default_rng(0), np.where(task % 2, 1.0, 8.0)
    f = smooth(x) * np.where(task % 4 == 1, -1, 1) + 2
    y, labels = generator.poisson(np.exp(f) * generator.gamma(sizes) / sizes), np.array(list("abcdefghijkl"))[task]
    field = grf.RandomField(grf.Separable(grf.Matern(), outputs, rank=1), likelihood="negative_binomial")
    posterior = grf.fit(field, x[:1200], y[:1200], task=labels[:1200])
    found = posterior.predict(x[1200:], task=labels[1200:])
    assert posterior.report.converged and grf.scores(found, f[1200:])["rmse"] < 0.25
    sizes = field.likelihood.concentration.detach()
    assert 5 < sizes[::2].median() < 13 and 0.7 < sizes[1::2].median() < 1.4
    own, everything = posterior.predict(x[1200:], True, task=labels[1200:]), posterior.predict(x[1200:], True)
    assert grf.scores(everything, y[1200:], task=labels[1200:])["nll"] == pytest.approx(
        grf.scores(own, y[1200:])["nll"], abs=5e-3
    )


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
def test_the_default_recovers_a_field_and_its_coefficient(name):
    x, covariate = sites(1800), np.random.default_rng(1).standard_normal(1800)
    f = (
        grf.simulate(grf.RandomField(grf.Matern(1.5, lengthscale=0.12, variance=1.0), "zero", None), x, seed=1).numpy()
        + 0.5 * covariate
    )
    field = grf.RandomField(likelihood=name)
    posterior = grf.fit(field, x[:1200], values(name, f)[:1200], covariates=1000 + covariate[:1200], **extras(name))
    assert posterior.report.converged and posterior.report.method == grf.VariationalVecchia()
    assert (
        0.88 < grf.scores(posterior.predict(x[1200:], covariates=1000 + covariate[1200:]), f[1200:])["coverage"] < 0.99
    )
    error = posterior.standard_errors()["covariate_coefficients"].item()
    assert abs(field.covariate_coefficients.item() - 0.5) < 3 * error < 0.25
    for key, value in list(OWN.get(name, {}).items())[:1]:
        assert getattr(field.likelihood, key).item() == pytest.approx(value, rel=0.3)


@pytest.mark.slow
def test_student_t_shrugs_off_outliers_in_any_units():
    x, generator = sites(500), np.random.default_rng(0)
    y = smooth(x) + 0.1 * generator.standard_normal(500) + 1e3 * (np.arange(500) % 20 == 0)
    found = grf.fit(grf.RandomField(likelihood="student_t"), x, y).predict(NEW)
    assert np.abs(found.mean.numpy() - smooth(NEW)).max() < 0.15
    other = grf.fit(grf.RandomField(likelihood="student_t"), 5e6 + 1e3 * x, 3 + 1e-6 * y).predict(5e6 + 1e3 * NEW)
    assert_close(((other.mean - 3) * 1e6, other.stddev * 1e6), (found.mean, found.stddev), rtol=0, atol=2e-3)


@pytest.mark.slow
def test_the_order_of_the_rows_and_the_spelling_of_longitudes_do_not_matter():
    unit, y = problem("bernoulli", 400)
    x, order = unit * [40, 40] + [160, 0], np.random.default_rng(0).permutation(400)
    wrapped = np.c_[(x[:, 0] + 180) % 360 - 180, x[:, 1]]
    field = grf.RandomField(grf.Matern(metric="sphere"), likelihood="bernoulli")
    first, shuffled, other = (
        grf.fit(copy.deepcopy(field), *data).predict(x[:20]) for data in ((x, y), (x[order], y[order]), (wrapped, y))
    )
    assert_close((shuffled.mean, shuffled.variance), (first.mean, first.variance), rtol=0, atol=1e-6)
    assert ((other.mean - first.mean) / first.stddev).abs().max() < 0.1  # The probes fall on other sites.


@pytest.mark.slow
def test_ten_raw_columns_need_no_settings():
    generator = np.random.default_rng(0)
    unit = generator.standard_normal((1000, 10))
    chance = special.expit(3 * unit[:, 0] * unit[:, 1] + unit[:, 2])
    x, y = (unit + 50) * 10.0 ** np.arange(-4, 6), generator.random(1000) < chance
    posterior = grf.fit(grf.RandomField(likelihood="bernoulli"), x[:500], y[:500])
    best = -stats.bernoulli(chance[500:]).logpmf(y[500:]).mean()
    assert posterior.report.converged and grf.scores(posterior.predict(x[500:], True), y[500:])["nll"] < best + 0.05


@pytest.mark.slow
def test_fixed_parameters_priors_and_a_mean_module_are_honoured():
    from gpytorch.kernels import RBFKernel, ScaleKernel
    from gpytorch.priors import LogNormalPrior

    x, y = problem("gamma", 150)
    torch.manual_seed(0)
    kernel = ScaleKernel(RBFKernel(lengthscale_prior=LogNormalPrior(np.log(0.2), 0.01)))
    field = grf.RandomField(kernel, torch.nn.Linear(2, 1), likelihood="gamma")
    field.likelihood.concentration = 2.0
    field.likelihood.requires_grad_(False)
    posterior = grf.fit(field, x, y * np.exp(20 * x[:, 1]))
    assert posterior.report.converged and field.likelihood.concentration.item() == pytest.approx(2.0)
    assert kernel.base_kernel.lengthscale.item() == pytest.approx(0.2, rel=0.03)
    assert field.mean.weight[0, 1].item() == pytest.approx(20, abs=2)


def test_stopping_early_warns_and_updates_condition_anew():
    x, y = problem("poisson", 100)
    with pytest.warns(grf.GRFWarning, match="max_iterations=1"):
        early = grf.fit(
            known("poisson", 3.0, 0.1), x[:95], y[:95], grf.VariationalVecchia(max_iterations=1), offset=0.5
        )
    updated = early.update(x[95:], y[95:], offset=0.5).predict(NEW)
    assert_close(updated.mean, grf.condition(early.field, x, y, offset=0.5).predict(NEW).mean)
    with pytest.raises(ValueError, match="Pass offset"):
        early.update(x[95:], y[95:])
