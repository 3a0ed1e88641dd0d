"""The method for a user who names none."""

from torchgrf.kernels.basis_kernel import BasisKernel
from torchgrf.methods.exact import Exact
from torchgrf.methods.fixed_rank.method import FixedRank, why_not_trainable
from torchgrf.methods.vecchia import Vecchia
from torchgrf.model.field import RandomField
from torchgrf.protocol.method import Method

_MOST_EXACT = 1000


def choose_method(method: object, field: RandomField, points: int, training: bool = False) -> Method:
    """`method` if it is one, or for `None` the default for `field` at this number of `points`."""
    if method is None:
        if type(kernel := field.kernel) is BasisKernel:
            learned = any(parameter.requires_grad for parameter in kernel.basis.parameters())
            if not (training and (learned or why_not_trainable(field))):
                return FixedRank()
        return Exact() if points <= _MOST_EXACT else Vecchia()
    if not isinstance(method, Method):
        raise TypeError(f"method must be None or a method's settings, such as Vecchia(neighbors=30); got {method!r}.")
    return method
