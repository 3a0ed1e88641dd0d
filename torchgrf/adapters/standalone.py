"""The posterior of a GPyTorch model as an ordinary `Posterior`, which needs no code of the model's."""

import copy
from collections.abc import Callable
from dataclasses import replace

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from torch import Tensor, nn

from torchgrf.base.parameters import set_positive
from torchgrf.data.observations import Observations
from torchgrf.kernels.warped import Warped
from torchgrf.model.field import RandomField
from torchgrf.model.noise import Nugget
from torchgrf.results.posterior import Posterior
from torchgrf.storage.recipes import describe

_USE_PICKLE = "Use torch.save(posterior, path), which needs the model's class to load."


def standalone(
    residuals: Posterior,
    x: Tensor,
    prior: Callable[[Tensor], tuple[Tensor, Tensor]],
    units: tuple[Tensor, Tensor] | None,
) -> Posterior:
    """Return the posterior of a model whose mean and kernel inputs are linear in its inputs.

    Args:
        residuals: The posterior of the targets less the mean, at the kernel's inputs.
        x: The model's own training inputs `(n, d)`.
        prior: Maps such inputs to those of the kernel `(n, q)`, and to the mean `(n,)` or `(n, p)`.
        units: The shift and the factor that bring the targets to the user's units, if any.
    """
    shift, factor = units or (0.0, x.new_ones(()))
    kernel = copy.deepcopy(residuals.field.kernel)
    for part in kernel.modules():
        if isinstance(part, Kernel) and describe(part) is None:
            raise ValueError(f"A file cannot hold this model's {type(part).__name__}. {_USE_PICKLE}")
    # Points beyond the data show whether the model stays linear there. Whole numbers may be tasks, and are kept.
    probes = torch.cat([x, torch.where((x == x.round()).all(0), x, 2 * x - x.flip(0) + 0.1 * x.abs())])
    seen, mean = prior(probes)
    if units is not None:
        kernel = ScaleKernel(kernel).to(x)
        set_positive(kernel, "outputscale", factor.square())
    if not torch.equal(seen, probes):
        kernel = Warped(kernel, _linear_layer(probes, seen, "maps its inputs nonlinearly"))
    mean = shift + factor * mean.reshape(len(probes), -1)
    trend = _linear_layer(probes, mean, "has a nonlinear mean")
    assert residuals.noise_variance is not None
    outputs, known = residuals.field.outputs, factor.square() * residuals.noise_variance
    by_output = known.reshape(-1, outputs)
    is_nugget = bool((by_output == by_output[0]).all() and by_output.all())
    field = RandomField(kernel, "linear", Nugget(by_output[0]) if is_nugget else None).to(x.device)
    field.mean.constant, field.mean.slopes = trend.bias.detach(), trend.weight.detach().squeeze(0)
    y = residuals._shape.restore(factor * residuals.y + mean[: len(x)].flatten())
    data = Observations.read(x, y, field, noise_variance=None if is_nugget else known.reshape(y.shape))
    data.bind(field)
    return Posterior(field, data, replace(residuals.report, notes=()), residuals._names)


def _linear_layer(x: Tensor, values: Tensor, fault: str) -> nn.Linear:
    """Return the layer that maps `x` `(n, d)` to `values` `(n, q)`, or refuse the model for this `fault`."""
    with torch.random.fork_rng(devices=[]):
        layer = nn.Linear(x.shape[1], values.shape[1]).to(x)
    center, spread = x.mean(0), x.std(0).clamp_min(1e-300)
    slopes = torch.linalg.pinv((x - center) / spread, rtol=1e-10) @ (values - values[0]) / spread[:, None]
    layer.weight.data, layer.bias.data = slopes.T.contiguous(), (values - x @ slopes).mean(0)
    if ((layer(x) - values).abs() > 1e-5 * values.std(0) + 1e-6 * values.abs().amax(0)).any():
        raise ValueError(f"The model {fault}, and a file holds no code. {_USE_PICKLE}")
    return layer
