"""What a fit did."""

import dataclasses
from typing import Any

from torchgrf.protocol.method import Method

NO_STOPPING_RULE = "minibatch training has no stopping rule"  # Files hold this message, so it must stay as it is.


@dataclasses.dataclass(frozen=True)
class Search:
    """How `RandomField("auto")` chose its kernel, which you find at `posterior.report.search`.

    Attributes:
        winner: The line of Python that builds the chosen model, without its weak priors.
        compared: Each candidate in words, in the order in which they were tried, with the amount by which it lost. That
            is in units of log-likelihood on a sample of the data, after a penalty for each parameter. It is infinite if
            the fit failed. A candidate had to win by 1 to replace an earlier one.

    Examples:
        >>> months = torch.arange(60.0)
        >>> y = torch.sin(2 * torch.pi * months / 12) + 0.1 * torch.randn(60)
        >>> "grf.Periodic(12.0)" in grf.fit(grf.RandomField("auto"), months, y).report.search.winner
        True
    """

    winner: str
    compared: tuple[tuple[str, float], ...]


@dataclasses.dataclass(frozen=True)
class Report:
    """A record of how a posterior came about, which you find at `posterior.report`.

    Attributes:
        method: The method and its settings, including any that `fit` chose, such as the number of inducing points.
        converged: Whether the method's stopping rule was met. It is `True` after `condition`, which trains nothing, and
            `False` after training on minibatches, which has no such rule.
        iterations: The number of steps that were taken.
        history: The method's objective after each step. For `Exact` and `Vecchia` that is the negative log-likelihood,
            less the log density of any priors. It can rise at a step where the neighbours were found again.
        seconds: The wall time that the fit took.
        message: Why training stopped.
        jitter: What had to be added to the diagonal of the covariance so that it could be factorised, relative to the
            kernel's variance. It is usually 0.
        notes: Anything else that is worth knowing, such as parameters that ended at a boundary.
        details: What the method found on the way. It is a `StageOne` for `SPS` and `GSPS`, a `Selection` for
            `FixedRank`, the posterior of each latent value for `VariationalVecchia`, and the weights behind the
            `exact_means` of `Vecchia`. Otherwise it is `None`.
        approximation_error: After a fit by `Vecchia` or `VariationalVecchia`, an estimate of how far its predictions
            are from exact ones. It is their root mean square distance, in exact standard deviations, and up to 0.2 is
            negligible. It is `None` if it was not measured.
        appended_rows: How many of the last rows `Posterior.update` has added to the work done on the earlier ones.
        sampling_error: With `VariationalVecchia`, the relative error that its random probes leave in the standard
            deviation of the latent field, as a root mean square over the data's sites. Otherwise it is `None`.
        search: After the fit that chose the kernel of `RandomField("auto")`, what was compared. Otherwise it is `None`.

    Examples:
        >>> x = torch.linspace(0, 1, 30)
        >>> report = grf.fit(grf.RandomField(), x, torch.sin(6 * x) + 0.1 * torch.randn(30)).report
        >>> report.method, report.converged
        (Exact(), True)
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
    search: Search | None = None
