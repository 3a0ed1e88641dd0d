"""SPS against its paper's formulas in NumPy, and as users meet it."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.spatial.distance import cdist

import torchgrf as grf
from tests.reference import (
    assert_predicts,
    assert_same,
    draw,
    ideal_replicates,
    known_field,
    krige,
    matern,
    parameters_of,
    sites,
)
from torchgrf.base.partition import divide
from torchgrf.methods.sps.stage_two import best_multiples

X, NEW = sites(60), sites(5, seed=2)
Y = draw(X, 20)


def fresh(mean="constant", noise="nugget", **options):
    return grf.RandomField(grf.Matern(**options), mean, noise)


def misfit(blocks, x, lengthscale, variance, noise):
    """The paper's (12), summed over blocks."""
    models = (matern(x[b.rows], x[b.rows], 1.5, lengthscale, variance) + noise * np.eye(len(b.rows)) for b in blocks)
    return sum(np.square(model - block.covariance.numpy()).sum() for model, block in zip(models, blocks, strict=True))


@given(st.floats(-3, 3), st.floats(-3, 3), st.booleans())
def test_closed_form_is_non_negative_least_squares(variance, nugget, with_nugget):
    r, d = matern(X[:9], X[:9], variance=1.0).ravel(), np.eye(9).ravel() * with_nugget
    c = variance * r + nugget * np.eye(9).ravel() + np.cos(np.arange(81)) / 10
    found = best_multiples(*torch.tensor([r @ r, r @ d, d @ d, r @ c, d @ c]))
    np.testing.assert_allclose(found, optimize.nnls(np.c_[r, d], c)[0], atol=1e-10)


@pytest.mark.parametrize("scaling", ["paper", "unit-free"])
def test_stage_one_solves_the_papers_problem(scaling):
    (block,) = grf.SPS(penalty=0.01, scaling=scaling, tolerance=1e-11).stage_one(fresh(), X[:30], Y[:, :30]).blocks
    x, residuals = X[block.rows], Y[:, block.rows] - Y[:, :30].mean()
    distance, alpha = cdist(x, x), 0.01 * np.sqrt(np.log(30) / 20)
    np.fill_diagonal(distance, nearest := np.sort(distance)[:, 1])
    unit_free = residuals.var() * (distance / np.sort(nearest)[14]).clip(0.1)
    penalty = alpha * (distance / nearest.min() if scaling == "paper" else unit_free)
    expected = grf.sparse_precision(residuals.T @ residuals / 20, penalty, tolerance=1e-10)
    torch.testing.assert_close(block.covariance, expected.covariance, rtol=0, atol=1e-5)
    assert torch.equal(block.precision == 0, expected.precision == 0) and (block.precision == 0).any()


@pytest.mark.parametrize("metric", ["isotropic", "diagonal"])
@pytest.mark.parametrize("fixed", [None, "variance", "noise", "no noise"])
def test_stage_two_is_the_least_squares_fit(metric, fixed):
    field = fresh(metric=metric, variance=1.7, noise=None if fixed == "no noise" else grf.Nugget(0.2))
    if fixed in ("variance", "noise"):
        (field.kernel if fixed == "variance" else field.noise).raw_variance.requires_grad_(False)
    report = grf.fit(field, X, Y, grf.SPS(block_size=25, weighted=False)).report

    def objective(p):
        noise = {"noise": 0.2, "no noise": 0.0}.get(fixed, p[1] ** 2)
        return misfit(report.details.blocks, X, np.exp(p[2:]), 1.7 if fixed == "variance" else p[0] ** 2, noise)

    best, found = optimize.minimize(objective, [1, 1, *[-1] * (1 + (metric == "diagonal"))]), parameters_of(field)
    value = misfit(report.details.blocks, X, found["lengthscale"], found["variance"], found["noise"])
    assert value == pytest.approx(best.fun, rel=1e-7)
    assert report.history[-1] == pytest.approx(value / misfit(report.details.blocks, X, 1, 0, 0), rel=1e-6)


def test_the_line_search_is_global():
    estimates = []
    for start in (1e-7, 1e5):
        report = grf.fit(field := fresh(lengthscale=start), X, Y, grf.SPS(covariogram=True, weighted=False)).report
        estimates.append(field.kernel.lengthscale.item())
    bounds = [(0.01, 10), (0, 10), (0, 10)]
    best = optimize.differential_evolution(lambda p: misfit(report.details.blocks, X, *p), bounds, seed=0, tol=1e-6)
    assert estimates == pytest.approx([best.x[0]] * 2, rel=1e-3)


def test_the_stages_alone_give_the_whole_fit():
    method, whole, staged, other = grf.SPS(block_size=25), fresh(), fresh(), fresh()
    grf.fit(whole, X, Y, method)
    first = method.stage_one(staged, X, Y)
    assert method.stage_two(staged, first).converged and method.stage_two(other, first).at_boundary == ()
    torch.testing.assert_close(staged.state_dict(), whole.state_dict())
    torch.testing.assert_close(other.kernel.state_dict(), whole.kernel.state_dict())
    assert sorted(torch.cat([block.rows for block in first.blocks]).tolist()) == list(range(60))


def test_the_covariogram_fit_takes_the_sample_covariance():
    (block,) = grf.fit(fresh("zero"), X, Y, grf.SPS(60, covariogram=True)).report.details.blocks
    assert block.precision is None
    np.testing.assert_allclose(block.covariance, Y[:, block.rows].T @ Y[:, block.rows] / 20)


def test_bounds_hold_in_every_block():
    for block in grf.SPS(30, bounds=(0.1, 2.0)).stage_one(fresh(), X, Y).blocks:
        np.testing.assert_allclose(torch.linalg.eigvalsh(block.precision)[[0, -1]], [0.1, 2.0], rtol=0.02)


@pytest.mark.parametrize("partition", ["spatial", "random"])
@pytest.mark.parametrize("case", ["complete", "gaps", "known noise", "repeated sites"])
def test_recovers_the_parameters(partition, case, rng):
    x = np.tile(sites(100), (3, 1)) if case == "repeated sites" else sites(300)
    known = rng.random(300) if case == "known noise" else None
    y = draw(x, 40, lengthscale=0.08, noise=0.5 + (0 if known is None else known)) + 3 * x[:, 0]
    if case == "gaps":  # Pairwise products are then far from positive definite.
        y[rng.random(y.shape) < 0.4], y[:, 5], y[3] = np.nan, np.nan, np.nan
    grf.fit(field := fresh("linear"), x, y, grf.SPS(100, partition), noise_variance=known)
    found = parameters_of(field)
    np.testing.assert_allclose([found["lengthscale"].item(), found["variance"]], [0.08, 2.0], rtol=0.1)
    assert found["noise"] == pytest.approx(0.5, abs=0.1) and field.mean.slopes[0].item() == pytest.approx(3, abs=0.3)


def test_sites_with_a_close_twin_keep_their_range():
    x = np.r_[X, X + 1e-6]
    grf.fit(field := fresh(), x, ideal_replicates(matern(x, x) + 0.3 * np.eye(120)), grf.SPS())
    assert field.kernel.lengthscale.item() == pytest.approx(0.3, rel=0.03)


def test_values_with_huge_known_errors_count_for_little(rng):
    known = np.where(rng.random(Y.shape) < 0.05, 1e4, 0.0)
    gaps, noisy = fresh(), fresh()
    grf.fit(gaps, X, np.where(known > 0, np.nan, Y), grf.SPS())
    grf.fit(noisy, X, Y + known**0.5 * rng.standard_normal(Y.shape), grf.SPS(), noise_variance=known)
    for name, value in parameters_of(gaps).items():
        assert parameters_of(noisy)[name] == pytest.approx(value, abs=0.02)


def test_a_parameter_far_from_its_default_is_reached():
    y = ideal_replicates(matern(X, X) + 1000 * X @ X.T + 0.2 * np.eye(60))
    grf.fit(field := grf.RandomField(grf.Matern() + gpytorch.kernels.LinearKernel()), X, y, grf.SPS(covariogram=True))
    assert field.kernel.kernels[1].variance.item() == pytest.approx(1000, rel=0.01)


def test_predicts_by_kriging_with_its_estimate():
    posterior = grf.fit(field := fresh(), X, Y, grf.SPS())
    assert_predicts(posterior.predict(NEW), krige(X, Y, NEW, **parameters_of(field)))


def test_starts_a_likelihood_fit():
    grf.fit(field := fresh(), X, Y, grf.SPS())
    warm, cold = (grf.fit(each, X, Y, grf.Exact()).report for each in (field, fresh()))
    assert warm.history[-1] == pytest.approx(cold.history[-1], abs=1e-5)


def test_a_module_mean_is_fitted_by_least_squares():
    field, y = grf.RandomField(grf.Matern(), torch.nn.Linear(2, 1)), Y + X @ [2, -1]
    grf.fit(field, X, y, grf.SPS(), covariates=X[:, 0] ** 2)
    expected = np.linalg.lstsq(np.c_[X, np.ones(60), X[:, 0] ** 2], y.mean(0))[0]
    found = torch.cat([field.mean.weight[0], field.mean.bias, field.covariate_coefficients])
    np.testing.assert_allclose(found.detach(), expected, atol=1e-4)


def test_constraints_are_kept():
    floor = gpytorch.constraints.GreaterThan(0.5)
    grf.fit(field := fresh(noise=grf.Nugget(variance_constraint=floor)), X, Y, grf.SPS())
    assert 0.5 < field.noise.variance.item() < 0.501


def test_a_model_that_predicts_badly_warns():
    y = np.sin(5 * X[:, 1]) + 0.1 * np.random.default_rng(0).standard_normal(60)
    with pytest.warns(grf.GRFWarning, match="times as large as it claims"):
        grf.fit(grf.RandomField(grf.SquaredExponential()), X, y, grf.SPS(weighted=False))


def test_any_kernel_is_recovered():
    def build():
        kernels = gpytorch.kernels
        return (kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=2)) + kernels.LinearKernel()).double()

    truth, x = build().requires_grad_(False), torch.tensor(X[:30])
    truth.kernels[0].base_kernel.lengthscale, truth.kernels[1].variance = torch.tensor([0.1, 0.3]), 2.0
    y = ideal_replicates(truth(x).to_dense().numpy() + 0.2 * np.eye(30))
    grf.fit(field := grf.RandomField(build()), x, y, grf.SPS(covariogram=True))
    torch.testing.assert_close(field.kernel.state_dict(), truth.state_dict(), rtol=0, atol=1e-3)
    assert field.noise.variance.item() == pytest.approx(0.2, abs=1e-4)


def test_a_varying_scale_and_noise_are_recovered():
    def knots(values=None):
        return grf.KnotWeights([0.2, 0.8], values, active_dims=[0])

    scale, noise = (knots(values)(torch.tensor(X)).detach().numpy() for values in ([1.0, 3.0], [0.8, 0.2]))
    y = ideal_replicates(np.outer(scale, scale) * matern(X, X, variance=1.0) + np.diag(noise))
    grf.fit(field := grf.RandomField(grf.Modulated(grf.Matern(), knots()), noise=knots()), X, y, grf.SPS())
    np.testing.assert_allclose(field.kernel.scale.values.detach(), [1, 3], atol=0.03)
    np.testing.assert_allclose(field.noise.values.detach(), [0.8, 0.2], atol=0.03)


def test_a_nugget_at_zero_is_noted():
    report = grf.fit(fresh(nu=0.5), X, draw(X, 20, nu=2.5, noise=0.0), grf.SPS()).report
    assert "At a boundary: noise.variance" in report.notes[0]


def test_cross_validation_rejects_a_heavy_penalty():
    x = sites(50)
    report = grf.fit(fresh(), x, draw(x, 30), grf.SPS(penalty="cv")).report
    scores = report.details.cross_validation
    assert report.details.penalty == min(scores, key=scores.get) < 0.1 and "Cross-validation chose" in report.notes[0]
    exact = grf.Exact().loss(known_field(), x)
    held_out = (exact(draw(x, 30)) - exact(np.where(np.arange(50) < 10, np.nan, draw(x, 30)))).item() / 300
    assert min(scores.values()) == pytest.approx(held_out, abs=0.25)


@pytest.fixture(scope="module")
def two_regions():
    x = sites(160)
    east = x[:, 0] > 0.5
    parts = matern(x, x, 1.5, 0.05, 8.0) + 2 * np.eye(160), matern(x, x, 1.5, 0.2, 2.0) + 0.3 * np.eye(160)
    y = ideal_replicates(np.where(east, *parts) * (east[:, None] == east))
    return x, y, east, grf.fit(fresh(), x, y, grf.SPS(partition=np.where(east, "b", "a"), stationary=False))


def test_segments_get_parameters_of_their_own(two_regions):
    field = two_regions[-1].field
    found = [
        [kernel.lengthscale.item(), kernel.variance.item(), noise.variance.item()]
        for kernel, noise in zip(field.kernel.segments, field.noise.segments, strict=True)
    ]
    np.testing.assert_allclose(found, [[0.2, 2.0, 0.3], [0.05, 8.0, 2.0]], rtol=0.03)
    alone = grf.SPS(stationary=False).stage_two(fresh(), two_regions[-1].report.details).segments
    assert [each.noise.variance.item() for each in alone] == pytest.approx([row[2] for row in found], rel=1e-4)


def test_each_segment_predicts_with_its_own_model(two_regions):
    x, y, east, posterior = two_regions
    new, field = np.array([[0.2, 0.3], [0.8, 0.6]]), posterior.field
    found = pickle.loads(pickle.dumps(posterior)).predict(new, noise=True)
    for k, inside in enumerate((~east, east)):
        local = grf.RandomField(field.kernel.segments[k], field.mean, field.noise.segments[k])
        expected = grf.condition(local, x[inside], y[:, inside]).predict(new[[k]], noise=True)
        assert_same(grf.Prediction(found.mean[:, [k]], found.variance[:, [k]]), expected, 1e-8)
    assert_same(grf.condition(field, x, y, grf.Vecchia(35)).predict(new, noise=True), found, 0.05)


@given(st.integers(1, 200), st.integers(2, 50), st.sampled_from(["spatial", "random"]))
def test_blocks_are_balanced_and_ignore_the_row_order(count, size, kind):
    x, rows = sites(count), np.random.default_rng(0).permutation(count)
    blocks, shuffled = (divide(kind, points, points, size, 0) for points in (x, x[rows]))
    assert sorted(np.concatenate(blocks)) == list(range(count)) and len(blocks) == -(-count // size)
    assert max(map(len, blocks)) <= min(size, min(map(len, blocks)) + 1)
    assert all(np.array_equal(a, rows[b]) for a, b in zip(blocks, shuffled, strict=True))


def test_spatial_blocks_are_compact():
    x = sites(1600)
    assert max(np.ptp(x[rows], axis=0).max() for rows in divide("spatial", x, x, 100, 0)) < 0.35


def test_uneven_and_one_site_blocks_work():
    assert grf.fit(fresh(), X, Y, grf.SPS(partition=np.minimum(np.arange(60), 3))).report.converged


PRIOR = gpytorch.priors.LogNormalPrior(0.0, 1.0)


@pytest.mark.parametrize(
    ("field", "settings", "message"),
    [
        (fresh(), {"partition": "blocks"}, "'spatial', 'random'"),
        (fresh(), {"partition": np.zeros(59)}, "59 labels, but x has 60"),
        (fresh(), {"partition": np.r_[np.zeros(59), np.nan]}, "missing"),
        (fresh(), {"partition": np.arange(60)}, "block of its own"),
        (fresh(), {"penalty": 0}, "positive number"),
        (fresh(), {"penalty": "cv", "block_size": 5}, "at least 10 sites"),
        (fresh(), {"partition": "random", "stationary": False}, "regions"),
        (fresh(lengthscale_prior=PRIOR), {}, r"prior kernel.lengthscale_prior.*Vecchia\(\)"),
    ],
)
def test_bad_settings_are_named_and_change_nothing(field, settings, message):
    before = copy.deepcopy(field.state_dict())
    with pytest.raises(ValueError, match=message):
        grf.fit(field, X, Y, grf.SPS(**settings))
    torch.testing.assert_close(field.state_dict(), before, rtol=0, atol=0)


def test_a_block_too_large_for_memory_is_refused():
    x = sites(200_000)
    with pytest.raises(MemoryError, match=r"200,000 points needs about .* GB.*Lower block_size"):
        grf.fit(fresh(), x, x[:, 0], grf.SPS(block_size=200_000))
