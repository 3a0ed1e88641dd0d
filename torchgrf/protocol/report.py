"""What a fit did."""

import dataclasses
from typing import Any

from torchgrf.protocol.method import Method

NO_STOPPING_RULE = "minibatch training has no stopping rule"  # Files hold this message, so it must stay as it is.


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
        approximation_error: After a `Vecchia` fit, an estimate of how far its predictions are from exact kriging: their
            root mean square distance, in exact standard deviations. Up to 0.2 is negligible. Otherwise `None`.
        appended_rows: How many of the last rows `Posterior.update` has added to the work done on those before.
        sampling_error: With `VariationalVecchia`, the relative error that its random probes leave in the standard
            deviation of the latent field, as a root mean square over the data's sites. Otherwise `None`.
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
    approximation_error: float | None = None
    appended_rows: int = 0
    sampling_error: float | None = None
