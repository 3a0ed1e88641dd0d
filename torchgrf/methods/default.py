"""The method for a user who names none."""

from torchgrf.methods.exact import Exact
from torchgrf.methods.fixed_rank.method import FixedRank, suits_fixed_rank
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method

_MOST_EXACT = 1000


def choose_method(method: object, field: RandomField, points: int, training: bool = False) -> Method:
    """`method` if it is one, or for `None` the default for `field` at this number of `points`."""
    if method is None:
        if suits_fixed_rank(field, training):
            return FixedRank()
        return Exact() if points <= _MOST_EXACT else Vecchia()
    if not isinstance(method, Method):
        raise TypeError(f"method must be None or a method's settings, such as Vecchia(neighbors=30); got {method!r}.")
    return method
