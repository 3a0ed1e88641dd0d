"""Where a command may write, and what it prints about a fit."""

import os
from typing import Any

from torchgrf.base.files import check_destination
from torchgrf.results.posterior import Posterior

_MOST_NAMED = 20


def check_output(output: str, *inputs: Any) -> None:
    """Refuse an `output` that cannot be written, or that is one of the `inputs`."""
    target = check_destination(output)
    paths = [os.path.expanduser(path) for path in inputs]
    if target.exists() and any(os.path.exists(path) and target.samefile(path) for path in paths):
        raise ValueError(f"--output would overwrite the input {output}. Choose another name.")


def describe_fit(posterior: Posterior) -> str:
    """Return a line that names the columns that were used, and then the summary."""
    used = [
        f"{role}: {', '.join(names[:_MOST_NAMED])}"
        for role, names in posterior._names.items()
        if names and role not in ("replicates", "times")
    ]
    return f"{'; '.join(used)}\n{posterior.summary()}\n"
