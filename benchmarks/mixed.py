"""`fit` for many classes, mixed tasks and amounts with zeros, with no settings. About 11 minutes."""

import warnings

from benchmarks.common import in_fresh_process, print_header, print_table, read_table, timed
from benchmarks.head_likelihoods import NHANES

ONE_CLASS_LIMIT = 30  # Seconds
# The yearly index in the tests of sdmTMB, by Anderson, Ward, English, Barnett and Thorson
SDMTMB = [259_276, 385_597, 428_192, 116_533, 189_156, 333_698, 336_523, 400_682, 191_431]


def parts(name):
    table = read_table(f"{name}.csv.gz")
    return (table[table.test == flag].drop(columns="test") for flag in (0, 1))


def one_against_the_rest(x, labels):
    """A lower bound on the seconds for all the classes, from the first one alone, which is cut short."""
    import pytorch_lightning as pl

    import torchgrf as grf
    from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = pl.Trainer(accelerator="cpu", max_epochs=-1, max_time={"seconds": ONE_CLASS_LIMIT}, **quiet)
    module, data = FieldModule(grf.RandomField(likelihood="bernoulli")), FieldDataModule(x, labels == labels.min())
    with warnings.catch_warnings(action="ignore"):
        return labels.nunique() * timed(trainer.fit, module, data)[0]


def letters():
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.metrics import accuracy_score, log_loss

    from torchgrf.sklearn import GRFClassifier

    (train, test), rows = parts("classes_letter"), []
    x, new = (part.drop(columns="y") for part in (train, test))
    for name, model in (('`"categorical"`', GRFClassifier()), ("extra trees", ExtraTreesClassifier(random_state=0))):
        seconds, found = timed(lambda model: model.fit(x, train.y).predict_proba(new), model)
        rows.append([name, accuracy_score(test.y, model.classes_[found.argmax(1)]), log_loss(test.y, found), seconds])
    rows.append(["each class against the rest", "", "", f"over {one_against_the_rest(x, train.y):,.0f}"])
    print_table(["letter", "accuracy", "log loss", "seconds"], rows)


def nhanes():
    import torchgrf as grf

    train, test = parts("tasks_nhanes")

    def losses(kinds):
        x, new = (part.drop(columns=list(NHANES)) for part in (train, test))
        posterior = grf.fit(grf.RandomField(likelihood=kinds), x, train[list(kinds)])
        return (-posterior.predict(new, noise=True).log_prob(test[list(kinds)])).nanmean(0).tolist()

    seconds, together = timed(losses, NHANES)
    alone = [timed(losses, {task: kind}) for task, kind in NHANES.items()]
    pairs = zip(NHANES.items(), alone, together, strict=True)
    rows = [[*task, f"{own[0]:.4f}", f"{joint:.4f}", f"{joint - own[0]:+.4f}"] for task, (_, own), joint in pairs]
    rows.append(["seconds", "", sum(own for own, _ in alone), seconds, ""])
    print_table(["nhanes", "likelihood", "log loss, alone", "together", "difference"], rows)


def our_cod():
    import torchgrf as grf

    train, test = parts("biomass_pcod")

    def job(rows):
        field = grf.RandomField(grf.Matern(), likelihood="tweedie")
        posterior = grf.fit(field, train[["X", "Y"]][rows], train.density[rows])
        found = posterior.predict(test[["X", "Y"]], noise=True).mean.numpy()
        return found, field.likelihood.power.item(), field.likelihood.dispersion.item()

    job(slice(600))  # It compiles.
    return timed(job, slice(None))


def gpboost_cod():
    import gpboost

    train, test = parts("biomass_pcod")

    def job():
        options = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "num_neighbors": 20}
        model = gpboost.GPModel("tweedie", gp_coords=train[["X", "Y"]].to_numpy(), **options)
        model.fit(train.density.to_numpy(), X=0 * train[["X"]].to_numpy() + 1)
        found = model.predict(gp_coords_pred=test[["X", "Y"]].to_numpy(), X_pred=0 * test[["X"]].to_numpy() + 1)["mu"]
        dispersion, power = model.get_aux_pars().to_numpy().ravel()[:2].tolist()
        return found, power, dispersion

    return timed(job)


def cod():
    from sklearn.metrics import mean_tweedie_deviance

    (_, test), rows = parts("biomass_pcod"), []
    for name, job in (("torchgrf", our_cod), ("GPBoost", gpboost_cod)):
        seconds, (found, *shape) = in_fresh_process(job)[0]
        rows.append([name, mean_tweedie_deviance(test.density, found, power=1.5), *shape, seconds])
    print_table(["pcod", "deviance at power 1.5", "power", "dispersion", "seconds"], rows)


def yearly_index():
    import torchgrf as grf

    tows, cells = read_table("biomass_pcod.csv.gz"), read_table("biomass_pcod_grid.csv.gz")
    tows["year"] = tows.year.astype("category")
    grid = cells.merge(tows[["year"]].drop_duplicates(), how="cross")
    kernel = grf.Matern(active_dims=[0, 1]) + grf.Matern(active_dims=[0, 1]) * grf.Matern(active_dims=[2])
    field = grf.RandomField(kernel, likelihood="tweedie")
    posterior = grf.fit(field, tows[["X", "Y", "year"]], tows.density, covariates=tows[["year"]])
    index = posterior.total(grid[["X", "Y", "year"]], by=grid.year, covariates=grid[["year"]], draws=400)
    plain = len(cells) * tows.groupby("year", observed=True).density.mean()
    columns = plain.index, index.mean.tolist(), *(end.tolist() for end in index.interval()), SDMTMB
    rows = [
        [str(year), ours, (lower, upper), theirs, ours / theirs, plain[year] / theirs]
        for year, ours, lower, upper, theirs in zip(*columns, strict=True)
    ]
    print_table(["year", "index", "95% interval", "sdmTMB", "ratio", "that of the tows' plain mean"], rows)


if __name__ == "__main__":
    print_header("gpboost", "scikit-learn")
    cod()
    yearly_index()
    nhanes()
    letters()
