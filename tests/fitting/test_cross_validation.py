import copy
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import torchgrf as grf
from tests.cases import FAR
from tests.reference import NUGGET, draw, known_field, krige, sites
from torchgrf.base.parameters import is_unset
from torchgrf.data.observations import Observations
from torchgrf.fitting.folds import assign_folds

X = sites(60)
Y = draw(X)


def test_scores_are_those_of_dense_kriging_fold_by_fold(rng):
    labels, known, y = np.array(list("abc"))[np.arange(60) % 3], rng.random(60), np.where(X[:, 0] < 0.1, np.nan, Y)
    errors, variances = np.empty((2, 60))
    for held in (labels == label for label in "abc"):
        mean, matrix = krige(X[~held], y[~held], X[held], noise=NUGGET + known[~held])
        errors[held], variances[held] = y[held] - mean, matrix.diagonal() + NUGGET + known[held]
    field = known_field().requires_grad_(False)
    ((_, row),) = grf.cross_validate(field, X, y, partition=labels, noise_variance=known).iterrows()
    assert row.rmse == pytest.approx(np.nanmean(errors**2) ** 0.5)
    assert row.nll == pytest.approx(np.nanmean(errors**2 / variances + np.log(2 * np.pi * variances)) / 2)


@pytest.mark.filterwarnings(FAR)
def test_one_table_compares_fields_and_methods_and_leaves_them_alone():
    rough, y = grf.RandomField(grf.Matern(0.5)), draw(X, 20)
    fields = {
        "rough": rough,
        "right": grf.RandomField(grf.Matern()),
        "basis": (grf.RandomField(grf.BasisKernel(3)), None),
    }
    table = grf.cross_validate(fields, X, y, {"exact": grf.Exact(), "near": grf.Vecchia(1)}, folds=3)
    assert list(table.index) == [
        *((model, method) for model in ("rough", "right") for method in ("exact", "near")),
        ("basis", "default"),
    ]
    assert table.crps.idxmin() == ("right", "exact") and table.converged.all() and (table.crps_se > 0).all()
    assert is_unset(rough.kernel.raw_variance)


def test_each_output_has_a_row():
    y = pd.DataFrame({"near": Y, "far": 1000 * draw(X, seed=4)})
    table = grf.cross_validate(grf.RandomField(grf.Separable(grf.Matern(), 2)), X, y, folds=2).loc[
        "Separable", "default"
    ]
    assert 300 < table.rmse["far"] / table.rmse["near"] < 3000


@pytest.mark.parametrize("partition", ["random", "spatial"])
def test_folds_are_even_keep_repeats_together_and_ignore_units_and_row_order(partition, rng):
    x, order = np.tile(sites(200), (2, 1)), rng.permutation(400)
    fold, other = (
        assign_folds(Observations.read(a, np.ones(400)), 5, partition, None, 0) for a in (x, x[order] * [1, 1e4])
    )
    assert (np.bincount(fold) == 80).all() and (fold[:200] == fold[200:]).all() and (fold[order] == other).all()
    nearest = (cdist(x[:200], x[:200]) + 9 * np.eye(200)).argmin(1)
    assert ((fold[nearest] == fold[:200]).mean() > 0.6) == (partition == "spatial")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be"),
        ({"folds": 61}, "Use fewer folds"),
        ({"partition": np.zeros(60)}, "there are 1"),
        ({"partition": np.arange(7)}, "7 labels"),
        ({"block_size": 5}, "partition='spatial'"),
        ({"methods": []}, "methods is empty"),
        ({"methods": grf.GSPS()}, "Model 'Matern' with GSPS.*fold 1"),
    ],
)
def test_bad_settings_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        grf.cross_validate(known_field(), X, Y, **options)


def test_forward_folds_predict_each_run_of_times_from_those_before(rng):
    from sklearn.model_selection import TimeSeriesSplit

    days, y, field = (
        np.arange(60.0),
        rng.standard_normal(60).cumsum(),
        grf.RandomField(grf.Matern(0.5, metric="diagonal")),
    )
    errors = [
        grf.fit(copy.deepcopy(field), days[:end], y[:end]).predict(days[end : end + 20]).mean.numpy()
        - y[end : end + 20]
        for end in (20, 40)
    ]
    order, months = rng.permutation(60), pd.period_range("2000-01-01", periods=60, freq="D")
    table = pd.DataFrame({"site": 0.0, "when": months}).iloc[order]
    splits = TimeSeriesSplit(2, test_size=20)
    for x, values, options in (
        (days[order], y[order], {"partition": "forward", "folds": 2}),
        (table, y[order], {"partition": "forward", "folds": 2}),
        (days, y, {"partition": splits}),
        (days, y, {"partition": list(splits.split(days))}),
    ):
        with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):  # The constant column has a parameter.
            found = grf.cross_validate(field, x, values, **options)
        assert found.rmse.item() == pytest.approx(np.sqrt(np.mean(np.square(errors))), rel=1e-3)
    with pytest.raises(ValueError, match=r"which column of x is the time.*TimeSeriesSplit"):
        grf.cross_validate(field, rng.random((60, 2)), y, partition="forward")
    with pytest.raises(ValueError, match="Leave folds out"):
        grf.cross_validate(field, days, y, partition=splits, folds=3)


def test_a_splitter_by_groups_is_given_them(rng):
    from sklearn.model_selection import LeaveOneGroupOut

    x, groups = rng.random(90), np.arange(90) % 3
    arguments = grf.RandomField(), x, np.sin(6 * x) + groups + 0.1 * rng.standard_normal(90)
    found, expected = (grf.cross_validate(*arguments, partition=p, groups=groups) for p in (LeaveOneGroupOut(), groups))
    assert found.crps.item() == pytest.approx(expected.crps.item())
    with pytest.raises(ValueError, match="needs one column of groups"):
        grf.cross_validate(*arguments, partition=LeaveOneGroupOut())
