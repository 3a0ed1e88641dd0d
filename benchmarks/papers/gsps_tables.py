"""Table 1 of the GSPS paper: two outputs, beside maximum likelihood and the covariogram fit. About 10 minutes.

It has 4 replicates (the paper has 10), blocks of 125 sites, and one start for maximum likelihood (the paper has 10).
The paper gives neither the radius of its sphere of parameters nor the rows of A; here they are 1 and p + 1.
Its model has no noise, which leaves the likelihood singular in float64; here a nugget of 1e-6 is known to all.
"""

from functools import partial

from benchmarks.common import print_header
from benchmarks.papers.sps_tables import compare, on_sphere

REPLICATES = 4


def case(dims, sites, count, seed, outputs=2, side=10, noise=0.0):
    import numpy as np

    import torchgrf as grf

    rng = np.random.default_rng((dims, seed))
    theta, root = on_sphere(rng, dims), rng.standard_normal((outputs + 1, outputs))
    x, between = side * rng.random((sites, dims)), root.T @ root
    spatial = np.exp(-np.square(x[:, None] - x) @ theta) + 1e-10 * np.eye(sites)  # Keeps it positive definite.
    y = np.linalg.cholesky(spatial) @ rng.standard_normal((count, sites, outputs + 1)) @ root
    y += noise**0.5 * rng.standard_normal(y.shape)

    def judge(field):
        # Capped at the largest possible truth, since one theta that runs to infinity would hide all else.
        found = np.minimum(1 / (2 * field.kernel.base_kernel.lengthscale.numpy()[0] ** 2), 1)
        return np.linalg.norm(found - theta), np.linalg.norm(field.kernel.output_covariance.numpy() - between)

    kernel = grf.Separable(grf.SquaredExponential(metric="diagonal"), outputs)
    return grf.RandomField(kernel, "zero", grf.Nugget(noise).requires_grad_(False) if noise else None), x, y, judge


def main():
    import torchgrf as grf

    print_header()
    methods = {
        "GSPS": grf.GSPS(125, weighted=False),
        "covariogram": grf.GSPS(125, covariogram=True, weighted=False),
        "likelihood": grf.Exact(),
    }
    compare(partial(case, noise=1e-6), methods, REPLICATES, ["theta", "Gamma"])


if __name__ == "__main__":
    main()
