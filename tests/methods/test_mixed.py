"""A likelihood for each output, Tweedie amounts, masses beside densities, and Gaussian offsets."""

import copy

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from scipy import integrate, special, stats
from torch.testing import assert_close

import torchgrf as grf
from tests.likelihoods import known, smooth, values
from tests.reference import draw, known_field, sites
from torchgrf.cli import _run
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule
from torchgrf.sklearn import GRFRegressor

X, NEW = sites(70), sites(6, seed=3)
KINDS = {"price": "gaussian", "click": "bernoulli", "visits": "negative_binomial"}
Y = pd.DataFrame({"price": 50 + 10 * draw(X), "click": values("bernoulli", smooth(X)) > 0})
Y["visits"] = np.where(np.arange(70) % 5, values("negative_binomial", smooth(X)), np.nan)
LONG = Y.astype(float).melt(var_name="task", ignore_index=False).dropna()
WHOLE = grf.VariationalVecchia(neighbors=300)


@pytest.fixture(scope="module")
def fitted():
    return grf.fit(grf.RandomField(likelihood=dict(reversed(KINDS.items()))), X, Y)


def test_unrelated_outputs_are_as_if_each_were_alone():
    kernel = grf.Independent(grf.Matern(lengthscale=0.3, variance=1.2), 3)
    field = grf.RandomField(kernel, likelihood=["gaussian", "binomial", "gamma"])
    field.mean.constant, field.likelihood[0].variance, field.likelihood[2].concentration = [0.7, 0.4, 0.4], 0.1, 3.0
    y = np.column_stack([draw(X), values("binomial", smooth(X)), values("gamma", smooth(X))])[:40]
    together = grf.condition(field, X[:40], y, WHOLE, trials=7)
    alone = [
        (grf.condition(known_field(variance=1.2), X[:40], y[:, 0]), {}),
        (grf.condition(known("binomial"), X[:40], y[:, 1], WHOLE, trials=7), {"trials": 7}),
        (grf.condition(known("gamma"), X[:40], y[:, 2], WHOLE), {}),
    ]
    assert together.log_likelihood() == pytest.approx(sum(own.log_likelihood() for own, _ in alone), abs=1e-4)
    found = together.predict(NEW, noise=True, trials=7)
    for number, (own, options) in enumerate(alone):
        expected = own.predict(NEW, noise=True, **options)
        for ask in (lambda p: p.variance, lambda p: p.quantile(0.8), lambda p: p.cdf(2.0)):
            assert_close(ask(found)[:, number], ask(expected), rtol=1e-4, atol=1e-5)
        assert_close(found.log_prob(y[:6])[:, number], expected.log_prob(y[:6, number]), rtol=1e-4, atol=1e-5)
        assert grf.scores(found[:, number], y[:6, number]) == pytest.approx(grf.scores(expected, y[:6, number]), 1e-3)


def test_long_format_gives_what_wide_does_with_each_tasks_own_scores(fitted):
    long = grf.condition(fitted.field, X[LONG.index], LONG.value, task=LONG.task)
    expected = grf.scores(fitted.predict(X, noise=True), Y)
    found = grf.scores(long.predict(X[LONG.index], noise=True, task=LONG.task), LONG.value)
    assert found == pytest.approx(expected, rel=0.02)
    assert {"nll", "crps/price", "auc/click", "rmse/visits"} <= found.keys() and "rmse/click" not in found
    assert fitted.tasks == list(KINDS) and "likelihood[visits].concentration" in fitted.summary()


def test_it_is_saved_updated_drawn_from_and_plotted(fitted, tmp_path):
    fitted.save(tmp_path / "model.grf")
    fresh = grf.RandomField(likelihood=dict(reversed(KINDS.items())))
    fresh.load_state_dict(fitted.field.state_dict())
    expected = fitted.predict(NEW, noise=True).variance
    for other in (grf.load(tmp_path / "model.grf"), grf.condition(fresh, X[:60], Y[:60]).update(X[60:], Y[60:])):
        assert_close(other.predict(NEW, noise=True).variance, expected, rtol=0.02, atol=0)
    for draws in (fitted.sample(NEW, 20, seed=0, noise=True), grf.simulate(fitted.field, X, seed=0)):
        assert set(draws[..., 1].unique().tolist()) == {0, 1} and (draws[..., 2] == draws[..., 2].round()).all()
    assert "Brier" in grf.plots.calibration(fitted.predict(X, noise=True)[:, 1], Y.click).axes[0].get_title()
    assert "click" in grf.plots.maps(fitted, task="click", noise=True, resolution=5).axes[0].get_title()


def test_impossible_values_and_wrong_lists_are_refused():
    with pytest.raises(ValueError, match=r"2 in rows 0, 1.*the task 'click'"):
        grf.fit(grf.RandomField(likelihood=KINDS), X, Y.assign(click=2))
    with pytest.raises(ValueError, match=r"-1 in row.*the task 'visits'"):
        grf.fit(
            grf.RandomField(likelihood=KINDS), X[LONG.index], LONG.value.mask(LONG.task == "visits", -1), task=LONG.task
        )
    with pytest.raises(ValueError, match="no entry for the task 'cost'"):
        grf.fit(grf.RandomField(likelihood=KINDS), X, Y.rename(columns={"price": "cost"}))
    with pytest.raises(ValueError, match="2 entries, but there are 3 outputs"):
        grf.fit(grf.RandomField("auto", likelihood=["gaussian", "poisson"]), X, Y)
    with pytest.raises(ValueError, match="Fit that target by itself"):
        grf.RandomField(likelihood=["gaussian", "categorical"])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers)")
def test_lightning_the_estimator_cross_validation_and_the_command_line(fitted, tmp_path):
    expected = fitted.predict(NEW, noise=True, joint=False).mean
    np.testing.assert_allclose(GRFRegressor(likelihood=KINDS).fit(X, Y).predict(NEW), expected, rtol=1e-3)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    module, trainer = FieldModule(grf.RandomField(likelihood=KINDS)), pl.Trainer(accelerator="cpu", **quiet)
    trainer.fit(module, FieldDataModule(X, Y, validation=(X, Y)))
    assert trainer.callback_metrics["val_auc/click"] > 0.7
    table = grf.cross_validate(copy.deepcopy(fitted.field), X, Y, folds=2).droplevel([0, 1])
    assert table.auc.notna().tolist() == [False, True, False] and table.nll.notna().all()
    Y.assign(east=X[:, 0], north=X[:, 1]).to_csv(path := str(tmp_path / "table.csv"), index=False)
    pairs, model, output = [f"{k}={v}" for k, v in KINDS.items()], str(tmp_path / "m.grf"), str(tmp_path / "out.csv")
    _run(["fit", path, "--y", *KINDS, "--likelihood", *pairs, "--output", model])
    _run(["predict", model, path, "--noise", "--output", output])
    assert pd.read_csv(output).click_mean.between(0, 1).all() and "bernoulli" in grf.load(model).report.search.winner


@pytest.mark.slow
def test_the_automatic_choice_serves_many_mixed_tasks():
    y = pd.concat([Y, Y[::-1].reset_index(drop=True).add_suffix("2")], axis=1)
    posterior = grf.fit(grf.RandomField("auto", likelihood=[*KINDS.values()] * 2), X, y)
    assert grf.scores(posterior.predict(X, True, parameter_uncertainty=False), y)["auc/click"] > 0.7


def tweedie(power, dispersion):
    field = known("tweedie")
    field.likelihood.power, field.likelihood.dispersion = power, dispersion
    return field


@pytest.mark.parametrize(("power", "dispersion"), [(1.1, 0.5), (1.5, 4.0), (1.9, 0.02), (1.5, 1e-3)])
def test_the_tweedie_density_is_that_of_a_poisson_sum_of_gammas(power, dispersion):
    y, mean, counts = np.array([0.0, 0.01, 1.0, 2.0, 9.0]), 2.0, np.arange(1, 20_000)[:, None]
    rate, shape = mean ** (2 - power) / (dispersion * (2 - power)), (2 - power) / (power - 1)
    terms = stats.poisson(rate).logpmf(counts) + stats.gamma(counts * shape, scale=mean / rate / shape).logpdf(y[1:])
    found = tweedie(power, dispersion).likelihood.log_prob(y, np.log(mean)).detach()
    np.testing.assert_allclose(found, [-rate, *special.logsumexp(terms, 0)], rtol=1e-6, atol=1e-6)


def test_tweedie_amounts_are_fitted_and_predicted_with_their_zeros():
    x = sites(600)
    y = 1000 * grf.simulate(tweedie(1.4, 2.0), x, seed=1)
    posterior = grf.fit(grf.RandomField(grf.Matern(), likelihood="tweedie"), x, y)
    assert posterior.field.likelihood.power.item() == pytest.approx(1.4, abs=0.06)
    found, draws = posterior.predict(NEW, noise=True), posterior.sample(NEW, 20_000, seed=0, noise=True)
    assert_close(found.cdf(0), (draws == 0).double().mean(0), rtol=0, atol=0.012)
    assert_close(found.stddev, draws.std(0), rtol=0.05, atol=0)
    assert_close(found.cdf(found.quantile(0.9)), torch.full_like(found.mean, 0.9))
    assert not found.quantile(1e-4).any()
    grid = np.linspace(0, 1, 400)[1:] ** 3 * 2000
    density = found[[0] * len(grid)].log_prob(grid).exp()
    assert (found.cdf(2000) - found.cdf(0))[0] == pytest.approx(integrate.trapezoid(density, grid), abs=1e-3)
    with pytest.raises(ValueError, match="cannot be negative"):
        grf.fit(tweedie(1.4, 2.0), x, y - 1)


class Censored(torch.nn.Module):
    """Normal values, of which all below 0.5 are reported as 0.5."""

    def log_prob(self, y, f):
        density = torch.distributions.Normal(f, 0.5).log_prob(y).where(y > 0.5, -torch.inf)
        return torch.special.log_ndtr((0.5 - f) / 0.5).where(y == 0.5, density)


def test_a_likelihood_of_ones_own_may_have_a_mass_beside_its_density():
    posterior = grf.condition(known(Censored()), X, draw(X).clip(0.5))
    found, latent = posterior.predict(NEW, noise=True), posterior.predict(NEW)
    uncensored = stats.norm(latent.mean, (latent.variance + 0.25).sqrt())
    np.testing.assert_allclose(
        [found.cdf(y) for y in (0.4, 0.5, 1.5)], [0 * NEW[:, 0], *map(uncensored.cdf, (0.5, 1.5))], atol=2e-3
    )
    np.testing.assert_allclose(found.quantile(0.3), uncensored.ppf(0.3).clip(0.5), atol=0.01)


def test_a_gaussian_offset_is_taken_off_and_added_again():
    y, offset = draw(X), 100 * X[:, 0]
    plain, shifted = grf.fit(grf.RandomField(), X, y), grf.fit(grf.RandomField(), X, y + offset, offset=offset)
    expected = plain.update(NEW, y[:6]).predict(NEW, mean_uncertainty=True).mean + 3
    found = shifted.update(NEW, y[:6] + 1, offset=1).predict(NEW, offset=3, mean_uncertainty=True).mean
    assert_close(found, expected, rtol=1e-5, atol=1e-5)
    tables = [grf.cross_validate(grf.RandomField(), X, y + own, offset=own, folds=2).rmse for own in (0, offset)]
    np.testing.assert_allclose(*tables, rtol=1e-4)
    with pytest.warns(grf.GRFWarning, match="fitted with an offset"):
        shifted.predict(NEW)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers|values say so little|reached its limit)")
def test_a_dict_is_matched_by_name_wherever_the_rows_are_divided():
    x, y, found = X[:60], Y[["price", "visits"]][:60].round(), []
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    for kinds in (["gaussian", "poisson"], {"visits": "poisson", "price": "gaussian"}):
        field = grf.RandomField(grf.Matern(lengthscale=0.3), likelihood=kinds)
        table = grf.cross_validate(field, x, y, folds=2)
        loss = grf.VariationalVecchia().loss(copy.deepcopy(field), x)(y)
        trainer = pl.Trainer(accelerator="cpu", max_epochs=1, **quiet)
        trainer.fit(FieldModule(field), FieldDataModule(x, y, validation=0.2))
        found.append([*table.nll, loss.item(), trainer.callback_metrics["val_nll"].item()])
    np.testing.assert_allclose(*found)
    with pytest.raises(ValueError, match="the keys 'price', 'click', but y has the columns"):
        grf.fit(grf.RandomField(likelihood={"price": "gaussian", "click": "bernoulli"}), X, Y)
    with pytest.raises(TypeError, match="such as 'yes'"):
        grf.fit(grf.RandomField(likelihood=KINDS), X, Y.assign(click="yes"))
    prediction = grf.fit(grf.RandomField(likelihood=kinds), x, y[list(kinds)].to_numpy()).predict(x, noise=True)
    assert prediction["price"].mean.equal(prediction.mean[:, 1])
