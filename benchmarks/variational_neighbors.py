"""GPyTorch's nearest-neighbour variational GP, as a peer for `satellite`."""

import time

BATCH, RATE, EPOCHS = 1024, 0.01, (10, 30)


def job(x, y, new, neighbors, device="cpu"):
    """For each of `EPOCHS`, the seconds so far and the prediction, with the same kernel and mean as ours."""
    import gpytorch
    import torch
    from gpytorch.variational import MeanFieldVariationalDistribution, NNVariationalStrategy

    class Model(gpytorch.models.ApproximateGP):
        def __init__(self, x):
            distribution = MeanFieldVariationalDistribution(len(x))
            super().__init__(NNVariationalStrategy(self, x, distribution, neighbors, BATCH))
            self.mean_module = gpytorch.means.LinearMean(2)
            self.covar_module = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(0.5))

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

        def __call__(self, x):
            return self.variational_strategy(x)

    torch.manual_seed(0)
    x, y, new = (torch.from_numpy(part).to(device) for part in (x, y, new))
    start, order = time.perf_counter(), torch.randperm(len(x))
    x, new = ((points - x.mean(0)) / x.std(0).mean() for points in (x[order], new))
    offset, unit = y.mean(), y.std()
    y = (y[order] - offset) / unit
    model, likelihood = (part.to(x) for part in (Model(x), gpytorch.likelihoods.GaussianLikelihood()))
    model.mean_module.initialize(weights=0.0, bias=0.0)
    strategy, bound = model.variational_strategy, gpytorch.mlls.VariationalELBO(likelihood, model, len(x))
    # Starting the latent values at the data saves it many epochs.
    strategy._variational_distribution.variational_mean.data.copy_(y)
    strategy._variational_distribution._variational_stddev.data.fill_(0.01)
    strategy.variational_params_initialized.fill_(1)
    optimizer, results = torch.optim.Adam(bound.parameters(), RATE), {}
    schedule = torch.optim.lr_scheduler.MultiStepLR(optimizer, [int(share * EPOCHS[-1]) for share in (0.75, 0.9)])
    for epoch in range(1, EPOCHS[-1] + 1):
        bound.train()
        for _ in range(strategy._total_training_batches):
            optimizer.zero_grad()
            output = model(None)
            (-bound(output, y[strategy.current_training_indices])).backward()
            optimizer.step()
        schedule.step()
        if epoch in EPOCHS:
            paused = time.perf_counter()
            bound.eval()
            with torch.no_grad():
                parts = [likelihood(model(some)) for some in new.split(4096)]
                mean, variance = torch.cat([p.mean for p in parts]), torch.cat([p.variance for p in parts])
            moments = (mean * unit + offset).cpu().numpy(), (variance * unit**2).cpu().numpy()
            results[epoch] = time.perf_counter() - start, moments
            start += time.perf_counter() - paused  # Later rows do not pay for this prediction.
    return results
