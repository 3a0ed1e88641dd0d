import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchgrf as grf
from tests.cases import NEW, TWO, X
from tests.tasks import new_rows, tasks
from torchgrf.cli import main

CONFIGS = Path(__file__).parents[1] / "configs"
pytestmark = pytest.mark.filterwarnings("ignore:.*LeafSpec")


@pytest.fixture
def run(tmp_path, monkeypatch):
    def command(line, config=None):
        monkeypatch.setattr(sys, "argv", ["torchgrf", *line.split()])
        sys.argv[2:2] = ["--config", str(CONFIGS / f"{config}.yaml")] if config else []
        try:
            main()
        except SystemExit as stop:
            return stop.code or None

    monkeypatch.chdir(tmp_path)
    return command


@pytest.mark.parametrize("config", sorted(path.stem for path in CONFIGS.glob("*.yaml")))
def test_each_config_runs_as_it_stands(config, run):
    pd.read_csv(CONFIGS / "data" / "sites.csv").to_csv("new.csv", index=False)
    assert run("fit", config) is run("predict --model model.grf --input new.csv") is None
    posterior, found = grf.load("model.grf"), pd.read_csv("predictions.csv")
    assert (type(posterior.report.method).__name__.lower(), posterior.report.converged) == (
        config.replace("_", ""),
        True,
    )
    expected = posterior.predict(pd.read_csv("new.csv"))
    np.testing.assert_allclose(found.filter(like="_mean").to_numpy().ravel(), expected.mean.flatten())


def test_a_users_table_gives_what_python_does(run):
    y = np.concatenate([TWO, TWO[:, :, :1] ** 2], axis=2)[:2]
    rows = pd.DataFrame(np.c_[np.tile(X, (2, 1)), y.reshape(-1, 3)], columns=["Lon", "Lat", "a", "b", "c"])
    rows.assign(Day=np.repeat(["mon", "tue"], 90)).to_csv("mine.csv.gz", sep=";", decimal=",", index=False)
    pd.DataFrame({"note": "=A1", "LAT": NEW[:, 1], "lon": NEW[:, 0], "day": "tue"}).to_parquet("new.parquet")
    assert run("fit --data.path mine.csv.gz --data.y [a,b,c] --data.replicate day --model.method Exact", "gsps") is None
    assert run("predict --model model.grf --input new.parquet --noise true --level 0.5 --output out.csv.gz") is None
    expected = grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 3)), X, y).predict(NEW, noise=True)
    found = pd.read_csv("out.csv.gz")
    np.testing.assert_allclose(found.b_stddev, expected.stddev[1, :, 1], rtol=1e-6)
    np.testing.assert_allclose(found.c_upper, expected.interval(0.5)[1][1, :, 2], rtol=1e-6)
    assert found.note[0] == "'=A1"


def test_mistakes_end_with_a_message(run):
    pd.DataFrame(NEW).to_csv("new.csv", index=False)
    grf.fit(grf.RandomField(grf.Matern()), X, TWO[0, :, 0]).save("model.grf")
    assert "no column 'height'" in run("fit --data.y height", "exact")
    assert "does not exist" in run("fit --output absent/model.grf", "exact")
    assert "would overwrite" in run("predict --model model.grf --input new.csv --output new.csv")
    assert "not a torchgrf model" in run("predict --model new.csv --input new.csv")
    assert "--x" in run("predict --model model.grf --input new.csv")
    assert "cannot be written" in run("predict --model model.grf --input new.csv --x [0,1] --output out.xlsx")
    assert "Lightning checkpoint" in run("fit --ckpt_path model.grf", "exact")


def test_a_copied_config_takes_years_as_names_and_checkpoints(run):
    Path("own.yaml").write_text(config := (CONFIGS / "exact.yaml").read_text())
    pd.DataFrame(np.c_[X, TWO[:2, :, 0].T], columns=["e", "n", 2020, 2021]).to_csv("mine.csv", index=False)
    command = "fit --config own.yaml --data.path mine.csv --data.y [2020,2021] --data.wide replicates"
    assert "No such file" in run("fit --config own.yaml")
    assert "would overwrite" in run(f"{command} --output own.yaml") and Path("own.yaml").read_text() == config
    assert run(f"{command} --trainer.callbacks+=ModelCheckpoint") is None and len(grf.load("model.grf").y) == 2
    assert run(f"{command} --ckpt_path {next(Path().rglob('*.ckpt'))} --output resumed.grf") is None
    np.testing.assert_array_equal(*(grf.load(name).predict(NEW).mean for name in ("model.grf", "resumed.grf")))


@pytest.mark.parametrize("labels", [["ash", "birch", "cedar", "elm"], [3, 10, 20, 100], ["007", "08", "7", "x"]])
def test_a_long_table_gives_what_python_does(run, labels):
    data, (new, task), labels = tasks(4, 40), new_rows(4), np.array(labels)
    pd.DataFrame(data.x, columns=["e", "n"]).assign(Tree=labels[data.task], height=data.y).to_csv(
        "mine.csv", index=False
    )
    wanted = pd.DataFrame(new, columns=["e", "n"])
    wanted.to_csv("sites.csv", index=False)
    wanted.assign(tree=labels[task]).to_csv("rows.csv", index=False)
    wanted.assign(tree=labels[0])[:1].to_csv("one.csv", index=False)
    wanted.assign(kind="oak").to_csv("oak.csv", index=False)
    assert run("fit --data.path mine.csv --data.y height --data.task tree --model.method Exact", "gsps") is None
    expected = grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 4)), data.x, data.y, task=data.task).predict(new)
    assert grf.load("model.grf").tasks == labels.tolist()
    for name, rows in (("rows", task), ("one", [0])):
        assert run(f"predict --model model.grf --input {name}.csv") is None
        found = pd.read_csv("predictions.csv").height_mean
        np.testing.assert_allclose(found, expected.mean[np.arange(len(rows)), rows], atol=1e-6)
    assert run("predict --model model.grf --input sites.csv") is None
    np.testing.assert_allclose(
        pd.read_csv("predictions.csv")[f"height_{labels[1]}_mean"], expected.mean[:, 1], atol=1e-6
    )
    assert "unknown label 'oak'" in run("predict --model model.grf --input oak.csv --task kind")


def test_classes_and_offsets_from_a_table(run):
    rows = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "shift": X[:, 0] / 2, "found": TWO[0, :, 0] > 0})
    rows.to_csv("mine.csv", index=False)
    rows[["a", "b"]].to_csv("bare.csv", index=False)
    fit = "fit --data.path mine.csv --data.y found --data.offset shift --model.field.likelihood bernoulli"
    assert run(fit, "variational_vecchia") is run("predict --model model.grf --input mine.csv --noise true") is None
    expected = grf.fit(grf.RandomField(likelihood="bernoulli"), X, rows.found, offset=rows["shift"])
    chances = expected.predict(X, True, offset=rows["shift"]).mean
    np.testing.assert_allclose(pd.read_csv("predictions.csv").found_mean, chances, atol=1e-6)
    assert "shift" in run("predict --model model.grf --input bare.csv --noise true")
    assert run("predict --model model.grf --input bare.csv") is None
