"""Every name, argument, default, attribute and flag that a release documented is still there."""

import json
import sys
from pathlib import Path

import pytest

from tests.saved.make_api import arguments_of, attributes_of, find
from torchgrf.cli import main

RELEASES = [json.loads(path.read_text("utf-8")) for path in sorted(Path(__file__).parent.glob("saved/*/api.json"))]


def breaks(released, present):
    """List the ways in which a call that suited the `released` arguments would fail or change now."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(present)}
    found = []
    for place, (name, kind, default) in enumerate(released):
        if name not in now:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and not kind.startswith("VAR") and now[name][:2] != (place, kind):
            found.append(f"{name} has moved")
        elif default is not None and now[name][2] != default:
            found.append(f"{name} has another default")
    old = {name for name, _, _ in released}
    new = [
        name for name, kind, default in present if name not in old and default is None and not kind.startswith("VAR")
    ]
    return found + [f"{name} is needed" for name in new]


@pytest.mark.parametrize("release", RELEASES, ids=range(len(RELEASES)))
def test_names_arguments_and_attributes_stay(release):
    assert len(release["names"]) > 100
    for path, entry in release["names"].items():
        value = find(path)
        if entry["arguments"] is not None:
            assert not breaks(entry["arguments"], arguments_of(value)), path
        # test_docstrings.py and the tests of each class hold the described attributes true.
        assert set(entry["attributes"]) <= set(attributes_of(value)), path


@pytest.mark.parametrize("release", RELEASES, ids=range(len(RELEASES)))
@pytest.mark.parametrize("command", ["fit", "predict"])
def test_flags_stay(release, command, monkeypatch, capsys):
    for flag in set(release["flags"][command]) - {"--config"}:
        monkeypatch.setattr(sys, "argv", ["torchgrf", command, flag, "--nonsense"])
        with pytest.raises(SystemExit):
            main()
        assert f"unrecognized arguments: {flag}" not in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changed", "fault"),
    [
        (lambda x, *, seed=0: None, "noise is gone"),
        (lambda x, *, noise=False, seed=0: None, "noise has moved"),
        (lambda x, noise=True, *, seed=0: None, "noise has another default"),
        (lambda x, noise=False, *, task, seed=0: None, "task is needed"),
        (lambda x, noise=False, seed=0, *, task=None: None, None),
    ],
)
def test_the_check_sees_a_break(changed, fault):
    released = arguments_of(lambda x, noise=False, *, seed=0: None)
    assert breaks(released, arguments_of(changed)) == ([fault] if fault else [])
