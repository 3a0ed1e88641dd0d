"""The modules that a file can rebuild, each as the arguments of its constructor. The names are part of the format."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch import constraints, kernels, means, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import nn

from torchgrf.kernels.bases import BisquareBasis, BSplineBasis, ThinPlateBasis
from torchgrf.kernels.basis_kernel import BasisKernel
from torchgrf.kernels.knot_weights import KnotWeights
from torchgrf.kernels.matern import Matern, SquaredExponential
from torchgrf.kernels.modulated import Modulated
from torchgrf.kernels.multivariate_matern import MultivariateMatern
from torchgrf.kernels.segmented import Regions, SegmentedKernel, SegmentedNoise
from torchgrf.kernels.separable import Separable
from torchgrf.kernels.warped import Warped
from torchgrf.model.field import RandomField
from torchgrf.model.means import ConstantMean, LinearMean, ZeroMean
from torchgrf.model.noise import Nugget

Arguments = dict[str, Any]


class Recipe(NamedTuple):
    """How to read a module's arguments, and what to pass them to if not to its class."""

    kind: type
    read: Callable[[Any], Arguments]
    build: Callable[..., nn.Module] | None = None


def _attributes(*same: str, **renamed: str) -> Callable[[Any], Arguments]:
    return lambda module: {
        name: getattr(module, source) for name, source in {**{n: n for n in same}, **renamed}.items()
    }


def _columns(kernel: Any) -> Arguments:
    return {"active_dims": None if kernel.active_dims is None else kernel.active_dims.tolist()}


def _stock(*names: str) -> Callable[[Any], Arguments]:
    def read(kernel: Any) -> Arguments:
        sizes = () if kernel.ard_num_dims is None else ("ard_num_dims",)
        return {**_columns(kernel), **_attributes(*sizes, *names)(kernel)}

    return read


def _radial(kernel: Any) -> Arguments:
    smoothness = {"nu": kernel.nu.tolist(), "learn_nu": hasattr(kernel, "raw_nu")} if isinstance(kernel, Matern) else {}
    return {**_columns(kernel), "dims": kernel.dims, "metric": kernel.metric, **smoothness}


def _thin_plates(basis: Any) -> Arguments:
    return {"centers": basis.centers, "count": None if basis.combinations is None else basis.combinations.shape[1]}


def _splines(basis: Any) -> Arguments:
    return {"knots": [basis.get_buffer(f"knots_{axis}") for axis in range(basis.dims)], "degree": basis.degree}


def _multitask(kernel: Any) -> Arguments:
    rank = kernel.task_covar_module.covar_factor.shape[-1]
    return {"data_covar_module": kernel.data_covar_module, "num_tasks": kernel.num_tasks, "rank": rank}


_TRANSFORMS = {
    "exp": (torch.exp, torch.log),
    "softplus": (constraints.constraints.softplus, inv_softplus),
    "sigmoid": (torch.sigmoid, inv_sigmoid),
    "none": (None, None),
}


def _constraint(kind: Any, *bounds: str) -> Recipe:
    def read(constraint: Any) -> Arguments:
        names = {repr(pair[0]): name for name, pair in _TRANSFORMS.items()}  # Softplus is a module, and gets copied.
        return {**_attributes(*bounds)(constraint), "transform": names[repr(constraint._transform)]}

    def build(transform: str, **limits: Any) -> nn.Module:
        return kind(**limits, transform=_TRANSFORMS[transform][0], inv_transform=_TRANSFORMS[transform][1])

    return Recipe(kind, read, build)


def _sequential(layers: dict[str, nn.Module]) -> nn.Module:
    network = nn.Sequential()
    for name, layer in layers.items():
        network.add_module(name, layer)
    return network


def _linear(layer: Any) -> Arguments:
    return {"in_features": layer.in_features, "out_features": layer.out_features, "bias": layer.bias is not None}


_OURS = [
    Recipe(RandomField, _attributes("kernel", "mean", "noise")),
    *(Recipe(kind, _attributes()) for kind in (ZeroMean, ConstantMean, LinearMean)),
    *(Recipe(kind, _radial) for kind in (Matern, SquaredExponential, MultivariateMatern)),
    Recipe(Nugget, _attributes()),
    Recipe(KnotWeights, _attributes("knots", "active_dims")),
    Recipe(Separable, _attributes("outputs", kernel="base_kernel")),
    Recipe(Modulated, _attributes("scale", kernel="base_kernel")),
    Recipe(Warped, _attributes("network", kernel="base_kernel")),
    Recipe(BasisKernel, lambda kernel: {**_columns(kernel), "basis": kernel.basis, "outputs": kernel.outputs}),
    Recipe(BisquareBasis, _attributes("centers", "radii")),
    Recipe(ThinPlateBasis, _thin_plates),
    Recipe(BSplineBasis, _splines),
    Recipe(Regions, _attributes("sites", "labels", "metric")),
    Recipe(SegmentedKernel, lambda kernel: {"regions": kernel.regions, "kernels": list(kernel.segments)}),
    Recipe(SegmentedNoise, lambda noise: {"regions": noise.regions, "modules": list(noise.segments)}),
]
_GPYTORCH = [
    *(Recipe(k, _stock()) for k in (kernels.RBFKernel, kernels.RQKernel, kernels.PeriodicKernel, kernels.LinearKernel)),
    Recipe(kernels.MaternKernel, _stock("nu")),
    Recipe(kernels.PolynomialKernel, _stock("power")),
    Recipe(kernels.PiecewisePolynomialKernel, _stock("q")),
    Recipe(kernels.ScaleKernel, lambda kernel: {**_columns(kernel), "base_kernel": kernel.base_kernel}),
    Recipe(kernels.MultitaskKernel, _multitask),
    Recipe(kernels.AdditiveKernel, lambda k: {"parts": list(k.kernels)}, lambda parts: kernels.AdditiveKernel(*parts)),
    Recipe(kernels.ProductKernel, lambda k: {"parts": list(k.kernels)}, lambda parts: kernels.ProductKernel(*parts)),
    *(Recipe(kind, _attributes()) for kind in (means.ZeroMean, means.ConstantMean)),
    Recipe(means.LinearMean, lambda mean: {"input_size": len(mean.weights), "bias": mean.bias is not None}),
    _constraint(constraints.Positive),
    _constraint(constraints.GreaterThan, "lower_bound"),
    _constraint(constraints.LessThan, "upper_bound"),
    _constraint(constraints.Interval, "lower_bound", "upper_bound"),
    *(Recipe(kind, _attributes("loc", "scale")) for kind in (priors.NormalPrior, priors.LogNormalPrior)),
    *(Recipe(kind, _attributes("scale")) for kind in (priors.HalfNormalPrior, priors.HalfCauchyPrior)),
    Recipe(priors.GammaPrior, _attributes("concentration", "rate")),
    Recipe(priors.UniformPrior, _attributes(a="low", b="high")),
]
_TORCH = [
    Recipe(nn.Sequential, lambda network: {"layers": dict(network._modules)}, _sequential),
    Recipe(nn.Linear, _linear),
    *(Recipe(kind, _attributes()) for kind in (nn.Identity, nn.ReLU, nn.Tanh, nn.Sigmoid, nn.SiLU)),
    Recipe(nn.GELU, _attributes("approximate")),
    Recipe(nn.ELU, _attributes("alpha")),
    Recipe(nn.LeakyReLU, _attributes("negative_slope")),
    Recipe(nn.Softplus, _attributes("beta", "threshold")),
    Recipe(nn.Dropout, _attributes("p")),
    Recipe(nn.Flatten, _attributes("start_dim", "end_dim")),
    Recipe(nn.LayerNorm, _attributes("normalized_shape", "eps", "elementwise_affine")),
]
_RECIPES = {
    f"{library}.{recipe.kind.__name__}": recipe
    for library, recipes in (("torchgrf", _OURS), ("gpytorch", _GPYTORCH), ("torch", _TORCH))
    for recipe in recipes
}
_NAMES = {recipe.kind: name for name, recipe in _RECIPES.items()}


def describe(module: nn.Module) -> tuple[str, Arguments] | None:
    """The name and the arguments from which `build` gives a module like this one, or `None` if there are none."""
    if (name := _NAMES.get(type(module))) is None:
        return None
    try:
        arguments = _RECIPES[name].read(module)
        for key, child in module._modules.items():
            if isinstance(child, priors.Prior | constraints.Interval):
                arguments[key] = child
        twin = build(name, copy.deepcopy(arguments))
    except (AttributeError, KeyError, TypeError, ValueError):  # It has been given what its constructor does not take.
        return None
    return (name, arguments) if _outline(twin) == _outline(module) else None


def build(name: str, arguments: Arguments) -> nn.Module:
    """A module in float64, whose parameters have yet to be loaded."""
    recipe, limits = _RECIPES[name], {key: value for key, value in arguments.items() if key.startswith("raw_")}
    with torch.random.fork_rng(devices=[]):  # Layers draw their first weights.
        module: Any = (recipe.build or recipe.kind)(
            **{key: value for key, value in arguments.items() if key not in limits}
        )
    for key, constraint in limits.items():
        module.register_constraint(key.removesuffix("_constraint"), constraint)
    return module.double()


def _outline(root: nn.Module) -> dict[str, Any]:
    """All that shapes a module's results, bar its numbers."""
    return {
        path: (
            type(part),
            {key for key in (*part._parameters, *part._buffers) if getattr(part, key) is not None}
            - {"raw_covariate_coefficients"},
            set(getattr(part, "_priors", ())),
            len(part._forward_hooks) + len(part._forward_pre_hooks),
            isinstance(part, priors.Prior) and part._transform is None,
        )
        for path, part in root.named_modules(remove_duplicate=False)
    }
