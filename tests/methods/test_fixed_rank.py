"""The closed form against a generic minimiser, and Woodbury's prediction against dense kriging."""

import contextlib
import copy
import io
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy import optimize

import torchgrf as grf
from tests.reference import assert_same, sites
from torchgrf.data.observations import Observations
from torchgrf.methods.fixed_rank import estimator, features

X, NEW, CENTERS = sites(40), sites(5, seed=2), np.array([[0.1, 0.2], [0.9, 0.3], [0.5, 0.9]])
BASIS, NOISE = grf.BisquareBasis(CENTERS, 0.8), np.array([0.3, 0.5])


def truth(outputs=1, fine=0.0, basis=BASIS):
    root = 2 * np.random.default_rng(0).standard_normal((basis.size * outputs, 2))
    kernel = grf.BasisKernel(basis, outputs, coefficient_covariance=root @ root.T, fine_variance=fine)
    return grf.RandomField(kernel, "zero", grf.Nugget(NOISE[:outputs]))


def draw(outputs=1, replicates=8, x=X, **options):
    return grf.simulate(truth(outputs, **options), x, replicates=replicates, seed=0).numpy().copy()


def fresh(outputs=1, basis=BASIS, mean="zero", noise="nugget"):
    return grf.RandomField(grf.BasisKernel(copy.deepcopy(basis), outputs), mean, noise)


def known(outputs):
    return grf.Nugget(NOISE[:outputs]).requires_grad_(False)


def smooth_part(field, x=X):
    design = np.kron(field.kernel.basis(x), np.eye(field.outputs))
    return design @ field.kernel.coefficient_covariance.detach().numpy() @ design.T


def minimise(design, target, penalty, groups):
    """(2.3) or (3.7) over a root of M and the variances of `groups` `(n p, g)` of points, by L-BFGS."""
    size, design, target, groups = design.shape[1], *map(torch.tensor, (design, target, groups * 1.0))

    def parts(point):
        loadings = design @ point[: size**2].reshape(size, size)
        return loadings @ loadings.T, point[size**2 :]

    def objective(point):
        smooth, variances = parts(point := torch.tensor(point, requires_grad=True))
        value = (smooth + (groups @ variances).diag() - target).square().sum() / 2 + penalty * smooth.trace()
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    start = np.r_[np.eye(size).ravel(), np.ones(groups.shape[1])]
    bounds, options = [(None, None)] * size**2 + [(0, None)] * groups.shape[1], {"ftol": 1e-16, "gtol": 1e-9}
    return parts(torch.tensor(optimize.minimize(objective, start, jac=True, bounds=bounds, options=options).x))


def second_moments(y):
    flat = y.reshape(len(y), -1)
    return flat.T @ flat / len(y)


@pytest.mark.parametrize("penalty", [0.0, 3.0, 40.0, 1e4])
@pytest.mark.parametrize("outputs", [1, 2])
def test_the_closed_form_is_the_minimiser(outputs, penalty):
    y, field = draw(outputs, fine=0.4), fresh(outputs, noise=known(outputs))
    errors = np.random.default_rng(1).random(y.shape) / 5
    report = grf.fit(field, X, y, grf.FixedRank(penalty), noise_variance=errors).report
    target = second_moments(y) - np.diag(np.tile(NOISE[:outputs], 40) + errors.mean(0).ravel())
    smooth, fine = minimise(np.kron(BASIS(X), np.eye(outputs)), target, penalty, np.ones((40 * outputs, 1)))
    np.testing.assert_allclose(smooth_part(field), smooth, atol=1e-4)
    assert field.kernel.fine_variance.item() == pytest.approx(fine.item(), abs=1e-5)
    np.testing.assert_allclose(
        report.details.eigenvalues, np.linalg.eigvalsh(smooth)[::-1][: field.kernel.rank], atol=1e-3
    )
    assert report.converged and np.array_equal(field.noise.variance.flatten(), known(outputs).variance.flatten())


@pytest.mark.parametrize(("outputs", "apart"), [(1, False), (2, False), (2, True)])
def test_unknown_errors_minimise_their_own_objective(outputs, apart):
    y, field, seen = draw(outputs), fresh(outputs), np.ones((40, outputs), bool)
    if apart:  # Some sites never have an output.
        seen[::2, 0], seen[::3, 1] = False, False
    grf.fit(field, X, np.where(seen if outputs > 1 else True, y, np.nan), grf.FixedRank(0.0))
    rows, eye = seen.ravel(), np.eye(outputs)
    design, groups = np.kron(BASIS(X), eye)[rows], np.tile(eye, (40, 1))[rows]
    smooth, noise = minimise(design, second_moments(y)[np.ix_(rows, rows)], 0.0, groups)
    np.testing.assert_allclose(field.noise.variance.detach().flatten(), noise, atol=1e-5)
    np.testing.assert_allclose(smooth_part(field)[np.ix_(rows, rows)], smooth, atol=1e-4)


def test_gaps_lead_to_the_maximum_of_the_likelihood():
    y, field = draw(replicates=12), fresh()
    y[np.random.default_rng(1).random(y.shape) < 0.3], y[3], y[4, X[:, 0] < 0.7] = np.nan, np.nan, np.nan
    grf.fit(field, X, y, grf.FixedRank(0.0, tolerance=1e-9))
    value = grf.Exact().loss(field, X)(y)
    assert (
        max(g.abs().max() for g in torch.autograd.grad(value, list(field.parameters()), materialize_grads=True)) < 1e-4
    )
    with pytest.warns(grf.GRFWarning, match="max_iterations=1;") as caught:
        assert not grf.fit(fresh(), X, y, grf.FixedRank(max_iterations=1)).report.converged
    assert len(caught) == 1


def test_bins_replace_the_sample_covariance_as_in_the_paper():
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, 8)] * 2, indexing="ij"), -1).reshape(-1, 2)
    y, field = draw(2, None, x), fresh(2, noise=known(2))
    grf.fit(field, x, y, grf.FixedRank(0.5, bin_size=4))
    centers, values = (a.reshape(4, 2, 4, 2, 2).transpose(0, 2, 1, 3, 4).reshape(16, 4, 2) for a in (x, y))
    target = second_moments(values.mean(1)[None]) + np.diag((values.var(1) - NOISE).ravel())
    smooth, _ = minimise(np.kron(BASIS(centers.mean(1)), np.eye(2)), target, 0.5, np.ones((32, 1)))
    np.testing.assert_allclose(smooth_part(field, centers.mean(1)), smooth, atol=1e-4)


@pytest.mark.parametrize("case", ["complete", "outputs", "gaps"])
def test_cross_validation_equals_fits_without_each_fold(case):
    outputs, folds, penalties = 1 + (case != "complete"), np.arange(40) % 4 - 1, [0.0, 2.0, 30.0]
    y = draw(outputs)
    if case == "gaps":
        y[np.random.default_rng(1).random(y.shape) < 0.2] = np.nan

    def squares(penalty, test):
        field = fresh(outputs, noise=known(outputs))
        posterior = grf.fit(field, X[~test], y[:, ~test], grf.FixedRank(penalty, tolerance=1e-9))
        return ((posterior.predict(X[test]).mean.numpy() - y[:, test]) ** 2).ravel()

    expected = [np.nanmean(np.concatenate([squares(penalty, folds == k) for k in range(3)])) for penalty in penalties]
    method = grf.FixedRank(penalties, folds=folds, tolerance=1e-9)
    details = grf.fit(fresh(outputs, noise=known(outputs)), X, y, method).report.details
    np.testing.assert_allclose(details.cross_validation[0].errors, expected, rtol=1e-6)
    assert details.penalty == penalties[np.argmin(expected)]


def test_the_path_takes_one_eigendecomposition_for_each_fold(monkeypatch):
    counts, spectrum = [], estimator.Moments.spectrum
    monkeypatch.setattr(estimator.Moments, "spectrum", lambda *arguments: counts.append(1) or spectrum(*arguments))
    details = grf.fit(fresh(noise=known(1)), X, draw(), grf.FixedRank(folds=5)).report.details
    assert len(counts) == 5 + 1 and len(details.cross_validation[0].errors) > 30


def test_cross_validation_finds_the_basis_and_the_rank_and_resumes():
    x = sites(200)
    y, poor = draw(replicates=30, x=x), grf.ThinPlateBasis(CENTERS[:1])
    method, field = grf.FixedRank(bases=[grf.BSplineBasis.from_data(x, 2, 1), BASIS]), fresh(basis=poor)
    posterior = grf.fit(field, x, y, method)
    assert posterior.report.details.basis == 2 and field.kernel.rank == 2 and "bases[1]" in posterior.summary()
    for steps in (1, 3):
        first, second = (method.trainer(fresh(basis=poor), Observations.read(x, y)) for _ in range(2))
        for _ in range(steps):
            first.step()
        torch.save(first.state_dict(), file := io.BytesIO())
        second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        while not second.status.finished:
            second.step()
        torch.testing.assert_close(second.field.state_dict(), field.state_dict(), rtol=0, atol=0)
    single = grf.fit(fresh(), x, y[0], grf.FixedRank(bin_size=[1, 4, 9])).report
    assert [path.bin_size for path in single.details.cross_validation] == [1, 4, 9] and "on average" in single.notes[-1]


def test_an_asymmetric_cross_covariance_is_recovered():
    basis, matrix = grf.BSplineBasis([0, 0.5, 1]), np.eye(10)
    matrix[0:8:2, 3::2] = matrix[3::2, 0:8:2] = 0.9 * np.eye(4)  # The second output lags by one function.
    x, kernel = np.linspace(0, 1, 30), grf.BasisKernel(basis, 2, coefficient_covariance=matrix)
    y = grf.simulate(grf.RandomField(kernel, "zero", grf.Nugget(NOISE)), x, replicates=3000, seed=0)
    found, expected = grf.fit(fresh(2, basis), x, y).field.kernel.cross_covariance(x), kernel.cross_covariance(x)
    assert (found - expected).abs().max() < 0.1 and (expected[0, 1] - expected[0, 1].T).abs().max() > 0.5


@pytest.mark.parametrize("case", ["plain", "gaps", "repeats", "known noise", "no noise", "thin plate"])
@pytest.mark.parametrize("fine", [0.0, 0.4])
@pytest.mark.parametrize("outputs", [1, 2])
def test_prediction_equals_dense_kriging(outputs, fine, case, monkeypatch):
    monkeypatch.setattr(features, "CHUNK_SITES", 4)
    field = truth(outputs, fine + (case == "no noise"), grf.ThinPlateBasis(CENTERS) if "thin" in case else BASIS)
    x, y, new = X.copy(), draw(outputs, 3), np.r_[NEW, NEW[:1], X[:3]]
    errors = np.random.default_rng(1).random(y.shape) if case == "known noise" else None
    if case == "gaps":
        y[np.random.default_rng(1).random(y.shape) < 0.3], y[2] = np.nan, np.nan
    if case == "repeats":
        x[10:13] = x[0]
    if case == "no noise":
        field.noise = None
    found, expected = (grf.condition(field, x, y, m, noise_variance=errors) for m in (grf.FixedRank(), grf.Exact()))
    assert_same(found.predict(new, noise=True), expected.predict(new, noise=True), 1e-9)
    torch.testing.assert_close(found.predict(new).output_covariance, expected.predict(new).output_covariance)
    torch.testing.assert_close(*(posterior.distribution(new).covariance_matrix for posterior in (found, expected)))


def test_samples_and_gradients_of_predictions():
    posterior, new = grf.condition(truth(2, 0.4), X, draw(2, None)), np.r_[NEW, NEW[:1], X[:2]]
    distribution, draws = posterior.distribution(new), posterior.sample(new, 20_000, seed=0)
    centered, matrix = (draws - distribution.mean).flatten(1), distribution.covariance_matrix
    scale = matrix.diagonal().sqrt()
    assert ((centered.T @ centered / 20_000 - matrix) / scale.outer(scale)).abs().max() < 5 * (2 / 20_000) ** 0.5
    assert torch.equal(draws[:, 0], draws[:, 5]) and posterior.report.method == grf.FixedRank()

    def moments(x):
        prediction = posterior.predict(x)
        return prediction.mean, prediction.variance

    assert torch.autograd.gradcheck(moments, torch.tensor(NEW, requires_grad=True))


@pytest.mark.parametrize("kind", [grf.BisquareBasis, grf.ThinPlateBasis, grf.BSplineBasis])
@pytest.mark.parametrize("replicates", [None, 6])
def test_units_row_order_and_chunks_do_not_matter(kind, replicates, rng, monkeypatch):
    x, rows = sites(900), rng.permutation(900)
    y, z = draw(replicates=replicates, x=x) + 3 * x[:, 0], x[:, 1] ** 2
    y[..., ::9] = np.nan

    def predict(x, y, z, new):
        posterior = grf.fit(fresh(basis=kind.from_data(x), mean="linear"), x, y, covariates=z)
        return posterior.predict(new, noise=True, covariates=NEW[:, 1] ** 2)

    expected = predict(x, y, z, NEW)
    monkeypatch.setattr(features, "CHUNK_SITES", 50)
    found = predict(5e6 + 1e3 * x[rows], 1e-6 * y[..., rows] + 1e-3, z[rows], 5e6 + 1e3 * NEW)
    assert_same(grf.Prediction((found.mean - 1e-3) * 1e6, found.variance * 1e12), expected, 1e-6)


@pytest.mark.parametrize("local", [True, False])
def test_a_basis_that_loses_rank_gives_the_fit_without_the_spare_functions(local):
    class Other(grf.BisquareBasis):
        pass

    basis = (grf.BisquareBasis if local else Other)(np.r_[CENTERS, CENTERS[:1], [[9, 9]]], 0.8)
    posterior = grf.fit(fresh(basis=basis), X, draw())
    assert_same(posterior.predict(NEW), grf.fit(fresh(), X, draw()).predict(NEW), 1e-8)
    assert "5 basis functions have rank 3" in " ".join(posterior.report.notes)


def test_a_network_basis_and_copies():
    torch.manual_seed(0)
    network = torch.nn.Sequential(torch.nn.Linear(2, 12), torch.nn.Tanh(), torch.nn.Dropout())
    posterior = grf.fit(fresh(basis=network), X, draw(), grf.FixedRank())
    expected = posterior.predict(NEW)
    assert (expected.mean - grf.condition(truth(), X, draw()).predict(NEW).mean).square().mean() < 0.3
    for duplicate in (copy.deepcopy(posterior), pickle.loads(pickle.dumps(posterior)), posterior.to(torch.float32)):
        assert_same(duplicate.predict(NEW), expected)


def test_fixed_and_constrained_variances_are_respected():
    field = fresh(noise=grf.Nugget(variance_constraint=gpytorch.constraints.GreaterThan(2.0)))
    field.kernel.fine_variance = 0.1
    field.kernel.raw_fine_variance.requires_grad_(False)
    grf.fit(field, X, draw())
    assert [field.noise.variance.item(), field.kernel.fine_variance.item()] == pytest.approx([2.0, 0.1])


def test_noise_free_data_are_interpolated_and_constant_data_warn():
    y, field = np.random.default_rng(0).standard_normal((5, 3)) @ BASIS(X).numpy().T, fresh()
    np.testing.assert_allclose(grf.fit(field, X, y).predict(X).mean, y, atol=1e-6)
    with pytest.warns(grf.GRFWarning, match="mean explains y exactly"):
        posterior = grf.fit(fresh(mean="constant"), X, np.full(40, 3.7))
    np.testing.assert_allclose(posterior.predict(NEW).mean, 3.7)


@pytest.mark.parametrize(
    ("build", "options", "message"),
    [
        (lambda: grf.RandomField(grf.Matern()), {}, "needs a BasisKernel; got Matern"),
        (lambda: fresh(basis=grf.ThinPlateBasis(X)), {}, "43 functions, but only 40 sites"),
        (fresh, {"bases": [grf.ThinPlateBasis(X)]}, "43 functions, but only 40 sites"),
        (fresh, {"bin_size": 4}, "single replicate, but y has 8"),
        (fresh, {"folds": np.zeros(39)}, "39 labels, but x has 40"),
        (fresh, {"folds": np.zeros(40)}, "two folds or more"),
        (fresh, {"folds": 1}, "2 or more"),
        (fresh, {"penalty": -1}, "penalty must be"),
        (fresh, {"penalty": "auto"}, "penalty must be"),
        (lambda: fresh().requires_grad_(False), {}, "held fixed"),
        (lambda: fresh(noise=grf.Nugget(variance_prior=gpytorch.priors.GammaPrior(1, 1))), {}, "prior"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(build, options, message):
    field = build()
    before = copy.deepcopy(field.state_dict())
    with pytest.raises(ValueError, match=message):
        grf.fit(field, X, draw(), grf.FixedRank(**options))
    torch.testing.assert_close(field.state_dict(), before, rtol=0, atol=0)


def test_cross_validation_ignores_a_function_that_a_fold_can_hardly_see(rng):
    x, basis = np.linspace(0, 1, 10), grf.BSplineBasis(np.linspace(0, 1, 5))
    y = 3 * rng.standard_normal((50, 7)) @ basis(x).numpy().T + rng.standard_normal((50, 10))
    folds = np.array([-1, 0, 0, 1, 2, 1, 2, 3, 3, -1])  # The first and the last leave an end almost bare.
    field = grf.RandomField(grf.BasisKernel(basis), "zero")
    grf.fit(field, x, y, grf.FixedRank(folds=folds))
    assert field.kernel.rank >= 4


def test_a_number_stands_for_thin_plates_at_the_data():
    x = sites(80)
    y = np.random.default_rng(0).standard_normal((12, 2)) @ np.sin(4 * x.T) + np.cos(99 * x[:, 0])
    kernels = grf.BasisKernel(6), grf.BasisKernel(grf.ThinPlateBasis.from_data(x, 6))
    assert_same(*(grf.fit(grf.RandomField(kernel), x, y).predict(x[:5] / 2) for kernel in kernels))


@pytest.mark.parametrize("fault", ["scales differ", "far more known noise", "extrapolate wildly", None])
def test_data_that_mislead_least_squares_are_warned_of(fault, rng):
    x, known = rng.random((200, 2)), np.full((200, 2), 0.09)
    signal = rng.normal(size=(30, 3)) @ [np.cos(3 * x[:, 0]), x[:, 1] ** 2, np.sin(3 * x.sum(1))]
    known[:10] = 100 if fault == "far more known noise" else 0.5
    y = signal[..., None] + known**0.5 * rng.normal(size=(30, 200, 2))
    y[:, x[:, 0] > 0.5 if fault == "extrapolate wildly" else slice(0, None, 3), 1] = np.nan
    y[..., 1] *= 30 if fault == "scales differ" else 1
    with pytest.warns(grf.GRFWarning, match=fault) if fault else contextlib.nullcontext():
        posterior = grf.fit(grf.RandomField(grf.BasisKernel(25, 2)), x, y, grf.FixedRank(), noise_variance=known)
    assert fault or np.mean((posterior.predict(x).mean.numpy() - signal[..., None]) ** 2) < 0.03


@pytest.mark.parametrize("penalty", [0.0, 20.0])
def test_a_penalty_that_widens_the_intervals_is_noted(penalty, rng):
    x = rng.random((200, 2))
    y = rng.normal(size=(30, 1)) * np.cos(3 * x[:, 0]) + 0.3 * rng.normal(size=(30, 200))
    notes = grf.fit(grf.RandomField(grf.BasisKernel(10)), x, y, grf.FixedRank(penalty)).report.notes
    assert any("too wide" in note for note in notes) == bool(penalty)
