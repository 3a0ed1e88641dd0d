"""The satellite temperatures of Heaton et al., beside GPBoost and GPyTorch. About 9 minutes.

With `--device cuda`, the whole jobs of torchgrf and GPyTorch run there, and GPBoost is left out.
"""

import warnings

from benchmarks import variational_neighbors
from benchmarks.common import (
    THREADS,
    in_fresh_process,
    print_header,
    print_table,
    read_device,
    read_table,
    timed,
)

NEIGHBORS = 30
SCORES = {"rmse": "RMSE", "crps": "CRPS", "coverage": "95% coverage"}
FIELDS = (
    'RandomField("auto")',
    "RandomField()",
    'RandomField(Matern(0.5), "linear")',
    'RandomField(Matern(0.5, metric="full"), "linear")',
)


def split(name):
    table = read_table("heaton_satellite.csv.gz")
    part = table[table.split == name]
    return part[["lon", "lat"]].to_numpy().copy(), part.temp.to_numpy().copy()


def our_job(device, source):
    """The quicker of two runs of the field that this `source` builds."""
    import torchgrf as grf

    def job(x, y, new):
        with warnings.catch_warnings(action="ignore", category=grf.GRFWarning):  # `RandomField()` warns here.
            prediction = grf.fit(eval(source, vars(grf)).to(device), x, y).predict(new, noise=True)
        return prediction.mean.cpu().numpy(), prediction.variance.cpu().numpy()

    (x, y), (new, _) = split("train"), split("test")
    return min((timed(job, x, y, new) for _ in range(2)), key=lambda run: run[0])


def gpboost_job():
    import gpboost
    import numpy as np

    def job(x, y, new):
        options = {"gp_approx": "vecchia", "num_neighbors": NEIGHBORS, "num_parallel_threads": THREADS}
        model = gpboost.GPModel(gp_coords=x, cov_function="matern", cov_fct_shape=0.5, **options)
        model.fit(y, X=np.c_[np.ones(len(x)), x])
        result = model.predict(gp_coords_pred=new, X_pred=np.c_[np.ones(len(new)), new], predict_var=True)
        return result["mu"], result["var"]

    return timed(job, *split("train"), split("test")[0])


def main():
    import torch

    import torchgrf as grf

    is_on_cpu = (device := read_device()) == "cpu"
    print_header(*["gpboost"] * is_on_cpu, "gpytorch", "faiss-cpu")
    jobs = {f"`{source}`": in_fresh_process(our_job, device, source) for source in FIELDS}
    if is_on_cpu:
        jobs["GPBoost"] = in_fresh_process(gpboost_job)
    stages, memory = in_fresh_process(variational_neighbors.job, *split("train"), split("test")[0], NEIGHBORS, device)
    jobs |= {f"GPyTorch, {epochs} epochs": (stage, memory) for epochs, stage in stages.items()}
    rows, our_seconds = [], jobs[f"`{FIELDS[2]}`"][0][0]
    for name, ((seconds, moments), memory) in jobs.items():
        found = grf.scores(grf.Prediction(*map(torch.from_numpy, moments)), split("test")[1])
        rows.append([name, seconds, seconds / our_seconds, memory, *(found[score] for score in SCORES)])
    print_table(["fit and predict", "seconds", "ratio", "peak GB", *SCORES.values()], rows)


if __name__ == "__main__":
    main()
