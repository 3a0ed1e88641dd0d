"""New values of each likelihood: their moments, intervals, densities, samples and scores."""

import copy
import dataclasses
import pickle

import matplotlib
import numpy as np
import pytest
import torch
from gpytorch import likelihoods
from scipy import special, stats
from sklearn import metrics
from torch.testing import assert_close

import torchgrf as grf
from tests.likelihoods import NAMES, OwnNormal, OwnPoisson, extras, known, problem, scipy_given, smooth, values
from tests.reference import sites

NEW = sites(6, seed=9)
NODES = np.linspace(-9, 9, 40_001)
WEIGHTS = special.softmax(-(NODES**2) / 2)


def mixture(name, latent):
    """SciPy's distribution at a fine grid of latent values for each row."""
    return scipy_given(name, latent.mean.numpy()[:, None] + latent.stddev.numpy()[:, None] * NODES)


@pytest.mark.parametrize(("variance", "offset"), [(0.5, 0.0), (3.0, 0.0), (0.5, 13.0)])
@pytest.mark.parametrize("name", NAMES)
def test_new_values_follow_scipys_mixture(name, variance, offset):
    posterior = grf.condition(known(name, variance=variance), *problem(name, 4), **extras(name))
    found = posterior.predict(NEW, noise=True, offset=offset, **extras(name))
    given = mixture(name, posterior.predict(NEW, offset=offset))
    mean = given.mean() @ WEIGHTS
    np.testing.assert_allclose(found.mean, mean, rtol=1e-5)
    np.testing.assert_allclose(found.variance, (given.var() + (given.mean() - mean[:, None]) ** 2) @ WEIGHTS, rtol=1e-4)
    is_discrete = name not in ("gamma", "student_t")
    for end, share in zip(found.interval(0.9), (0.05, 0.95), strict=True):
        y = end.numpy()[:, None]
        assert (given.cdf(y) @ WEIGHTS > share - 3e-4).all() and (
            given.cdf(y - is_discrete) @ WEIGHTS < share + 3e-4
        ).all()
        logs = given.logpmf(y) if is_discrete else given.logpdf(y)
        np.testing.assert_allclose(found.log_prob(end), special.logsumexp(logs, 1, WEIGHTS), atol=1e-4)


@pytest.mark.parametrize("name", NAMES)
def test_samples_and_simulations_have_those_moments(name):
    field, state = known(name, variance=0.3), torch.get_rng_state()
    posterior = grf.condition(field, *problem(name, 50), **extras(name))
    options = {"offset": np.linspace(-1, 1, 6), **extras(name)}
    draws, found = posterior.sample(NEW, 20_000, 0, noise=True, **options), posterior.predict(NEW, True, **options)
    assert ((draws.mean(0) - found.mean) / found.stddev).abs().max() < 0.03
    assert_close(draws.var(0), found.variance, rtol=0.1, atol=0)
    assert torch.equal(*(posterior.sample(NEW, 3, 1, noise=True, **options) for _ in range(2)))
    simulated, far = (
        grf.simulate(field, NEW, replicates=20_000, seed=0, **options),
        posterior.predict(NEW + 99, True, **options),
    )
    assert ((simulated.mean(0) - far.mean) / far.stddev).abs().max() < 0.03
    assert torch.equal(state, torch.get_rng_state())


def test_a_value_far_in_the_tail_keeps_its_density():
    found = grf.condition(known("poisson"), *problem("poisson", 400)).predict(NEW[:1], noise=True)
    f = np.linspace(-5, 15, 2_000_001)
    logs = stats.poisson.logpmf(5000, np.exp(f)) + stats.norm.logpdf(
        f, found.latent.mean.item(), found.latent.stddev.item()
    )
    assert found.log_prob([5000]).item() == pytest.approx(special.logsumexp(logs) + np.log(1e-5), abs=1e-3)


def test_scores_of_classes_are_scikit_learns():
    x, y = problem("bernoulli", 400)
    posterior = grf.condition(known("bernoulli"), x[:100], y[:100])
    new, truth = np.r_[x[100:], x[100:150]], np.r_[y[100:], 1 - y[100:150]]  # With ties.
    found = posterior.predict(new, noise=True, joint=False)
    chance = found.mean.numpy()
    expected = {"nll": metrics.log_loss(truth, chance), "brier": metrics.brier_score_loss(truth, chance)}
    expected |= {"accuracy": metrics.accuracy_score(truth, chance > 0.5), "auc": metrics.roc_auc_score(truth, chance)}
    for spelling in (truth, truth == 1, 2 * truth - 1):
        assert grf.scores(found, spelling) == pytest.approx(expected)
    assert "auc" not in grf.scores(found, np.where(truth == 1, 1, np.nan))
    with pytest.raises(ValueError, match="noise=True"):
        grf.scores(posterior.predict(new), truth)
    with pytest.raises(ValueError, match="2 in row 3, but two classes"):
        grf.scores(found, np.where(np.arange(350) == 3, 2, truth))


def test_a_module_with_only_log_prob_does_all_that_a_built_in_one_does():
    x, y = problem("poisson", 80)
    ours, own = (
        grf.fit(grf.RandomField(grf.Matern(), likelihood=each), x, y, grf.VariationalVecchia(tolerance=1e-9))
        for each in ("poisson", OwnPoisson())
    )
    expected, found = ours.predict(NEW, True), own.predict(NEW, True)
    assert_close((found.mean, found.variance), (expected.mean, expected.variance), rtol=5e-3, atol=0)
    assert_close(found.interval(), expected.interval())
    assert grf.scores(found, y[:6]) == pytest.approx(grf.scores(expected, y[:6]), rel=5e-3)
    assert_close(own.sample(NEW, 2000, 0, noise=True).mean(0), expected.mean, rtol=0.1, atol=0)


def test_a_continuous_module_has_intervals_and_one_without_its_constants_is_refused():
    x = sites(40)
    field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1e4), "zero", likelihood=OwnNormal(30.0))
    posterior = grf.condition(field, x, 100 * smooth(x))
    latent = posterior.predict(NEW)
    assert_close(
        posterior.predict(NEW, True).interval(),
        grf.Prediction(latent.mean, latent.variance + 900).interval(),
        rtol=0,
        atol=0.1,
    )
    field.likelihood.log_prob = lambda y, f: -((y - f) / 30).square() / 2
    with pytest.raises(ValueError, match="Include all constant terms"):
        grf.condition(field, x, 100 * smooth(x)).predict(NEW, True)


@pytest.mark.parametrize("kind", ["Bernoulli", "Beta", "Laplace", "StudentT", "Gaussian"])
@pytest.mark.slow
def test_gpytorchs_likelihoods_work_as_they_are(kind, tmp_path):
    x, likelihood = sites(250), getattr(likelihoods, f"{kind}Likelihood")()
    torch.manual_seed(0)
    y = likelihood.double().forward(torch.tensor(smooth(x))).sample()
    field = grf.RandomField(grf.Matern(), likelihood=likelihood)
    posterior = grf.fit(field, x[:200], y[:200], grf.VariationalVecchia(tolerance=1e-4))
    found, latent = posterior.predict(x[200:], True), posterior.predict(x[200:])
    assert grf.scores(latent, smooth(x[200:]))["rmse"] < 0.55
    given = likelihood.forward(latent.mean[:, None] + latent.stddev[:, None] * torch.tensor(NODES[::20]))
    weights = torch.tensor(20 * WEIGHTS[::20])
    assert_close(found.mean, given.mean.detach() @ weights, rtol=0, atol=1e-5)
    assert_close(
        found.log_prob(y[200:]), (given.log_prob(y[200:, None]).detach().exp() @ weights).log(), rtol=0, atol=1e-4
    )
    (lower, upper), draws = found.interval(0.8), posterior.sample(x[200:], 400, 0, noise=True)
    assert kind == "Bernoulli" or ((draws >= lower) & (draws <= upper)).double().mean() == pytest.approx(0.8, abs=0.015)
    posterior.save(tmp_path / "model.grf")
    assert torch.equal(grf.load(tmp_path / "model.grf").predict(x[200:], True).mean, found.mean)


@pytest.mark.slow
def test_batches_gradients_no_rows_and_copies():
    x, y = problem("binomial", 80)
    posterior = grf.condition(known("binomial"), x, y, trials=7)
    trials, new = np.arange(1, 7), torch.tensor(NEW, requires_grad=True)
    found = posterior.predict(new, True, trials=trials, offset=0.2)
    batched = posterior.predict(new.reshape(3, 2, 2), True, trials=trials.reshape(3, 2), offset=0.2)
    assert_close(batched.interval()[1].flatten(), found.interval()[1])
    assert posterior.sample(NEW.reshape(3, 2, 2), 4, noise=True, trials=trials.reshape(3, 2)).shape == (4, 3, 2)
    assert torch.autograd.gradcheck(
        lambda z: posterior.predict(z, True).mean, new[:2].detach().requires_grad_(), atol=1e-4
    )
    assert (
        posterior.predict(NEW[:0], True).interval()[0].shape == posterior.sample(NEW[:0], noise=True).shape[1:] == (0,)
    )
    expected = posterior.predict(NEW, True)
    for other in (copy.deepcopy(posterior), pickle.loads(pickle.dumps(posterior))):
        assert torch.equal(pickle.loads(pickle.dumps(other.predict(NEW, True))).to("cpu").variance, expected.variance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The residuals have a broad")  # The Poisson fit takes the noise for its field.
def test_cross_validation_compares_likelihoods_with_offsets():
    x, offset = sites(240), np.linspace(0, 2, 240)
    y = values("negative_binomial", smooth(x) + offset + 1)
    fields = {name: grf.RandomField(grf.Matern(), likelihood=name) for name in ("poisson", "negative_binomial")}
    table = grf.cross_validate(fields, x, y, offset=offset, partition=np.arange(240) % 2).droplevel("method")
    assert table.nll["negative_binomial"] < table.nll["poisson"] and (table.nll_se > 0).all()
    halves = [(slice(k, None, 2), slice(1 - k, None, 2)) for k in range(2)]
    fits = [(grf.fit(copy.deepcopy(fields["poisson"]), x[a], y[a], offset=offset[a]), b) for a, b in halves]
    losses = [grf.scores(fit.predict(x[b], True, offset=offset[b]), y[b])["nll"] for fit, b in fits]
    assert table.nll["poisson"] == pytest.approx(np.mean(losses))


@pytest.mark.parametrize("name", ["bernoulli", "poisson"])
@pytest.mark.slow
def test_plots_of_a_right_model_lie_on_the_diagonal(name):
    matplotlib.use("agg")
    x, field = sites(3000), known(name, lengthscale=0.03)
    y = grf.simulate(field, x, seed=0)
    posterior = grf.condition(field, x[:500], y[:500])
    curve = grf.plots.calibration(posterior.predict(x[500:], True), y[500:]).axes[0].lines[-1]
    assert np.median(np.abs(curve.get_xdata() - curve.get_ydata())) < 0.03
    assert "latent" in grf.plots.maps(posterior, resolution=10).axes[0].get_title()
    assert grf.plots.maps(posterior, resolution=10, noise=True).axes[0].collections[0].get_array().min() > 0
    with pytest.raises(ValueError, match="calibration"):
        grf.plots.variogram(posterior)
    matplotlib.pyplot.close("all")


class FromTorch(torch.nn.Module):
    def log_prob(self, y, f):
        return torch.distributions.Poisson(f.exp()).log_prob(y)


@pytest.mark.slow
def test_a_module_that_checks_its_support_describes_large_counts():
    x = sites(60)
    y = values("poisson", smooth(x) + 10)
    expected, found = (
        grf.condition(
            grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.0), "zero", likelihood=each), x, y, offset=10
        ).predict(NEW, True, offset=10)
        for each in ("poisson", FromTorch())
    )
    assert_close((found.mean, *found.interval()), (expected.mean, *expected.interval()), rtol=5e-3, atol=0)


@pytest.mark.slow
def test_a_continuous_module_stays_so_on_rounded_values_and_finds_its_scale():
    x = sites(200)
    y = smooth(x) + 0.5 * np.random.default_rng(0).standard_normal(200)
    found = grf.fit(grf.RandomField(likelihood=OwnNormal()), x, y.round()).predict(NEW, True)
    assert_close(found.interval(), grf.Prediction(found.mean, found.variance).interval(), rtol=0, atol=5e-3)
    far = grf.fit(grf.RandomField(likelihood=OwnNormal(1.0)), x, 1e4 * y)
    assert far.field.likelihood.log_stddev.exp().item() == pytest.approx(5000, rel=0.15)


def test_a_latent_prediction_of_many_outputs_can_be_replaced_moved_and_pickled():
    x, field = sites(30), grf.RandomField(grf.Separable(grf.Matern(lengthscale=0.3), 4), "zero", likelihood="poisson")
    field.kernel.variance = 1.0
    counts = np.random.default_rng(0).poisson(3, (30, 4))
    found = grf.condition(field, x, counts).predict(x)
    assert_close(dataclasses.replace(found, mean=found.mean + 1).output_covariance, found.output_covariance)
    for twin in (dataclasses.replace(found), found.to("cpu"), pickle.loads(pickle.dumps(found))):
        with pytest.raises(ValueError, match="Predict with noise=True"):
            grf.scores(twin, counts)
