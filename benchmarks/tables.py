"""Raw tables beside boosted trees, in about 4 minutes. `embeddings` sets sentence embeddings beside linear models."""

import warnings
from pathlib import Path

import numpy as np

import torchgrf as grf
from benchmarks.common import print_header, print_table, read_table, run_parts, timed

PACKAGES = ["scipy", "sklearn", "pandas", "torch", "matplotlib", "numpy"]
EXACT = {"kin40k": "0.080", "elevators": "0.354", "pol": "0.076"}  # Published RMSEs
SIZES, HELD_OUT = (2000, 20_000), 2000
CACHE = Path.home() / ".cache" / "torchgrf-sentence-embeddings.npz"


def real_table(name, target):
    table = read_table(f"table_{name}.csv.gz")
    return table.drop(columns=[target, "test"]), table[target], table["test"].to_numpy() == 1


def uci_table(name):
    """Its y is divided by the training standard deviation."""
    table = read_table(f"uci_{name}.csv.gz")
    test = table["test"].to_numpy() == 1
    return table.filter(regex=r"^x\d+$"), table["y"] / table["y"][~test].std(), test


def ours(x, y, test, kernel=None):
    """The RMSE or the log loss, any coverage, and the seconds."""
    field = grf.RandomField(kernel, likelihood="gaussian" if y.dtype.kind == "f" else "bernoulli")
    seconds, prediction = timed(lambda: grf.fit(field, x[~test], y[~test]).predict(x[test], noise=True))
    found = grf.scores(prediction, y[test])
    return f"{found.get('rmse', found['nll']):.4f}", found.get("coverage", ""), seconds


def peer(model, x, y, test):
    from sklearn.metrics import log_loss, root_mean_squared_error

    def score():
        model.fit(x[~test], y[~test])
        if y.dtype.kind == "f":
            return root_mean_squared_error(y[test], model.predict(x[test]))
        return log_loss(y[test], model.predict_proba(x[test]))

    seconds, found = timed(score)
    return f"{found:.4f}", seconds


def beside_trees(x, y, test):
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    typed = x.copy()
    for name in x.select_dtypes(exclude="number"):  # The trees take at most 255 levels.
        typed[name] = x[name].where(x[name].isin(x[name].value_counts().index[:254])).astype("category")
    model = HistGradientBoostingRegressor if y.dtype.kind == "f" else HistGradientBoostingClassifier
    return [f"{len(x):,} x {x.shape[1]}", *ours(x, y, test, "auto"), *peer(model(random_state=0), typed, y, test)]


def sentences():
    """Each line of prose that starts a paragraph of a docstring in some packages, with the package's number."""
    found = {}
    for number, package in enumerate(PACKAGES):
        for path in sorted(Path(__import__(package).__file__).parent.rglob("*.py")):
            texts = path.read_text("utf-8", "replace").split('"""')[1::2] if "tests" not in path.parts else ()
            lines = (part.strip().split("\n")[0] for text in texts for part in text.split("\n\n"))
            found |= {line: number for line in lines if line[:1].isupper() and line.count(" ") > 3}
    return [list(found.items())[k] for k in np.random.default_rng(0).permutation(len(found))[: max(SIZES) + HELD_OUT]]


def embedded():
    """The embeddings by all-MiniLM-L6-v2, each line's package, and its length."""
    if not CACHE.exists():
        import torch
        from transformers import AutoModel, AutoTokenizer

        lines, package = zip(*sentences(), strict=True)
        name, parts = "sentence-transformers/all-MiniLM-L6-v2", []
        tokenizer, model = AutoTokenizer.from_pretrained(name), AutoModel.from_pretrained(name).requires_grad_(False)
        for start in range(0, len(lines), 100):
            tokens = tokenizer(
                list(lines[start : start + 100]), padding=True, truncation=True, max_length=24, return_tensors="pt"
            )
            summed = (model(**tokens).last_hidden_state * tokens["attention_mask"][..., None]).sum(1)
            parts.append(torch.nn.functional.normalize(summed))
        CACHE.parent.mkdir(exist_ok=True)
        np.savez(CACHE, x=torch.cat(parts), package=package, length=list(map(len, lines)))
    with np.load(CACHE) as saved:
        return saved["x"].astype(float), saved["package"], saved["length"]


def beside_linear_models(rows, is_class):
    from sklearn.linear_model import LogisticRegressionCV, RidgeCV

    x, package, length = (part[: rows + HELD_OUT] for part in embedded())
    y, test = package == PACKAGES.index("torch") if is_class else np.log(length), np.arange(len(x)) < HELD_OUT
    model = LogisticRegressionCV(scoring="neg_log_loss", max_iter=500) if is_class else RidgeCV(np.logspace(-3, 3, 13))
    target = "is it from PyTorch? log loss" if is_class else "log length, RMSE"
    return [
        len(x) - HELD_OUT,
        target,
        *ours(x, y, test)[::2],
        peer(model, x, y, test)[0],
    ]


def trees():
    tables = {"ames, RMSE": real_table("ames", "log_price"), "credit, log loss": real_table("credit", "Status")}
    rows = [[name, *beside_trees(*table), ""] for name, table in tables.items()]
    rows += [[f"{name}, RMSE", *beside_trees(*uci_table(name)), exact] for name, exact in EXACT.items()]
    header = ["table, score", "size", '`"auto"`', "95% coverage", "seconds", "trees", "their seconds", "exact"]
    print_table(header, rows)


def embeddings():
    rows = [beside_linear_models(size, is_class) for size in SIZES for is_class in (False, True)]
    print_table(["rows", "target, score", "`RandomField()`", "seconds", "linear model"], rows)


if __name__ == "__main__":
    print_header("scikit-learn")
    warnings.simplefilter("ignore", FutureWarning)
    run_parts(trees, embeddings)
