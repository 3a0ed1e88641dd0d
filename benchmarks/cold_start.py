"""The seconds that each path spends compiling, in a new process with an empty cache. About 5 minutes."""

import os
import tempfile

from benchmarks.common import in_fresh_process, print_header, print_table, timed
from benchmarks.satellite import split


def paths():
    """Each is a kernel, a likelihood, a method and a number of sites."""
    from gpytorch import kernels

    import torchgrf as grf

    return {
        "`Exact()`, 500 sites": (grf.Matern(), "gaussian", grf.Exact(), 500),
        "no method, 1,500 sites": (grf.Matern(), "gaussian", None, 1500),
        "`Exact()`, 1,500 sites": (grf.Matern(), "gaussian", grf.Exact(), 1500),
        "`Vecchia()`, a sum, a product or outputs": (grf.Matern() + grf.Matern(), "gaussian", grf.Vecchia(), 500),
        "`Vecchia()`, any other kernel": (kernels.ScaleKernel(kernels.RQKernel()), "gaussian", grf.Vecchia(), 500),
        "`Vecchia(inducing=32)`": (grf.Matern(), "gaussian", grf.Vecchia(inducing=32), 500),
        "`Vecchia()`, many tasks": (grf.Separable(grf.Matern(), 5, rank=1), "gaussian", grf.Vecchia(), 500),
        "`EMVecchia()`": (grf.Matern(), "gaussian", grf.EMVecchia(), 500),
        "`VariationalVecchia()`": (grf.Matern(), "bernoulli", None, 500),
        "`Composite()`": (grf.Matern(), "gaussian", grf.Composite(), 500),
        "`SPS()`": (grf.Matern(), "gaussian", grf.SPS(), 500),
        "`FixedRank()`": (grf.BasisKernel(16), "gaussian", grf.FixedRank(), 500),
    }


def job(name):
    import numpy as np

    import torchgrf as grf

    if name == "the satellite job":
        (x, y), (new, _) = split("train"), split("test")
        return grf.fit(grf.RandomField(grf.Matern(0.5), "linear"), x, y, grf.Vecchia()).predict(new, noise=True)
    kernel, likelihood, method, count = paths()[name]
    generator = np.random.default_rng(0)
    x = generator.random((count, 2))
    y = np.sin(9 * x).sum(1) + 0.3 * generator.normal(size=count)
    task = np.arange(count) % 5 if "tasks" in name else None
    field = grf.RandomField(kernel, likelihood=likelihood)
    return grf.fit(field, x, y > 0 if likelihood == "bernoulli" else y, method, task=task).predict(x[:100])


def seconds_compiling(name):
    from numba.core.event import install_timer

    __import__("torchgrf")
    spent = [0.0]
    with install_timer("numba:compiler_lock", spent.append):
        whole, _ = timed(job, name)
    return sum(spent), whole


if __name__ == "__main__":
    print_header()
    rows = []
    for name in ["the satellite job", *paths()]:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["NUMBA_CACHE_DIR"] = cache
            rows.append([name, *in_fresh_process(seconds_compiling, name)[0]])
    print_table(["fit and predict", "compiling (s)", "the whole first run (s)"], rows)
