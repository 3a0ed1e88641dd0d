"""Every method with every kind of data. A cell that works is held to dense kriging, and to the pitfalls of state.

The table in the manual is the list of cases, so it cannot go out of date.
"""

import copy
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels

import torchgrf as grf
from tests.reference import assert_same, draw, sites

X, NEW = sites(48), sites(5, seed=2)
METHODS = {
    "Exact": grf.Exact(),
    "Vecchia": grf.Vecchia(14, prediction_neighbors=40),
    "Vecchia with inducing points": grf.Vecchia(6, inducing=16, prediction_neighbors=30),
    "VariationalVecchia": grf.VariationalVecchia(14, prediction_neighbors=40, probes=512),  # With fewer it stops early.
    "EMVecchia": grf.EMVecchia(14, prediction_neighbors=40, probes=24),
    "Composite": grf.Composite(block_size=16),
    "SPS": grf.SPS(24),
    "GSPS": grf.GSPS(24),
    "FixedRank": grf.FixedRank(0.0),
}
FEATURES = [
    "one output",
    "several outputs",
    "long format",
    "replicates",
    "missing values",
    "covariates",
    "known noise",
    "a GPyTorch kernel",
]
PAGE = (Path(__file__).parents[2] / "docs" / "choosing.md").read_text(encoding="utf-8")


def promised(name, feature):
    header, row = (re.search(rf"^\| {start} \|.*", PAGE, re.MULTILINE)[0].split("|") for start in ("feature", feature))
    return row[[cell.strip(" `") for cell in header].index(type(METHODS[name]).__name__)].strip()


def is_taken(name, feature):
    return promised(name, feature) in ("yes", "at shared sites")


def arguments(x, y, options, features):
    """The data as `fit` takes them. In long format each value has a row, and all of one output come first."""
    if "long format" not in features:
        return {"x": x, "y": y, **options}
    task, site = np.divmod(np.arange(2 * len(x)), len(x))
    return {"x": x[site], "y": y[..., site, task], "task": task, **{key: part[site] for key, part in options.items()}}


def problem(name, features):
    """A field, the values, and the other arguments of `fit` and of `predict`."""
    rng = np.random.default_rng(3)
    has_two = features & {"several outputs", "long format"} or (name == "GSPS" and "one output" not in features)
    outputs = 2 if has_two else 1
    y = np.stack([draw(X, 25, noise=0.3), draw(X, 25, noise=0.3) / 2 + draw(X, 25, seed=5, noise=0.3)], -1)[
        ..., :outputs
    ]
    y, options, new = y if "replicates" in features else y[0], {}, {}
    if "missing values" in features:
        gaps = rng.random((2, 48, outputs)) < 0.15
        y = np.where(gaps[np.arange(25) % 2] if y.ndim == 3 else gaps[0], np.nan, y)
    if "covariates" in features:
        options["covariates"], new["covariates"] = rng.normal(size=(48, 1)), rng.normal(size=(5, 1))
        y = y + 3 * options["covariates"]
    if "known noise" in features:
        options["noise_variance"] = 0.2 * rng.random((48, 1))
    if name == "FixedRank" and "a GPyTorch kernel" not in features:
        return grf.RandomField(grf.BasisKernel(3, outputs)), y, options, new
    kernel = kernels.ScaleKernel(kernels.MaternKernel(1.5)) if "a GPyTorch kernel" in features else grf.Matern()
    return grf.RandomField(grf.Separable(kernel, outputs) if outputs > 1 or name == "GSPS" else kernel), y, options, new


@torch.no_grad()
def dense_kriging(field, y, options, new):
    p, both = field.outputs, torch.tensor(np.r_[X, NEW])
    matrix, mean = field.kernel(both).to_dense().numpy(), field.mean.constant.numpy() + np.zeros((53, p))
    if "covariates" in options:
        mean += np.r_[options["covariates"], new["covariates"]] @ field.covariate_coefficients.numpy().reshape(1, p)
    noise, old = (field.noise.variance.numpy() + options.get("noise_variance", 0) + np.zeros((48, p))).ravel(), 48 * p
    for residual in (y - mean[:48]).reshape(-1, old):
        seen = np.flatnonzero(~np.isnan(residual))
        weights = np.linalg.solve(matrix[np.ix_(seen, seen)] + np.diag(noise[seen]), cross := matrix[seen, old:])
        yield mean[48:].ravel() + residual[seen] @ weights, matrix.diagonal()[old:] - (weights * cross).sum(0)


def check(name, features, tmp_path):
    (field, y, options, new), method = problem(name, features), METHODS[name]
    posterior = grf.fit(field, method=method, **arguments(X, y, options, features))
    found = posterior.predict(NEW, **new)
    assert posterior.report.converged and found.mean.shape == (*y.shape[:-2], 5, y.shape[-1])
    mean, variance = (
        np.reshape(part, found.mean.shape) for part in zip(*dense_kriging(field, y, options, new), strict=True)
    )
    # Blocks of 16 of these 48 sites lose up to 30% in variance by design. Their algebra is held to 1e-8 by the
    # conformance tests, and here by the rule that no predictor of a true variance can beat exact kriging.
    assert name != "Composite" or (found.variance.numpy() > variance * (1 - 1e-8)).all()
    approximate = 0.1 if "Vecchia" in name else 0.3 if name == "Composite" else 1e-6
    assert np.sqrt(np.mean((found.mean.numpy() - mean) ** 2 / (variance + 1e-9))) < approximate
    np.testing.assert_allclose(found.variance, variance, rtol=approximate, atol=1e-9)
    if "covariates" in options:
        np.testing.assert_allclose(field.covariate_coefficients.detach(), 3, atol=0.5)

    posterior.save(tmp_path / "model.grf")
    for twin in (posterior, copy.deepcopy(posterior), grf.load(tmp_path / "model.grf")):
        assert_same(twin.predict(NEW, **new), found)
    assert posterior.sample(NEW, 2, **new).shape == (2, *found.mean.shape)
    assert type(method).__name__ in posterior.summary(errors=False)
    torch.testing.assert_close(posterior.distribution(NEW, **new).mean.flatten(), found.mean.flatten())
    at_data = torch.tensor(X, requires_grad=True)
    there = posterior.predict(at_data, covariates=options.get("covariates"))
    assert torch.autograd.grad(there.mean.sum() + there.stddev.sum(), at_data)[0].isfinite().all()
    assert posterior.predict(NEW[:0], **{key: value[:0] for key, value in new.items()}).mean.numel() == 0

    # Other units, a far origin and another order of the rows, at once.
    order, (other, *_) = np.random.default_rng(0).permutation(48), problem(name, features)
    moved = {key: value[order] * (1e8 if key == "noise_variance" else 1) for key, value in options.items()}
    moved = arguments(1000 * X[order] + 5e6, 1e4 * y[..., order, :], moved, features)
    again = grf.fit(other, method=method, **moved).predict(1000 * NEW + 5e6, **new)
    assert_same(grf.Prediction(again.mean / 1e4, again.variance / 1e8), found, 5e-3)
    for x, values, message in ((X * [1, np.nan], y, "x must be finite"), (X, y[..., 1:, :], "y has shape")):
        with pytest.raises(ValueError, match=message):
            grf.fit(field, x, values, method, **options)


@pytest.mark.slow(name=["Composite", *(name for name in METHODS if "Vecchia" in name)], feature=FEATURES[1:-1])
@pytest.mark.filterwarnings("ignore:The fitted model's errors")  # Least squares on one small replicate.
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("name", METHODS)
def test_cell(name, feature, tmp_path):
    if is_taken(name, feature):
        return check(name, {feature}, tmp_path)
    field, y, options, _ = problem(name, {feature})
    with pytest.raises(ValueError, match=re.search("`(.*)`", promised(name, feature))[1]):
        grf.fit(field, method=METHODS[name], **arguments(X, y, options, {feature}))


@pytest.mark.slow(without=["long format"])
@pytest.mark.parametrize("without", ["long format", None])
@pytest.mark.parametrize("name", METHODS)
def test_all_that_a_method_takes_at_once(name, without, tmp_path):
    check(name, {feature for feature in FEATURES[1:] if is_taken(name, feature)} - {without}, tmp_path)


def abilities(name):
    """For each other row of the table, a call that gives some numbers if the method has that ability."""
    field, y, *_ = problem(name, {"one output"})
    method, y, label = METHODS[name], y[:, 0], np.arange(48) % 3

    def fitted(x=X, y=y, field=field, method=method, **options):
        return grf.fit(field, x, y, method, **options)

    table = pd.DataFrame({"a": np.where(np.arange(48) % 9, X[:, 0], np.nan), "b": X[:, 1], "c": pd.Categorical(label)})
    return {
        "categories and gaps in `x`": lambda: fitted(table).predict(table).mean,
        "groups": lambda: fitted(groups=label).predict(X, groups=label).mean,
        "classes and counts": lambda: fitted(y=y > 0, field=grf.RandomField(likelihood="bernoulli")).predict(X).mean,
        "standard errors": lambda: fitted().standard_errors()["kernel.variance"],
        "a log-likelihood": lambda: fitted().log_likelihood(),
        "REML": lambda: fitted(method=replace(method, reml=True)).log_likelihood(),
        "a `loss`": lambda: method.loss(field, X)(y),
        "minibatches": lambda: method.loss(field, X)(y, terms=torch.arange(9)),
        "sharded data": lambda: fitted(sharded=True).predict(NEW).mean,
    }


ABILITIES = list(abilities("Exact"))


@pytest.mark.slow(name=["Composite", *(name for name in METHODS if "Vecchia" in name)])
@pytest.mark.filterwarnings("ignore::torchgrf.GRFWarning")  # There are few values.
@pytest.mark.parametrize("ability", ABILITIES)
@pytest.mark.parametrize("name", METHODS)
def test_ability(name, ability):
    cell, call = promised(name, ability), abilities(name)[ability]
    if cell == "no" or (cell == "without inducing points" and "inducing" in name):
        with pytest.raises((ValueError, TypeError, AttributeError)):
            call()
    else:
        assert torch.as_tensor(call()).isfinite().all()


def test_every_row_of_the_table_is_tested():
    assert re.findall(r"^\| (.*?) \|", PAGE[PAGE.index("| feature |") :], re.MULTILINE)[1:] == FEATURES + ABILITIES
