"""The covariance between the outputs at each site of a Vecchia process, from marginal variances alone."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchgrf.solvers.vecchia.variance import marginal_variances

Process = tuple[np.ndarray, Tensor, Tensor]  # A square index `(n, m + 1)`, weights `(n, m)`, shock variances `(n,)`.


def followed_by(first: Process, second: Process) -> Process:
    """One process from two, where the index of `second` numbers its own points after those of `first`."""
    width = max(first[0].shape[1], second[0].shape[1])
    index = [np.pad(part[0], ((0, 0), (width - part[0].shape[1], 0)), constant_values=-1) for part in (first, second)]
    weights = [pad(part[1], (width - part[0].shape[1], 0)).to(second[1]) for part in (first, second)]
    return np.concatenate(index), torch.cat(weights), torch.cat([first[2].to(second[2]), second[2]])


def site_covariances(process: Process, outputs: int, first: int = 0) -> Tensor:
    """Covariances `(k, p, p)` at the k whole sites that follow the `first` points."""
    index, weights, variance = process
    if outputs == 1:
        return marginal_variances(index, weights, variance, first)[:, None, None]
    # In units of each shock, so that what counts as negligible does not depend on the units of the outputs.
    unit = variance.detach().sqrt()
    process = index, weights * unit[index[:, :-1]] / unit[:, None], variance / unit.square()
    own = marginal_variances(*process, first).reshape(-1, outputs)
    # The variance of a sum gives the covariance of its two parts, and a sum is one more point of the process.
    pairs, size = np.column_stack(np.triu_indices(outputs, 1)), own.detach().sqrt()
    parts = (first + outputs * np.arange(len(own))[:, None, None] + pairs).reshape(-1, 2)
    sums = np.column_stack([parts, len(index) + np.arange(len(parts))]).astype(np.int32)
    extended = followed_by(process, (sums, 1 / size[:, pairs].flatten(0, 1), own.new_zeros(len(sums))))
    summed = marginal_variances(*extended, len(index)).reshape(len(own), -1)
    cross = (summed - (own / size.square())[:, pairs].sum(2)) / 2 * size[:, pairs].prod(2)
    result = own.diag_embed()
    result[:, pairs[:, 0], pairs[:, 1]] = result[:, pairs[:, 1], pairs[:, 0]] = cross
    unit = unit[first:].reshape(-1, outputs)
    return result * unit[:, :, None] * unit[:, None, :]
