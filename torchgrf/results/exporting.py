"""Taking from a posterior what its export needs."""

from dataclasses import replace

import torch
from torch import nn

from torchgrf.base.errors import warn
from torchgrf.methods.indicators import IndicatorKriging, regression_of
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.results.predicting import Predicting
from torchgrf.serving.exported import Adjustment, Exported, Latent
from torchgrf.serving.observing import Classifying, Observing


@torch.inference_mode(False)
@torch.no_grad()
def latent_of(posterior: Predicting, noise: bool = True) -> Latent:
    """Return the distribution of the latent values of a `posterior`, with or without any nugget."""
    (field, predictor), data = posterior._ready(), posterior._usable_data()
    if isinstance(posterior.report.method, IndicatorKriging):
        field, indicators = regression_of(field, data)
        return Latent(field, replace(indicators, shape=data.shape), predictor.jitter, predictor, False)
    if field.likelihood is not None:
        bound = posterior._infer()._bound
        assert bound is not None
        data = bound.stand_ins
    return Latent(field, data, predictor.jitter, predictor, noise)


@torch.no_grad()
def exported(posterior: Predicting) -> nn.Module:
    """See `Posterior.export`."""
    field, latent, like = posterior._ready()[0], latent_of(posterior), posterior.x
    if posterior._doubt(False, None):
        warn(
            "With so few values, predict includes the error of the parameters. The export cannot, so its variances are "
            "lower, like those with parameter_uncertainty=False. For the same answers, serve by save and load."
        )
    if field.likelihood is None:
        return Exported(latent, None, None)
    if not isinstance(family := field.family(), Categorical):
        own = family.row_parameters(torch.arange(field.outputs, device=like.device), None)
        return Exported(latent, None, Observing(family, own, like))
    ones = torch.ones_like(family.intercepts)
    intercepts = Adjustment(ones, ones, like.new_zeros(latent.columns, len(ones)), family.intercepts)
    return Exported(latent, intercepts, Classifying(len(ones), like))
