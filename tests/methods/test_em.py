"""EM-Vecchia against dense algebra with the same Vecchia precision."""

import copy

import numpy as np
import pytest
import torch
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist

import torchgrf as grf
from tests.reference import MEAN, NUGGET, assert_predicts, draw, known_field, krige, matern, parameters_of, sites
from torchgrf.data.observations import Observations
from torchgrf.methods.em.expectation import Expectation, make_groups
from torchgrf.protocol.least_squares import LeastSquares
from torchgrf.protocol.predictor import by_pattern
from torchgrf.solvers.latent.predictor import LatentPredictor
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.trainers.parameter_vector import ParameterVector

SITES, NEIGHBORS = 32, 4
X = sites(SITES)
OTHER = {"lengthscale": 0.2, "variance": 3.0, "noise": 0.25}


def vecchia_precision(x, **kernel):
    """Of the noise-free field, each row conditioning on its nearest earlier ones."""
    matrix, root = matern(x, x, **kernel), np.zeros((len(x), len(x)))
    for row in range(len(x)):
        given = np.argsort(cdist(x[[row]], x[:row])[0])[:NEIGHBORS]
        weights = np.linalg.solve(matrix[np.ix_(given, given)], matrix[given, row])
        root[row, given], root[row, row] = -weights, 1
        root[row] /= np.sqrt(matrix[row, row] - weights @ matrix[given, row])
    return root.T @ root


def gaussian_nll(values, covariance):
    return -stats.multivariate_normal(cov=covariance).logpdf(values)


def marginal(y, link=None, known=0.0, noise=NUGGET, mean=MEAN, **kernel):
    """The paper's (4), halved, with the 2 pi term. `link` gives each observation's site."""
    link = np.arange(SITES) if link is None else link
    signal = np.linalg.inv(vecchia_precision(X, **kernel))[np.ix_(link, link)]
    return np.sum(gaussian_nll(y - mean, signal + np.eye(len(link)) * (noise + known)))


def proposition_1(y, noise=NUGGET, **kernel):
    """The E function under the default parameters, at other ones."""
    old = vecchia_precision(X) + np.eye(SITES) / NUGGET
    latent, new = np.linalg.solve(old, (y - MEAN) / NUGGET), vecchia_precision(X, **kernel)
    trace = np.trace(np.linalg.solve(old, new + np.eye(SITES) / noise))
    return trace / 2 + gaussian_nll(latent, np.linalg.inv(new)) + gaussian_nll(y - MEAN - latent, noise * np.eye(SITES))


def method(**settings):
    return grf.EMVecchia(NEIGHBORS, **{"ordering": "given", **settings})


def e_step(field, y, settings, centered=False):
    field.mean.requires_grad_(False)
    data = Observations.read(X, y)
    groups = make_groups(settings, data, grf.Vecchia(NEIGHBORS).loss(field, X))
    return Expectation(field, groups, LeastSquares(field, data), settings, 0.0, centered)


def e_function_at_other(y, settings):
    field = known_field()
    expectation = e_step(field, y, settings)
    field.kernel.lengthscale, field.kernel.variance, field.noise.variance = OTHER.values()
    return expectation().item()


@pytest.fixture
def exact_traces(monkeypatch):
    """Probes from a Hadamard matrix: 64 of them have exactly the identity as their second moment."""
    orthogonal = np.tile(linalg.hadamard(SITES) * 1.0, 2)
    monkeypatch.setattr(Expectation, "_signs", lambda self, number, stream, count: orthogonal[:, :count])
    monkeypatch.setattr("torchgrf.methods.em.expectation._SPARE_PROBES", 2 * SITES)
    return {"probes": 2 * SITES}


@pytest.mark.parametrize("symmetrize", [True, False])
def test_e_function_is_proposition_1(exact_traces, symmetrize):
    found = e_function_at_other(draw(X), method(symmetrize=symmetrize, **exact_traces))
    assert found == pytest.approx(proposition_1(draw(X), **OTHER), abs=1e-6)


@pytest.mark.slow(probes=[1])
@pytest.mark.slow(symmetrize=[False])
@pytest.mark.parametrize("symmetrize", [True, False])
@pytest.mark.parametrize("probes", [1, 4])
def test_probes_are_unbiased(symmetrize, probes):
    y = draw(X)
    values = [e_function_at_other(y, method(probes=probes, symmetrize=symmetrize, seed=seed)) for seed in range(300)]
    assert 0 < stats.sem(values) < 0.5
    assert np.mean(values) == pytest.approx(proposition_1(y, **OTHER), abs=3 * stats.sem(values))


@pytest.mark.parametrize(("symmetrize", "centered"), [(True, False), (False, False), (True, True)])
def test_e_function_has_the_marginal_gradient(exact_traces, symmetrize, centered):
    field, y = known_field(), draw(X, 3)
    expectation = e_step(field, y, method(symmetrize=symmetrize, **exact_traces), centered)
    gradient = ParameterVector(field.kernel).gradient(expectation())
    names, point = ("lengthscale", "variance"), np.log([0.3, 2.0])
    expected = optimize.approx_fprime(point, lambda p: marginal(y, **dict(zip(names, np.exp(p), strict=True))), 1e-6)
    np.testing.assert_allclose(gradient, expected, atol=1e-3)


def test_objective_is_the_marginal_likelihood(exact_traces):
    assert e_step(known_field(), draw(X, 2), method(**exact_traces)).objective == pytest.approx(
        marginal(draw(X, 2)), abs=1e-7
    )


PLAIN_STEPS = {"accelerate": False, "max_iterations": 2000, "tolerance": 1e-11}


@pytest.mark.slow(settings=[PLAIN_STEPS])
@pytest.mark.parametrize(
    "settings",
    [{}, {"symmetrize": False}, {"compiled": False}, PLAIN_STEPS],
    ids=str,
)
def test_fixed_point_is_the_dense_minimiser(exact_traces, settings, rng):
    link = np.r_[np.arange(SITES), 3, 3, 17, 20]  # Repeated sites, known variances and replicates all at once.
    known = rng.random(len(link)) / 20
    y, field = draw(X[link], 3, noise=0.3 + known), grf.RandomField(grf.Matern())
    report = grf.fit(field, X[link], y, method(**exact_traces, **settings), noise_variance=known).report

    def objective(p):
        return marginal(y, link, known, np.exp(p[2]), p[3], lengthscale=np.exp(p[0]), variance=np.exp(p[1]))

    best, found = optimize.minimize(objective, [-1, 0, -1, 0], tol=1e-10), parameters_of(field)
    point = [np.log(found["lengthscale"].item()), np.log(found["variance"]), np.log(found["noise"]), found["mean"]]
    np.testing.assert_allclose(point, best.x, atol=1e-3)
    assert report.history[-1] == pytest.approx(best.fun, abs=1e-6)
    if "accelerate" in settings:  # Plain EM never loses likelihood, but it crawls.
        assert (np.diff(report.history) < 1e-9).all() and report.iterations > 15
    else:
        assert report.iterations < 12


def test_gaps_and_covariates_reach_the_exact_fit(rng):
    x, z = sites(50), rng.random(50)
    y = draw(x, 3, noise=0.3) + 2 * z
    y[0, :9], y[1, ::4] = np.nan, np.nan
    em, exact = (grf.RandomField(grf.Matern(), "linear") for _ in range(2))
    grf.fit(em, x, y, grf.EMVecchia(49, probes=1000), covariates=z)
    best = grf.fit(exact, x, y, grf.Exact(), covariates=z).report.history[-1]
    assert grf.Exact().loss(em, x, covariates=z)(y).item() == pytest.approx(best, abs=0.01)


@pytest.fixture(scope="module")
def noisy():
    x = sites(2500)
    return x, draw(x, nu=2.5, lengthscale=0.08, variance=10.0, noise=1.0)


def test_is_closer_to_the_exact_likelihood_than_plain_vecchia_where_noise_hides_a_rough_field():
    x, kernel = sites(1500), {"nu": 0.5, "lengthscale": 0.3, "variance": 2.0}
    y, field = draw(x, 20, noise=2.0, **kernel), known_field(noise=2.0, **kernel).requires_grad_(False)
    exact = grf.Exact().loss(field, x)(y).item()
    plain, em = (grf.fit(field, x, y, m).report.history[-1] for m in (grf.Vecchia(10), grf.EMVecchia(10)))
    assert abs(em - exact) < (plain - exact) / 4


@pytest.mark.slow
def test_latent_prediction_is_closer_to_exact_kriging(noisy):
    (x, y), new, truth = noisy, sites(300, seed=2), {"lengthscale": 0.08, "variance": 10.0}
    mean, covariance = krige(x, y, new, 1.0, nu=2.5, **truth)
    errors = []
    for settings in (grf.Vecchia(10), grf.EMVecchia(10)):
        prediction = grf.condition(known_field(2.5, 1.0, **truth), x, y, settings).predict(new)
        errors.append(np.sqrt(np.mean((prediction.mean.numpy() - mean) ** 2 / covariance.diagonal())))
    assert errors[1] < errors[0]
    assert np.abs(prediction.variance.numpy() / covariance.diagonal() - 1).mean() < 0.1


def test_variances_are_close_to_the_diagonal_of_the_joint_covariance(noisy):
    posterior = grf.condition(known_field(2.5, 1.0, lengthscale=0.08, variance=10.0), *noisy, grf.EMVecchia())
    new = np.r_[sites(200, seed=2), noisy[0][:50]]
    assert (posterior.predict(new).variance / posterior.distribution(new).variance - 1).abs().max() < 0.05


@pytest.mark.parametrize("joint", [True, False])
def test_latent_prediction_is_exact_with_complete_conditioning(joint):
    x, new, field = np.r_[X, X[:3]], sites(9, seed=2), known_field().requires_grad_(False)
    y, settings = draw(x, 2), grf.EMVecchia(SITES)
    data = Observations.read(x, y)
    plan = Plan.of(settings, field.kernel, data.x)
    predictor = by_pattern(field, data, lambda problem: LatentPredictor(problem, plan, 0.0, settings.probes, 1000))
    (mean, variance), expected = predictor.moments(torch.tensor(new), joint), krige(x, y, new)
    assert_predicts(grf.Prediction(mean + MEAN, variance[..., 0, 0]), expected)
    np.testing.assert_allclose(predictor.covariance(torch.tensor(new)), expected[1], atol=1e-8)


def test_nearly_repeated_sites_work_and_report_their_jitter():
    x, new = np.r_[sites(100), sites(10) + 1e-12], sites(9, seed=2)
    posterior = grf.condition(known_field(), x, draw(x), grf.EMVecchia(110, prediction_neighbors=109))
    assert posterior.report.jitter == 1e-10
    assert_predicts(posterior.predict(new, joint=False), krige(x, draw(x), new), 1e-5)
    assert grf.fit(known_field(), x, draw(x), grf.EMVecchia()).report.converged


def test_distribution_is_differentiable():
    posterior = grf.condition(known_field(), X, draw(X), method())
    new = torch.tensor(sites(4, seed=2), requires_grad=True)
    assert torch.autograd.gradcheck(lambda new: posterior.distribution(new).covariance_matrix, new)


def test_stops_cleanly_when_the_noise_goes_to_zero():
    x = sites(400)
    y = draw(x, nu=2.5, noise=0.0)
    em = grf.fit(grf.RandomField(grf.Matern(0.5)), x, y, grf.EMVecchia(10))
    plain = grf.fit(grf.RandomField(grf.Matern(0.5), noise=None), x, y, grf.Vecchia(10))
    assert em.report.iterations < 10 and "noise.variance" in em.report.notes[0]
    assert em.report.history[-1] == pytest.approx(plain.report.history[-1], abs=1e-4)


def test_diagnostic_shrinks_with_more_probes_and_changes_nothing():
    x = sites(600)
    y, field = draw(x, noise=0.5), grf.RandomField(grf.Matern())
    grf.fit(field, x, y, grf.EMVecchia())
    before = copy.deepcopy(field.state_dict())
    few, many = (grf.EMVecchia(probes=count).check_probes(field, x, y) for count in (2, 200))
    torch.testing.assert_close(field.state_dict(), before, rtol=0, atol=0)
    assert many.probes == (200, 800) and set(many.estimate) == {
        "kernel.lengthscale",
        "kernel.variance",
        "noise.variance",
    }
    assert 0 < many.shift < few.shift / 3 and 0 < many.relative_change < few.relative_change / 3
    torch.testing.assert_close(many.with_more["noise.variance"], field.noise.variance, rtol=0.01, atol=0)


@pytest.mark.slow(neighbors=[30])
@pytest.mark.parametrize(("neighbors", "noted"), [(4, True), (30, False)])
def test_too_few_neighbours_for_a_smooth_field_are_noted(noisy, neighbors, noted):
    report = grf.fit(grf.RandomField(grf.Matern(learn_nu=True)), *noisy, grf.EMVecchia(neighbors)).report
    assert any(f"Raise neighbors above {neighbors}" in note for note in report.notes) == noted


def test_too_few_probes_are_noted():
    x = sites(300)
    report = grf.fit(grf.RandomField(grf.Matern()), x, draw(x, 200, noise=1.0), grf.EMVecchia(10, probes=4)).report
    assert "Raise probes above 4" in report.notes[0]


@pytest.mark.parametrize("verb", [grf.fit, grf.condition])
@pytest.mark.parametrize("known", [None, np.arange(SITES)])
def test_no_noise_points_to_vecchia(verb, known):
    with pytest.raises(ValueError, match=r"noise=None.*use Vecchia\(\)"):
        verb(known_field(noise=None), X, draw(X), method(), noise_variance=known)


@pytest.mark.parametrize("verb", [grf.fit, grf.condition])
def test_a_failed_solve_is_an_error_that_changes_nothing(verb):
    x, field = sites(300), known_field()
    with pytest.raises(grf.NumericalError, match="did not converge in max_solver_iterations=1"):
        verb(field, x, draw(x), grf.EMVecchia(max_solver_iterations=1))
    torch.testing.assert_close(field.state_dict(), known_field().state_dict(), rtol=0, atol=0)
