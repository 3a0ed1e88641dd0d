import re
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchgrf as grf
from tests.cases import NEW, TWO, X
from tests.tasks import new_rows, tasks
from torchgrf.adapters.command_line import arguments
from torchgrf.adapters.command_line.advice import in_flags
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


@pytest.fixture
def table(run):
    """Write a small table to mine.csv, and return it."""
    first, second = TWO[0, :40].T
    rows = pd.DataFrame({"e": X[:40, 0], "n": X[:40, 1], "a": first, "b": second, "depth": X[40:80, 0]})
    rows = rows.assign(kind=["oak", "ash"] * 20, count=np.exp(first).round().clip(0, 5), tries=5, known=0.01)
    rows.to_csv("mine.csv", index=False)
    return pd.read_csv("mine.csv", float_precision="round_trip")


# The flags, the columns of y, the arguments of the field, and the columns behind the other arguments of `fit`.
SHORT = {
    "--y a b": (["a", "b"], {}, {}),
    "--y a --task kind --share-noise": ("a", {"share_noise": True}, {"task": "kind"}),
    "--y a --covariates depth": ("a", {}, {"covariates": ["depth"]}),
    "--y count --likelihood poisson --offset depth": ("count", {"likelihood": "poisson"}, {"offset": "depth"}),
    "--y count --likelihood binomial --trials tries": ("count", {"likelihood": "binomial"}, {"trials": "tries"}),
}


@pytest.mark.parametrize("flags", SHORT)
def test_the_short_form_gives_what_fit_does(flags, run, table):
    y, field, columns = SHORT[flags]
    others = {name: table[column] for name, column in columns.items()}
    assert run(f"fit mine.csv {flags} --x e n --output m.grf") is None
    assert run("predict m.grf mine.csv --noise") is None
    posterior = grf.fit(grf.RandomField("auto", **field), table[["e", "n"]], table[y], **others)
    expected = posterior.predict(table[["e", "n"]], noise=True, **others)
    found = pd.read_csv("predictions.csv")
    np.testing.assert_allclose(found.filter(like="_mean").squeeze(), expected.mean, rtol=1e-9)
    np.testing.assert_allclose(found.filter(like="_stddev").squeeze(), expected.stddev, rtol=1e-9)
    assert grf.load("m.grf").predict(table[["e", "n"]], **others).mean.shape == expected.mean.shape


def test_without_x_the_other_columns_are_the_inputs(run, table, capsys):
    table[["e", "a", "known", "n"]].to_csv("few.csv", index=False)
    assert run("fit few.csv --y a --noise-variance known") is None
    assert "x: e, n; y: a" in capsys.readouterr().out
    expected = grf.fit(grf.RandomField("auto"), table[["e", "n"]], table.a, noise_variance=0.01)
    np.testing.assert_allclose(grf.load("model.grf").predict(NEW).mean, expected.predict(NEW).mean)


def test_the_short_form_takes_replicates_as_rows_or_columns(run, table):
    table.melt(["e", "n"], ["a", "b"], "day").to_csv("days.csv", index=False)
    expected = grf.fit(grf.RandomField("auto"), table[["e", "n"]], table[["a", "b"]].to_numpy().T).predict(X[:40])
    for flags in ("days.csv --y value --replicate day", "mine.csv --y a b --x e n --wide replicates"):
        assert run(f"fit {flags}") is run("predict model.grf mine.csv") is None
        found = pd.read_csv("predictions.csv").filter(like="_mean").squeeze()
        np.testing.assert_allclose(found, expected.mean.flatten(), atol=1e-6)


def test_a_column_of_labels_is_offered_as_the_task_and_not_as_an_input(run, table):
    table[["kind", "e", "n", "a"]].assign(station=1, id=2).to_csv("few.csv", index=False)
    assert "among ['kind', 'e', 'n']" in run("fit few.csv --y a")
    assert "set --task to" in run("fit few.csv --y a")


def test_a_rank_that_is_given_is_kept(run, table, capsys):
    assert run("fit mine.csv --y a --x e n --task kind --rank 1") is None
    assert grf.load("model.grf").field.kernel.rank == 1
    assert "Chosen model:\ngrf.RandomField(grf.Separable(" in capsys.readouterr().out


def test_every_spelling_of_predict_gives_the_same(run, table):
    assert run("fit mine.csv --y a --x e n") is None
    table.rename(columns={"e": "u", "n": "v"}).to_csv("new.csv", index=False)
    Path("p.yaml").write_text("model: model.grf\ninput: new.csv\nx: [u, v]\nnoise: true\n")
    Path("all.yaml").write_text("predict: {model: model.grf, input: new.csv, x: [u, v], noise: true}\n")
    lines = [
        "predict model.grf new.csv --x u v --noise",
        "predict --model=model.grf --inp new.csv --x [u, 'v'] --noise True --missing [] --task null",
        "predict new.csv --model model.grf --x u --x v --noise yes --missing -3.4e38 BDL",
        "predict --config p.yaml",
        "--config all.yaml predict",
    ]
    expected = grf.load("model.grf").predict(X[:40], noise=True).stddev
    for line in lines:
        assert run(line) is None
        np.testing.assert_allclose(pd.read_csv("predictions.csv").a_stddev, expected)
        Path("predictions.csv").unlink()
    for flags, advice in {"": "those in --x", "--x u v --noise_variance known": "pass --noise"}.items():
        assert advice in run(f"predict model.grf new.csv {flags}")
    assert "--level must" in run("predict model.grf mine.csv --level 95")
    assert "before the table" in run("predict new.csv model.grf")


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("mine.csv --y kind --x e n", "use --likelihood bernoulli"),
        ("absent.csv --y a", "absent.csv: No such file"),
        ("mine.csv --y a --x e n --output mine.csv", "would overwrite"),
        ("mine.csv --y a --x a e", "among --x, --y, --task and --replicate"),
        ("mine.csv --y a b --x e n --task kind", "one in --y"),
        ("mine.csv --y a --x e n --rank 2", "add --task or more --y"),
        ("mine.csv --y a b --x e n --rank 3", "--rank must be at most"),
        ("mine.csv --y a b --x e n --likelihood a=gamma poisson", "a pair such as price=gamma"),
        ("mine.csv --y a --x e n --trials tries", "--trials is for --likelihood binomial"),
        ("mine.csv --y count --x e n --likelihood binomial", "needs --trials"),
        ("mine.csv --y depth --x e n --likelihood poisson", "in lines 2, 3, 4.* as --offset"),
        ("mine.csv --y count --x e n --likelihood bernoulli", "successes --likelihood binomial"),
        ("mine.csv --y tries --x e n --likelihood poisson", "Add rows with another.$"),
        ("mine.csv --y a --x e n --encoding klingon", "--encoding must"),
        ("coded.csv --y a", "Add --missing=-9999"),
        ("marks.csv --y a", "Set --decimal to"),
        ("mine.csv --y a --model.method Exact", "cannot be mixed"),
        ("--data.path coded.csv --data.y a --model.field torchgrf.RandomField", "Add --data.missing=-9999"),
    ],
)
def test_errors_advise_flags(line, advice, run, table):
    Path("coded.csv").write_text("e,a\n0.1,1\n0.2,-9999\n0.3,2\n")
    Path("marks.csv").write_text("e;a\n1;1.234\n")
    message = run(f"fit {line}")
    assert re.search(advice, message)
    assert not re.search(r"\w\(|torchgrf\.\w|\w=[ ,.T]", message)


def test_the_advice_of_a_summary_is_in_flags_too():
    note = "share_mean=True, share_noise=True and a lower\nrank ask less of each task."
    assert in_flags(note) == "--share_mean, --share_noise and a lower --rank ask less of each task."
    assert in_flags(note, long_fit=True).startswith("--model.field.share_mean true, ")


@pytest.mark.parametrize("line", ["", "fit", "fit mine.csv", "fit --y a mine.csv", "predict model.grf", "fit a --z"])
def test_a_wrong_command_gets_one_line(line, run, capsys):
    assert run(line) == 2
    assert re.fullmatch(r"error: .* --help\.\n", capsys.readouterr().err)


@pytest.mark.parametrize(
    ("command", "parser"), [("", None), ("fit", arguments._fit_parser), ("predict", arguments._predict_parser)]
)
def test_help_fits_a_screen_and_has_every_flag(command, parser, run, capsys):
    assert run(f"{command} --help") is None
    text = capsys.readouterr().out
    assert 5 < len(text.splitlines()) < 24 and max(map(len, text.splitlines())) <= 80
    flags = set(vars(parser().parse_args([]))) - {"table", "files"} | {"config"} if parser else set()
    assert flags <= set(re.findall(r"--(\w+)", text))


def test_the_long_form_has_a_help_of_its_own(run, capsys):
    assert run("fit --help-all") is None
    assert "--trainer.max_epochs" in capsys.readouterr().out


def test_groups_are_found_by_name_in_new_tables(run):
    table = pd.DataFrame({"east": X[:, 0], "boat": np.resize(["Ada", "Bea", "7"], len(X)), "y": TWO[0, :, 0]})
    table["y"] += table["boat"] == "Ada"
    table.to_csv("mine.csv", index=False)
    (new := pd.DataFrame({"boat": ["7", "Ada", None, "Cy"], "east": 0.5})).to_csv("new.csv", index=False)
    assert run("fit mine.csv --y y --groups boat") is run("predict model.grf new.csv") is None
    expected = grf.load("model.grf").predict(new[["east"]], groups=new["boat"]).mean
    np.testing.assert_allclose(pd.read_csv("predictions.csv")["y_mean"], expected)
    assert expected[1] - expected[0] > 0.5
    assert expected[2] == expected[3]


def test_text_gaps_and_bad_rows(run):
    table = pd.DataFrame({"size": np.where(X[:, 0] < 0.1, np.nan, X[:, 0]), "shop": np.resize(["a", "None", "7"], 90)})
    table.assign(sold=np.where(X[:, 1] + (table["shop"] == "a") > 0.7, "sold", "kept")).to_csv("mine.csv", index=False)
    Path("new.csv").write_text("shop,size\n7,0.5\na,oops\nNone,\nother,inf\nother,0.2\n")
    assert run("fit mine.csv --y sold --likelihood bernoulli") is None
    with pytest.warns(grf.GRFWarning, match="2 of the 5 rows got no prediction. The first is at new.csv, line 3"):
        assert run("predict model.grf new.csv --noise") is None
    good = pd.DataFrame({"shop": ["7", "None", "other"], "size": [0.5, None, 0.2]})
    found = pd.read_csv("predictions.csv")["sold_mean"]
    np.testing.assert_allclose(found[[0, 2, 4]], grf.load("model.grf").predict(good, noise=True).mean)
    assert found[[1, 3]].isna().all()
