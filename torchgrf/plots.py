"""Pictures of a fit.

Each function draws on the matplotlib axes that you give it, or on new ones, and returns the figure.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
import torch

from torchgrf.base.arrays import as_tensor, time_label
from torchgrf.base.compiling import as_array
from torchgrf.base.errors import check_count, check_positive
from torchgrf.base.tasks import code_of, plain_label, read_tasks
from torchgrf.kernels.description import Description
from torchgrf.kernels.radial import on_sphere
from torchgrf.kernels.stacked import FEW_OUTPUTS, site_covariance, stack
from torchgrf.results.classes import ClassPrediction
from torchgrf.results.observed import ObservedPrediction
from torchgrf.results.posterior import Posterior
from torchgrf.results.prediction import Prediction, for_tasks, read_truth, scores
from torchgrf.results.variogram import estimate_variogram

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["calibration", "convergence", "maps", "output_correlation", "variogram"]

_BINS = 10  # Of predicted probabilities.
_MOST_MARKED = 500  # Data sites that a map shows.
_AS_TYPED = {"parse_math": False, "usetex": False}  # For text that holds the user's names.
_MOST_STRETCH = 10  # The ratio of two coordinates' ranges, beyond which they are taken to have different units.
_MOST_ANNOTATED, _MOST_LABELLED = 10, 30  # Outputs.


def variogram(
    posterior: Posterior,
    *,
    bins: int = 20,
    max_distance: float | None = None,
    output: int = 0,
    task: Any = None,
    ax: Any = None,
) -> "Figure":
    r"""Plot how much the data differ with distance, beside what the fitted model expects.

    The semivariance at a distance $h$ is half the mean squared difference between residuals $r$ that are that far
    apart, where a residual is a value less the field's mean:

    $$
    \gamma(h) = \tfrac{1}{2} \operatorname{mean} \big\{ (r_i - r_j)^2 : \lVert x_i - x_j \rVert \approx h \big\}.
    $$

    It starts near the noise variance, and levels off where values are no longer correlated. The points show the data,
    and the line shows the model for the same pairs. Look for agreement at short distances, because at long ones a
    single field strays by chance.

    Distance is in the units of `x`, or in km on the sphere, or in lengthscales if the kernel has one for each
    direction. Large data are represented by a random sample of pairs. The likelihood must be Gaussian.

    Args:
        posterior: What `fit` or `condition` returned.
        bins: The number of equal intervals of distance.
        max_distance: The largest distance to show. If `None`, it is about twice that at which the model levels off.
        output: With several outputs, the number of the one to show.
        task: The label of the output to show, in place of its number.
        ax: The matplotlib axes to draw on. If `None`, a new figure is made.

    Returns:
        The figure.

    Examples:
        >>> x = torch.rand(50, 2)
        >>> field = grf.RandomField(grf.Matern(lengthscale=0.2, variance=1.0), "zero", grf.Nugget(0.1))
        >>> posterior = grf.condition(field, x, grf.simulate(field, x, seed=0))
        >>> figure = grf.plots.variogram(posterior, bins=10)
    """
    output = _chosen(posterior, output, task)
    name = _output_name(posterior, output)
    if posterior.field.likelihood is not None:
        raise ValueError("A variogram needs Gaussian residuals. Check this fit with calibration on held-out values.")
    check_count("bins", bins, 1)
    if max_distance is not None:
        check_positive("max_distance", max_distance)
    found = estimate_variogram(posterior._ready()[0], posterior._data(), output, bins, max_distance)
    ax = _axes(ax)
    sizes = 12 + 50 * np.sqrt(found.pairs / found.pairs.max())
    ax.scatter(found.distance, found.empirical, sizes, "C0", label="residuals (larger: more pairs)")
    ax.plot(found.distance, found.model, "C1", label="model, with noise")
    ax.set(xlabel=f"distance ({found.unit})", ylabel="semivariance")
    ax.set_title(f"Variogram of {name}", **_AS_TYPED)
    ax.set(xlim=(0, None), ylim=(0, 1.08 * max(found.empirical.max(), found.model.max())))
    ax.legend(loc="lower right")
    return ax.figure


def maps(
    posterior: Posterior,
    x: Any = None,
    *,
    at: Any = None,
    resolution: int = 150,
    output: int = 0,
    task: Any = None,
    replicate: int = 0,
    axes: Any = None,
    **options: Any,
) -> "Figure":
    """Plot the predicted mean and standard deviation over the first two columns of the locations.

    If the locations have a single column, it draws curves along that instead, with a 95% interval. Look for artefacts
    in the mean, and for places where a large standard deviation shows that data are lacking.

    Both axes have one scale, unless one holds times or has over ten times the range of the other.

    Dates are drawn as days since the start of 1970. For dates on an axis `ax`, call `ax.xaxis_date()`, and
    make room for them with `ax.tick_params(axis="x", rotation=30)`.

    Args:
        posterior: What `fit` or `condition` returned.
        x: Your own locations to colour, `(k, d)`. If `None`, a grid is laid over the data. A field with covariates
            needs `x`, together with the covariates there.
        at: On the grid, the values of the columns after the first two, `(d - 2,)`. If `None`, they are the medians of
            the data, or the commonest level of a category.
        resolution: The number of cells along each side of the grid.
        output: With several outputs or classes, the number of the one to show.
        task: The label of the output or class to show, in place of its number.
        replicate: With several replicates, the number of the one to show.
        axes: Two matplotlib axes, for the mean and for the standard deviation. If `None`, a new figure is made.
        **options: Keyword arguments of `Posterior.predict`, such as `covariates`, or `noise=True` for a map of
            probabilities or expected counts.

    Returns:
        The figure.

    Examples:
        >>> x = torch.rand(50, 2)
        >>> field = grf.RandomField(grf.Matern(lengthscale=0.2, variance=1.0), "zero", grf.Nugget(0.1))
        >>> posterior = grf.condition(field, x, grf.simulate(field, x, seed=0))
        >>> figure = grf.plots.maps(posterior, resolution=20)
    """
    output, data = _chosen(posterior, output, task), posterior._data()
    name, seen = _output_name(posterior, output), ~data.y.isnan().all(0)
    sites = (data.sites[seen] if data.shape.long else data.observed_sites).cpu()
    own = ((data.output == output) | data.shape.by_class) & seen
    if data.shape.long or data.outputs > FEW_OUTPUTS:  # The other outputs would only cost time.
        options["task"] = posterior.tasks[output]
    replicates = 1 if posterior.field.has_classes else len(posterior.y)
    _check_index("replicate", replicate, replicates)
    labels, grid, where = _column_names(posterior), None, ""
    categories = Description(posterior.field.kernel, sites).category_columns
    if x is None:
        if posterior.covariates is not None:
            raise ValueError("The field has covariates, which a grid lacks. Pass x, and the covariates there.")
        west, sites = sites[:, 0].min(), _across_the_date_line(sites) if _on_globe(posterior) else sites
        if categories and categories[0] < 2:
            name = labels[categories[0]]
            raise ValueError(
                f"A map needs coordinates in the first two columns, but {name} is a category. Reorder them."
            )
        x, grid = _grid(sites, resolution, _other_columns(sites, at, categories))
        if _on_globe(posterior):  # A mean may depend on how longitude is counted.
            x[:, 0] -= 360 * (x[:, 0] > west + 360)
        shown = {k: f"{x[0, k]:.6g}" for k in range(2, len(labels))}
        shown |= {k: "its commonest level" if at is None else at[k - 2] for k in categories}
        where = "".join(f", {labels[k]} = {text}" for k, text in shown.items())
    elif at is not None:
        raise ValueError("at places the grid, which x replaces. Pass one of them.")
    with torch.no_grad():
        found, x = posterior.predict(x, **options), as_array(posterior._reader().sites(x))
    shape, has_interval = (replicates, len(x), -1), len(labels) == 1 and not isinstance(found, ClassPrediction)
    *panels, lower, upper = (
        as_array(part).reshape(shape)[replicate, :, 0 if "task" in options else output]
        for part in (found.mean, found.stddev, *(found.interval() if has_interval else (found.mean,) * 2))
    )
    if axes is None:
        axes = _axes(None, 2, (11, 4.2))
        for ax in axes:
            ax.locator_params(axis="x", nbins=5)  # More would run together if the coordinates have many digits.
    is_latent = posterior.field.likelihood is not None and not options.get("noise")
    name = f"the latent field of {name}" if is_latent else name
    titles = f"Mean of {name}{where}", f"Standard deviation of {name}"
    for ax, values, title, colors in zip(axes, panels, titles, ("cividis", "viridis"), strict=True):
        ax.set_title(title, **_AS_TYPED)
        ax.set_xlabel(labels[0], **_AS_TYPED)
        if len(labels) == 1:
            ax.plot(x[order := x[:, 0].argsort(), 0], values[order])
            continue
        if grid is None:
            size = min(40.0, max(0.5, 6e4 / max(1, len(x))))
            image = ax.scatter(x[:, 0], x[:, 1], size, values, cmap=colors, linewidths=0, rasterized=True)
        else:
            image = ax.pcolormesh(*grid, values.reshape(grid[0].shape), cmap=colors, rasterized=True)
        marked = sites[own[seen].cpu()] if data.shape.long else sites
        if len(marked) <= _MOST_MARKED and len(labels) == 2:
            ax.scatter(*as_array(marked).T, 7, "white", edgecolors="black", linewidths=0.4)
        ax.set_ylabel(labels[1], **_AS_TYPED)
        ax.set_aspect(_aspect(posterior, sites))
        ax.figure.colorbar(image, ax=ax)
    if has_interval:
        order = x[:, 0].argsort()
        axes[0].fill_between(x[order, 0], lower[order], upper[order], alpha=0.3, label="95% interval")
        own = own & (not is_latent)  # The values are on another scale.
        axes[0].plot(as_array(data.x[own, 0]), as_array(data.y[replicate, own]), "k.", markersize=3, zorder=1)
        axes[0].legend()
    return axes[0].figure


def calibration(prediction: Prediction, y: Any, *, task: Any = None, ax: Any = None) -> "Figure":
    """Plot how often the predicted intervals hold the true values, against how often they should.

    A well calibrated prediction follows the diagonal. Below the diagonal its intervals are too narrow, and above it
    they are too wide. A count that lies at the end of an interval counts as partly inside. For two classes, the plot
    shows how often class 1 occurs against its predicted probability, and for more it pools all of them.

    Args:
        prediction: A prediction at held-out locations, made with `noise=True` if the values are noisy.
        y: The true values there, shaped like the prediction's mean. NaN is skipped.
        task: If the prediction is of all outputs but `y` is in long format, the output of each value, `(k,)`.
        ax: The matplotlib axes to draw on. If `None`, a new figure is made.

    Returns:
        The figure.

    Examples:
        >>> x = torch.rand(80, 2)
        >>> field = grf.RandomField(grf.Matern(lengthscale=0.2, variance=1.0), "zero", grf.Nugget(0.1))
        >>> y = grf.simulate(field, x, seed=0)
        >>> prediction = grf.condition(field, x[:50], y[:50]).predict(x[50:], noise=True)
        >>> figure = grf.plots.calibration(prediction, y[50:])
    """
    prediction = for_tasks(prediction, task)
    if isinstance(prediction, ClassPrediction):
        truth = prediction._memberships(y)
        chances, classes = (as_array(part[~truth.isnan()]) for part in (prediction.mean, truth))
        return _reliability(chances, classes, scores(prediction, y), _axes(ax, size=(5, 4.8)))
    found, truth = scores(prediction, y), prediction._read(read_truth(prediction, y))
    seen = ~truth.isnan()
    prediction, truth, ax = (
        prediction._picked(lambda values: values[seen].detach()),
        truth[seen],
        _axes(ax, size=(5, 4.8)),
    )
    prediction = prediction[:]  # If all the values are of one output, it takes on that one's likelihood.
    if isinstance(prediction, ObservedPrediction) and prediction._has_two_classes():
        return _reliability(as_array(prediction.mean), as_array(truth), found, ax)
    below, at_most = map(as_array, prediction._shares_below(truth))
    levels = np.linspace(0, 1, 201)

    def share_below(level: float) -> float:
        return float(((level - below) / (at_most - below + 1e-100)).clip(0, 1).mean())

    inside = np.array([share_below((1 + level) / 2) - share_below((1 - level) / 2) for level in levels[:-1]] + [1.0])
    chance = 1.96 * np.sqrt(levels * (1 - levels) / len(truth))
    ax.fill_between(levels, levels - chance, levels + chance, color="0.85", label="chance, if errors are independent")
    ax.plot([0, 1], [0, 1], "k", linewidth=0.8)
    ax.plot(levels, inside, label=f"{len(truth):,} values")
    ax.text(0.04, 0.95, "intervals too wide", color="0.4", va="top")
    ax.text(0.96, 0.22, "intervals too narrow", color="0.4", ha="right")
    ax.set(xlabel="probability of the interval", ylabel="share of values inside it", xlim=(0, 1), ylim=(0, 1))
    ax.set_title(f"Calibration: 95% intervals cover {inside[190]:.1%}")
    ax.legend(loc="lower right")
    return ax.figure


def _reliability(chances: np.ndarray, classes: np.ndarray, found: dict[str, float], ax: Any) -> "Figure":
    group = np.minimum((chances * _BINS).astype(int), _BINS - 1)
    counts = np.bincount(group)
    predicted, seen = (np.bincount(group, values)[counts > 0] / counts[counts > 0] for values in (chances, classes))
    reach = 1.96 * np.sqrt(predicted * (1 - predicted) / counts[counts > 0])
    ax.vlines(
        predicted, predicted - reach, predicted + reach, "0.85", linewidth=9, label="chance, if errors are independent"
    )
    ax.plot([0, 1], [0, 1], "k", linewidth=0.8)
    ax.plot(predicted, seen, "o-", clip_on=False, label=f"{len(classes):,} values")
    ax.set(xlabel="predicted probability of a class", ylabel="share of values in that class", xlim=(0, 1), ylim=(0, 1))
    ax.set_title(f"Calibration: log loss {found['nll']:.3f}, Brier score {found['brier']:.3f}")
    ax.legend(loc="lower right")
    return ax.figure


def convergence(posterior: Posterior, *, ax: Any = None) -> "Figure":
    """Plot how far the objective of a fit was above its final value after each iteration.

    Look for a steady fall. The curve can jump where the neighbours were found again. `SPS` and `GSPS` have no such
    curve, because their two stages have different objectives.

    Args:
        posterior: What `fit` returned.
        ax: The matplotlib axes to draw on. If `None`, a new figure is made.

    Returns:
        The figure.

    Examples:
        >>> x = torch.linspace(0, 1, 30)
        >>> posterior = grf.fit(grf.RandomField(), x, torch.sin(6 * x) + 0.1 * torch.randn(30))
        >>> figure = grf.plots.convergence(posterior)
    """
    report = _checked(posterior).report
    if not report.history:
        raise ValueError("This posterior has no history, since it was not trained. Plot the result of fit.")
    if not report.method.one_objective:
        raise ValueError(
            f"The stages of {type(report.method).__name__} have different objectives, which make no curve. "
            "report.converged says whether each met its rule, and report.details holds what they found."
        )
    ax, gaps = _axes(ax), np.array(report.history) - report.history[-1]
    ax.plot(np.arange(1, len(gaps) + 1), gaps, "o-", markersize=4, clip_on=False)
    least = 10.0 ** np.floor(np.log10(max(1e-3, np.abs(gaps[gaps != 0]).min()))) if gaps.any() else 1.0
    ax.set_yscale("symlog", linthresh=least)
    ax.set_ylim(min(0.0, 2 * gaps.min()), max(least, 2 * gaps.max()))
    ax.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    outcome = "converged" if report.converged else "NOT CONVERGED"
    ax.set(xlabel="iteration", ylabel=f"objective above its last value, {report.history[-1]:,.6g}")
    ax.set_title(f"{type(report.method).__name__}: {outcome} after {report.iterations} iterations")
    return ax.figure


def output_correlation(posterior: Posterior, *, ax: Any = None) -> "Figure":
    """Plot the model's correlation between its outputs, which shows which of them inform each other.

    It is the correlation of the noise-free outputs at one site, from their covariance averaged over the sites. With
    more than 10 outputs, those that are alike are put side by side. With more than 30, only some are labelled.

    Args:
        posterior: What `fit` or `condition` returned, for a field with several outputs.
        ax: The matplotlib axes to draw on. If `None`, a new figure is made.

    Returns:
        The figure.

    Examples:
        >>> x = torch.rand(20, 2)
        >>> kernel = grf.Separable(grf.Matern(lengthscale=0.2), 2, output_covariance=[[1.0, 0.8], [0.8, 1.0]])
        >>> field = grf.RandomField(kernel, "zero", grf.Nugget(0.1))
        >>> posterior = grf.condition(field, x, grf.simulate(field, x, seed=0))
        >>> figure = grf.plots.output_correlation(posterior)
    """
    field = _checked(posterior)._ready()[0]
    if field.outputs == 1:
        raise ValueError("The field has one output. Correlations need several, as in Separable(kernel, 2).")
    sites, count = posterior._data().sites, field.outputs
    points = stack(sites[:: len(sites) // min(500, 10**6 // count**2 + 1) + 1], count)
    matrix = site_covariance(field.point_kernel, points, count).mean(0).cpu().numpy()
    scale = np.sqrt(matrix.diagonal().clip(1e-300))
    matrix, few = matrix / scale[:, None] / scale, count <= _MOST_ANNOTATED
    tree = scipy.cluster.hierarchy
    order = np.arange(count) if few else tree.leaves_list(tree.linkage(matrix, "average", optimal_ordering=True))
    matrix, ax = matrix[order][:, order], _axes(ax, size=(5.6, 4.6) if few else (7.6, 6.4))
    ax.figure.colorbar(ax.imshow(matrix, cmap="RdBu_r", vmin=-1, vmax=1, interpolation="nearest"), ax=ax)
    ticks = np.arange(count)[:: -(-count // _MOST_LABELLED)]
    names = [_output_name(posterior, int(output)) for output in order[ticks]]
    style = {"fontsize": None if few else 8, **_AS_TYPED}
    ax.set_xticks(ticks, names, rotation=45 if few else 90, ha="right" if few else "center", **style)
    ax.set_yticks(ticks, names, **style)
    if few:
        for (row, column), value in np.ndenumerate(matrix):
            color = "white" if abs(value) > 0.6 else "black"
            ax.text(column, row, f"{value:.2f}", ha="center", va="center", color=color)
    ax.set_title("Correlation between outputs")
    return ax.figure


def _axes(given: Any, count: int = 1, size: tuple[float, float] = (6.4, 4.2)) -> Any:
    if given is not None:
        return given
    from matplotlib import pyplot  # Not at the top, so that importing the library does not load it.

    return pyplot.subplots(1, count, figsize=size, layout="constrained")[1]


def _checked(posterior: object) -> Posterior:
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be what fit or condition returned; got {type(posterior).__name__}.")
    return posterior


def _check_index(name: str, index: int, count: int) -> None:
    check_count(name, index)
    if index >= count:
        raise ValueError(f"{name} must be from 0 to {count - 1}; got {index}.")


def _output_name(posterior: Posterior, output: int) -> str:
    if _checked(posterior).field.has_classes:
        _check_index("output", output, len(posterior.classes))
        return f"class {posterior.classes[output]}"
    _check_index("output", output, count := posterior.field.outputs)
    if count == 1:
        return (posterior._names.get("y") or ("y",))[0]
    label = posterior.tasks[output]
    return label if isinstance(label, str) else f"{'task' if posterior._shape.long else 'output'} {label}"


def _chosen(posterior: Posterior, output: int, task: Any) -> int:
    """Return the number of the output that either `output` or `task` names."""
    if task is None:
        return output
    if output:
        raise ValueError("task and output both choose the output. Pass one of them.")
    labels = posterior.classes if _checked(posterior).field.has_classes else posterior._labels()
    tasks = read_tasks(task, torch.empty(1), max(len(labels), posterior.field.outputs), labels)
    assert tasks is not None
    return int(tasks.numbers)


def _column_names(posterior: Posterior) -> list[str]:
    names = [f"x[{column}]" for column in range(posterior._data().sites.shape[1])]
    if _on_globe(posterior):
        names[:2] = "longitude", "latitude"
    times = posterior._names.get("times") or ()
    return [
        f"{name} (days)" if time_label("x", column) in times else name
        for column, name in enumerate(posterior._names.get("x") or names)
    ]


def _aspect(posterior: Posterior, sites: torch.Tensor) -> float | str:
    """Return the aspect of a map that keeps shapes, if the first two columns of `sites` seem to share a unit."""
    least, most = sites[:, :2].aminmax(dim=0)
    aspect = 1 / max(0.1, float(((least + most)[1] / 2).deg2rad().cos())) if _on_globe(posterior) else 1.0
    width, height = (most - least).tolist()
    is_time = {time_label("x", 0), time_label("x", 1)} & set(posterior._names.get("times") or ())
    return aspect if not is_time and width / _MOST_STRETCH < aspect * height < width * _MOST_STRETCH else "auto"


def _on_globe(posterior: Posterior) -> bool:
    return any(on_sphere(part) and part.active_dims is None for part in posterior.field.modules())


def _across_the_date_line(sites: torch.Tensor) -> torch.Tensor:
    """`sites` with longitudes that run on past their wrap, if that halves their span."""
    longitudes = sites[:, 0].sort().values
    gaps = longitudes.diff(append=longitudes[:1] + 360)
    if 360 - gaps.max() >= (360 - gaps[-1]) / 2:
        return sites
    return torch.column_stack([sites[:, 0] + 360 * (sites[:, 0] <= longitudes[gaps.argmax()]), sites[:, 1:]])


def _other_columns(sites: torch.Tensor, at: Any, categories: list[int]) -> torch.Tensor:
    """Return the values `(d - 2,)` that a grid has in the columns of `sites` beyond two."""
    if at is None:
        typical = sites.median(0).values
        typical[categories] = sites[:, categories].mode(0).values if categories else 0.0
        return typical[2:]
    if categories:
        at = [code_of(plain_label(value)) if k in categories else value for k, value in enumerate(at, 2)]
    return as_tensor("at", at, times=True).flatten().cpu()


def _grid(sites: torch.Tensor, resolution: int, rest: torch.Tensor) -> tuple[torch.Tensor, list[np.ndarray]]:
    """Locations `(k, d)` over the first two columns of `sites`, and those columns in the grid's shape."""
    check_count("resolution", resolution, 2)
    if len(rest) != sites[:, 2:].shape[1]:
        raise ValueError(f"at takes a value for each column beyond two, {sites[:, 2:].shape[1]}; got {len(rest)}.")
    steps = torch.linspace(
        0, 1, resolution if sites.shape[1] > 1 else 4 * resolution, dtype=torch.float64, device="cpu"
    )
    grid = torch.meshgrid(*(column.min().lerp(column.max(), steps) for column in sites.T[:2]), indexing="xy")
    plane = torch.stack([part.flatten() for part in grid], dim=1)
    return torch.cat([plane, rest.expand(len(plane), -1)], dim=1), [as_array(part) for part in grid]
