"""The method for a user who names none."""

from torchgrf.data.observations import Observations
from torchgrf.methods.exact import Exact
from torchgrf.methods.fixed_rank.method import FixedRank, suits_fixed_rank
from torchgrf.methods.variational.method import VariationalVecchia
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField, refuse_likelihood
from torchgrf.protocol.method import Method

_MOST_EXACT = 1000


def check_method(method: object) -> Method | None:
    """Return `method`, which must be one or `None`."""
    if not isinstance(method, Method | None):
        raise TypeError(f"method must be None or a method's settings, such as Vecchia(neighbors=30); got {method!r}.")
    return method


def choose_method(method: object, field: RandomField, data: Observations, training: bool = False) -> Method:
    """Return `method` if it is one, or for `None` the default for `field` and `data`."""
    if (given := check_method(method)) is not None:
        if not given.takes_any_likelihood:
            refuse_likelihood(field, type(given).__name__)
        return given
    if field.likelihood is not None:
        return VariationalVecchia()
    if suits_fixed_rank(field, training):
        return FixedRank()
    return default_likelihood(int((~data.y.isnan()).sum(1).max()))


def default_likelihood(values: int) -> Exact | Vecchia:
    """Return the likelihood method for replicates that have up to this many observed `values`."""
    return Exact() if values <= _MOST_EXACT else Vecchia(inducing="auto")


def fixed_default(field: RandomField, points: int, by_site: bool | None = None) -> Method:
    """Return a method for this many `points` that measures nothing. Saved files and seeded draws rely on it."""
    if suits_fixed_rank(field, False):
        return FixedRank()
    return Exact() if points <= _MOST_EXACT else Vecchia(by_site=by_site)
