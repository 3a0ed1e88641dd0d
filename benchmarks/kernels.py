"""One value and gradient of Vecchia's loss for kernels of each kind, beside the PyTorch path. About 3 minutes."""

import numpy as np
from gpytorch import kernels

import torchgrf as grf
from benchmarks.common import best_times, print_header, print_table

POINTS = 30_000


def matern(*columns):
    return grf.Matern(lengthscale=0.1, variance=1.0, active_dims=list(columns) or None)


CASES = [
    ("Matérn", 3, matern),
    ("Matérn in space times Matérn in time", 3, lambda: matern(0, 1) * matern(2)),
    ("Matérn times periodic", 3, lambda: matern() * kernels.PeriodicKernel(active_dims=[2])),
    ("rational quadratic", 2, lambda: kernels.ScaleKernel(kernels.RQKernel())),
    ("rational quadratic", 3, lambda: kernels.ScaleKernel(kernels.RQKernel())),
    ("Matérn plus linear", 2, lambda: matern() + kernels.LinearKernel()),
    ("rational quadratic", 12, lambda: kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=12))),
]


def evaluation(kernel, dims, compiled):
    generator = np.random.default_rng(0)
    x, y = generator.random((POINTS, dims)), generator.normal(size=POINTS)
    loss = grf.Vecchia(30, compiled=compiled).loss(grf.RandomField(kernel(), "zero", grf.Nugget(0.1)).double(), x)
    return lambda: loss(y).backward()


if __name__ == "__main__":
    print_header("gpytorch")
    rows, one_matern = [], evaluation(matern, 3, True)
    for name, dims, kernel in CASES:
        unit, ours, plain = best_times([one_matern, *(evaluation(kernel, dims, on) for on in (True, False))], 2)
        rows.append([name, dims, ours, ours / unit, plain, plain / ours])
    print_table(["kernel", "columns", "seconds", "in Matérns", "`compiled=False` (s)", "ratio"], rows)
