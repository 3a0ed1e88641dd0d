"""Predictions of a categorical target."""

from dataclasses import dataclass, field, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchgrf.base.classes import Memberships
from torchgrf.base.tasks import Labels
from torchgrf.numerics.softmax import softmax_expectations
from torchgrf.results.prediction import Prediction, Terms

_NODES = 96


@dataclass(frozen=True, eq=False, kw_only=True)
class ClassPrediction(Prediction):
    """A `Prediction` whose `mean` `(..., k, classes)` holds probabilities, and whose `output_names` are the classes.

    Attributes:
        latent: The normal `Prediction` of the logits.
    """

    latent: Prediction = field(repr=False)

    @classmethod
    def of(cls, latent: Prediction, classes: Labels) -> "ClassPrediction":
        """Return the prediction that the `latent` one leads to."""
        mean, variance = (part.reshape(-1, len(classes)) for part in (latent.mean, latent.variance))
        chance = softmax_expectations(mean, variance, _NODES)[1].reshape(latent.mean.shape)
        return cls(chance, chance * (1 - chance), output_names=classes, latent=latent)

    def log_prob(self, y: Any) -> Tensor:
        """Return the log probability `(..., k)` of each of the labels `y` `(k,)`."""
        return (self._memberships(y) * self.mean.log()).sum(-1)

    def to(self, device: torch.device | str, **options: Any) -> Prediction:
        return replace(super().to(device, **options), latent=self.latent.to(device, **options))  # type: ignore[call-arg]

    def __getitem__(self, key: Any) -> Prediction:
        plain = Prediction(self.mean, self.variance)[key]
        numbers = torch.arange(self.mean.shape[-1]).expand_as(self.mean)
        if plain.mean.shape[-1:] != numbers.shape[-1:] or (Prediction(numbers, numbers)[key].mean.diff() != 1).any():
            raise IndexError("A prediction of classes is indexed by rows. For one class, index its mean.")
        return replace(self, mean=plain.mean, variance=plain.variance, latent=self.latent[key])

    def _memberships(self, y: Any) -> Tensor:
        weights = Memberships.read(y, self.output_names or (), self.mean.device)
        if len(weights) != (rows := self.mean.shape[-2:-1].numel()):
            raise ValueError(f"y has {len(weights)} labels, but the prediction has {rows} rows.")
        return weights.expand(torch.broadcast_shapes(weights.shape, self.mean.shape))

    def _scored(self, y: Any, level: float) -> tuple[Terms, Tensor]:
        truth = self._memberships(y)
        seen = ~truth[..., 0].isnan()
        truth, chance = truth[seen] / truth[seen].sum(1, keepdim=True), self.mean.expand_as(truth)[seen]
        terms = {
            "nll": -(truth * chance.log()).sum(1),
            "brier": (truth - chance).square().sum(1),
            "accuracy": truth.gather(1, chance.argmax(1, keepdim=True))[:, 0],
        }
        return terms if seen.any() else {}, seen

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "Classes have no order, and so no interval, quantile or cdf. The mean has their probabilities."
        )

    cdf = _quantile = _refuse
