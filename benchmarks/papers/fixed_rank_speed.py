"""`FixedRank` beside the Python package autoFRK. About a minute."""

import logging

import numpy as np

from benchmarks.common import best_times, print_header, print_table
from benchmarks.papers.fixed_rank_examples import Truth, cosines


def problem(kind, sites, replicates, seed):
    """The paper's two cosines, or a Matérn field that no small basis spans."""
    import torchgrf as grf

    generator = np.random.default_rng(seed)
    x, new = generator.random((sites, 2)), generator.random((1000, 2))
    if kind == "cosines":
        truth = Truth(cosines, np.diag([25.0, 9.0, 0.0]), [3.0], x, new, replicates, generator)
        return x, truth.y[..., 0], new, truth.values
    field = grf.RandomField(grf.Matern(1.5, lengthscale=0.2, variance=9.0), "zero", None)
    values = grf.simulate(field, np.r_[x, new], replicates=replicates, seed=seed).numpy()
    return x, values[:, :sites] + 3**0.5 * generator.standard_normal((replicates, sites)), new, values[:, sites:]


def beside_autofrk(kind, sites, replicates, size):
    """Each builds its thin-plate basis of `size` functions, fits, and predicts means and variances."""
    import torch
    from autoFRK import AutoFRK

    import torchgrf as grf

    def ours(x, y, new):
        field = grf.RandomField(grf.BasisKernel(grf.ThinPlateBasis.from_data(x, size - 3)), "zero")
        return grf.fit(field, x, y, grf.FixedRank("cv")).predict(new).mean.numpy()

    def theirs(x, y, new):
        model = AutoFRK(logger_level=logging.ERROR, dtype=torch.float64, device="cpu")
        model.forward(torch.tensor(y.T), torch.tensor(x), maxK=size, Kseq=torch.tensor([size]))
        return model.predict(newloc=torch.tensor(new), se_report=True)["pred.value"].numpy().T

    problems = [problem(kind, sites, replicates, seed) for seed in range(3)]
    times = best_times([lambda job=job: job(*problems[0][:3]) for job in (ours, theirs)], 2)
    errors = [np.mean([np.square(job(*case[:3]) - case[3]).mean() for case in problems]) for job in (ours, theirs)]
    return [kind, sites, replicates, size, *times, times[1] / times[0], *errors, errors[0] / errors[1]]


if __name__ == "__main__":
    print_header("autofrk")
    cases = [(kind, *sizes) for kind in ("cosines", "Matérn") for sizes in ((500, 20, 30), (3000, 50, 100))]
    header = ["field", "sites", "T", "K", "ours (s)", "autoFRK (s)", "ratio", "our MSPE", "autoFRK's", "ratio"]
    print_table(header, [beside_autofrk(*case) for case in cases])
