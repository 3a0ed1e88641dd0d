"""The library's messages advise Python arguments. This rewrites that advice as flags."""

import re

# The flags of the long form whose names are not those of the short form with `data.` in front.
_LONG_NAMES = {
    "likelihood": "model.field.likelihood",
    "share_mean": "model.field.share_mean true",
    "share_noise": "model.field.share_noise true",
    "rank": "model.field.kernel.rank",
}
_CONFIG = "in a config (see torchgrf fit --help-all)"
# Each is a pattern and what replaces it, where <name> stands for a flag. A space matches a line break too.
_ADVICE = (
    # Reading a table
    (r"\b([Ss]et) (decimal|wide|x|task) to\b", r"\1 <\2> to"),
    (r"\bor set decimal\.", "or set <decimal>."),
    (r"\bSet missing=(\S+) if it does, or give a list", r"Add <missing>=\1 if it does, or give <missing> a list"),
    (r"\badd it to missing\b", "add it to <missing>"),
    (r"\bGive the encoding,", "Give <encoding>,"),
    (r"^x is not set\b", "<x> is not given"),
    (r"\bamong x, y, task and replicate\b", "among <x>, <y>, <task> and <replicate>"),
    (r"\bamong x instead\b", "in <x> instead"),
    (r"\bx and covariates\b", "<x> and <covariates>"),
    (r"\bDrop replicate\b", "Drop <replicate>"),
    (r"^With task, (.*) in task, and one in y\.", r"With <task>, \1 in <task>, and one in <y>."),
    (r"\bof the (\d+) in y\.", r"of the \1 in <y>."),
    (r", or read it yourself and pass arrays to fit\.", "."),
    # Likelihoods
    (r"^offset is for a likelihood .*", "<offset> is not for Gaussian values. Drop it, or fit with <likelihood>."),
    (r"RandomField\(likelihood='binomial'\)|likelihood='binomial'", "<likelihood> binomial"),
    (r"\bleave trials out\b", "leave <trials> out"),
    (r"\buse 'bernoulli'", "use <likelihood> bernoulli"),
    (r"\bfor more classes use torchgrf\.sklearn\.GRFClassifier, and for", "for more classes fit each apart, and for"),
    (r"\bpass the count as y\b", "pass the count as <y>"),
    (r"\buse a count likelihood\b", "use <likelihood> negative_binomial for counts"),
    (r", or set the parameters yourself and use condition\.", "."),
    (r"\b(trials|offset|task)=(?=[\s,.])", r"<\1>"),
    # Several outputs
    (r"Use RandomField\(share_mean=True\), or fit by Vecchia\(\) without minibatches or reml\.", "Add <share_mean>."),
    (r"\bshare_mean=True", "<share_mean>"),
    (r"\bshare_noise=True", "<share_noise>"),
    (r"\b([Uu]se) a kernel (?:with as many, )?such as Separable\(kernel, \d+\)\.",
     r"\1 the short form of fit, which makes an output for each, or a config whose kernel has outputs."),
    (r"\bare replicates, transpose it\.", "are replicates, add <wide> replicates."),
    (r"\ba lower rank\b", "a lower <rank>"),
    (r", or fit a new field that has an output for it\.", ", or fit again with rows of that task."),
    # Methods
    (r"Raise inducing or prediction_neighbors in Vecchia\(\), or use Exact\(\) for up to a few thousand sites\.",
     f"Raise the method's inducing or prediction_neighbors {_CONFIG}."),
    (r"Use Vecchia\(inducing=\"auto\"\)", "Use --model.method Vecchia --model.method.inducing auto"),
    (r"\b([Uu]se) Vecchia\((?:neighbors=30)?\)", r"\1 --model.method Vecchia in the long form"),
    (r"Pass fit or condition no method, or VariationalVecchia\(\)\.", "Use --model.method VariationalVecchia."),
    (r"; raise that, or fit again to go on", f"; raise that {_CONFIG}"),
    (r"\bgive the kernel metric=\"diagonal\"", "add --model.field.kernel.metric diagonal"),
    (r"\s*summary\(errors=True\) adds standard errors, which take longer than the fit did\.", ""),
    (r" more, in posterior\.field\b", " more, in the saved model"),
    # Predicting
    (r"\bpass noise=True\b", "pass --noise"),
    (r": load reads what posterior\.save wrote\..*", ". Name the file that torchgrf fit saved, before the table."),
    (r"\. Pass the same covariates as in training, at these locations\.", ". Name as many as in training."),
    # Messages that start with the name of an argument
    (r"^rank must\b", "<rank> must"),
    (r"^(batch_size|validation)\b", r"<\1>"),
    (r"^(x|y|covariates|task|noise_variance|offset|trials|level|decimal|encoding|wide) (has|is|must|describes)\b",
     r"<\1> \2"),
)  # fmt: skip


def in_flags(message: str, long_fit: bool = False) -> str:
    """Return `message` with its advice in flags: those of the long form of `fit` if `long_fit`, else the short ones."""

    def flag(match: re.Match[str]) -> str:
        return "--" + (_LONG_NAMES.get(match[1], f"data.{match[1]}") if long_fit else match[1])

    for pattern, advice in _ADVICE:
        # The flags are filled in first, so that nothing in a user's cell can be taken for one.
        message = re.sub(pattern.replace(" ", r"\s"), re.sub(r"<(\\\d|\w+)>", flag, advice), message)
    return message
