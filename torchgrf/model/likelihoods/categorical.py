"""Several classes, each of which has a latent field.

The library holds those fields as replicates: independent draws with one kernel, which therefore share their neighbours
and their sparse factor. A class's value at a site is 1 if it was seen there, and otherwise 0.
"""

import torch
from torch import Tensor, nn

from torchgrf.base.parameters import LogScaled, assign, is_unset, resize, unset
from torchgrf.model.likelihoods.family import Fitted
from torchgrf.numerics.softmax import softmax_expectations

_NODES, _MANY_VALUES = 32, 20_000  # Fewer values get twice the nodes, since nothing else limits their accuracy.


class Categorical(nn.Module, Fitted, LogScaled):
    """One of c classes, whose probabilities are the softmax of their latent values plus their `intercepts`.

    Where the methods of other likelihoods have columns `(n, 1)`, its own have `(n, c)`.
    """

    name = "categorical"
    # After a fit by `IndicatorKriging`: the logit that an indicator of 1 stands for, and its noise variance as a logit.
    gain: Tensor
    indicator_noise: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.raw_intercepts = unset(0)
        for name in ("gain", "indicator_noise"):
            self.register_buffer(name, torch.zeros((), dtype=torch.float64))

    def bind_classes(self, count: int) -> None:
        """Make room for this many classes."""
        if count != self.latents:
            resize(self.raw_intercepts, (count - 1,))

    @property
    def latents(self) -> int:  # type: ignore[override]
        """The number of classes."""
        return len(self.raw_intercepts) + 1

    @property
    def intercepts(self) -> Tensor:
        """The mean `(c,)` of each class's logit. They sum to zero."""
        whole = torch.cat([self.raw_intercepts, self.raw_intercepts.new_zeros(1)])
        return whole - whole.mean()

    def row_parameters(self, output: Tensor, trials: Tensor | None) -> tuple[Tensor, ...]:
        return (self.intercepts.repeat_interleave(len(output) // self.latents)[:, None],)

    def expectations(self, y: Tensor, mean: Tensor, variance: Tensor, *own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        logits, weight = mean + own[0], y.sum(1, keepdim=True)
        with torch.no_grad():
            nodes = _NODES * (1 + (y.numel() < _MANY_VALUES))
            level, chance, curvature = softmax_expectations(logits, variance, nodes)
        level = level + (chance * (logits - logits.detach())).sum(1, keepdim=True)  # The slope is known.
        return y * (logits - level), y - weight * chance, weight * curvature

    def working_values(self, y: Tensor, *own: Tensor) -> Tensor:
        shares = (y / y.reshape(self.latents, -1).sum(0).repeat(self.latents)[:, None]).reshape(self.latents, -1)
        return 2 * (shares - shares.mean(1, keepdim=True)).reshape(-1, 1)

    def start_from_values(self, y: Tensor, output: Tensor) -> None:
        if self.raw_intercepts.requires_grad and is_unset(self.raw_intercepts):
            logs = (y.reshape(self.latents, -1).sum(1) + 0.5).log()
            assign(self.raw_intercepts, logs[:-1] - logs[-1])
