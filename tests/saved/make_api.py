"""The documented names, signatures and flags. Run it for each release, which is then held to them for good."""

import importlib
import inspect
import json
import re
from pathlib import Path

from torchgrf.adapters.command_line import help as help_texts
from torchgrf.storage.archive import VERSION

MODULES = ["", ".plots", ".lightning", ".pytorch_lightning", ".sklearn", ".botorch"]
REFERENCE = Path(__file__).parents[2] / "docs" / "reference"
ENTRY = re.compile(r"^::: (\S+)\n((?: +.*\n)*)", re.MULTILINE)


def find(path):
    """Return what a dotted path leads to, through modules and then attributes."""
    found = importlib.import_module("torchgrf")
    for name in path.split(".")[1:]:
        if inspect.ismodule(found) and not hasattr(found, name):
            importlib.import_module(f"{found.__name__}.{name}")
        found = getattr(found, name)
    return found


def arguments_of(value):
    """List each argument as its name, its kind and its default, or return `None` for what takes none."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, BaseException)):
        return None
    return [
        [each.name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for each in inspect.signature(value).parameters.values()
    ]


def attributes_of(value):
    """List the attributes that the docstring of a class describes."""
    section = re.search(r"^Attributes:\n((?:    .*\n?)*)", inspect.getdoc(value) or "", re.MULTILINE)
    return re.findall(r"^    (\w+)(?: \(.*?\))?:", section[1], re.MULTILINE) if section else []


def documented_paths():
    modules = [f"torchgrf{ending}" for ending in MODULES]
    yield from (f"{module}.{name}" for module in modules for name in find(module).__all__)
    yield from ("torchgrf.__version__", "torchgrf.Vecchia.loss")
    for page in sorted(REFERENCE.glob("*.md")):
        for path, options in ENTRY.findall(page.read_text("utf-8") + "\n"):
            yield path
            for members in re.findall(r"members: \[(.*)\]", options):
                yield from (f"{path}.{name}" for name in members.split(", "))


def record():
    names = {}
    for path in documented_paths():
        is_built_by_users = not path.endswith((".Posterior", ".Objective"))
        value = find(path)
        names[path] = {
            "arguments": arguments_of(value) if is_built_by_users else None,
            "attributes": attributes_of(value) if inspect.isclass(value) else [],
        }
    texts = {"fit": help_texts.FIT, "predict": help_texts.PREDICT}
    flags = {command: sorted(set(re.findall(r"--[a-z_]+(?![\w-])", text))) for command, text in texts.items()}
    return {"names": names, "flags": flags}


if __name__ == "__main__":
    with (Path(__file__).parent / f"version_{VERSION}" / "api.json").open("x") as file:
        found = record()
        lines = ",\n".join(f"{json.dumps(path)}: {json.dumps(entry)}" for path, entry in found["names"].items())
        file.write(f'{{"flags": {json.dumps(found["flags"])},\n"names": {{\n{lines}\n}}}}\n')
