"""The method for a user who names none, and the checks of one that is named."""

from typing import Any

from torchgrf.data.groups import Effects
from torchgrf.data.observations import Observations
from torchgrf.kernels.radial import MANY_COORDINATES
from torchgrf.kernels.stacked import FEW_OUTPUTS
from torchgrf.methods.exact import Exact
from torchgrf.methods.fixed_rank.method import FixedRank, suits_fixed_rank
from torchgrf.methods.indicators import IndicatorKriging, suits_indicators
from torchgrf.methods.variational.method import VariationalVecchia
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField, refuse_likelihood
from torchgrf.model.noise import CORRELATED
from torchgrf.numerics.memory import check_memory
from torchgrf.protocol.method import Method
from torchgrf.solvers.vecchia.plan import Plan

_MOST_EXACT, _MOST_EXACT_IF_WIDE = 1000, 3000
_MOST_INDICATORS, _FEW_COLUMNS = 20_000, 3  # Rows times classes. In more columns their variances take long to find.
_MOST_GROUP_WORK, _MOST_GROUP_ENTRIES = 3e9, 3e7  # Points times intercepts squared, and times intercepts.
_PER_POINT, _PER_VALUE = 180, 32  # Bytes that any fit takes for its copies of the data.


def check_method(method: object) -> Method | None:
    """Return `method`, which must be one or `None`."""
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be None or a method's settings, such as Vecchia(neighbors=30); got {method!r}.")
    return method


def choose_method(method: object, field: RandomField, data: Observations, training: bool = False) -> Method:
    """Return `method` if it is one, or for `None` the default for `field` and `data`."""
    given = check_method(method)
    if field.noise_correlation is not None:
        can_mix = Plan.of(Vecchia(), field.point_kernel, data.x).for_values(field, data).mixed
        given = given or (None if can_mix else Exact())
        is_taken = given is None or isinstance(given, Exact) or (isinstance(given, Vecchia) and can_mix)
        if not is_taken or data.groups is not None or data.noise_variance is not None:
            raise ValueError(CORRELATED)
    if given is not None:
        if not given.takes_any_likelihood:
            refuse_likelihood(field, type(given).__name__)
        given.check_groups(data.groups)
        if not given.takes_tables and field.encoding and field.encoding.marks_x():
            raise ValueError(
                f"{type(given).__name__} cannot take categories or gaps in x. Use Vecchia(), or no method."
            )
        return given
    if data.count > _MOST_INDICATORS and data.sites.shape[1] > _FEW_COLUMNS and suits_indicators(field, data):
        likelihood: Any = field.likelihood
        if training or likelihood.gain:
            return IndicatorKriging(inducing="auto")
    if field.likelihood is not None or _has_many_groups(field, data):
        return VariationalVecchia(inducing="auto")
    if suits_fixed_rank(field, training) and data.groups is None:
        return FixedRank()
    values = int((~data.y.isnan()).sum(1).max())
    if values <= _MOST_EXACT or (values <= _MOST_EXACT_IF_WIDE and _is_very_wide(field, data)):
        return Exact()
    alike = Vecchia(inducing="auto", outputs_alike=True)
    can_part = field.outputs > 1 and Plan.of(alike, field.point_kernel, data.x).for_values(field, data).mixed
    helps = can_part if field.outputs <= FEW_OUTPUTS else not can_part
    return alike if helps else default_likelihood(values)


def _is_very_wide(field: RandomField, data: Observations) -> bool:
    """Say whether x has so many columns and levels that a matrix product compares all rows as fast as a search."""
    kinds = field.encoding and field.encoding.kinds()
    return data.sites.shape[1] + (len(kinds.marks_in(data.sites)[0]) if kinds else 0) > MANY_COORDINATES


def _has_many_groups(field: RandomField, data: Observations) -> bool:
    """Say whether dense algebra in the random intercepts would take too long."""
    if data.groups is None:
        return False
    count = len(Effects.of(field, data.x, data.groups))
    return (len(data.x) + count) * count**2 > _MOST_GROUP_WORK or len(data.x) * count > _MOST_GROUP_ENTRIES


def check_room(method: Method, field: RandomField, data: Observations) -> None:
    """Refuse a fit of `data` by `method` that the memory of their device cannot hold."""
    points = sum(len(pattern.rows) for pattern in data.patterns())
    needed = _PER_POINT * len(data.x) + _PER_VALUE * data.y.numel() + method.working_bytes(field, data) * points
    check_memory(f"A fit of {data.count:,} values by {method!r}", needed, method.to_save_memory, data.x.device)


def default_likelihood(values: int) -> Exact | Vecchia:
    """Return the likelihood method for replicates that have up to this many observed `values`."""
    return Exact() if values <= _MOST_EXACT else Vecchia(inducing="auto")


def fixed_default(field: RandomField, points: int, **settings: Any) -> Method:
    """Return a method for this many `points` that measures nothing. Saved files and seeded draws rely on it."""
    if suits_fixed_rank(field, False):
        return FixedRank()
    return Exact() if points <= _MOST_EXACT else Vecchia(**settings)
