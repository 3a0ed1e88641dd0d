"""What `RandomField("auto")` has chosen. It is plain values, from which the kernel can be built again."""

import functools
import json
import math
import operator
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from torchgrf.kernels.matern import Matern, SquaredExponential
from torchgrf.kernels.periodic import Periodic
from torchgrf.kernels.separable import Separable

_Call = tuple[type[Kernel], list[float], dict[str, Any]]  # A kernel's class, and its arguments by place and by name


@dataclass(frozen=True, slots=True)
class Choice:
    """A sum of Matérn and periodic kernels, which all outputs share."""

    smoothness: tuple[float, ...] = (1.5,)  # One for each scale
    metric: str = "diagonal"
    order: tuple[int, ...] = ()  # Of the columns, if the sphere needs another than that of x
    skewed: tuple[int, ...] = ()  # The columns that are measured on a logarithmic scale
    time: tuple[int, ...] = ()  # The column that has the cycles, unless x has no other
    cycles: tuple[tuple[float, bool], ...] = ()  # Each period, and whether it is trained
    trend: bool = False  # Whether a linear mean takes the place of the constant one
    outputs: int = 1
    rank: int | None = None
    correlated: bool = False  # Whether correlated noise takes the place of the nugget

    def _calls(self) -> list[_Call]:
        shape = {"metric": self.metric, "active_dims": list(self.order), "skewed": list(self.skewed)}
        calls: list[_Call] = [
            (Matern, [nu], shape) if nu < math.inf else (SquaredExponential, [], shape) for nu in self.smoothness
        ]
        for period, is_trained in self.cycles:
            calls.append((Periodic, [period], {"learn_period": is_trained, "active_dims": list(self.time)}))
        return [(kind, first, {k: v for k, v in rest.items() if v and v != "isotropic"}) for kind, first, rest in calls]

    def kernel(self) -> Kernel:
        """Return a new kernel, whose parameters are unset."""
        shared = functools.reduce(operator.add, (kind(*first, **rest) for kind, first, rest in self._calls()))
        return shared if self.outputs == 1 else Separable(shared, self.outputs, rank=self.rank)

    def python(self) -> str:
        """Return the expression that builds `kernel`."""
        shared = " + ".join(call_text(kind.__name__, *first, **rest) for kind, first, rest in self._calls())
        rank = {} if self.rank is None else {"rank": self.rank}
        return shared if self.outputs == 1 else call_text("Separable", shared, self.outputs, **rank)

    def __str__(self) -> str:
        words = [f"nu = {' + '.join(map(str, self.smoothness))}", self.metric]
        words += ["skewed columns"] if self.skewed else []
        words += [f"period {period:.5g}" for period, _ in self.cycles]
        words += ["linear trend"] if self.trend else []
        words += [] if self.rank is None else [f"rank {self.rank}"]
        words += ["correlated noise"] if self.correlated else []
        return ", ".join(words)


def call_text(name: str, *expressions: object, **values: object) -> str:
    """Return the Python that calls the library's `name` with some `expressions`, and some `values` by name."""
    arguments = [*map(str, expressions), *(f"{key}={value!r}".replace("'", '"') for key, value in values.items())]
    return f"grf.{name}({', '.join(arguments)})"


@dataclass(frozen=True, slots=True)
class Automatic:
    """The state of a `RandomField("auto")`."""

    choice: Choice | None = None  # Until `fit` has made it, the field's kernel only stands in.
    rank: int | None = None  # Of the covariance between the outputs, if that is not to be chosen
    # The weak priors. Under the name of a raw parameter stand the means of its entries, and their standard deviation.
    priors: dict[str, tuple[list[float], float]] = field(default_factory=dict)

    def _normals(self, root: nn.Module) -> list[tuple[Tensor, list[float], float]]:
        """Return each parameter of `root` with its prior. The user may have replaced some since."""
        named = ((parameter, self.priors.get(name)) for name, parameter in root.named_parameters())
        return [(raw, *prior) for raw, prior in named if prior and raw.numel() == len(prior[0])]

    def log_prior(self, root: nn.Module) -> Tensor | float:
        """Return the log density of the parameters of `root` under the weak priors, bar a constant."""
        distances = ((raw.flatten() - raw.new_tensor(means)) / width for raw, means, width in self._normals(root))
        return -sum(distance.square().sum() for distance in distances) / 2

    def precisions(self, root: nn.Module) -> dict[Tensor, float]:
        """Return that of the prior on each parameter of `root` that has one."""
        return {raw: width**-2 for raw, _, width in self._normals(root)}

    def to_tensor(self) -> Tensor:
        """Return it as bytes, for a `state_dict`."""
        return torch.tensor(list(json.dumps(asdict(self)).encode()), dtype=torch.uint8, device="cpu")

    @classmethod
    def from_tensor(cls, encoded: Tensor) -> "Automatic":
        """Undo `to_tensor`."""
        found = json.loads(bytes(encoded.tolist()))
        choice = found["choice"] and Choice(**{name: _as_tuples(value) for name, value in found["choice"].items()})
        return cls(choice, found["rank"], {name: tuple(prior) for name, prior in found["priors"].items()})


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value
