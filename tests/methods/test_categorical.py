"""Many classes, by the variational bound and by indicator kriging."""

import pickle

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from scipy import special
from torch.testing import assert_close

import torchgrf as grf
from tests.likelihoods import matern
from tests.reference import sites
from torchgrf.cli import _run
from torchgrf.numerics.softmax import softmax_expectations
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule
from torchgrf.sklearn import GRFClassifier

NAMES, NEW = np.array(["oak", "ash", "yew"]), sites(200, seed=3)


def logits(x):
    return np.column_stack([3 * np.sin(6 * x[:, 0]), 4 * x[:, 1] - 2, 0 * x[:, 0] - 0.5])


def problem(count):
    x = sites(count)
    return x, NAMES[(logits(x) + np.random.default_rng(0).gumbel(size=(count, 3))).argmax(1)]


def new_field(**options):
    return grf.RandomField(grf.Matern(), likelihood="categorical", **options)


def by_product_rule(mean, variance, function):
    """The expectation of a `function` of three independent normal values in each row."""
    nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(14))
    weights = torch.cartesian_prod(*[weights / weights.sum()] * 3).prod(1)
    return torch.einsum(
        "g,gnc->nc", weights, function(mean + variance.sqrt() * torch.cartesian_prod(*[nodes] * 3)[:, None])
    )


def test_the_expected_softmax_matches_quadrature_and_draws():
    generator = torch.Generator().manual_seed(0)
    mean, variance = (torch.rand(20, 3, generator=generator).double() * size for size in (8, 2))
    functions = (
        lambda f: f.logsumexp(2, keepdim=True),
        lambda f: f.softmax(2),
        lambda f: f.softmax(2) * (1 - f.softmax(2)),
    )
    for found, function in zip(softmax_expectations(mean, variance, 32), functions, strict=True):
        assert_close(found, by_product_rule(mean, variance, function), rtol=0, atol=1e-3)
    draws = 5 * mean + 15 * variance * torch.randn(50_000, 20, 3, generator=generator)
    assert_close(
        softmax_expectations(5 * mean, (15 * variance) ** 2, 32)[1], draws.softmax(2).mean(0), rtol=0, atol=0.01
    )


def test_the_posterior_and_the_bound_are_those_of_a_dense_fit():
    x, y = problem(12)
    field = grf.RandomField(grf.Matern(lengthscale=0.3, variance=1.5), "zero", likelihood="categorical")
    posterior = grf.condition(field, x, y)
    truth, prior = torch.tensor(y[:, None] == sorted(NAMES)).double(), torch.linalg.cholesky(matern(x, x, 0.3, 1.5))
    white, root = (torch.zeros(3, 12, size, dtype=torch.float64, requires_grad=True) for size in (1, 12))
    optimizer = torch.optim.LBFGS([white, root], max_iter=100, line_search_fn="strong_wolfe")

    def moments():
        factor = root.tril(-1) + root.diagonal(dim1=1, dim2=2).exp().diag_embed()
        return (prior @ white)[..., 0].T, (prior @ factor).square().sum(2).T, factor

    def loss():
        optimizer.zero_grad()
        mean, variance, factor = moments()
        divergence = (white.square().sum() + factor.square().sum() - 36) / 2 - root.diagonal(dim1=1, dim2=2).sum()
        (value := divergence - (truth * by_product_rule(mean, variance, lambda f: f.log_softmax(2))).sum()).backward()
        return value

    optimizer.step(loss)
    found = posterior.predict(x)
    assert posterior.log_likelihood() == pytest.approx(-loss().item(), abs=2e-3)
    assert_close((found.mean, found.variance), tuple(part.detach() for part in moments()[:2]), rtol=0, atol=2e-3)


@pytest.fixture(scope="module", params=[None, grf.IndicatorKriging(inducing="auto")], ids=["variational", "indicators"])
def fitted(request):
    return grf.fit(new_field(), *problem(1000), request.param)


def test_it_recovers_the_probabilities(fitted):
    found, order = fitted.predict(NEW, noise=True), NAMES.argsort()
    assert list(fitted.classes) == sorted(NAMES) and "1,000 labels of 3 classes" in fitted.summary(errors=False)
    assert np.abs(found.mean.numpy() - special.softmax(logits(NEW), 1)[:, order]).mean() < (
        0.08 if isinstance(fitted.report.method, grf.IndicatorKriging) else 0.05
    )
    draws = fitted.sample(NEW[:3], 3000, seed=0, noise=True)
    assert_close((draws[..., None] == torch.arange(3)).double().mean(0), found[:3].mean, rtol=0, atol=0.035)
    assert_close(fitted.total(NEW).mean, found.mean.sum(0), rtol=0.03, atol=0)
    labels = ["oak", None, "yew"]
    assert_close(found[:3].log_prob(labels)[::2], found.mean[[0, 2], [1, 2]].log())
    assert grf.scores(found[:3], labels)["nll"] == pytest.approx(-found[:3].log_prob(labels).nanmean().item())
    with pytest.raises(ValueError, match="no order"):
        found.interval()


def test_it_is_saved_updated_simulated_and_plotted(fitted, tmp_path):
    fitted.save(tmp_path / "model.grf")
    (x, y), fresh, expected = problem(1000), new_field(), fitted.predict(NEW[:5], noise=True).mean
    fresh.load_state_dict(fitted.field.state_dict())
    grown = grf.condition(fresh, x[:990], y[:990], fitted.report.method).update(x[990:], y[990:])
    for other in (grf.load(tmp_path / "model.grf"), pickle.loads(pickle.dumps(fitted)), grown):
        assert_close(other.predict(NEW[:5], noise=True).mean, expected, rtol=0, atol=0.01)
    assert grf.simulate(fresh, NEW, seed=0).shape == (200,)
    assert fitted.predict(NEW.reshape(2, 100, 2)).mean.shape == (2, 100, 3)
    assert "class yew" in grf.plots.maps(fitted, task="yew", noise=True, resolution=5).axes[0].get_title()
    assert "Brier" in grf.plots.calibration(fitted.predict(x, noise=True), y).axes[0].get_title()
    with pytest.raises(ValueError, match="'elm', but the classes are"):
        fitted.update(NEW[:1], ["elm"])


def test_what_cannot_go_with_classes_is_refused():
    x, y = problem(30)
    for options, words in (({"covariates": x}, "Add any such columns to x"), ({"task": np.zeros(30)}, "as a category")):
        with pytest.raises(ValueError, match=words):
            grf.fit(new_field(), x, y, **options)
    for labels, words in (
        (x[:, 0], "do not look like classes"),
        (["a"] * 30, "two classes"),
        (x.round(), "one class label"),
    ):
        with pytest.raises(ValueError, match=words):
            grf.fit(new_field(), x, labels)
    with pytest.raises(ValueError, match="constant mean"):
        new_field(mean="linear")
    with pytest.raises(ValueError, match="needs a categorical"):
        grf.fit(grf.RandomField(), x, x[:, 0], grf.IndicatorKriging())


@pytest.mark.slow
def test_a_table_with_groups_and_the_automatic_choice(rng):
    x, y = problem(240)
    plot = np.arange(240) % 8
    table = pd.DataFrame(x, columns=["a", "b"]).assign(soil=list("uv") * 120)
    posterior = grf.fit(grf.RandomField("auto", likelihood="categorical"), table, np.where(plot, y, "yew"), groups=plot)
    effects = posterior.group_effects().set_index(["class", "label"])["mean"]
    assert effects.idxmax() == ("yew", 0) and 'likelihood="categorical"' in posterior.report.search.winner
    assert grf.cross_validate(new_field(), table, y, folds=2).accuracy.item() > 0.6


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers)")
def test_the_classifier_lightning_and_the_command_line(fitted, tmp_path):
    (x, y), expected = problem(1000), fitted.predict(NEW, noise=True, joint=False).mean
    method = None if isinstance(fitted.report.method, grf.VariationalVecchia) else grf.IndicatorKriging(inducing="auto")
    model = GRFClassifier(grf.Matern(), method=method).fit(x, y)
    np.testing.assert_allclose(model.predict_proba(NEW), expected, atol=1e-6)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = pl.Trainer(accelerator="cpu", max_epochs=-1, **quiet)
    trainer.fit(FieldModule(new_field(), method), FieldDataModule(x, y, validation=(x[:50], y[:50])))
    trainer.save_checkpoint(tmp_path / "field.ckpt")
    assert_close(FieldModule.load_from_checkpoint(tmp_path / "field.ckpt")(NEW, True, joint=False).mean, expected)
    if method is None:
        assert [each.field.likelihood.name for each in model.posteriors_] == ["bernoulli"] * 3
        pd.DataFrame({"a": x[:150, 0], "tree": y[:150]}).to_csv(path := str(tmp_path / "table.csv"), index=False)
        _run(["fit", path, "--y", "tree", "--likelihood", "categorical", "--output", saved := str(tmp_path / "m.grf")])
        _run(["predict", saved, path, "--noise", "--output", output := str(tmp_path / "out.csv")])
        np.testing.assert_allclose(pd.read_csv(output)[[f"tree_{name}_probability" for name in NAMES]].sum(axis=1), 1)


@pytest.mark.slow
def test_large_tables_get_indicator_kriging(rng):
    centers, y = 3 * rng.standard_normal((12, 5)), rng.integers(12, size=2400)
    x = centers[y] + rng.standard_normal((2400, 5))
    posterior = grf.fit(grf.RandomField(likelihood="categorical"), x[:2000], y[:2000])
    best = special.log_softmax(-np.square(x[2000:, None] - centers).sum(2) / 2, 1)[np.arange(400), y[2000:]]
    assert isinstance(posterior.report.method, grf.IndicatorKriging)
    assert grf.scores(posterior.predict(x[2000:], noise=True), y[2000:])["nll"] < 0.08 - best.mean()
