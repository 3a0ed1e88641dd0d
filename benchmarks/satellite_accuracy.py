"""Choose a model by blocked cross-validation on the training cells, and score the test cells. About 6 minutes."""

import torchgrf as grf
from benchmarks.common import print_header, print_table, timed
from benchmarks.satellite import SCORES, split

BLOCK_SIZE = 1000  # Held-out cells are then about as far from the data as the test cells are.
# Table 3 of Heaton et al., on their hardware.
PUBLISHED = [
    ["published: SPDE", 1.10, 1.53, "0.83", 8.85, "0.97", "120 minutes"],
    ["published: conjugate NNGP", 1.21, 1.64, "0.85", 7.57, "0.95", "2 minutes"],
]


def candidates():
    def model(*nus, metric="full", mean="linear", **settings):
        parts = [grf.Matern(nu or 1.0, metric=metric, learn_nu=nu is None) for nu in nus]
        return grf.RandomField(sum(parts[1:], parts[0]), mean), grf.Vecchia(tolerance=1e-7, **settings)

    return {
        "nu = 0.5, isotropic": model(0.5, metric="isotropic"),
        "nu = 0.5": model(0.5),
        "nu = 0.5, constant mean": model(0.5, mean="constant"),
        "nu = 0.5, 60 neighbours": model(0.5, neighbors=60),
        "nu learned": model(None),
        "0.5 + 1.5": model(0.5, 1.5),
        "0.5 + 1.5, 150 neighbours to predict": model(0.5, 1.5, prediction_neighbors=150),
        "0.5 + 0.5 + 1.5": model(0.5, 0.5, 1.5),
    }


def main():
    print_header()
    (x, y), models = split("train"), candidates()
    table = grf.cross_validate(models, x, y, folds=4, partition="spatial", block_size=BLOCK_SIZE, progress=False)
    columns = SCORES | {"crps_se": "standard error of CRPS", "seconds": "seconds a fold", "converged": "converged"}
    rows = [[key[0], *row] for key, *row in table[list(columns)].itertuples()]
    print_table(["model", *columns.values()], rows)

    name, (new, truth) = table.crps.idxmin()[0], split("test")
    field, method = models[name]
    seconds, prediction = timed(lambda: grf.fit(field, x, y, method, progress=False).predict(new, noise=True))
    found = grf.scores(prediction, truth)
    winner = [name, *(found[score] for score in SCORES), f"{seconds:.0f} seconds"]
    print_table(["test cells", *SCORES.values(), "time"], [winner, *PUBLISHED])


if __name__ == "__main__":
    main()
