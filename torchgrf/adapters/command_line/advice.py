"""The library's messages advise Python arguments. This turns that advice into flags."""

import re

from torchgrf.base.errors import pieces_of
from torchgrf.data.extras import EXTRAS

_CONFIG = "in a config (see torchgrf fit --help-all)"
# The flags of the long form whose names are not those of the short form with `data.` in front.
_LONG_NAMES = {
    "likelihood": "model.field.likelihood",
    "share_mean": "model.field.share_mean true",
    "share_noise": "model.field.share_noise true",
    "rank": "model.field.kernel.rank",
}
# A message about one of these arguments begins with its name, and needs no mark there.
_SUBJECTS = "x", "y", "task", *EXTRAS, "level", "decimal", "encoding", "wide", "rank", "batch_size", "validation"
_SUBJECT = re.compile(rf"^({'|'.join(_SUBJECTS)})(?=[ ,=])")
# What stands for the marks of an `Advice` that are not simply the flag of that name. A flag is written as {name}.
MARKS = {
    "python": "",  # A remedy that only Python has
    "set": "Add",
    "bernoulli": "{likelihood} bernoulli",
    "two_classes": "{likelihood} bernoulli",
    "more_outputs": "the short form of fit, which makes an output for each, or a config whose kernel has outputs",
    "transpose": "add {wide} replicates",
    "new_task": "fit again with rows of that task",
    "same_covariates": "Name as many as in training.",
    "not_a_model": ". Name the file that torchgrf fit saved, before the table.",
}
# Python code needs no mark. Nor can the notes of a report have any, since files hold them as plain text.
PHRASES = {
    "Use RandomField(share_mean=True), or fit by Vecchia() without minibatches or reml.": "Add {share_mean}.",
    "RandomField(likelihood='binomial')": "{likelihood} binomial",
    "likelihood='binomial'": "{likelihood} binomial",
    "likelihood='categorical'": "{likelihood} categorical",
    "likelihood='tweedie'": "{likelihood} tweedie",
    "share_mean=True": "{share_mean}",
    "share_noise=True": "{share_noise}",
    "a lower rank": "a lower {rank}",
    "pass noise=True": "pass --noise",
    'Vecchia(inducing="auto")': "--model.method Vecchia --model.method.inducing auto",
    "se Vecchia()": "se --model.method Vecchia in the long form",
    "se Vecchia(neighbors=30)": "se --model.method Vecchia in the long form",
    " in Vecchia(), or use Exact() for up to a few thousand sites": f" {_CONFIG}",
    "Pass fit or condition no method, or VariationalVecchia()": "Use --model.method VariationalVecchia",
    ", or fit again to go on": f" {_CONFIG}",
    'give the kernel metric="diagonal"': "add --model.field.kernel.metric diagonal",
    "summary(errors=True) adds standard errors, which take longer than the fit did.": "",
    "summary(errors=True) adds the kernel's standard errors, which take longer.": "",
    'Use RandomField("auto")': "Use --model.field.kernel auto",
    ", or predict with parameter_uncertainty=True": "",
    "more, in posterior.field": "more, in the saved model",
}
_PHRASE = re.compile("|".join(r"\s".join(map(re.escape, phrase.split(" "))) for phrase in PHRASES))


def in_flags(message: object, long_fit: bool = False) -> str:
    """Return text, an error or a warning with its advice in flags, which are those of the long `fit` if `long_fit`."""

    def flag(name: str) -> str:
        return "--" + (_LONG_NAMES.get(name, f"data.{name}") if long_fit else name)

    def filled(advice: str) -> str:
        return re.sub(r"{(\w+)}", lambda found: flag(found[1]), advice)

    parts = (words if key is None else filled(MARKS.get(key, f"{{{key}}}")) for words, key in pieces_of(message))
    text = _SUBJECT.sub(lambda found: flag(found[0]), "".join(parts))
    return _PHRASE.sub(lambda found: filled(PHRASES[re.sub(r"\s", " ", found[0])]), text)
