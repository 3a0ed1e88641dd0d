"""Loops that add observations: `Posterior.update`, and one step of Bayesian optimisation beside BoTorch's own model.

About 7 minutes and 17 GB, nearly all for BoTorch's model. Name update or acquisition to run that alone.
"""

import sys

from benchmarks.common import best_times, in_fresh_process, print_header, print_table, timed


def update():
    import numpy as np

    import torchgrf as grf

    random, rows = np.random.default_rng(0), []
    cases = (
        (100_000, 0.5, grf.Vecchia()),
        (100_000, 0.5, None),
        (100_000, 1.5, grf.Vecchia(inducing=200)),
        (4000, 2.5, grf.Exact()),
    )
    for count, nu, method in cases:
        field = grf.RandomField(grf.Matern(nu, lengthscale=0.2, variance=1.0), "zero", grf.Nugget(0.01))
        x = random.random((count + 10, 2))
        y = grf.simulate(field, x, seed=0)
        old = grf.condition(field, x[:count], y[:count], method)
        calls = [
            lambda f=field, x=x, y=y, m=method: grf.condition(f, x, y, m),
            lambda o=old, x=x, y=y: o.update(x[-10:], y[-10:]),
        ]
        anew, updated = best_times(calls, repeats=5)
        rows.append([count, f"`{method}`" if method else "none given", anew, updated, anew / updated])
    print_table(["points", "method", "`condition` (s)", "`update` (s)", "ratio"], rows)


def step(ours, kernel, mean, noise, x, y):
    """Condition, and maximise the log expected improvement. Returns the seconds and the candidate."""
    import gpytorch
    import torch
    from botorch.acquisition import LogExpectedImprovement
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf

    import torchgrf as grf
    from torchgrf.botorch import GRFModel

    def build(rows):
        if ours:
            field = grf.RandomField(kernel, noise=grf.Nugget(noise))
            field.mean.constant = mean
            return GRFModel(grf.condition(field, x[:rows], y[:rows]))
        model = SingleTaskGP(x[:rows], y[:rows, None], covar_module=kernel, outcome_transform=None)
        model.likelihood = gpytorch.likelihoods.GaussianLikelihood().double()
        model.likelihood.noise, model.mean_module.constant = noise, mean
        return model.requires_grad_(False)

    def propose(rows):
        torch.manual_seed(0)
        acquisition = LogExpectedImprovement(build(rows), y.max())
        return acquisition, optimize_acqf(acquisition, torch.tensor([[0.0] * 6, [1.0] * 6]).double(), 1, 10, 512)[0]

    propose(1500)  # It compiles.
    seconds, (acquisition, candidate) = timed(propose, len(x))
    return seconds, acquisition, candidate


def job(ours, rival, *arguments):
    seconds, acquisition, candidate = step(ours, *arguments)
    return seconds, candidate, [acquisition(each).item() for each in (candidate, rival) if each is not None]


def acquisition(count=20_000):
    import gpytorch
    import torch
    from botorch.test_functions import Hartmann

    import torchgrf as grf

    torch.manual_seed(0)
    function = Hartmann(6, noise_std=0.05, negate=True)
    x = torch.rand(count, 6, dtype=torch.float64)
    y = function(x)
    kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5, ard_num_dims=6))
    field = grf.fit(grf.RandomField(kernel), x[:3000], y[:3000], grf.Exact()).field  # Both models get these parameters.
    arguments = kernel.requires_grad_(False), field.mean.constant.item(), field.noise.variance.item(), x, y
    (mine, candidate, _), memory = in_fresh_process(job, True, None, *arguments)
    (theirs, rival, values), their_memory = in_fresh_process(job, False, candidate, *arguments)
    rows = [
        ["`GRFModel`, with no method", mine, theirs / mine, memory, values[1], function(candidate, noise=False).item()],
        ["BoTorch's `SingleTaskGP`", theirs, 1, their_memory, values[0], function(rival, noise=False).item()],
    ]
    candidate = ["its candidate: exact log expected improvement", "true value"]
    print_table(["model", "seconds", "ratio", "peak GB", *candidate], rows)


if __name__ == "__main__":
    print_header("botorch")
    parts = {part.__name__: part for part in (update, acquisition)}
    for name in sys.argv[1:] or parts:
        parts[name]()
