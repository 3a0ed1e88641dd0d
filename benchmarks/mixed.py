"""`fit` for many classes, mixed tasks and amounts with zeros, with no settings. About 14 minutes."""

from benchmarks.common import in_fresh_process, print_header, print_table, read_table, timed
from benchmarks.head_likelihoods import NHANES

# The yearly index in the tests of sdmTMB, by Anderson, Ward, English, Barnett and Thorson
SDMTMB = [259_276, 385_597, 428_192, 116_533, 189_156, 333_698, 336_523, 400_682, 191_431]


def parts(name):
    table = read_table(f"{name}.csv.gz")
    return (table[table.test == flag].drop(columns="test") for flag in (0, 1))


def letters():
    from sklearn.ensemble import ExtraTreesClassifier
    from sklearn.metrics import accuracy_score, log_loss

    from torchgrf.sklearn import GRFClassifier

    (train, test), rows = parts("classes_letter"), []
    x, new = (part.drop(columns="y") for part in (train, test))
    for model in (GRFClassifier(), ExtraTreesClassifier(random_state=0)):
        seconds, found = timed(lambda model: model.fit(x, train.y).predict_proba(new), model)
        rows.append([(accuracy_score(test.y, model.classes_[found.argmax(1)]), log_loss(test.y, found)), seconds])
    return ["26 letters: accuracy, log loss", *rows[0], "extra trees", *rows[1]]


def nhanes():
    import torchgrf as grf

    train, test = parts("tasks_nhanes")

    def losses(kinds):
        x, new = (part.drop(columns=list(NHANES)) for part in (train, test))
        posterior = grf.fit(grf.RandomField(likelihood=kinds), x, train[list(kinds)])
        return (-posterior.predict(new, noise=True).log_prob(test[list(kinds)])).nanmean(0).tolist()

    seconds, together = timed(losses, NHANES)
    alone = [timed(losses, {task: kind}) for task, kind in NHANES.items()]
    each = sum(own[0] for _, own in alone) / len(alone), sum(own for own, _ in alone)
    ours = f"{sum(together) / len(together):.3f}", seconds
    return ["nine mixed tasks: mean log loss", *ours, "each task alone", f"{each[0]:.3f}", each[1]]


def our_cod():
    import torchgrf as grf

    train, test = parts("biomass_pcod")

    def job(rows):
        field = grf.RandomField(grf.Matern(), likelihood="tweedie")
        posterior = grf.fit(field, train[["X", "Y"]][rows], train.density[rows])
        return posterior.predict(test[["X", "Y"]], noise=True).mean.numpy()

    job(slice(600))  # It compiles.
    return timed(job, slice(None))


def gpboost_cod():
    import gpboost

    train, test = parts("biomass_pcod")

    def job():
        options = {"cov_function": "matern", "cov_fct_shape": 1.5, "gp_approx": "vecchia", "num_neighbors": 20}
        model = gpboost.GPModel("tweedie", gp_coords=train[["X", "Y"]].to_numpy(), **options)
        model.fit(train.density.to_numpy(), X=0 * train[["X"]].to_numpy() + 1)
        return model.predict(gp_coords_pred=test[["X", "Y"]].to_numpy(), X_pred=0 * test[["X"]].to_numpy() + 1)["mu"]

    return timed(job)


def cod():
    from sklearn.metrics import mean_tweedie_deviance

    (_, test), rows = parts("biomass_pcod"), []
    for job in (our_cod, gpboost_cod):
        seconds, found = in_fresh_process(job)[0]
        rows.append([mean_tweedie_deviance(test.density, found, power=1.5), seconds])
    return ["cod: Tweedie deviance", *rows[0], "GPBoost", *rows[1]]


def yearly_index():
    import torchgrf as grf

    tows, cells = read_table("biomass_pcod.csv.gz"), read_table("biomass_pcod_grid.csv.gz")
    tows["year"] = tows.year.astype("category")
    grid = cells.merge(tows[["year"]].drop_duplicates(), how="cross")
    kernel = grf.Matern(active_dims=[0, 1]) + grf.Matern(active_dims=[0, 1]) * grf.Matern(active_dims=[2])
    field = grf.RandomField(kernel, likelihood="tweedie")
    posterior = grf.fit(field, tows[["X", "Y", "year"]], tows.density, covariates=tows[["year"]])
    index = posterior.total(grid[["X", "Y", "year"]], by=grid.year, covariates=grid[["year"]], draws=400)
    ratios = [ours / theirs for ours, theirs in zip(index.mean.tolist(), SDMTMB, strict=True)]
    return ["cod: yearly totals, as ratios", f"{min(ratios):.2f} to {max(ratios):.2f}", "", "sdmTMB", 1, ""]


if __name__ == "__main__":
    print_header("gpboost", "scikit-learn")
    rows = [letters(), nhanes(), cod(), yearly_index()]
    print_table(["data: score", "ours", "seconds", "peer", "its score", "its seconds"], rows)
