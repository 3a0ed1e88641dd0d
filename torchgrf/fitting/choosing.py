"""The search behind `RandomField("auto")`, which fits a few models to a sample of the training data."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from torchgrf.base.arrays import ColumnNames
from torchgrf.base.errors import GRFWarning
from torchgrf.base.frames import column_labels, to_array
from torchgrf.base.limits import NOT_AN_ID, check_limit
from torchgrf.base.sharding import sharded
from torchgrf.base.tasks import Tasks, distinct_labels
from torchgrf.data.extras import RawData
from torchgrf.data.observations import Observations, count_rows
from torchgrf.fitting.candidates import FEW_COLUMNS, Candidates
from torchgrf.fitting.contest import Contest, fullest_tasks
from torchgrf.fitting.noise_check import may_have_correlated_noise
from torchgrf.fitting.progress import search_bar
from torchgrf.fitting.weak_priors import set_weak_priors
from torchgrf.kernels.stacked import FEW_OUTPUTS
from torchgrf.model.choice import Automatic, Choice, call_text
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.categorical import Categorical
from torchgrf.model.likelihoods.choice import as_argument
from torchgrf.model.likelihoods.family import Fitted
from torchgrf.model.likelihoods.mixed import Mixed
from torchgrf.model.means import MEANS
from torchgrf.protocol.report import Search
from torchgrf.trainers.relevance import pooled_lengthscales
from torchgrf.trainers.starting import has_dependent_outputs

_SAMPLE, _WIDE_SAMPLE, _LATENT_SAMPLE = 5000, 1200, 2000  # Values
_CLASSES = 8  # Up to which a label counts as one value
_NOISE_SAMPLE, _PLAINLY_BETTER = 400, 10.0  # Values, and a gain in their log-likelihood
_FOR_RANKS = 3  # Times as many


def automatic_field(rank: int | None, **options: Any) -> RandomField:
    """Return `RandomField("auto", **options)`, whose outputs are to have this `rank` unless it is `None`."""
    field = RandomField("auto", **options)
    field.automatic = Automatic(rank=rank)
    return field


def size_outputs(field: RandomField, given: RawData) -> None:
    """If `field` has yet to choose its kernel, give it one that stands in, with as many outputs as the data have."""
    if (waiting := field.automatic) is not None and field.is_undecided:
        outputs = 1 if field.has_classes else max(_count_outputs(given), field.outputs)
        if outputs == 1 and waiting.rank is not None:
            raise ValueError("rank is for several outputs, but there is one. Leave it out.")
        field.adopt(Choice(outputs=outputs, rank=waiting.rank or (1 if outputs > FEW_OUTPUTS else None)))
        field.automatic = waiting


def _count_outputs(given: RawData) -> int:
    if isinstance(given.task, Tasks):
        return len(given.task.labels or ()) or int(given.task.numbers.max()) + 1
    if given.task is not None:
        count = len(distinct_labels(to_array(given.task).reshape(-1))[0])
        check_limit("task", count, "tasks", NOT_AN_ID)
        return max(count, 1)
    shape = (0, 0, len(labels)) if (labels := column_labels(given.y)) else to_array(given.y).shape
    if labels and len(given.y) != count_rows(given.x):  # A frame may also have a row for each replicate.
        return 1
    has_outputs = len(shape) == 3 or (len(shape) == 2 and shape[0] == count_rows(given.x) != shape[1])
    return max(shape[-1], 1) if has_outputs else 1


def choose_model(field: RandomField, data: Observations, names: ColumnNames, progress: bool | None) -> Search | None:
    """Choose the kernel of `field` if that has yet to be done, and return what was compared. Then set any priors."""
    search = None
    if field.is_undecided:
        with search_bar(progress) as show, warnings.catch_warnings(action="ignore", category=GRFWarning):
            contest, compared = _search(field, data, Candidates(field, data, names), show)
        field.adopt(contest.best)
        if contest.winner is not None and contest.held is None:  # The fit goes on from where the sample led.
            field.load_state_dict(contest.winner.state_dict())
        search = Search(_python(field, contest.best), tuple(compared))
    set_weak_priors(field, data)
    return search


def has_correlated_noise(field: RandomField, data: Observations) -> bool:
    """Say whether a quick fit to some of the `data` is far better if the outputs' errors may go together."""
    if not may_have_correlated_noise(field, data):
        return False
    if has_dependent_outputs(data):  # Independent noise could then shrink to nothing, and win unfairly.
        return True
    twin, plain = RandomField("auto").to(data.x.device), Choice(outputs=data.outputs)
    twin.encoding = field.encoding
    with warnings.catch_warnings(action="ignore", category=GRFWarning), torch.enable_grad(), sharded(False):
        contest = Contest(twin, data, _NOISE_SAMPLE, plain, False, lambda _: None)
        contest.try_in_turn(iter([replace(plain, correlated=True)]))
    return contest.scores[plain] - contest.scores[contest.best] > _PLAINLY_BETTER


def _search(
    field: RandomField, data: Observations, candidates: Candidates, show: Callable[[str], None]
) -> tuple[Contest, list[tuple[str, float]]]:
    """With many tasks, a few of them decide the kernel that all share, and then all decide the rank."""
    size = _SAMPLE if field.likelihood is None else _LATENT_SAMPLE
    size = _WIDE_SAMPLE if data.sites.shape[1] > FEW_COLUMNS else size
    size *= min(len(data.y), _CLASSES) if data.shape.by_class else 1
    field.use_encoding(field.encoding, data.observed_sites)
    rank = field.automatic.rank if field.automatic else None
    is_pooled, has_many = bool(pooled_lengthscales(field, data)), data.outputs > FEW_OUTPUTS
    entrant, some = _with_few_tasks(field, data) if has_many else (field, data)
    first = Choice(outputs=some.outputs)
    if not has_many:
        first = replace(first, rank=rank, correlated=has_dependent_outputs(data) and has_correlated_noise(field, data))
    shapes = Contest(entrant, some, size, first, is_pooled, show)
    for stage in candidates.stages():
        shapes.try_in_turn(stage(shapes.best))
    if not has_many:
        return shapes, shapes.results()
    first = replace(shapes.best, outputs=data.outputs, rank=rank or 1, correlated=has_correlated_noise(field, data))
    ranks = Contest(field, data, _FOR_RANKS * size, first, True, show)
    if rank is None:
        ranks.try_in_turn(candidates.ranks(first))
    return ranks, [(f"{words}, on {some.outputs} tasks", gap) for words, gap in shapes.results()] + ranks.results()


def _with_few_tasks(field: RandomField, data: Observations) -> tuple[RandomField, Observations]:
    """Return a field like this one, and its data, for a few of the tasks."""
    some, tasks = fullest_tasks(data)
    likelihood = as_argument(field.likelihood)
    if isinstance(field.likelihood, Mixed):
        parts = field.likelihood.in_order_of(data.task_labels or field.output_order)
        likelihood = [as_argument(parts[number]) for number in tasks]
    twin = RandomField("auto", _mean_name(field) or "constant", likelihood=copy.deepcopy(likelihood), **_sharing(field))
    twin.encoding = field.encoding
    return twin.to(field.kernel.raw_variance.device), some


def _mean_name(field: RandomField) -> str | None:
    if isinstance(field.likelihood, Categorical) and field.likelihood.raw_intercepts.requires_grad:
        return "constant"
    return next((name for name, kind in MEANS.items() if type(field.mean) is kind), None)


def _sharing(field: RandomField) -> dict[str, Any]:
    return {name: True for name in ("share_mean", "share_noise") if getattr(field, name)}


def _python(field: RandomField, choice: Choice) -> str:
    """Return the expression that builds `field`, as far as it has no modules of the user's own."""
    options: dict[str, object] = {} if _mean_name(field) in ("constant", None) else {"mean": _mean_name(field)}
    if isinstance(field.likelihood, Fitted | Mixed):
        options["likelihood"] = as_argument(field.likelihood)
    if field.noise_correlation is not None:
        options["noise"] = "correlated"
    elif (field.noise is None) == (field.likelihood is None):
        options["noise"] = None if field.noise is None else "nugget"
    return call_text("RandomField", choice.python(), **options, **_sharing(field))
