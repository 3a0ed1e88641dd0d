"""Predict seven torques of a robot arm from 21 inputs, with half the training targets missing.

A shared network under a separable Vecchia head is trained by minibatch in Lightning, beside independent fields and
GPyTorch's variational multitask model. All three have a linear mean.
The data are simulated, unless you give the SARCOS table. docs/examples.md says how to make that file.

    python examples/multitask.py [sarcos.csv.gz]
"""

import time

import common
import gpytorch
import pandas as pd
import pytorch_lightning as pl
import simulated
import torch
from torch import nn

import torchgrf as grf
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

TASKS = 7
COLUMNS = [f"{kind}{joint}" for kind in ("pos", "vel", "acc", "tau") for joint in range(1, TASKS + 1)]


class Features(nn.Module):
    """A linear map that starts as the identity, and a small correction that starts at zero."""

    def __init__(self, inputs, hidden=16):
        super().__init__()
        self.linear = nn.Linear(inputs, inputs, bias=False)
        self.bend = nn.Sequential(nn.Linear(inputs, hidden), nn.Tanh(), nn.Linear(hidden, inputs, bias=False))
        nn.init.eye_(self.linear.weight)
        nn.init.zeros_(self.bend[-1].weight)

    def forward(self, x):
        return self.linear(x) + self.bend(x)


class TwoSpeeds(FieldModule):
    """The network learns slowly, since it has enough weights to overfit."""

    def configure_optimizers(self):
        network = list(self.field.kernel.network.parameters())
        head = [p for p in self.optimized_parameters if not any(p is weight for weight in network)]
        optimizer = torch.optim.Adam([{"params": network, "lr": 0.001}, {"params": head, "lr": 0.05}])
        return [optimizer], [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_epochs)]


def shared_network(x, y, new, epochs):
    field = grf.RandomField(grf.Warped(grf.Separable(grf.Matern(1.5), TASKS), Features(x.shape[1])), mean="linear")
    module = TwoSpeeds(field, grf.Vecchia(neighbors=60, prediction_neighbors=400))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_model_summary": False}
    pl.Trainer(max_epochs=epochs, accelerator="cpu", **quiet).fit(module, FieldDataModule(x, y, batch_size=256))
    point = new[:1].clone().requires_grad_()
    (slopes,) = torch.autograd.grad(module(point).mean[0, 0], point)
    print(f"At the first test point, the first torque responds most to input {slopes.abs().argmax() + 1}.")
    return module(new, noise=True, joint=False)


def independent_fields(x, y, new, iterations):
    parts = []
    method = grf.Vecchia(neighbors=30, prediction_neighbors=200, tolerance=1e-5, max_iterations=iterations)
    for values in y.T:
        posterior = grf.fit(grf.RandomField(grf.Matern(1.5, metric="diagonal"), mean="linear"), x, values, method)
        parts.append(posterior.predict(new, noise=True, joint=False))
    return grf.Prediction(*(torch.stack([getattr(part, name) for part in parts], 1) for name in ("mean", "variance")))


class Coregionalised(gpytorch.models.ApproximateGP):
    def __init__(self, inducing):
        latents, dims, variational = torch.Size([TASKS]), inducing.shape[-1], gpytorch.variational
        distribution = variational.CholeskyVariationalDistribution(len(inducing), batch_shape=latents)
        strategy = variational.VariationalStrategy(self, inducing.repeat(TASKS, 1, 1), distribution)
        super().__init__(variational.LMCVariationalStrategy(strategy, num_tasks=TASKS, num_latents=TASKS))
        self.variational_strategy.lmc_coefficients.data = torch.eye(TASKS)
        self.mean = gpytorch.means.LinearMean(dims, batch_shape=latents)
        for parameter in self.mean.parameters():
            nn.init.zeros_(parameter)
        matern = gpytorch.kernels.MaternKernel(1.5, ard_num_dims=dims, batch_shape=latents)
        matern.lengthscale = dims**0.5
        self.kernel = gpytorch.kernels.ScaleKernel(matern, batch_shape=latents)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def variational(x, y, new, epochs):
    x, y = x.float(), y.float()
    model = Coregionalised(x[:256])
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=torch.Size([TASKS]))
    likelihood.noise = 0.05
    optimizer = torch.optim.Adam([*model.parameters(), *likelihood.parameters()], lr=0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for _ in range(epochs):
        for rows in torch.randperm(len(x)).split(256):
            output, noise, seen = model(x[rows]), likelihood.noise.T, ~y[rows].isnan()
            misfit = ((y[rows].nan_to_num() - output.mean).square() + output.variance) / noise + noise.log()
            optimizer.zero_grad()
            (misfit[seen].sum() / (2 * len(rows)) + model.variational_strategy.kl_divergence() / len(x)).backward()
            optimizer.step()
        schedule.step()
    with torch.no_grad():
        output = model.eval()(new.float())
        return grf.Prediction(output.mean.double(), (output.variance + likelihood.noise.T).double())


def split(table, size):
    """Return standardised training inputs and targets, and those of the test rows, from `size` rows of `table`."""
    torch.manual_seed(0)
    rows = torch.tensor(table[COLUMNS].to_numpy())[torch.randperm(len(table))[:size]]
    test, train = rows.tensor_split([min(1000, len(rows) // 4)])
    train[:, -TASKS:][torch.rand(len(train), TASKS) < 0.5] = torch.nan
    center = train.nanmean(0)
    train, test = ((part - center) / (train - center).square().nanmean(0).sqrt() for part in (train, test))
    return *train.tensor_split([-TASKS], dim=1), *test.tensor_split([-TASKS], dim=1)


def main(path, size, epochs, iterations):
    x, y, new, truth = split(common.load(path, simulated.sarcos, size, COLUMNS), size)
    models = {
        "shared network": lambda: shared_network(x, y, new, epochs),
        "independent fields": lambda: independent_fields(x, y, new, iterations),
        "variational": lambda: variational(x, y, new, 3 * epochs),
    }
    rows = {}
    for name, predict in models.items():
        start = time.perf_counter()
        rows[name] = {**grf.scores(predict(), truth), "seconds": time.perf_counter() - start}
    print(pd.DataFrame(rows).T[["rmse", "crps", "coverage", "seconds"]].round(4))


if __name__ == "__main__":
    parser = common.parser(__doc__, 680, "the number of rows to simulate, or to take from the table", table=True)
    parser.add_argument("--epochs", type=common.count, default=20, help="of the network's training (default: 20)")
    parser.add_argument("--iterations", type=common.count, default=200, help="of each independent fit (default: 200)")
    main(**vars(parser.parse_args()))
