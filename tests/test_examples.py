"""Every example runs from its command line, at a small size and on data that a clone has."""

import importlib
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch

EXAMPLES = Path(__file__).parents[1] / "examples"
NUMBER = r"(-?[\d,]+\.\d+)"
# Each example's arguments, a pattern for a figure that it prints, and the limits of that figure. The runs are seeded.
# Where an example also prints a weaker model's figure, that lies beyond the limits.
RUNS = {
    "quickstart": ("--size 40", rf"rmse +{NUMBER}", 16, 21),
    "jura": ("--size 80", rf"with nickel and zinc: MAE {NUMBER}", 0.42, 0.53),
    "ozone": ("--size 400 --folds 2", rf"stationary, held out: .*'rmse': {NUMBER}", 8, 10),
    "lidar": ("--size 160", rf"log-likelihood, EM: {NUMBER}", -230, -190),
    "jason3": ("--size 500 --folds 2", rf"space and time .*?\) +{NUMBER}", 2.3, 2.6),
    "multitask": ("--size 100 --epochs 1 --iterations 1", rf"shared network +{NUMBER}", 0.6, 0.76),
    "head": ("--size 256 --epochs 2", rf"Task 0: RMSE {NUMBER}", 0.1, 0.3),
}
# So few data often leave a parameter poorly determined, and the examples may then warn.
pytestmark = pytest.mark.filterwarnings("ignore::torchgrf.GRFWarning", "ignore:.*LeafSpec")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def example(name, arguments):
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *arguments.split()])
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
        return capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(EXAMPLES)
    plt.switch_backend("agg")
    yield example
    plt.close("all")


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_an_example_runs_from_a_clone_alone(name, run):
    arguments, pattern, lowest, highest = RUNS[name]
    printed = run(name, arguments)
    assert lowest < float(re.search(pattern, printed)[1].replace(",", "")) < highest
    assert Path(f"{name}.png").exists() == (name not in ("multitask", "head"))


def test_every_example_is_run_and_described():
    names = [*RUNS, "optimize"]  # test_botorch.py runs that one.
    assert {path.stem for path in EXAMPLES.glob("*.py")} == {*names, "common", "simulated"}
    page = (EXAMPLES.parent / "docs" / "examples.md").read_text(encoding="utf-8")
    assert [name for name in names if f"examples/{name}.py" not in page] == []


def test_a_file_takes_the_place_of_the_simulation(run):
    load = importlib.import_module("common").load
    Path("mine.csv").write_text("x,y\n1,2\n")
    assert load("mine.csv", None, 10, ["x", "y"]).to_numpy().tolist() == [[1, 2]]
    for name, message in {"absent.csv": "no file absent.csv", "mine.csv": "lacks the columns cd, ni"}.items():
        with pytest.raises(SystemExit, match=message):
            run("jura", name)
