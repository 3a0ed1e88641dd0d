"""Frames of every library, and times in every resolution and zone."""

import datetime

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import torchgrf as grf
from tests.cases import NEW, ONE, TWO, X
from tests.reference import assert_predicts, assert_same, known_field, krige

DAYS = 18_262 + 3 * np.sort(X[:, 0]).round(3)  # 2020 began 18,262 days after 1970.
TIMES = pd.Series(pd.Timestamp("2020") + pd.to_timedelta(((DAYS - 18_262) * 86_400_000).round(), unit="ms"))


def polars(columns):
    return pytest.importorskip("polars").DataFrame(columns)


@pytest.mark.parametrize("frame", [pd.DataFrame, pa.table, polars])
def test_a_frame_is_read_with_its_names_and_gaps(frame):
    y = frame({"value": [None, *ONE[0, 1:]]})
    posterior = grf.condition(known_field(), frame({"east": X[:, 0], "north": X[:, 1]}), y["value"])
    assert_predicts(posterior.predict(frame({"east": NEW[:, 0], "north": NEW[:, 1]})), krige(X[1:], ONE[0, 1:], NEW))
    assert_predicts(posterior.predict(frame({"north": NEW[:, 1], "east": NEW[:, 0]})), krige(X[1:], ONE[0, 1:], NEW))
    with pytest.raises(ValueError, match="east"):
        posterior.predict(frame({"north": NEW[:, 1], "west": NEW[:, 0]}))


FORMS = {
    "milliseconds": lambda times: times.dt.as_unit("ms"),
    "nanoseconds": lambda times: times.dt.as_unit("ns").to_numpy(),
    "zone": lambda times: times.dt.tz_localize("UTC").dt.tz_convert("Asia/Kolkata"),
    "index": lambda times: pd.DatetimeIndex(times).tz_localize("UTC").tz_convert("America/Denver"),
    "array": lambda times: times.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo").array,
    "python": lambda times: [
        time.to_pydatetime().replace(tzinfo=datetime.UTC).astimezone(datetime.timezone(datetime.timedelta(hours=2)))
        for time in times
    ],
    "records": lambda times: times.to_frame("t").to_records(index=False),
    "arrow": lambda times: pa.table({"t": pa.array(times).cast(pa.timestamp("us", "Europe/Paris"))}),
    "polars": lambda times: (
        polars({"t": times.to_numpy()})["t"].dt.replace_time_zone("UTC").dt.convert_time_zone("CET")
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_times_are_days_since_1970(form):
    posterior = grf.condition(known_field(), FORMS[form](TIMES), ONE[0])
    np.testing.assert_allclose(posterior.x[:, 0], DAYS, rtol=0, atol=1e-10)
    assert_same(posterior.predict(TIMES[:5]), posterior.predict(FORMS[form](TIMES[:5])))


def test_times_are_refused_where_the_model_had_numbers():
    with pytest.raises((TypeError, ValueError), match="had plain numbers"):
        grf.condition(known_field(), X[:, 0], ONE[0]).predict(TIMES)


def test_integers_that_float64_would_merge_are_refused():
    with pytest.raises((TypeError, ValueError), match="subtract an offset"):
        grf.condition(known_field(), 2**60 + np.arange(90), ONE[0])


def test_scores_match_columns_by_name():
    y = pd.DataFrame(TWO[0] + [0, 100], columns=["a", "b"])
    prediction = grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 2)), X, y).predict(X, noise=True)
    assert grf.scores(prediction, y[["b", "a"]]) == grf.scores(prediction, y.to_numpy())
    with pytest.raises(ValueError, match="Select those"):
        grf.scores(prediction, y.set_axis(["b", "c"], axis=1))


def test_values_at_a_pole_that_agree_to_rounding_count_once():
    x = np.stack(np.meshgrid(np.arange(0, 360, 40.0), [70, 80, 90]), -1).reshape(-1, 2)
    y = 1 + 5 * np.cos(np.radians(x[:, 1])) * np.cos(np.radians(x[:, 0]))
    field = known_field(noise=None, metric="sphere", lengthscale=2000.0)
    assert grf.condition(field, x, y).predict([[77.0, 90.0]]).mean.item() == pytest.approx(1, abs=1e-6)


def test_times_in_another_unit_or_of_another_kind_warn():
    posterior = grf.condition(known_field(), TIMES, ONE[0])
    assert_same(posterior.predict(DAYS[:3]), posterior.predict(TIMES[:3]), 1e-9)
    for other in ([20200102], 86_400 * DAYS, TIMES - TIMES[0]):
        with pytest.warns(grf.GRFWarning, match="days beyond them"):
            posterior.predict(other)


def test_a_date_that_means_missing_is_refused():
    with pytest.raises(TypeError, match=r"9999-12-31.*usually means missing"):
        grf.condition(known_field(), np.array(["2020-01-01", "9999-12-31"], "M8[D]"), [1.0, 2.0])


@pytest.mark.parametrize("length", [pd.Timedelta("36h"), np.timedelta64(36, "h").astype("m8[ns]")])
def test_a_duration_as_a_lengthscale_is_in_days(length):
    assert grf.Matern(lengthscale=length).lengthscale.item() == pytest.approx(1.5)


def test_a_loss_matches_columns_by_name():
    frame = pd.DataFrame(X, columns=["east", "north"])
    loss = grf.Exact().loss(known_field(), frame)
    assert loss(ONE[0], x=frame[["north", "east"]]) == loss(ONE[0])


GAPS = {
    "arrow dictionary": lambda values: pa.array(values).dictionary_encode(),
    "arrow chunks": lambda values: pa.chunked_array(
        [pa.array(part).dictionary_encode() for part in (values[:2], values[2:])]
    ),
    "arrow batch": lambda values: pa.record_batch([pa.array(values).dictionary_encode()], names=["y"]),
    "arrow decimal": lambda values: pa.array(values).cast(pa.decimal128(25, 2)),
    "pandas nullable": lambda values: pd.array(values, dtype="Int64"),
    "pandas category": lambda values: pd.Categorical(values),
    "pandas objects": lambda values: pd.Series(values, dtype=object),
    "pandas sparse": lambda values: pd.Series(values, dtype=float).astype("Sparse[float]"),
    "pandas on arrow": lambda values: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(values).dictionary_encode())),
    "polars": lambda values: polars({"y": values})["y"],
}


@pytest.mark.parametrize("form", GAPS)
def test_a_null_is_a_gap(form):
    posterior = grf.condition(known_field(), [0.0, 1.0, 2.0], GAPS[form]([4, None, 7]))
    np.testing.assert_array_equal(posterior.y[0], [4, np.nan, 7])


def test_columns_may_share_a_name():
    frame = pd.DataFrame(X, columns=["a", "a"])
    np.testing.assert_array_equal(grf.condition(known_field(), frame, ONE[0]).x, X)
