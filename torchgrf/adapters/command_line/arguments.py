"""The flags of the short form, and the rule that tells it from the long form."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from torchgrf.adapters.command_line.help import COMMANDS, FIT, PREDICT
from torchgrf.data.extras import BY_VALUE
from torchgrf.data.inputs import INPUTS
from torchgrf.model.likelihoods.choice import LIKELIHOODS

# The flags that only the long form has. Its parser also takes any abbreviation of them.
_LONG_FLAGS = {
    "fit": ("config", "print_config", "data", "model", "trainer", "ckpt_path", "seed_everything", "weights_only"),
    "predict": ("config", "print_config"),
}
_TRUTHS = {"true": True, "yes": True, "false": False, "no": False}
_LIST_ITEM = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^,\s][^,]*))""")


def is_long_form(words: Sequence[str]) -> bool:
    """Say whether the `words` after `torchgrf` are for the parser that reads configs."""
    command = words[0] if words and words[0] in _LONG_FLAGS else None
    if command is None:
        return bool(words) and _is_long_flag(words[0], "predict")  # A config may also come before the command.
    return any(_is_long_flag(word, command) for word in words[1:])


def _is_long_flag(word: str, command: str) -> bool:
    flag = word.partition("=")[0]
    if flag in ("-c", "--help-all") or (flag.startswith("--") and flag.endswith("+")):
        return True
    name = flag.removeprefix("--").partition(".")[0]
    return flag.startswith("--") and name != "" and any(known.startswith(name) for known in _LONG_FLAGS[command])


def refuse_mixed_forms(words: Sequence[str]) -> None:
    """Refuse `words` of the long form of `fit` that also have a table or a flag of the short form."""
    if words[0] != "fit":
        return
    long_flag = next(word for word in words[1:] if _is_long_flag(word, "fit")).partition("=")[0]
    flags = [word.partition("=")[0] for word in words[1:]]
    has_table = not words[1].startswith("-")
    short_flags = {"--x", "--y", "--task", "--likelihood", "--covariates", "--offset", "--trials", "--groups"}
    if has_table or short_flags & set(flags):
        raise ValueError(
            f"{long_flag} belongs to the long form, which cannot be mixed with the short one. Drop it, or write all in "
            "the long form, as in: torchgrf fit --config FILE --data.path TABLE --data.y NAME. In both forms, "
            "--output names the model to save."
        )


def split_list(names: Any) -> Any:
    """Return the names in text such as `[2020, NO]`, and anything else as it is."""
    if isinstance(names, str) and names.startswith("[") and names.endswith("]"):
        return ["".join(parts).strip() for parts in _LIST_ITEM.findall(names[1:-1])]
    return names


class _Parser(argparse.ArgumentParser):
    """A parser whose help is given as `text`, and whose errors are one line."""

    def __init__(self, text: str, **options: Any) -> None:
        super().__init__(**options)
        self.text = text
        self._negative_number_matcher = re.compile(r"-\.?[0-9]")  # Otherwise -3.4e38 would be taken for a flag.

    def format_help(self) -> str:
        return self.text

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message}. See {self.prog} --help.\n")


class _OneOrSeveral(argparse.Action):
    """Stores one word as it is, and several words or `[a, b]` as a list. A repeated flag adds to the list."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        found = split_list(values[0] if len(values) == 1 else " ".join(values))
        if len(values) > 1 and not isinstance(found, list):
            found = values
        earlier = getattr(namespace, self.dest)
        if found == "null":
            found = None
        elif earlier is not None:
            found = [word for part in (earlier, found) for word in (part if isinstance(part, list) else [part])]
        setattr(namespace, self.dest, found)


def _text(word: str) -> str | None:
    return None if word == "null" else word


def _truth(word: str) -> bool:
    if word.lower() not in _TRUTHS:
        raise argparse.ArgumentTypeError(f"it takes true, false or nothing, not {word!r}. Put the files first")
    return _TRUTHS[word.lower()]


def _likelihood(word: str) -> str:
    if (name := word.rpartition("=")[2].lower()) not in LIKELIHOODS:
        raise argparse.ArgumentTypeError(f"invalid choice: {name!r} (choose from {', '.join(LIKELIHOODS)})")
    return word


def _add_shared_flags(parser: _Parser) -> None:
    for name in (*INPUTS, "groups", *BY_VALUE, "missing"):
        parser.add_argument(f"--{name}", nargs="+", action=_OneOrSeveral)
    for name in ("task", "encoding", "decimal"):
        parser.add_argument(f"--{name}", type=_text)


def _fit_parser() -> _Parser:
    parser = _Parser(FIT, prog="torchgrf fit")
    parser.add_argument("table", nargs="?")
    parser.add_argument("--y", nargs="+", action=_OneOrSeveral)
    parser.add_argument("--likelihood", nargs="+", default=["gaussian"], type=_likelihood)
    parser.add_argument("--replicate", type=_text)
    parser.add_argument("--wide", choices=("outputs", "replicates"), default="outputs")
    parser.add_argument("--rank", type=int)
    parser.add_argument("--share_mean", action="store_true")
    parser.add_argument("--share_noise", action="store_true")
    parser.add_argument("--output", default="model.grf")
    _add_shared_flags(parser)
    return parser


def _predict_parser() -> _Parser:
    parser = _Parser(PREDICT, prog="torchgrf predict")
    parser.add_argument("files", nargs="*")
    parser.add_argument("--model")
    parser.add_argument("--input")
    parser.add_argument("--noise", nargs="?", type=_truth, const=True, default=False)
    parser.add_argument("--level", type=float, default=0.95)
    parser.add_argument("--output", default="predictions.csv")
    _add_shared_flags(parser)
    return parser


def parse_short_form(words: Sequence[str]) -> tuple[str, argparse.Namespace]:
    """Return the command in `words` and its options. For `--help` or a wrong flag, print that and exit."""
    top = _Parser(COMMANDS, prog="torchgrf")
    top.add_argument("command", choices=tuple(_LONG_FLAGS))
    command = top.parse_args(words[:1]).command
    parser = _fit_parser() if command == "fit" else _predict_parser()
    options = parser.parse_intermixed_args([_with_underscores(word) for word in words[1:]])
    if command == "predict":
        _assign_files(parser, options)
    elif options.table is None:
        parser.error("name the table first, as in: torchgrf fit TABLE --y NAME")
    elif not options.y:
        parser.error("name the column of values, as in: torchgrf fit TABLE --y NAME")
    return command, options


def _with_underscores(word: str) -> str:
    """Return a flag such as `--noise-variance` as `--noise_variance`, and any other word as it is."""
    return re.sub(r"^--([a-z]+)-(?=[a-z])", r"--\1_", word)


def _assign_files(parser: _Parser, options: argparse.Namespace) -> None:
    """Take the words without a flag as the model and the input, as far as no flag has named those."""
    unnamed = [name for name in ("model", "input") if getattr(options, name) is None]
    if len(options.files) != len(unnamed):
        parser.error("name one model and one table first, as in: torchgrf predict MODEL TABLE")
    vars(options).update(zip(unnamed, options.files, strict=True))
