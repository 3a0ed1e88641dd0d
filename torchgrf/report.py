"""What a fit did, and how it is put into words."""

import dataclasses
import textwrap
from typing import Any

from torch import Tensor

from torchgrf.field import RandomField
from torchgrf.methods.protocol import Method
from torchgrf.parameters import named_values

_MOST_SHOWN, _MOST_ROWS = 25, 40


@dataclasses.dataclass(frozen=True)
class Report:
    """How a posterior came about.

    Attributes:
        method: The settings that were used, also when `fit` chose them.
        converged: Whether the stopping rule was met. True after `condition`, which has nothing to converge.
        iterations: The number of steps taken.
        history: The objective after each step. It can rise where neighbours were found again.
        seconds: The wall time.
        message: Why training stopped.
        jitter: What was added to the covariance's diagonal, relative to the kernel's variance. Usually 0.
        notes: Anything else worth knowing, such as parameters that ended at a boundary.
        details: What the method found on the way, such as the precision matrices of `SPS`; otherwise `None`.
    """

    method: Method
    converged: bool
    iterations: int
    history: tuple[float, ...]
    seconds: float
    message: str
    jitter: float = 0.0
    notes: tuple[str, ...] = ()
    details: Any = dataclasses.field(default=None, repr=False, compare=False)


class Summary(str):
    """Text that a notebook or prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def summarize(field: RandomField, report: Report, y: Tensor) -> Summary:
    """The report and the field's parameters as a table; `y` is `(replicates, n p)`."""
    replicates = f" in {len(y):,} replicates" if len(y) > 1 else ""
    outputs, sites = f" of {field.outputs} outputs" if field.outputs > 1 else "", y.shape[1] // field.outputs
    lines = [f"{report.method!r} on {int((~y.isnan()).sum()):,} values{outputs}{replicates} at {sites:,} sites"]
    if report.history or not report.converged:
        outcome = "Converged" if report.converged else "NOT CONVERGED"
        lines.append(f"{outcome} after {report.iterations} iterations and {report.seconds:.1f} s: {report.message}.")
        lines += [f"Objective: {value:,.3f}" for value in report.history[-1:]]
    else:
        lines.append(f"{report.message.capitalize()}.")
    rows = _rows(field)
    if len(rows) > _MOST_ROWS:
        rows = [*rows[:_MOST_ROWS], ("...", f"and {len(rows) - _MOST_ROWS:,} more, in posterior.field")]
    width = max((len(name) for name, _ in rows), default=0)
    lines += ["", *(f"{name:<{width}}  {text}" for name, text in rows)]
    for note in report.notes:
        lines += ["", textwrap.fill(note, 100)]
    return Summary("\n".join(lines))


def _rows(field: RandomField) -> list[tuple[str, str]]:
    fixed = [
        (name.replace("fixed_", ""), nu, False) for name, nu in field.named_buffers() if name.endswith(".fixed_nu")
    ]
    rows = sorted([*fixed, *named_values(field)], key=lambda row: row[0].rpartition(".")[0])
    return [(name, _format(value) + ("" if trained else " (fixed)")) for name, value, trained in rows]


def _format(value: Tensor) -> str:
    value = value.squeeze()
    if value.numel() > _MOST_SHOWN:
        return f"<{' x '.join(map(str, value.shape))} values>"
    return f"[{', '.join(map(_format, value))}]" if value.ndim else f"{value.item():.5g}"
