"""Each folder imports only from those below it, and the former paths still lead somewhere."""

import ast
import importlib
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import torchgrf as grf

PACKAGE = Path(grf.__file__).parent
# From the bottom up. Folders in one entry do not import each other.
LAYERS = ["base", "numerics", "kernels", "model", "data", "protocol", "solvers trainers", "methods serving"]
LAYERS += ["storage", "results", "fitting", "adapters"]
LEVEL = {folder: level for level, folders in enumerate(LAYERS) for folder in folders.split()}
ROOT = {"__init__", "__main__", "_moved", "botorch", "cli", "lightning", "plots", "pytorch_lightning", "sklearn"}


def imported(source):
    """The dotted names under torchgrf that a module imports, wherever in it they stand."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "Imports are absolute."
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from (name for name in names if name.split(".")[0] == "torchgrf")


def upward(folder, source):
    below = {folder} | {other for other, level in LEVEL.items() if level < LEVEL[folder]}
    return [name for name in imported(source) if [*name.split("."), ""][1] not in below]


def test_every_file_has_a_layer():
    assert {path.stem for path in PACKAGE.glob("*.py")} == ROOT
    assert {path.parent.name for path in PACKAGE.glob("*/*.py")} == set(LEVEL)


@pytest.mark.parametrize("folder", LEVEL)
def test_no_import_points_upward(folder):
    found = {path.name: upward(folder, path.read_text("utf-8")) for path in (PACKAGE / folder).rglob("*.py")}
    assert not {name: imports for name, imports in found.items() if imports}


@pytest.mark.parametrize(
    "source",
    [
        "from torchgrf.methods.exact import Exact",
        "from torchgrf.trainers import optimizer",
        "def late():\n    import torchgrf.plots",
        "from torchgrf import Matern",
        "from torchgrf.errors import warn",
        "import torchgrf",
    ],
)
def test_the_check_sees_an_upward_import(source):
    assert upward("solvers", source)


def test_every_former_path_leads_to_a_module():
    stubs = [module for module in list(sys.modules.values()) if isinstance(module, grf._moved._Stub)]
    assert len(stubs) > 80
    for stub in stubs:
        assert importlib.import_module(f"torchgrf.{stub._present}").__file__
        assert all(isinstance(getattr(stub, name), type) for name in stub._renamed)


def test_programs_that_import_former_paths_run_and_stay_light():
    program = """
import sys
import torchgrf.field
from torchgrf.fitting import fit
from torchgrf.methods.likelihood import Likelihood
from torchgrf.methods.vecchia import sparse
from torchgrf.methods.vecchia.method import Vecchia
assert (torchgrf.field.RandomField, fit, Vecchia) == (torchgrf.RandomField, torchgrf.fit, torchgrf.Vecchia)
assert isinstance(Vecchia().loss(torchgrf.RandomField(torchgrf.Matern()), [0.0, 1.0]), Likelihood) and sparse.solve
assert not {"pandas", "matplotlib", "pytorch_lightning", "lightning", "sklearn", "botorch"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_version_is_that_of_the_distribution():
    assert grf.__version__ == version("torchgrf")
