"""A simulated accelerator, whose tensors live in CPU memory but obey CUDA's rules. It changes torch for the process.

Such a tensor cannot become a NumPy array, or meet a CPU tensor other than as CUDA allows: in a copy, as a 0-dim operand
of a pointwise operation, or as its index. Nothing here shows CUDA's own kernels, rounding or speed.
"""

from contextlib import contextmanager

import torch
import torch._dynamo  # It inspects a function that `accelerator` replaces, so it has to load first.
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

torch.utils.backend_registration._setup_privateuseone_for_python_backend("mock")
DEVICE, HOST = torch.device("mock:0"), torch.device("cpu")
INDEXING = {"index", "index_put", "_index_put_impl"}
WITH_SCALARS = INDEXING | {"add", "sub", "mul", "div", "floor_divide", "fill", "masked_fill", "where"}
ACROSS_DEVICES = {"copy", "_has_compatible_shallow_copy_type"}


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def wrap(tensor):
        if type(tensor) is not torch.Tensor:
            return tensor
        if tensor.dtype == torch.float64 and not Rules.has_float64:
            raise TypeError("Cannot convert a tensor to float64 dtype, which this device does not support.")
        return torch.Tensor._make_subclass(DeviceTensor, tensor, dispatch_device=True, device_for_backend_keys=HOST)

    def unwrap(self):
        with no_dispatch():
            shell = torch.empty(0, dtype=self.dtype, device=HOST)
            return shell.set_(self.untyped_storage(), self.storage_offset(), self.shape, self.stride())

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})

    # torch does what follows in ways that pass the dispatcher by.

    def fetched(self):
        return self.detach().to(HOST)

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on the device cannot become a NumPy array. Call .cpu() first.")
        return self.fetched().numpy()

    def tolist(self):
        return self.fetched().tolist()

    def new_tensor(self, data, dtype=None, device=DEVICE):
        return torch.tensor(data, dtype=dtype or self.dtype, device=device)

    def __deepcopy__(self, memo):
        twin = memo.setdefault(id(self), self.detach().clone().requires_grad_(self.requires_grad))
        vars(twin).update(vars(self))
        return twin

    def __reduce_ex__(self, protocol):
        return self.fetched().__reduce_ex__(protocol)

    def __format__(self, specification):
        return format(self.fetched(), specification)

    def __repr__(self):
        return f"{self.fetched()!r} on {DEVICE}"


def refuse_mixing(operation, name, args, kwargs):
    if name in INDEXING and isinstance(args[0], DeviceTensor):
        args = (args[0], *args[2:])
    takes_scalars = name in WITH_SCALARS or torch.Tag.pointwise in operation.tags
    for tensor in tree_leaves((args, kwargs)):
        if isinstance(tensor, torch.Tensor) and not isinstance(tensor, DeviceTensor):
            is_target = tensor is args[0] and (operation._schema.is_mutable or name in INDEXING)
            if not (takes_scalars and tensor.ndim == 0 and not is_target) and (name, tensor.shape) != ("cat", (0,)):
                raise RuntimeError(f"{operation} was given tensors on both {DEVICE} and the CPU.")


def dispatch(operation, args, kwargs):
    if operation is torch.ops.prim.device.default:
        return DEVICE if isinstance(args[0], DeviceTensor) else HOST
    name, leaves = operation.overloadpacket.__name__.rstrip("_"), tree_leaves((args, kwargs))
    has_tensor = any(isinstance(leaf, DeviceTensor) for leaf in leaves)
    if not has_tensor and not any(isinstance(leaf, torch.device) and leaf.type == DEVICE.type for leaf in leaves):
        return operation(*args, **kwargs)
    Rules.reads += name == "_local_scalar_dense" or kwargs.get("device") == HOST
    if name not in ACROSS_DEVICES:
        if operation._can_decompose():  # Inference mode lets composite operations through.
            with Rules():
                return operation.decompose(*args, **kwargs)
        if has_tensor:
            refuse_mixing(operation, name, args, kwargs)
    with torch.inference_mode(args[0].is_inference() if operation.is_view else torch.is_inference_mode_enabled()):
        on_host = tree_map_only(DeviceTensor, DeviceTensor.unwrap, (args, kwargs))
        host_args, host_kwargs = tree_map_only(torch.device, lambda _: HOST, on_host)
        result = operation(*host_args, **host_kwargs)
        if not (operation._schema.is_mutable and args and result is host_args[0]):
            return result if kwargs.get("device") == HOST else tree_map_only(torch.Tensor, DeviceTensor.wrap, result)
        if torch.Tag.inplace_view in operation.tags:
            with no_dispatch():
                args[0].as_strided_(result.shape, result.stride(), result.storage_offset())
        return args[0]


class Rules(TorchDispatchMode):
    has_float64, reads = True, 0  # The latter counts the times that a value went to the host.

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return dispatch(operation, args, kwargs or {})


@contextmanager
def accelerator(has_float64=True):
    """A block in which `DEVICE` works."""
    torch._C._set_only_lift_cpu_tensors(True)  # So that torch.tensor(..., device=) is seen.
    torch._has_compatible_shallow_copy_type = lambda a, b: a.device == b.device  # Module.to asks.
    Rules.has_float64 = has_float64
    with torch.autograd.set_multithreading_enabled(False), Rules():
        yield DEVICE
