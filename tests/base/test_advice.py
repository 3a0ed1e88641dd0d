"""Errors carry the arguments that they name, and the command line turns those into flags."""

import pickle
import re
from pathlib import Path

import pytest

import torchgrf as grf
from torchgrf.adapters.command_line.advice import MARKS, PHRASES, in_flags
from torchgrf.base.errors import Advice

PACKAGE = Path(grf.__file__).parent
SOURCE = "".join(path.read_text("utf-8") for path in PACKAGE.rglob("*.py") if path.name != "advice.py")


def test_a_message_reads_as_python_and_as_flags():
    error = ValueError("That is wrong. " + Advice("Pass <task|task=>, or set <decimal><python|, or use arrays>."))
    assert str(error) == "That is wrong. Pass task=, or set decimal, or use arrays."
    assert in_flags(error) == in_flags(pickle.loads(pickle.dumps(error)))
    assert in_flags(error) == "That is wrong. Pass --task, or set --decimal."
    assert in_flags(error, long_fit=True) == "That is wrong. Pass --data.task, or set --data.decimal."


def test_what_a_user_supplied_is_never_taken_for_a_mark():
    error = ValueError("The cell '<x>' is odd. " + Advice("Add it to <missing>") + " as '<0.5|{y}>'.")
    assert in_flags(error) == "The cell '<x>' is odd. Add it to --missing as '<0.5|{y}>'."


@pytest.mark.parametrize("words", [*(f"<{key}|" for key in MARKS), *PHRASES])
def test_all_that_the_table_translates_is_still_said(words):
    assert words in re.sub(r'"\s+f?"', "", SOURCE)
