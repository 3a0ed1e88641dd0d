"""A model whose parameters differ from region to region, with no correlation between regions."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.kernels import Kernel
from scipy.spatial import cKDTree
from torch import Tensor, nn

from torchgrf.base.modules import evaluate_at
from torchgrf.kernels.evaluate import covariance
from torchgrf.kernels.structure import Structure


class Regions(nn.Module):
    """Maps a location to the label of the nearest of `sites` `(n, d)`, after the linear map `metric` `(d, d')`."""

    sites: Tensor
    labels: Tensor
    metric: Tensor

    def __init__(self, sites: Tensor, labels: Tensor, metric: Tensor) -> None:
        super().__init__()
        for name, value in (("sites", sites), ("labels", labels), ("metric", metric)):
            self.register_buffer(name, value)
        self._tree: cKDTree | None = None

    def forward(self, x: Tensor) -> Tensor:
        """Return the region `(..., n)` of each location in `x` `(..., n, d)`."""
        if self._tree is None:
            self._tree = cKDTree(self._embed(self.sites))
        return self.labels[self._tree.query(self._embed(x))[1]]

    def _embed(self, x: Tensor) -> Any:
        return ((x.detach().to(self.sites) - self.sites[0]) @ self.metric).cpu().numpy()

    def _load_from_state_dict(self, *args: Any) -> None:
        self._tree = None
        super()._load_from_state_dict(*args)


class SegmentedKernel(Kernel):
    """`segments[k]` between two locations in region k, and zero between regions."""

    def __init__(self, regions: Regions, kernels: Sequence[Kernel]) -> None:
        super().__init__()
        self.regions, self.segments = regions, nn.ModuleList(kernels)

    def describe_structure(self) -> Structure:
        """No part has a say everywhere, so none is listed."""
        return Structure()

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        """Return the covariances `(..., n, m)` of `x1` `(..., n, d)` with `x2` `(..., m, d)`, or their diagonal."""
        if diag:
            return self.forward(x1[..., None, :], x2[..., None, :])[..., 0, 0]
        batch, sizes = torch.broadcast_shapes(x1.shape[:-2], x2.shape[:-2]), (x1.shape[-2], x2.shape[-2])
        a, b = (x.expand(*batch, -1, -1).reshape(batch.numel(), *x.shape[-2:]) for x in (x1, x2))
        first, second, result = self.regions(a), self.regions(b), a.new_zeros(len(a), *sizes)
        for label in first.unique().tolist():  # Each kernel sees only the members of the batch that need it.
            left, right = first == label, second == label
            members = (left.any(1) & right.any(1)).nonzero().flatten()
            if len(members):
                inside = left[members, :, None] & right[members, None, :]
                result.index_add_(0, members, covariance(self.segments[label], a[members], b[members]) * inside)
        return result.reshape(*batch, *sizes)


class SegmentedNoise(nn.Module):
    """`segments[k]` in region k."""

    def __init__(self, regions: Regions, modules: Sequence[nn.Module]) -> None:
        super().__init__()
        self.regions, self.segments = regions, nn.ModuleList(modules)

    def forward(self, x: Tensor) -> Tensor:
        """Return the variance `(n,)` at `x` `(n, d)`."""
        labels, result = self.regions(x), x.new_zeros(len(x))
        for label in labels.unique().tolist():
            result[labels == label] = evaluate_at("noise", self.segments[label], x[labels == label])[:, 0]
        return result
