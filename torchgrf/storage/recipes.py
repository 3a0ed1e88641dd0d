"""The modules that a file can rebuild, each as the arguments of its constructor."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from gpytorch import constraints, kernels, likelihoods, means, priors
from gpytorch.utils.transforms import inv_sigmoid, inv_softplus
from torch import nn

from torchgrf.kernels.bases import BisquareBasis, BSplineBasis, ThinPlateBasis
from torchgrf.kernels.basis_kernel import BasisKernel
from torchgrf.kernels.independent import Independent, independent_from
from torchgrf.kernels.matern import Matern, SquaredExponential
from torchgrf.kernels.modulated import KnotWeights, Modulated
from torchgrf.kernels.multivariate_matern import MultivariateMatern
from torchgrf.kernels.periodic import Periodic
from torchgrf.kernels.segmented import Regions, SegmentedKernel, SegmentedNoise
from torchgrf.kernels.separable import Separable
from torchgrf.kernels.warped import Warped
from torchgrf.model.field import SIZED_BY_DATA, RandomField
from torchgrf.model.likelihoods.choice import LIKELIHOODS
from torchgrf.model.likelihoods.discrete import WeightedBernoulli
from torchgrf.model.likelihoods.mixed import Mixed
from torchgrf.model.means import ConstantMean, LinearMean, ZeroMean
from torchgrf.model.noise import CorrelatedNoise, GapNoise, Nugget
from torchgrf.storage.registry import NAMES, RECIPES, Arguments, Recipe, add_recipes


def _attributes(*same: str, **renamed: str) -> Callable[[Any], Arguments]:
    return lambda module: {
        name: getattr(module, source) for name, source in {**{n: n for n in same}, **renamed}.items()
    }


def _field(field: Any) -> Arguments:
    own = () if field.likelihood is None else ("likelihood",)
    return _attributes("kernel", "mean", "noise", "share_mean", "share_noise", *own)(field)


def _columns(kernel: Any) -> Arguments:
    return {"active_dims": None if kernel.active_dims is None else kernel.active_dims.tolist()}


def _stock(*names: str) -> Callable[[Any], Arguments]:
    def read(kernel: Any) -> Arguments:
        sizes = () if kernel.ard_num_dims is None else ("ard_num_dims",)
        return {**_columns(kernel), **_attributes(*sizes, *names)(kernel)}

    return read


def _radial(kernel: Any) -> Arguments:
    smoothness = {"nu": kernel.nu.tolist(), "learn_nu": hasattr(kernel, "raw_nu")} if isinstance(kernel, Matern) else {}
    skewed = {} if kernel.unskew is None else {"skewed": kernel.unskew.columns}
    return {**_columns(kernel), "dims": kernel.dims, "metric": kernel.metric, **smoothness, **skewed}


def _periodic(kernel: Any) -> Arguments:
    return {**_columns(kernel), "period": kernel.period.item(), "learn_period": kernel.learn_period}


def _thin_plates(basis: Any) -> Arguments:
    return {"centers": basis.centers, "count": None if basis.combinations is None else basis.combinations.shape[1]}


def _splines(basis: Any) -> Arguments:
    return {"knots": [basis.get_buffer(f"knots_{axis}") for axis in range(basis.dims)], "degree": basis.degree}


def _multitask(kernel: Any) -> Arguments:
    rank = kernel.task_covar_module.covar_factor.shape[-1]
    return {"data_covar_module": kernel.data_covar_module, "num_tasks": kernel.num_tasks, "rank": rank}


def _index(kernel: Any) -> Arguments:
    tasks, rank = kernel.covar_factor.shape
    return {**_columns(kernel), "num_tasks": tasks, "rank": rank}


def _coregionalised(kernel: Any) -> Arguments:
    parts = [_multitask(part) for part in kernel.covar_module_list]
    bases, ranks = ([part[name] for part in parts] for name in ("data_covar_module", "rank"))
    return {"base_kernels": bases, "num_tasks": parts[0]["num_tasks"], "rank": ranks}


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


def _combination(kind: type) -> Recipe:
    return Recipe(kind, lambda kernel: {"parts": list(kernel.kernels)}, lambda parts: kind(*parts))


_STOCK_LIKELIHOODS = (
    "BernoulliLikelihood",
    "BetaLikelihood",
    "GaussianLikelihood",
    "LaplaceLikelihood",
    "StudentTLikelihood",
)
_LAYERS = {
    **dict.fromkeys(["Identity", "ReLU", "Tanh", "Sigmoid", "SiLU"], ()),
    "GELU": ("approximate",),
    "ELU": ("alpha",),
    "LeakyReLU": ("negative_slope",),
    "Softplus": ("beta", "threshold"),
    "Dropout": ("p",),
    "Flatten": ("start_dim", "end_dim"),
    "LayerNorm": ("normalized_shape", "eps", "elementwise_affine"),
}
_MODULES = {
    "torchgrf.RandomField": Recipe(RandomField, _field),
    **{f"torchgrf.{name}": Recipe(kind, _attributes()) for name, kind in LIKELIHOODS.items()},
    **{f"gpytorch.{name}": Recipe(getattr(likelihoods, name), _attributes()) for name in _STOCK_LIKELIHOODS},
    "torchgrf.Mixed": Recipe(Mixed, lambda mixed: {"parts": list(mixed.parts), "labels": mixed.labels}),
    "torchgrf.weighted_bernoulli": Recipe(WeightedBernoulli, _attributes()),
    "torchgrf.ZeroMean": Recipe(ZeroMean, _attributes()),
    "torchgrf.ConstantMean": Recipe(ConstantMean, _attributes()),
    "torchgrf.LinearMean": Recipe(LinearMean, _attributes()),
    "torchgrf.Matern": Recipe(Matern, _radial),
    "torchgrf.SquaredExponential": Recipe(SquaredExponential, _radial),
    "torchgrf.MultivariateMatern": Recipe(MultivariateMatern, _radial),
    "torchgrf.Periodic": Recipe(Periodic, _periodic),
    "torchgrf.Nugget": Recipe(Nugget, _attributes()),
    "torchgrf.CorrelatedNoise": Recipe(CorrelatedNoise, _attributes()),
    "torchgrf.GapNoise": Recipe(GapNoise, _attributes("columns", "fills")),
    "torchgrf.KnotWeights": Recipe(KnotWeights, _attributes("knots", "active_dims")),
    "torchgrf.Separable": Recipe(Separable, _attributes("outputs", "rank", kernel="base_kernel")),
    "torchgrf.Independent": Recipe(Independent, lambda k: {"kernels": list(k.kernels)}, independent_from),
    "torchgrf.Modulated": Recipe(Modulated, _attributes("scale", kernel="base_kernel")),
    "torchgrf.Warped": Recipe(Warped, _attributes("network", kernel="base_kernel")),
    "torchgrf.BasisKernel": Recipe(BasisKernel, lambda k: {**_columns(k), "basis": k.basis, "outputs": k.outputs}),
    "torchgrf.BisquareBasis": Recipe(BisquareBasis, _attributes("centers", "radii")),
    "torchgrf.ThinPlateBasis": Recipe(ThinPlateBasis, _thin_plates),
    "torchgrf.BSplineBasis": Recipe(BSplineBasis, _splines),
    "torchgrf.Regions": Recipe(Regions, _attributes("sites", "labels", "metric")),
    "torchgrf.SegmentedKernel": Recipe(SegmentedKernel, lambda k: {"regions": k.regions, "kernels": list(k.segments)}),
    "torchgrf.SegmentedNoise": Recipe(SegmentedNoise, lambda n: {"regions": n.regions, "modules": list(n.segments)}),
    "gpytorch.RBFKernel": Recipe(kernels.RBFKernel, _stock()),
    "gpytorch.RQKernel": Recipe(kernels.RQKernel, _stock()),
    "gpytorch.PeriodicKernel": Recipe(kernels.PeriodicKernel, _stock()),
    "gpytorch.LinearKernel": Recipe(kernels.LinearKernel, _stock()),
    "gpytorch.MaternKernel": Recipe(kernels.MaternKernel, _stock("nu")),
    "gpytorch.PolynomialKernel": Recipe(kernels.PolynomialKernel, _stock("power")),
    "gpytorch.PiecewisePolynomialKernel": Recipe(kernels.PiecewisePolynomialKernel, _stock("q")),
    "gpytorch.ScaleKernel": Recipe(kernels.ScaleKernel, lambda k: {**_columns(k), "base_kernel": k.base_kernel}),
    "gpytorch.MultitaskKernel": Recipe(kernels.MultitaskKernel, _multitask),
    "gpytorch.IndexKernel": Recipe(kernels.IndexKernel, _index),
    "gpytorch.LCMKernel": Recipe(kernels.LCMKernel, _coregionalised),
    "gpytorch.AdditiveKernel": _combination(kernels.AdditiveKernel),
    "gpytorch.ProductKernel": _combination(kernels.ProductKernel),
    "gpytorch.ZeroMean": Recipe(means.ZeroMean, _attributes()),
    "gpytorch.ConstantMean": Recipe(means.ConstantMean, _attributes()),
    "gpytorch.LinearMean": Recipe(
        means.LinearMean, lambda m: {"input_size": len(m.weights), "bias": m.bias is not None}
    ),
    "gpytorch.Positive": _constraint(constraints.Positive),
    "gpytorch.GreaterThan": _constraint(constraints.GreaterThan, "lower_bound"),
    "gpytorch.LessThan": _constraint(constraints.LessThan, "upper_bound"),
    "gpytorch.Interval": _constraint(constraints.Interval, "lower_bound", "upper_bound"),
    "gpytorch.NormalPrior": Recipe(priors.NormalPrior, _attributes("loc", "scale")),
    "gpytorch.LogNormalPrior": Recipe(priors.LogNormalPrior, _attributes("loc", "scale")),
    "gpytorch.HalfNormalPrior": Recipe(priors.HalfNormalPrior, _attributes("scale")),
    "gpytorch.HalfCauchyPrior": Recipe(priors.HalfCauchyPrior, _attributes("scale")),
    "gpytorch.GammaPrior": Recipe(priors.GammaPrior, _attributes("concentration", "rate")),
    "gpytorch.UniformPrior": Recipe(priors.UniformPrior, _attributes(a="low", b="high")),
    "torch.Sequential": Recipe(nn.Sequential, lambda network: {"layers": dict(network._modules)}, _sequential),
    "torch.Linear": Recipe(nn.Linear, _linear),
    **{f"torch.{name}": Recipe(getattr(nn, name), _attributes(*arguments)) for name, arguments in _LAYERS.items()},
}
add_recipes(_MODULES)


def describe(module: nn.Module) -> tuple[str, Arguments] | None:
    """Return the name and arguments from which `build` gives a module like this one, or `None` if none do."""
    if (name := NAMES.get(type(module))) is None:
        return None
    try:
        arguments = RECIPES[name].read(module)
        for key, child in module._modules.items():
            if isinstance(child, priors.Prior | constraints.Interval):
                arguments[key] = child
        twin = build(name, copy.deepcopy(arguments))
        if RECIPES[name].outside:
            twin.load_state_dict(module.state_dict())
    except (AttributeError, KeyError, RuntimeError, TypeError, ValueError):  # Its constructor does not give its like.
        return None
    return (name, arguments) if _outline(twin) == _outline(module) else None


def build(name: str, arguments: Arguments) -> nn.Module:
    """Return a module in float64, whose parameters have yet to be loaded."""
    recipe, limits = RECIPES[name], {key: value for key, value in arguments.items() if key.startswith("raw_")}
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
            {key for key in (*part._parameters, *part._buffers) if getattr(part, key) is not None} - set(SIZED_BY_DATA),
            set(getattr(part, "_priors", ())),
            len(part._forward_hooks) + len(part._forward_pre_hooks),
            isinstance(part, priors.Prior) and part._transform is None,
        )
        for path, part in root.named_modules(remove_duplicate=False)
    }
