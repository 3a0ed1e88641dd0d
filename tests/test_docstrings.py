"""The docstrings that make the manual's reference are complete, and their examples run."""

import dataclasses
import doctest
import functools
import inspect
import math
import re

import matplotlib
import pytest
import torch
from matplotlib import pyplot

import torchgrf as grf
import torchgrf.botorch
import torchgrf.lightning
import torchgrf.sklearn
from torchgrf.methods.em.trainer import ProbeCheck
from torchgrf.methods.fixed_rank.trainer import Path, Selection
from torchgrf.methods.sps.precision import SparsePrecision
from torchgrf.methods.sps.stage_one import BlockEstimate, StageOne
from torchgrf.methods.sps.stage_two import StageTwo
from torchgrf.numerics.hutchinson import TraceEstimate
from torchgrf.protocol.report import Report
from torchgrf.storage import registry

MODULES = [grf, grf.plots, grf.lightning, grf.sklearn, grf.botorch]
NAMES = {name: getattr(module, name) for module in MODULES for name in module.__all__ if name != "plots"}
RESULTS = [BlockEstimate, Path, ProbeCheck, Report, Selection, SparsePrecision, StageOne, StageTwo, TraceEstimate]
NEVER_CONSTRUCTED = ["GRFWarning", "NumericalError", "Posterior"]  # By users, that is.

# The methods that users call. Other members without an underscore serve the library's own layers, or a framework.
WITH_EXAMPLES = {
    "BasisKernel": "cross_covariance",
    "BisquareBasis": "from_data",
    "BSplineBasis": "from_data",
    "Composite": "loss",
    "EMVecchia": "loss check_probes",
    "Exact": "loss",
    "FieldModule": "load_from_checkpoint",
    "GPHead": "loss condition calibrate forward",
    "GRFModel": "posterior condition_on_observations",
    "MarginalLogLikelihood": "posterior",
    "Posterior": "predict sample distribution update standard_errors confidence_intervals log_likelihood aic summary "
    "save",
    "Prediction": "interval log_prob",
    "SPS": "stage_one stage_two",
    "ThinPlateBasis": "from_data",
}
WITHOUT_EXAMPLES = {
    "BisquareBasis": "forward",
    "BSplineBasis": "forward",
    "FieldModule": "forward configure_optimizers",
    "GPHead": "is_current",
    "GRFClassifier": "fit predict predict_proba",
    "GRFRegressor": "fit predict",
    "KnotWeights": "forward",
    "MarginalLogLikelihood": "forward",
    "Modulated": "scale_at",
    "Nugget": "forward",
    "Posterior": "forward",
    "Prediction": "to",
    "ThinPlateBasis": "forward",
    "Warped": "features",
}
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")


def methods(table):
    return {f"{owner}.{name}": getattr(NAMES[owner], name) for owner, names in table.items() for name in names.split()}


EXAMPLES = NAMES | methods(WITH_EXAMPLES) | {"Report": Report}
CALLED = NAMES | methods(WITH_EXAMPLES) | methods(WITHOUT_EXAMPLES)


def section(item, title):
    """Return the indented text under a title in the item's own docstring."""
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)+)", inspect.cleandoc(item.__doc__ or "") + "\n", re.MULTILINE)
    return found[1] if found else ""


def described(item, title):
    return sorted(re.findall(r"^    \**(\w+)(?: \(.*?\))?: \S", section(item, title), re.MULTILINE))


class RoundingChecker(doctest.OutputChecker):
    """Lets numbers differ in their last printed digit, and in the zeros and spaces that pad them."""

    def check_output(self, want, got, optionflags):
        if NUMBER.sub("#", "".join(want.split())) != NUMBER.sub("#", "".join(got.split())):
            return False
        pairs = zip(NUMBER.findall(want), NUMBER.findall(got), strict=True)
        return all(math.isclose(float(wanted), float(found), abs_tol=2e-4) for wanted, found in pairs)


@pytest.fixture
def sandbox(tmp_path, monkeypatch):
    """Keeps the files, figures and registered classes of an example from other tests."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    tables = [(table, dict(table)) for table in (registry.RECIPES, registry.NAMES)]
    yield
    pyplot.close("all")
    for table, before in tables:
        table.clear()
        table.update(before)


@pytest.mark.parametrize("name", EXAMPLES)
def test_has_an_example_that_runs(name, sandbox):
    text, scope = section(EXAMPLES[name], "Examples"), {"torch": torch, "grf": grf, "__name__": "example"}
    test = doctest.DocTestParser().get_doctest(text, scope, name, None, None)
    assert test.examples
    failures = []
    torch.manual_seed(0)
    result = doctest.DocTestRunner(RoundingChecker(), verbose=False).run(test, out=failures.append)
    assert not result.failed, "".join(failures)


@pytest.mark.parametrize("name", [name for name in CALLED if name not in NEVER_CONSTRUCTED])
def test_describes_its_arguments_and_result(name):
    item = CALLED[name]
    signature = inspect.signature(item.__init__ if inspect.isclass(item) else item)
    arguments = [argument for argument in signature.parameters if argument != "self" and not argument.startswith("_")]
    assert described(item, "Args") == sorted(arguments)
    assert bool(section(item, "Returns")) == (signature.return_annotation is not None)


def test_no_attribute_hides_an_argument_from_the_command_line():
    # Its help takes the last entry of each name, whichever section that is in.
    for name, item in NAMES.items():
        if set(described(item, "Args")) & set(described(item, "Attributes")):
            assert item.__doc__.index("Attributes:") < item.__doc__.index("Args:"), name


@pytest.mark.parametrize("result", RESULTS, ids=lambda result: result.__name__)
def test_a_result_describes_its_attributes(result):
    names = [field.name for field in dataclasses.fields(result)] if dataclasses.is_dataclass(result) else result._fields
    assert described(result, "Attributes") == sorted(names)


def test_every_public_member_has_a_docstring():
    lacking = []
    for owner in filter(inspect.isclass, [*NAMES.values(), *RESULTS]):
        for base in (base for base in owner.__mro__ if base.__module__.startswith("torchgrf")):
            for name, member in vars(base).items():
                has_body = inspect.isroutine(member) or isinstance(member, property | functools.cached_property)
                if name.startswith("_") or not has_body:
                    continue
                versions = [getattr(kind, name) for kind in owner.__mro__ if name in vars(kind)]
                is_frameworks = any(name in vars(kind) for kind in owner.__mro__ if "torchgrf" not in kind.__module__)
                if not is_frameworks and not any(version.__doc__ for version in versions):
                    lacking.append(f"{owner.__name__}.{name}")
    assert lacking == []
