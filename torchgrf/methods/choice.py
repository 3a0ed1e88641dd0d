"""The method for a user who names none."""

from torchgrf.methods.exact import Exact
from torchgrf.methods.protocol import Method
from torchgrf.methods.vecchia.method import Vecchia

_MOST_EXACT = 1000


def choose_method(method: object, sites: int) -> Method:
    """`method` if it is one, or for `None` the default at this number of `sites`."""
    if method is None:
        return Exact() if sites <= _MOST_EXACT else Vecchia()
    if not isinstance(method, Method):
        raise TypeError(f"method must be None or a method's settings, such as Vecchia(neighbors=30); got {method!r}.")
    return method
