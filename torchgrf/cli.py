"""The `torchgrf` command: `fit` a table, and `predict` from the saved model."""

import sys
import warnings
from typing import Any

from torchgrf.adapters.command_line.advice import in_flags
from torchgrf.adapters.command_line.arguments import is_long_form, parse_short_form, refuse_mixed_forms
from torchgrf.adapters.command_line.commands import run_fit, run_predict
from torchgrf.base.errors import GRFWarning, NumericalError

_INTERRUPTED = 130  # The status that shells give a program that Ctrl-C has ended.


def main() -> None:
    """Run the command in `sys.argv`. Bad input ends with one message and a status that is not 0."""
    words = sys.argv[1:]
    long_fit = is_long_form(words) and words[0] != "predict"
    usual = warnings.formatwarning

    def format_warning(message: Any, category: type[Warning], *rest: Any) -> str:
        if category is GRFWarning:
            return f"warning: {in_flags(message, long_fit)}\n"
        return usual(message, category, *rest)

    warnings.formatwarning = format_warning  # type: ignore[assignment]
    try:
        _run(words)
    except (ValueError, TypeError, OSError, NumericalError) as error:
        sys.exit(f"error: {in_flags(_describe(error), long_fit)}")
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    finally:
        warnings.formatwarning = usual


def _run(words: list[str]) -> None:
    if is_long_form(words):
        refuse_mixed_forms(words)
        # Lightning takes seconds to import, and only the long form needs it.
        from torchgrf.adapters.command_line.long_form import run_long_form
        from torchgrf.pytorch_lightning import FieldModule

        run_long_form(FieldModule)
        return
    command, options = parse_short_form(words)
    if command == "fit":
        run_fit(options)
    else:
        run_predict(options)


def _describe(error: Exception) -> str | Exception:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}. Check the path."
    return error
