"""The manual's examples run, its links lead somewhere, and it covers every public name."""

import re
import runpy
from pathlib import Path

import matplotlib
import pytest
import torch
from matplotlib import pyplot

import torchgrf as grf
import torchgrf.pytorch_lightning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
PUBLIC_NAMES = [
    *(name for name in grf.__all__ if name != "plots"),
    *(f"plots.{name}" for name in grf.plots.__all__),
    *(f"lightning.{name}" for name in torchgrf.pytorch_lightning.__all__),
    "sklearn.GRFRegressor",
    "sklearn.GRFClassifier",
    "botorch.GRFModel",
]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty working folder, and figures that need no screen."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    yield tmp_path
    pyplot.close("all")


def anchors(page):
    """Return the anchors of a page's headings, and of the names and members that it puts in the reference."""
    text = page.read_text(encoding="utf-8")
    headings = re.findall(r"^#+ (.*)", re.sub(r"```.*?```", "", text, flags=re.DOTALL), re.MULTILINE)
    found = {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}
    for name, options in re.findall(r"^::: (.*)\n((?: .*\n)*)", text, re.MULTILINE):
        members = re.search(r"members: \[(.*)\]", options)
        found |= {name, *(f"{name}.{member}" for member in (members[1].split(", ") if members else []))}
    return found


@each_page
def test_page(page, scratch):
    text = page.read_text(encoding="utf-8")
    torch.manual_seed(0)
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    if page.parent.name == "tutorials":
        assert {picture.name for picture in scratch.glob("*.png")} == set(re.findall(r"\]\((.*\.png)\)", text))


@each_page
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


def test_the_api_page_links_every_public_name_to_the_reference():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in PUBLIC_NAMES if f".md#torchgrf.{name})" not in text] == []


@pytest.mark.parametrize("name", ["benchmarks.md", "papers.md"])
def test_every_table_of_figures_names_the_script_that_makes_it(name):
    for line_above in re.findall(r"(.*)\n\n\|", (ROOT / "docs" / name).read_text(encoding="utf-8")):
        script = re.search(r"<!-- ([\w.]+).* -->$", line_above)
        assert script, line_above
        assert (ROOT / "benchmarks" / f"{script[1].replace('.', '/')}.py").exists()


def test_our_side_of_the_table_of_gpytorch_models_can_be_built():
    calls = re.findall(r"\| `((?:RandomField|GPHead)\(.*?)`", (ROOT / "docs" / "gpytorch.md").read_text("utf-8"))
    assert len(calls) > 10
    assert all(isinstance(eval(call, vars(grf)), torch.nn.Module) for call in calls)


def test_the_citation_names_this_release():
    assert f"\nversion: {grf.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_regenerating_a_tutorial_replaces_its_output_and_keeps_its_pictures(scratch):
    draws = "```python\nfrom matplotlib import pyplot\nx = 2\npyplot.figure().savefig('empty.png')\n```\n"
    prints = "\nProse.\n\n```python\nprint(x + 1)\n```\n"
    page = scratch / "page.md"
    page.write_text(f"{draws}\n```text\nstale\n```\n{prints}")
    runpy.run_path(str(ROOT / "docs" / "tools" / "tutorials.py"))["regenerate"](page)
    assert page.read_text() == f"{draws}{prints}\n```text\n3\n```\n"
    assert (scratch / "empty.png").exists()


def test_the_readme_repeats_rows_of_the_satellite_table():
    def figures(page):
        lines = re.search(r"^\| fit and predict.*\n(?:\|.*\n)+", page.read_text(encoding="utf-8"), re.MULTILINE)[0]
        header, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines.splitlines())
        names = "fit and predict", "seconds", "RMSE", "CRPS", "95% coverage"
        return {tuple(row[header.index(name)] for name in names) for row in rows}

    assert figures(ROOT / "README.md") <= figures(ROOT / "docs" / "benchmarks.md")
