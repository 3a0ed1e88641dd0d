"""GSPS against its paper's formulas in NumPy, and as users meet it."""

import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize
from scipy.spatial.distance import cdist

import torchgrf as grf
from tests.reference import ideal_replicates, sites
from tests.reference_outputs import GAMMA, MEANS, NUGGETS, draw, separable, separable_matrix

X, NEW = sites(20), sites(5, seed=2)
Y = draw(X, 30) - MEANS
BOTH = pytest.mark.parametrize("reduced", [False, True])


def fresh(mean="zero", noise="nugget", **options):
    return grf.RandomField(grf.Separable(grf.Matern(**options), 3), mean, noise)


def ideal(x, noise=NUGGETS, copies=1, **kernel):
    covariance = separable_matrix(x, x, **kernel) + np.diag(np.tile(noise, len(x)))
    return ideal_replicates(covariance, copies).reshape(-1, len(x), 3)


def papers_terms(block):
    values, distance = Y[:, block.rows].reshape(30, 60), cdist(X[block.rows], X[block.rows])
    np.fill_diagonal(distance, np.sort(distance)[:, 1])
    return values.T @ values / 30, 0.01 * np.sqrt(np.log(60) / 30) * distance / distance.min()


def test_stage_one_is_equation_3_6():
    (block,) = grf.GSPS(penalty=0.01, scaling="paper", tolerance=1e-11).stage_one(fresh(), X, Y).blocks
    sample, penalty = papers_terms(block)
    expected = grf.sparse_precision(sample, np.kron(penalty, np.ones((3, 3))), tolerance=1e-10)
    torch.testing.assert_close(block.covariance, expected.covariance, rtol=0, atol=1e-5)


def test_reduced_stage_one_minimises_the_objective_of_section_5(rng):
    method = grf.GSPS(penalty=0.01, scaling="paper", tolerance=1e-12, reduced=True)
    (block,) = method.stage_one(fresh(), X, Y).blocks
    (sample, penalty), inverse = papers_terms(block), np.linalg.inv(np.einsum("ria,rib->ab", Y, Y) / 600)

    def objective(spatial):
        whole = np.kron(spatial, inverse)
        return (sample * whole + np.kron(penalty, np.ones((3, 3))) * np.abs(whole)).sum() - np.linalg.slogdet(whole)[1]

    best = block.precision.numpy()
    for change in rng.standard_normal((30, 20, 20)):
        change = 1e-4 * (change + change.T) * best
        assert min(objective(best + change), objective(best - change)) > objective(best)


@pytest.mark.parametrize("noise", [None, "nugget"])
def test_stage_two_is_algorithm_1(noise):
    y = Y / np.sqrt(np.mean(Y**2, axis=(0, 1)))  # The library weighs outputs alike; the paper does so only then.
    field, method = fresh(noise=noise), grf.GSPS(weighted=False)
    method.stage_two(field, first := method.stage_one(field, X, y))
    (block,) = first.blocks
    x, target = X[block.rows], block.covariance.numpy()
    mean_block = np.einsum("iaib->ab", target.reshape(20, 3, 20, 3)) / 20

    def objective(p):
        nuggets = np.diag(p[1:] if noise else np.zeros(3))
        model = separable_matrix(x, x, 1.5, np.exp(p[0]), mean_block - nuggets) + np.kron(np.eye(20), nuggets)
        return np.square(model - target).sum()

    best, nuggets = optimize.minimize(objective, np.zeros(4), bounds=[(-5, 5)] + [(0, 1)] * 3, tol=1e-14).x, np.zeros(3)
    field.requires_grad_(False)
    if noise:
        np.testing.assert_allclose(nuggets := field.noise.variance.numpy(), best[1:], atol=1e-5)
    assert field.kernel.base_kernel.lengthscale.log().item() == pytest.approx(best[0], abs=1e-5)
    np.testing.assert_allclose(field.kernel.output_covariance, mean_block - np.diag(nuggets), atol=1e-7)


@BOTH
@pytest.mark.parametrize("case", ["complete", "gaps", "outputs that never meet", "known noise"])
@pytest.mark.slow(case=["gaps"])
def test_recovers_the_parameters(reduced, case, rng):
    x, known = sites(60), np.array([0.5, 0.0, 0.2]) if case == "known noise" else None
    y = MEANS + ideal(x, NUGGETS + (0 if known is None else known), 4, lengthscale=0.15)
    if case == "gaps":
        y[rng.random(y.shape) < 1 / 3], y[:, :4, 1] = np.nan, np.nan
    if case == "outputs that never meet":
        y[:, ::2, 0], y[:, 1::2, 1] = np.nan, np.nan
    field, method = fresh("constant", metric="diagonal"), grf.GSPS(30, reduced=reduced)
    method.stage_two(field, method.stage_one(field, x, y, noise_variance=known))
    field.requires_grad_(False)
    np.testing.assert_allclose(field.kernel.base_kernel.lengthscale, 0.15, rtol=0.03)
    np.testing.assert_allclose(field.kernel.output_covariance, GAMMA, atol=0.04)
    np.testing.assert_allclose(field.noise.variance, NUGGETS, atol=0.03)


@BOTH
def test_units_and_row_order_do_not_matter(reduced, rng):
    y, units, rows = np.where(rng.random(Y.shape) < 0.2, np.nan, Y), np.array([1e-6, 1, 1e6]), rng.permutation(20)
    expected = grf.fit(fresh("linear"), X, y, grf.GSPS(10, reduced=reduced, tolerance=1e-10)).predict(NEW)
    found = grf.fit(
        fresh("linear"), 1e3 * X[rows], (y * units)[:, rows], grf.GSPS(10, reduced=reduced, tolerance=1e-10)
    ).predict(1e3 * NEW)
    np.testing.assert_allclose(found.mean.numpy() / units, expected.mean, atol=1e-5)


@BOTH
@pytest.mark.parametrize(
    "frozen",
    [
        "kernel.base_kernel.raw_lengthscale",
        "kernel.raw_variance",
        "kernel.raw_output_correlation",
        "noise.raw_variance",
    ],
)
def test_frozen_parameters_stay_fixed(reduced, frozen):
    field = grf.RandomField(separable(), "zero", grf.Nugget(NUGGETS))
    field.get_parameter(frozen).requires_grad_(False)
    before = {name: value.clone() for name, value in field.named_parameters()}
    grf.fit(field, X, ideal(X), grf.GSPS(reduced=reduced))
    unchanged = {name for name, value in field.named_parameters() if torch.equal(value, before[name])}
    assert unchanged == {frozen, "kernel.base_kernel.raw_variance"}
    np.testing.assert_allclose(field.kernel.output_covariance.detach(), GAMMA, atol=0.02)


@BOTH
def test_one_replicate_with_repeated_sites_gives_a_valid_model_and_a_warning(reduced):
    x = np.r_[X, X[:6]]
    with pytest.warns(grf.GRFWarning, match="times as large as it claims"):  # So few values give no nugget.
        posterior = grf.fit(fresh("constant"), x, draw(x), grf.GSPS(reduced=reduced, weighted=False))
    assert torch.linalg.eigvalsh(posterior.predict(NEW, noise=True).output_covariance).min() > 0


@BOTH
def test_an_output_without_signal_leaves_the_others_alone(reduced):
    x, between = sites(100), np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1e-12]])
    for seed in range(3):
        y = draw(x, 10, lambda a, b: separable_matrix(a, b, 1.5, 0.1, between), np.array([0.3, 0.3, 1]), seed) - MEANS
        field, method = fresh(), grf.GSPS(25, reduced=reduced)
        method.stage_two(field, method.stage_one(field, x, y))
        assert field.kernel.output_correlation[0, 1].item() == pytest.approx(0.9, abs=0.1)


def test_outputs_that_meet_once_use_all_pairs_of_sites():
    x, correlations = sites(150), []
    y = draw(x, 3) - MEANS
    for shared in (0, 1):
        gaps, field, method = y.copy(), fresh(), grf.GSPS(covariogram=True)
        gaps[:, 2 * shared :: 2, 0], gaps[:, 1::2, 1] = np.nan, np.nan
        method.stage_two(field, method.stage_one(field, x, gaps))
        correlations.append(field.kernel.output_correlation[0, 1].item())
    assert correlations[1] == pytest.approx(correlations[0], abs=0.05)


def test_reduced_copes_with_gaps_in_strongly_correlated_outputs(rng):
    x, between, method = sites(100), 0.05 * np.eye(3) + 0.95, grf.GSPS(reduced=True)
    for seed in range(6):
        y = draw(x, 1, lambda a, b: separable_matrix(a, b, 1.5, 0.1, between), np.zeros(3), seed) - MEANS
        field = fresh(noise=None)
        method.stage_two(field, method.stage_one(field, x, np.where(rng.random(y.shape) < 1 / 3, np.nan, y)))
        assert 0.04 < field.kernel.base_kernel.lengthscale.item() < 0.25


@pytest.mark.slow
def test_cross_validation_and_a_likelihood_fit_after_it():
    report = grf.fit(field := fresh(), X, Y, grf.GSPS(penalty="cv", reduced=True)).report
    assert np.isfinite(list(report.details.cross_validation.values())).all()
    warm, cold = (grf.fit(each, X, Y).report for each in (field, fresh()))
    assert warm.history[-1] == pytest.approx(cold.history[-1], abs=1e-5)


FLOOR = gpytorch.constraints.GreaterThan(0.1)


@pytest.mark.parametrize(
    ("field", "y", "method", "message"),
    [
        (fresh(), Y, grf.SPS(), r"one output.*GSPS\(\)"),
        (grf.RandomField(grf.Matern()), Y[..., 0], grf.GSPS(), r"Separable kernel.*Use SPS\(\)"),
        (grf.RandomField(separable() + separable()), Y, grf.GSPS(), r"Separable kernel.*Vecchia\(\)"),
        (fresh(noise=grf.Nugget(variance_constraint=FLOOR)), Y, grf.GSPS(), "unconstrained Nugget"),
        (fresh(), Y, grf.GSPS(bounds=(1, 2), reduced=True), "Widen"),
    ],
)
def test_what_it_cannot_fit_is_refused_with_a_remedy(field, y, method, message):
    with pytest.raises(ValueError, match=message):
        grf.fit(field, X, y, method)
