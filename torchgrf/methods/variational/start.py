"""Starting values, from a rough Gaussian fit to the working values."""

import copy
import warnings
from functools import partial

import torch

from torchgrf.base.errors import GRFWarning
from torchgrf.base.parameters import HasMagnitude
from torchgrf.methods.variational.settings import VariationalSettings
from torchgrf.methods.variational.values import Values
from torchgrf.model.field import RandomField
from torchgrf.model.noise import Nugget
from torchgrf.solvers.vecchia.loss import VecchiaObjective
from torchgrf.trainers.full_batch import FullBatchTrainer

_ITERATIONS, _TOLERANCE = 10, 1e-4
_NUGGET_SHARE = 0.2  # Of the working values' noise, that a nugget on the latent scale starts with.


def start(field: RandomField, values: Values, settings: VariationalSettings) -> None:
    """Give a value to each parameter of `field` that is unset. The linear mean is set in any case."""
    data = values.gaussian(values.working, None)
    is_new = any(p.requires_grad and p.numel() and not p.any() for p in field.kernel.parameters())
    twin = _gaussian_twin(field, data.x.device)
    loss = partial(VecchiaObjective, settings, twin, **data.design())
    with warnings.catch_warnings(action="ignore", category=GRFWarning):  # They would be about the twin.
        trainer = FullBatchTrainer(twin, data, loss, _ITERATIONS, _TOLERANCE)
        while is_new and not trainer.status.finished:
            trainer.step()
    with torch.no_grad():
        assert twin.nugget is not None
        total = trainer.totals.nan_to_num(trainer.totals.nanmean().item())
        noise = twin.nugget.variance.maximum(1e-6 * total + 1e-200)
        values.family.start(noise)
        if isinstance(field.noise, HasMagnitude):
            field.noise.start(noise if field.likelihood is None else _NUGGET_SHARE * noise)


def _gaussian_twin(field: RandomField, device: torch.device) -> RandomField:
    """Return a field with a new nugget and no likelihood, which shares all else with `field`."""
    twin = copy.copy(field)
    noise = Nugget().to(device)
    vars(twin).update(_modules={"kernel": field.kernel, "mean": field.mean, "noise": noise}, likelihood=None)
    vars(twin).pop("noise", None)
    return twin
