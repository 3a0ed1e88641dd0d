"""A kernel with fixed parameters, in two steps: each point gets features, and pairs of features give covariances."""

import copy
import functools
import math
from typing import Any

import torch
from gpytorch.kernels import Kernel, LinearKernel
from torch import Tensor, nn

from torchgrf.kernels.matern import matern_correlation
from torchgrf.kernels.radial import EARTH_RADIUS, RadialKernel
from torchgrf.kernels.structure import active_columns, structure_of

_LEAST_SQUARED = 1e-30  # A distance at which the square root still has a finite gradient
_LOG_RANGE, _NODES = (-36.0, 12.0), 1 << 16  # Of the squared distances in the table for a smoothness without a formula


class PlainKernel(nn.Module):
    """The part that all kinds share. Their features have this `width`."""

    width: int

    def features(self, x: Tensor, output: Tensor) -> Tensor:
        """Return the features `(k, width)` of the points at `x` `(k, d)` that have this `output` `(k,)`."""
        raise NotImplementedError

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the covariances `(..., a, b)` between the features `(..., a, width)` and `(..., b, width)`."""
        raise NotImplementedError


def plain_kernel(kernel: Kernel, x: Tensor) -> PlainKernel:
    """Return a frozen copy of `kernel`, which is to be used near the sites `x` `(n, d)`."""
    structure = structure_of(kernel)
    plain: PlainKernel
    if structure.exact and (structure.parts or structure.task_root):
        plain = _Composed(kernel, x)
    elif structure.exact and (structure.wind or (structure.embed and structure.smoothness)):
        plain = _Radial(kernel, x)
    elif type(kernel) is LinearKernel:
        plain = _Linear(kernel)
    else:
        raise ValueError(
            f"A {type(kernel).__name__} cannot be exported. Fit sums and products of Matérn, squared exponential, "
            "periodic and linear kernels, or serve this model by save and load."
        )
    plain.width = plain.features(x[:1], x.new_zeros(1, dtype=torch.int64)).shape[1]
    return plain


class _Radial(PlainKernel):
    """A Matérn function of the distance between coordinates."""

    center: Tensor
    matrix: Tensor
    table: Tensor

    def __init__(self, kernel: Kernel, x: Tensor) -> None:
        super().__init__()
        structure, self.kernel = structure_of(kernel), copy.deepcopy(kernel)
        self.variance = float(structure.multiplier(kernel))
        self.nu = structure.smoothness().item() if structure.smoothness else math.inf
        if self.nu not in (0.5, 1.5, 2.5, math.inf):
            squared = torch.linspace(*_LOG_RANGE, _NODES + 1, dtype=x.dtype, device=x.device).exp()
            self.register_buffer("table", matern_correlation(squared, x.new_tensor(self.nu)))
        unscaled = self._unscaled(x)
        self.register_buffer("center", unscaled.mean(0))
        identity = torch.eye(unscaled.shape[1]).to(x)
        if isinstance(kernel, RadialKernel) and kernel.metric == "sphere":
            identity = identity / torch.cat([kernel.lengthscale[0, :1].repeat(2), kernel.lengthscale[0]])
        elif isinstance(kernel, RadialKernel):
            identity = kernel._embed_numbers(identity, 0.0)
        self.register_buffer("matrix", identity)

    def _unscaled(self, x: Tensor) -> Tensor:
        """Return the coordinates but for a last linear map. ONNX Runtime has no asinh in float64."""
        kernel, x = self.kernel, active_columns(self.kernel, x)
        if not isinstance(kernel, RadialKernel):
            embed = structure_of(kernel).wind or structure_of(kernel).embed
            assert embed is not None
            return embed(x, 0.0)
        if kernel.unskew is not None:
            columns, (edge, knee, gain) = list(x.unbind(1)), kernel.unskew.shape
            for place, column in enumerate(kernel.unskew.columns):
                away = (columns[column] - edge[place]) / knee[place]
                columns[column] = gain[place] * away.sign() * (away.abs() + (away * away + 1).sqrt()).log()
            x = torch.stack(columns, dim=1)
        if kernel.metric != "sphere":
            return x
        east, north = (x[:, :2] * x.new_tensor(math.pi / 180)).unbind(1)
        globe = torch.stack([north.cos() * east.cos(), north.cos() * east.sin(), north.sin()], dim=1)
        return torch.cat([EARTH_RADIUS * globe, x[:, 2:]], dim=1)

    def features(self, x: Tensor, output: Tensor) -> Tensor:
        coordinates = (self._unscaled(x) - self.center) @ self.matrix
        return torch.cat([(coordinates * coordinates).sum(1, keepdim=True), coordinates], dim=1)

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        squared = left[..., :1] + right[..., :1].mT - 2 * left[..., 1:] @ right[..., 1:].mT
        squared = squared.clamp_min(_LEAST_SQUARED)
        if math.isinf(self.nu):
            return self.variance * (-0.5 * squared).exp()
        if hasattr(self, "table"):
            lowest, highest = _LOG_RANGE
            place = ((squared.log() - lowest) / (highest - lowest) * _NODES).clamp(0, _NODES - 1)
            below, above = self.table[place.long()], self.table[place.long() + 1]
            return self.variance * (below + (place - place.long()) * (above - below))
        z = (2 * self.nu * squared).sqrt()
        polynomial = 1.0 if self.nu == 0.5 else 1 + z if self.nu == 1.5 else 1 + z + z * z / 3
        return self.variance * polynomial * (-z).exp()


class _Composed(PlainKernel):
    """A sum or a product of parts, times the inner product of loadings. Those are the last features."""

    root: Tensor

    def __init__(self, kernel: Kernel, x: Tensor) -> None:
        super().__init__()
        structure, self.kernel = structure_of(kernel), copy.deepcopy(kernel)
        parts = [plain_kernel(*view) for view in structure.views(active_columns(kernel, x))]
        self.parts: Any = nn.ModuleList(parts)
        self.widths = [part.width for part in parts]
        self.is_product, self.per_output = structure.product, structure.per_output
        root = structure.output_root or structure.task_root
        alike = torch.eye(len(self.parts) if self.per_output else 1).to(x) * structure.multiplier(kernel) ** 0.5
        self.register_buffer("root", root().to(x) if root else alike)

    def features(self, x: Tensor, output: Tensor) -> Tensor:
        structure, x = structure_of(self.kernel), active_columns(self.kernel, x)
        row = x[:, 0].long() if structure.task_root else output * (len(self.root) > 1)
        loadings = self.root[row] * structure.scale(x)[:, None] if structure.scale else self.root[row]
        pairs = zip(self.parts, structure.views(x), strict=True)
        return torch.cat([*(part.features(seen, output) for part, (_, seen) in pairs), loadings], dim=1)

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        (*lefts, left), (*rights, right) = (
            each.split([*self.widths, self.root.shape[1]], dim=-1) for each in (left, right)
        )
        values = [part(a, b) for part, a, b in zip(self.parts, lefts, rights, strict=True)]
        if self.per_output:
            pairs = zip(values, left.split(1, -1), right.split(1, -1), strict=True)
            return functools.reduce(torch.add, (value * a * b.mT for value, a, b in pairs))
        if not values:
            return left @ right.mT
        return (left @ right.mT) * functools.reduce(torch.mul if self.is_product else torch.add, values)


class _Linear(PlainKernel):
    """GPyTorch's inner product."""

    def __init__(self, kernel: Kernel) -> None:
        super().__init__()
        self.kernel = copy.deepcopy(kernel)

    def features(self, x: Tensor, output: Tensor) -> Tensor:
        return active_columns(self.kernel, x) * self.kernel.variance.sqrt()

    def forward(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right.mT
