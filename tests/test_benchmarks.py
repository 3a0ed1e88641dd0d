"""The benchmarks are too long for the tests. These check the parts that a change to the library can break unseen."""

import importlib
import os
from pathlib import Path
from unittest import mock

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"
SCRIPTS = sorted(".".join(path.relative_to(FOLDER).with_suffix("").parts) for path in FOLDER.rglob("*.py"))
PAGE = "Intro.\n\n<!-- one -->\n\n| old |\n\n<!-- one more -->\n\n| kept |\n\n<!-- one -->\n\n| old |\n| old |\n"


def script(name):
    with mock.patch.dict(os.environ):  # A benchmark sets the number of threads for the processes that it starts.
        return importlib.import_module(f"benchmarks.{name}")


@pytest.mark.parametrize("name", SCRIPTS)
def test_a_script_loads_without_its_peers_and_says_what_it_is_for(name):
    assert script(name).__doc__


def test_publishing_replaces_the_tables_of_one_script_in_order():
    published = script("publish").published(PAGE, "one", "A header.\n\n| first |\n\n| second |\n")
    assert published == PAGE.replace("| old |\n| old |", "| second |").replace("| old |", "| first |")


def test_publishing_refuses_another_number_of_tables():
    with pytest.raises(SystemExit, match="printed 1 tables"):
        script("publish").published(PAGE, "one", "| first |\n")
