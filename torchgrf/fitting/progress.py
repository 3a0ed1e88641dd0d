"""Progress bars."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from torchgrf.protocol.method import Method, Status


def _shown(wanted: bool | None) -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty()) if wanted is None else wanted


def counted(fits: list[Any], wanted: bool | None) -> Iterable[Any]:
    """Return `fits`, with a bar that counts them."""
    return tqdm(fits, "Cross-validation", unit="fit") if _shown(wanted) else fits


@contextmanager
def progress_bar(method: Method, wanted: bool | None) -> Iterator[Callable[[Status], None]]:
    """Yield a function to call after each step. `None` shows the bar only where someone can be watching."""
    if not _shown(wanted):
        yield lambda status: None
        return
    layout = "{desc}: {n} iterations [{elapsed}{postfix}]"
    with tqdm(desc=type(method).__name__, bar_format=layout) as bar:

        def show(status: Status) -> None:
            bar.set_postfix_str(f"objective {status.history[-1]:,.3f}" if status.history else "", refresh=False)
            bar.update(len(status.history) - bar.n)

        yield show


@contextmanager
def search_bar(wanted: bool | None) -> Iterator[Callable[[str], None]]:
    """Yield a function to call with the name of each model, just before it is tried."""
    layout = "{desc}: {n} tried [{elapsed}{postfix}]"
    with tqdm(desc="Choosing the model", bar_format=layout, disable=not _shown(wanted)) as bar:

        def show(name: str) -> None:
            bar.update()
            bar.set_postfix_str(name)

        yield show
