"""The random intercepts of a posterior, as a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from torchgrf.base.arrays import ColumnNames
from torchgrf.base.tasks import code_of, plain_label
from torchgrf.data.observations import Observations
from torchgrf.protocol.predictor import Predictor
from torchgrf.solvers.grouped import GroupedPredictor

if TYPE_CHECKING:
    import pandas as pd


def effects_table(predictor: Predictor, data: Observations, names: ColumnNames, tasks: Sequence[Any]) -> "pd.DataFrame":
    """Return `Posterior.group_effects` from the `predictor` of `data`, whose outputs are called `tasks`."""
    import pandas as pd

    labels = [{code_of(label): label for label in column} for column in names.get("group_labels") or ()]
    rows, has_outputs = [], False
    parts, members = predictor.by_pattern(), [pattern.replicates.tolist() for pattern in data.patterns()]
    if len(parts) == len(data.y):  # The stand-ins of a latent field give each replicate a pattern of its own.
        members = [[replicate] for replicate in range(len(parts))]
    for replicates, part in zip(members, parts, strict=True):
        assert isinstance(part, GroupedPredictor)
        belief, has_outputs = part.belief, part.field.means > 1
        keys, stddev = belief.effects.keys.tolist(), belief.root.norm(dim=1).tolist()
        for replicate, means in zip(replicates, belief.mean.T.tolist(), strict=True):
            for (_, column, output, code), *moments in zip(keys, means, stddev, strict=True):
                label = labels[int(column)].get(code, plain_label(code))
                rows.append((replicate, int(output), int(column), isinstance(label, str), label, *moments))
    table = pd.DataFrame(sorted(rows), columns=["replicate", "output", "group", "is_text", "label", "mean", "stddev"])
    table["output"] = [tasks[number] for number in table["output"]]
    if columns := names.get("groups"):
        table["group"] = [columns[number] for number in table["group"]]
    wanted = {"replicate": data.shape.replicates is not None, "output": has_outputs, "is_text": False}
    return table.drop(columns=[name for name, is_wanted in wanted.items() if not is_wanted])
