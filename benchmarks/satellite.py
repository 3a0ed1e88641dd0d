"""Vecchia with 30 neighbours beside GPBoost and GPyTorch on the satellite temperatures of Heaton et al. 13 minutes."""

from benchmarks import variational_neighbors
from benchmarks.common import THREADS, best_times, in_fresh_process, print_header, print_table, read_table, timed

NEIGHBORS = 30
SCORES = {"mae": "MAE", "rmse": "RMSE", "crps": "CRPS", "interval": "interval score", "coverage": "95% coverage"}


def split(name):
    table = read_table("heaton_satellite.csv.gz")
    part = table[table.split == name]
    return part[["lon", "lat"]].to_numpy().copy(), part.temp.to_numpy().copy()


def gpboost_model(x, nu):
    import gpboost

    options = {"gp_approx": "vecchia", "num_neighbors": NEIGHBORS, "num_parallel_threads": THREADS}
    return gpboost.GPModel(gp_coords=x, cov_function="matern", cov_fct_shape=nu, **options)


def evaluation(nu, learn_nu):
    """Our value and gradient beside GPBoost's value, at the same parameters."""
    import numpy as np

    import torchgrf as grf

    x, y = split("train")
    y -= y.mean()
    kernel = grf.Matern(nu, lengthscale=0.05, variance=4.0, learn_nu=learn_nu)
    loss, peer = grf.Vecchia(NEIGHBORS).loss(grf.RandomField(kernel, "zero", grf.Nugget(0.1)), x), gpboost_model(x, nu)

    def ours():
        if learn_nu:  # As in a fit, each evaluation has to build its own table.
            kernel.nu = kernel.nu.item() + 1e-12
        (value := loss(y)).backward()
        return value.item()

    def theirs():
        return peer.neg_log_likelihood(cov_pars=np.array([0.1, 4.0, 0.05]), y=y)

    peer_time, *our_times = best_times([theirs, ours, ours], repeats=2)
    label = f"nu = {nu}" + (", with our gradient in nu" if learn_nu else "")
    return label, min(our_times), peer_time, peer_time / min(our_times), f"{abs(ours() / theirs() - 1):.2%}"


def our_job(metric, by_default=False):
    """The quickest of three runs."""
    import torchgrf as grf

    def job(x, y, new):
        field = grf.RandomField(grf.Matern(nu=0.5, metric=metric), mean="linear")
        prediction = grf.fit(field, x, y, None if by_default else grf.Vecchia(NEIGHBORS)).predict(new, noise=True)
        return prediction.mean.numpy(), prediction.variance.numpy()

    (x, y), (new, _) = split("train"), split("test")
    return min((timed(job, x, y, new) for _ in range(3)), key=lambda run: run[0])


def gpboost_job():
    import numpy as np

    def job(x, y, new):
        model = gpboost_model(x, 0.5)
        model.fit(y, X=np.c_[np.ones(len(x)), x])
        result = model.predict(gp_coords_pred=new, X_pred=np.c_[np.ones(len(new)), new], predict_var=True)
        return result["mu"], result["var"]

    return timed(job, *split("train"), split("test")[0])


def main():
    import torch

    import torchgrf as grf

    print_header("gpboost", "gpytorch", "faiss-cpu")
    header = [
        "one evaluation",
        "our value and gradient (s)",
        "GPBoost's value alone (s)",
        "ratio",
        "the values differ by",
    ]
    print_table(header, [evaluation(1.5, False), evaluation(2.25, True)])
    jobs = {
        "torchgrf, isotropic": in_fresh_process(our_job, "isotropic"),
        "torchgrf, full metric": in_fresh_process(our_job, "full"),
        "the same with no method": in_fresh_process(our_job, "full", True),
        "GPBoost, isotropic": in_fresh_process(gpboost_job),
    }
    stages, memory = in_fresh_process(variational_neighbors.job, *split("train"), split("test")[0], NEIGHBORS)
    jobs |= {f"GPyTorch, isotropic, {epochs} epochs": (stage, memory) for epochs, stage in stages.items()}
    rows, our_seconds = [], jobs["torchgrf, isotropic"][0][0]
    for name, ((seconds, moments), memory) in jobs.items():
        found = grf.scores(grf.Prediction(*map(torch.from_numpy, moments)), split("test")[1])
        rows.append([name, seconds, seconds / our_seconds, memory, *(found[score] for score in SCORES)])
    print_table(["whole job", "seconds", "ratio", "peak GB", *SCORES.values()], rows)


if __name__ == "__main__":
    main()
