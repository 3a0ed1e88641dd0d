"""What a user must hear about a result, although nothing has failed."""

from collections.abc import Iterable

from torchgrf.base.errors import warn
from torchgrf.base.modules import in_eval_mode
from torchgrf.fitting.diagnostics import diagnoses
from torchgrf.kernels.description import Description, is_ranged
from torchgrf.kernels.evaluate import is_own_kernel
from torchgrf.kernels.radial import on_sphere, spread_along
from torchgrf.methods.variational.priors import SEPARATED
from torchgrf.results.posterior import Posterior

_FAR = 0.3  # An `approximation_error` from which errors are 4% larger than exact ones, or more.
_STRAYS = 20  # One in so many columns may hardly vary, as a few of an embedding's do.
_MIXED = 20  # The ratio of two columns' spreads from which one lengthscale can hardly serve both.


def cautions(posterior: Posterior) -> list[str]:
    """Return the remarks on `posterior` that are both noted in its report and warned of."""
    report, found = posterior.report, []
    if report.approximation_error is not None and report.approximation_error > _FAR:
        found.append(
            f"The predictions are about {report.approximation_error:.2g} standard deviations or more from exact "
            f"kriging, since neighbours alone miss much of these data. {report.method.to_come_closer}"
        )
    if report.history:
        found += _mixed_scales(posterior) + _lone_groups(posterior)
    if report.history and report.converged and not found:
        with in_eval_mode(posterior.field):
            found += diagnoses(posterior.field, posterior._usable_data(), report)
    return found


def warn_of_cautions(posterior: Posterior) -> None:
    """Warn of the `cautions` that were found when `posterior` was built, and of classes that can be separated."""
    for text in posterior._cautions:
        warn(text)
    warn_of_separation(posterior.report.notes)


def warn_of_separation(notes: Iterable[str]) -> None:
    """Warn of those of a trainer's `notes` that say that the classes can be separated."""
    for note in notes:
        if note.startswith(SEPARATED):
            warn(note)


def _lone_groups(posterior: Posterior) -> list[str]:
    data, names = posterior._data(), posterior._names.get("groups")
    if data.groups is None or posterior.field.noise is None:
        return []
    return [
        f"Every row has a label of its own in column {repr(names[number]) if names else number} of groups, so their "
        "variance cannot be told from the noise. Leave that column out."
        for number, codes in enumerate(data.groups.T)
        if len(codes.unique()) == len(data.sites)
    ]


def _mixed_scales(posterior: Posterior) -> list[str]:
    sites, names = posterior._data().observed_sites, posterior._names.get("x")
    for part, columns in Description(posterior.field.kernel, sites).parts:
        if not is_ranged(part) or part.lengthscale.numel() > 1 or not part.raw_lengthscale.requires_grad:
            continue
        spreads = zip(spread_along(part, sites[:, columns]).tolist(), columns.tolist(), strict=False)
        varied = sorted(pair for pair in spreads if pair[0])
        varied = varied[len(varied) // _STRAYS :]
        if varied and not on_sphere(part) and (ratio := varied[-1][0] / varied[0][0]) > _MIXED:
            narrow, wide = (repr(names[column]) if names else column for _, column in (varied[0], varied[-1]))
            remedy = 'give the kernel metric="diagonal"'
            if not is_own_kernel(part):
                remedy = 'give the kernel ard_num_dims, or use Matern(metric="diagonal")'
            return [
                f"Column {wide} of x has {ratio:,.0f} times the spread of column {narrow}, but the kernel has one "
                f"lengthscale for both. Unless they are in the same units, {remedy}."
            ]
    return []
