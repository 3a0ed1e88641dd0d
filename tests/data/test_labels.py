"""A label means that label at every entry point, and what may mean two things is refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

import torchgrf as grf
from torchgrf.base.limits import LIMITS
from torchgrf.cli import main
from torchgrf.sklearn import GRFClassifier

X = np.linspace(0, 1, 12)
LEVELS = np.array([10.0, 20.0, 30.0])
Y = LEVELS + np.sin(5 * X)[:, None]
FAR = [50.0]  # Where a prediction is the task's mean.


def field():
    kernel = grf.Separable(grf.Matern(lengthscale=0.3), 3, output_covariance=torch.diag(torch.tensor([1.0, 2, 3])))
    made = grf.RandomField(kernel, noise=grf.Nugget(0.1))
    made.mean.constant = LEVELS
    return made


def long(labels, made=None):
    return grf.condition(made or field(), np.repeat(X, 3), Y.ravel(), task=np.tile(labels, len(X)))


def wide(labels, order=(0, 1, 2)):
    return pd.DataFrame(Y, columns=labels).iloc[:, list(order)]


def level(posterior, task):
    return posterior.predict(FAR, task=task).mean.item()


@pytest.mark.parametrize("labels", [["1", "2", "3"], ["01", "02", "03"], ["1.0", "2.0", "3.0"]])
def test_a_number_that_spells_another_tasks_label_is_refused(labels):
    for posterior in (long(labels), grf.condition(field(), X, wide(labels))):
        assert level(posterior, labels[0]) == level(posterior, 0) == pytest.approx(10)
        for ask in (posterior.predict, posterior.sample, lambda x, task, p=posterior: grf.plots.maps(p, task=task)):
            with pytest.raises(ValueError, match="may mean the task"):
                ask(FAR, task=1)
    with pytest.raises(ValueError, match="may mean the task"):
        grf.GPHead(1, 3, tasks=labels).loss(torch.zeros(1, 1), [1.0], task=[1])


def test_numbers_still_serve_where_they_are_clear():
    assert level(long(["0", "1", "2"]), 1) == level(long(["a", "b", "c"]), 1) == pytest.approx(20)
    by_year = grf.condition(field(), X, wide([2021, 2022, 2023]))
    assert level(by_year, 1) == level(by_year, 2022) == pytest.approx(20)


@pytest.mark.parametrize("values", ["y", None])
def test_the_integer_columns_of_a_pivot_are_labels(values, tmp_path):
    table = pd.DataFrame({"x": np.repeat(X, 3), "task": np.tile([1, 2, 3], len(X)), "y": Y.ravel()})
    pivot = table.pivot(index="x", columns="task", **({"values": values} if values else {}))
    grf.condition(field(), X, pivot).save(tmp_path / "a.grf")
    posterior = grf.load(tmp_path / "a.grf")
    assert posterior.tasks == [1, 2, 3] and "[3]" in posterior.summary()
    assert [level(posterior, task) for task in (1, 2, 3)] == pytest.approx(LEVELS)
    with pytest.raises(ValueError, match="unknown label 0"):
        level(posterior, 0)
    found = posterior.predict(X, noise=True)
    assert grf.scores(found, pivot.iloc[:, ::-1]) == grf.scores(found, Y)
    assert grf.scores(found, Y[:, 0], task=1)["rmse"] < 0.2


@pytest.mark.parametrize("labels", [["a", "b", "c"], [1, 2, 3], [0, 1, 2]])
@pytest.mark.parametrize("first", ["long", "wide"])
def test_columns_are_matched_to_the_fields_tasks(labels, first):
    seen, made = field(), field()
    long(labels, seen) if first == "long" else grf.condition(seen, X, wide(labels))
    made.load_state_dict(seen.state_dict())
    shuffled, noise = wide(labels, [2, 0, 1]), wide(labels, [1, 2, 0]) / 100
    expected = grf.condition(field(), X, Y, noise_variance=Y / 100)
    for y in (shuffled, pl.from_pandas(shuffled.rename(columns=str))):
        found = grf.condition(made, X, y, noise_variance=noise)
        assert torch.equal(found.predict(X).mean, expected.predict(X).mean)
        assert grf.scores(found.predict(X), y) == grf.scores(found.predict(X), Y)
        assert level(found, labels[2]) == pytest.approx(30)
        assert grf.Exact().loss(made, X, noise_variance=noise)(y).item() == pytest.approx(-expected.log_likelihood())
    assert torch.equal(long(labels, made).update(X, shuffled).y[0, 36:], torch.tensor(Y.ravel()))
    assert level(long(labels, made), labels[0]) == pytest.approx(10)
    with pytest.raises(ValueError, match="Select those"):
        grf.condition(made, X, wide([labels[1], "other", labels[0]]))


def test_a_head_matches_columns_to_its_tasks():
    head, z = grf.GPHead(1, 3), torch.tensor(X)[:, None]
    assert head.loss(z, wide([1, 2, 3])) == head.loss(z, wide([1, 2, 3], [2, 0, 1]))
    assert head.condition(z, Y)(z, task=1).mean.mean().item() == pytest.approx(10, abs=1)
    head = grf.GPHead(1, 3, tasks=["a", "b", "c"])
    assert head.loss(z, wide(["a", "b", "c"], [2, 0, 1])) == head.loss(z, Y)


def test_other_names_start_afresh():
    grf.condition(made := field(), X, wide(["c", "b", "a"]))
    assert grf.condition(made, X, wide(["p", "q", "r"])).tasks == ["p", "q", "r"]
    assert level(grf.condition(made, X, wide(["c", "b", "a"], [2, 1, 0])), "c") == pytest.approx(10)
    assert long(["u", "v", "w"], made).tasks == ["u", "v", "w"]


COLUMNS = {
    "pandas": lambda labels: pd.Series(labels, dtype="category"),
    "polars": lambda labels: pl.Series(labels, dtype=pl.Categorical),
    "enum": lambda labels: pl.Series(labels, dtype=pl.Enum(["c", "b", "a"])),
    "arrow": lambda labels: pa.array(labels).dictionary_encode(),
    "frame": lambda labels: pa.table({"task": pa.array(labels).dictionary_encode()}),
}


@pytest.mark.parametrize("kind", COLUMNS)
def test_a_categorical_of_any_library_serves_as_task(kind):
    labels = ["a", "b", "c"] * len(X)
    posterior = grf.condition(field(), np.repeat(X, 3), Y.ravel(), task=COLUMNS[kind](labels))
    assert posterior.predict(3 * FAR, task=COLUMNS[kind](["c", "a", "b"])).mean.tolist() == pytest.approx([30, 10, 20])
    with pytest.raises(ValueError, match="missing in row 1"):
        posterior.predict(3 * FAR, task=COLUMNS[kind](["c", None, "b"]))


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(5), grf.EMVecchia(5), grf.Composite()], ids=repr)
def test_an_update_with_gaps_alone_changes_nothing(method):
    posterior = grf.condition(field(), X, Y, method)
    larger = posterior.update([0.5], np.full((1, 3), np.nan))
    torch.testing.assert_close(larger.predict(X).mean, posterior.predict(X).mean)


def test_sizes_past_the_limits_are_refused_by_name(tmp_path, capsys, monkeypatch):
    tasks, classes, columns = (LIMITS[what] + 1 for what in ("tasks", "classes", "columns"))
    for build in (lambda: grf.Separable(grf.Matern(), tasks), lambda: grf.GPHead(2, tasks)):
        with pytest.raises(ValueError, match="10,001 tasks, but the limit"):
            build()
    with pytest.raises(ValueError, match="x has 25,001 columns"):
        grf.fit(grf.RandomField(), np.zeros((3, columns)), [1.0, 2.0, 3.0])
    with pytest.raises(ValueError, match="y has 2,001 classes"):
        GRFClassifier().fit(np.zeros((3 * classes, 1)), np.arange(3 * classes) % classes)
    for rows, message in ((tasks, "'id' has 10,001 tasks"), (500, "task of its own in 'id'")):
        (table := tmp_path / "t.csv").write_text("id,a,v\n" + "".join(f"r{k},{k % 7},{k % 5}\n" for k in range(rows)))
        monkeypatch.setattr("sys.argv", f"torchgrf fit {table} --y v --x a --task id --output {table}.grf".split())
        with pytest.raises(SystemExit) as stop:
            main()
        assert message in str(stop.value) + capsys.readouterr().err


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2024-03-01", periods=3, freq="h"),
        pd.date_range("2024-03-01", periods=3, freq="100ms", tz="Asia/Tokyo"),
        pd.to_timedelta([1, 2, 3], unit="D"),
    ],
    ids=["hours", "zoned and close", "durations"],
)
def test_times_are_labels(labels):
    posterior = grf.condition(field(), X, wide(labels))
    assert [level(posterior, labels[[k]]) for k in range(3)] == pytest.approx(LEVELS)
    if labels.dtype.kind == "M":  # They are matched also once a file has turned them into text.
        found = posterior.predict(X)
        assert grf.scores(found, wide(labels.astype(str), [2, 0, 1])) == grf.scores(found, Y)
