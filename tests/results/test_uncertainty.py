"""The error of the fitted parameters in predictions, and the warnings about intervals that leave it out."""

import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime
from torch.testing import assert_close

import torchgrf as grf
from tests.reference import draw, known_field, krige, matern, sites

X, NEW = sites(50), 1.3 * sites(6, seed=3)
Y = draw(X)
ALL = {"parameter_uncertainty": True}


def test_one_parameter_adds_twice_what_the_delta_method_gives():
    x, field = sites(300), known_field()
    field.requires_grad_(False).kernel.raw_lengthscale.requires_grad_(True)
    posterior = grf.fit(field, x, y := draw(x))
    best, error = field.kernel.lengthscale.item(), posterior.standard_errors()["kernel.lengthscale"].item()
    slope = approx_fprime([best], lambda at: np.ravel(krige(x, y, NEW, lengthscale=at[0])[0]), 1e-6)[:, 0]
    plain, wide = posterior.distribution(NEW), posterior.distribution(NEW, **ALL)
    assert_close(wide.mean, plain.mean)
    added = (wide.covariance_matrix - plain.covariance_matrix).numpy()
    expected = 2 * error**2 * np.outer(slope, slope)
    # The variances at the draws also differ a little, on average, from those at the estimate.
    assert (np.abs(added - expected) <= 0.05 * np.abs(expected) + 0.02 * np.abs(plain.covariance_matrix.numpy())).all()
    assert (wide.variance > plain.variance).all()


@pytest.mark.parametrize("option", ["mean_uncertainty", "parameter_uncertainty"])
@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(60)], ids=repr)
def test_with_a_known_kernel_it_is_universal_kriging(option, method):
    field = known_field()
    field.kernel.requires_grad_(False), field.noise.requires_grad_(False)
    posterior = grf.fit(field, X, Y, method, covariates=X[:, 0])
    inverse, cross = np.linalg.inv(matern(X, X) + 0.1 * np.eye(50)), matern(X, NEW)
    design, new_design = (np.column_stack([np.ones(len(x)), x[:, 0]]) for x in (X, NEW))
    left = new_design - cross.T @ inverse @ design
    expected = (
        matern(NEW, NEW) - cross.T @ inverse @ cross + left @ np.linalg.solve(design.T @ inverse @ design, left.T)
    )
    options = {option: True, "covariates": NEW[:, 0]}
    np.testing.assert_allclose(posterior.distribution(NEW, **options).covariance_matrix, expected, atol=1e-6)
    np.testing.assert_allclose(
        posterior.sample(NEW, 40_000, seed=0, **options).T.cov(), expected, atol=0.03 * expected.max()
    )


CASES = {
    "outputs with gaps": lambda: (
        grf.Separable(grf.Matern(), 2),
        "gaussian",
        np.where(X < 0.9, draw(X, 2).T, np.nan),
        {},
    ),
    "replicates with gaps": lambda: (grf.Matern(), "gaussian", np.where(X.T < 0.9, draw(X, 2), np.nan), {}),
    "groups": lambda: (grf.Matern(), "gaussian", Y + np.arange(50) % 4, {"groups": np.arange(50) % 4}),
    "counts": lambda: (grf.Matern(), "poisson", np.exp(Y).round(), {}),
}


@pytest.mark.parametrize("name", CASES)
def test_predictions_draws_and_distributions_agree(name):
    kernel, likelihood, y, extras = CASES[name]()
    posterior = grf.fit(grf.RandomField(kernel, likelihood=likelihood), X, y, **extras)
    plain, wide, normal = posterior.predict(NEW), posterior.predict(NEW, **ALL), posterior.distribution(NEW, **ALL)
    assert_close((wide.mean, normal.variance), (plain.mean, wide.variance))
    assert_close(normal.covariance_matrix.diagonal(dim1=-2, dim2=-1).flatten(), wide.variance.flatten())
    assert (wide.variance > plain.variance).all() and (wide.variance < 3 * plain.variance).all()
    torch.manual_seed(0)
    for draws in (posterior.sample(NEW, 8000, seed=0, **ALL), normal.sample(torch.Size([8000]))):
        assert_close(draws.var(0), wide.variance, rtol=0.07, atol=0)
    batches = torch.tensor(NEW.reshape(2, 3, 2), requires_grad=True)
    variance = posterior.distribution(batches, **ALL).variance
    assert_close(variance.flatten(), posterior.predict(NEW, joint=False, **ALL).variance.flatten())
    assert torch.autograd.grad(variance.sum(), batches)[0].isfinite().all()
    assert_close(posterior.sample(batches.detach(), 8000, seed=0, **ALL).var(0), variance, rtol=0.1, atol=0)


def test_it_is_the_default_only_under_auto_and_only_with_few_values():
    few, named = (grf.fit(grf.RandomField(kernel), X, Y) for kernel in ("auto", None))
    many = grf.condition(few.field, x := sites(800), draw(x))
    for posterior, is_on in ((few, True), (named, False), (many, False)):
        assert torch.equal(
            posterior.predict(NEW).variance, posterior.predict(NEW, parameter_uncertainty=is_on).variance
        )
    assert (few.predict(NEW).variance > few.predict(NEW, parameter_uncertainty=False).variance).all()
    with pytest.raises(ValueError, match="SPS has no standard errors"):
        grf.fit(grf.RandomField(grf.Matern()), X, draw(X, 20), grf.SPS()).predict(NEW, **ALL)


@pytest.mark.slow
def test_intervals_hold_with_twenty_values_in_six_columns():
    covered = []
    for seed in range(12):
        x = sites(120, 6, seed)
        y = draw(x, seed=seed, lengthscale=1.2, variance=1.0, noise=0.09)
        covered.append(grf.scores(grf.fit(grf.RandomField("auto"), x[:20], y[:20]).predict(x[20:], True), y[20:]))
    assert np.mean([found["coverage"] for found in covered]) > 0.91
    with pytest.warns(grf.GRFWarning, match=r"only 20 values for 9 parameters.*parameter_uncertainty=True"):
        grf.fit(grf.RandomField(), x[:20], y[:20])


def test_a_latent_field_that_collapses_warns_and_does_not_under_auto():
    random = np.random.default_rng([4, 50])
    x = random.random((150, 2))
    f = np.linalg.cholesky(matern(x, x, lengthscale=0.35, variance=1.0) + 1e-9 * np.eye(150)) @ random.normal(size=150)
    y = random.poisson(np.exp(f))
    with pytest.warns(grf.GRFWarning, match="shrunk to almost nothing"):
        grf.fit(grf.RandomField(likelihood="poisson"), x[:50], y[:50])
    assert (
        grf.scores(grf.fit(grf.RandomField("auto", likelihood="poisson"), x[:50], y[:50]).predict(x[50:]), f[50:])[
            "coverage"
        ]
        > 0.88
    )


def test_a_missed_long_scale_warns_and_the_right_model_does_not():
    x = np.stack(np.meshgrid(*[np.linspace(0, 1, 50)] * 2), axis=-1).reshape(-1, 2)
    short = draw(x, lengthscale=0.035, variance=1.0, noise=0.001)
    with pytest.warns(grf.GRFWarning, match='broad pattern.*RandomField\\("auto"\\)'):
        grf.fit(grf.RandomField(), x, short + 6 * x[:, 1])
    for field, y in ((grf.RandomField(), short), (grf.RandomField(mean="linear"), short + 6 * x[:, 1])):
        assert not any("pattern" in note for note in grf.fit(field, x, y).report.notes)


def test_botorch_sees_it():
    from torchgrf.botorch import GRFModel

    posterior, new = grf.fit(grf.RandomField(), X, Y), torch.tensor(NEW)
    model = GRFModel(posterior, **ALL)
    assert_close(
        model.posterior(new, observation_noise=True).variance[:, 0], posterior.predict(new, True, **ALL).variance
    )
    assert model.condition_on_observations(new[:1], new[:1, :1]).parameter_uncertainty
