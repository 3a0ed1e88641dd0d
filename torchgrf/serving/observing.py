"""From a normal latent value to the mean and the variance of an observation."""

import copy

import torch
from torch import Tensor, nn

from torchgrf.model.likelihoods.built_in import BuiltIn
from torchgrf.model.likelihoods.discrete import Binomial
from torchgrf.model.likelihoods.family import Family
from torchgrf.model.likelihoods.mixed import MixedFamily

_NODES, _PAIRS = 129, 512


class Observing(nn.Module):
    """For the likelihoods of some outputs, whose `row_parameters` are `own`, each `(p, 1)`."""

    own: Tensor
    kinds: Tensor
    nodes: Tensor
    weights: Tensor

    def __init__(self, family: Family, own: tuple[Tensor, ...], like: Tensor) -> None:
        super().__init__()
        is_mixed, first = isinstance(family, MixedFamily), like.new_zeros(1, dtype=torch.int64)
        parts = family.parts if isinstance(family, MixedFamily) else [family]
        if not all(isinstance(part, BuiltIn) for part in parts):
            raise ValueError("A likelihood of your own cannot be exported. Use a named one, or serve by save and load.")
        alike = {part.name: part for part in parts}
        self.parts = [(copy.deepcopy(part), len(part.row_parameters(first, None))) for part in alike.values()]
        kinds = first.new_tensor([list(alike).index(part.name) for part in parts])
        self.register_buffer("kinds", kinds if is_mixed else kinds[0])
        self.register_buffer(
            "own", torch.stack([each[:, 0] for each in own[is_mixed:]]) if own[is_mixed:] else like[:0]
        )
        self.register_buffer("nodes", torch.linspace(-6, 6, _NODES).to(like))
        self.register_buffer("weights", (-self.nodes.square() / 2).softmax(0))

    def forward(self, mean: Tensor, variance: Tensor, output: Tensor) -> tuple[Tensor, Tensor]:
        """Return the moments for latent values of this `output`. All have one shape."""
        found = mean, variance
        for number, (part, count) in enumerate(self.parts):
            if isinstance(part, Binomial):  # Its own quadrature needs functions that ONNX Runtime lacks in float64.
                logits = mean[..., None] + variance.sqrt()[..., None] * self.nodes
                chance = (self.weights / (1 + (-logits).exp())).sum(-1)
                own = chance, chance * (1 - chance)
            else:
                own = part.moments(mean, variance, *(self.own[place][output] for place in range(count)))
            marks = (self.kinds[output] if self.kinds.ndim else self.kinds) == number
            found = own[0].where(marks, found[0]), own[1].where(marks, found[1])
        return found


class Classifying(nn.Module):
    """The softmax of independent logits, averaged over fixed, evenly spread draws."""

    draws: Tensor

    def __init__(self, classes: int, like: Tensor) -> None:
        super().__init__()
        with torch.device("cpu"):
            shares = torch.quasirandom.SobolEngine(classes, scramble=True, seed=0).draw(_PAIRS, dtype=torch.float64)
        normals = torch.special.ndtri(shares.clamp(1e-9, 1 - 1e-9))
        self.register_buffer("draws", torch.cat([normals, -normals]).to(like))

    def forward(self, mean: Tensor, variance: Tensor, output: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probabilities `(k, classes)`, and the variances of the classes' indicators."""
        chance = (mean[:, None] + variance.sqrt()[:, None] * self.draws).softmax(2).mean(1)
        return chance, chance * (1 - chance)
