"""The names that a `FieldModule` logs, and callbacks that wait for another."""

from collections.abc import Iterator
from typing import Any

from torchgrf.base.roles import named_values
from torchgrf.model.field import RandomField
from torchgrf.model.likelihoods.mixed import Mixed

_MOST_LOGGED = 10  # Entries of one parameter.
_SCORES = "mae", "rmse", "crps", "interval", "coverage", "nll"
_OTHER_SCORES = "mae", "rmse", "interval", "coverage", "nll", "brier", "accuracy", "auc"  # Of other likelihoods
_PACKAGES = "lightning", "pytorch_lightning"


def logged_parameters(field: RandomField) -> Iterator[tuple[str, float]]:
    """Yield the name and the value of each entry of the small, trained parameters of `field`."""
    for name, value, trained in named_values(field):
        if trained and value.numel() <= _MOST_LOGGED:
            for number, entry in enumerate(value.flatten().tolist()):
                yield name if value.numel() == 1 else f"{name}_{number}", entry


def check_early_stopping(callbacks: list[Any], field: RandomField, validates: bool) -> None:
    """Refuse an `EarlyStopping` on a name that is not logged, unless a callback of the user's own might log it."""
    kinds = [type(callback) for callback in callbacks]
    if any(kind.__module__.split(".")[0] not in _PACKAGES or kind.__name__ == "LambdaCallback" for kind in kinds):
        return
    logged = ["train_loss", *(name for name, _ in logged_parameters(field))]
    if validates:
        logged += [f"val_{name}" for name in (_SCORES if field.likelihood is None else _OTHER_SCORES)]
        logged += ["val_crps"] if isinstance(field.likelihood, Mixed) else []
    for callback in callbacks:
        if type(callback).__name__ != "EarlyStopping" or not callback.strict:
            continue
        if callback.monitor.split("/")[0] not in logged and not callback.monitor.startswith("lr-"):
            data = "" if validates else " That needs validation data: validation=0.1 in a FieldDataModule, or a loader."
            others = ", 'val_crps' or 'val_rmse'" if field.likelihood is None else ""
            raise RuntimeError(
                f"EarlyStopping monitors {callback.monitor!r}, which is not logged. Monitor 'train_loss', or for "
                f"held-out data 'val_nll'{others}.{data}"
            )
