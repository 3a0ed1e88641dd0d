"""Three last layers on one backbone: linear, GPyTorch's variational GP, and `GPHead`. About 7 minutes.

All train on nine tenths of the training rows, in the same batches. The other tenth chooses the learning rate of each,
and calibrates its variances. With `--device cuda`, all three run there.
"""

import sys

from benchmarks.common import print_header, print_table, read_device, read_table, timed

EPOCHS, BATCH, FEATURES, RATES, INDUCING = 20, 256, 8, (0.002, 0.01), 256
DEVICE = read_device() if __name__ == "__main__" else "cpu"


def split(name):
    """Standardised training, held-out and test rows."""
    import torch

    table = read_table(f"uci_{name}.csv.gz")
    values = torch.tensor(table.filter(regex=r"^x\d+$|^y$").to_numpy(), dtype=torch.float32)
    is_test = torch.tensor(table.test.to_numpy()) == 1
    train = values[~is_test][torch.randperm(int((~is_test).sum()), generator=torch.Generator().manual_seed(0))]
    parts = *train.tensor_split([len(train) * 9 // 10]), values[is_test]
    parts = [(part - train.mean(0)) / train.std(0).clamp_min(1e-12) for part in parts]
    return [(part[:, :-1].to(DEVICE), part[:, -1].to(DEVICE)) for part in parts]


def backbone(inputs):
    import torch
    from torch import nn

    torch.manual_seed(0)
    layers = nn.Linear(inputs, 128), nn.SiLU(), nn.Linear(128, 128), nn.SiLU(), nn.Linear(128, FEATURES)
    return nn.Sequential(*layers).to(DEVICE)


def train(network, head, loss, rate, x, y):
    import torch

    head.to(DEVICE)
    optimizer = torch.optim.Adam([*network.parameters(), *head.parameters()], lr=rate)
    schedule, generator = (
        torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS),
        torch.Generator().manual_seed(1),
    )
    for _ in range(EPOCHS):
        for rows in torch.randperm(len(x), generator=generator).split(BATCH):
            optimizer.zero_grad()
            loss(network(x[rows]), y[rows]).backward()
            optimizer.step()
        schedule.step()
    network.requires_grad_(False)
    head.requires_grad_(False).eval()


def calibrated(predict, held, new):
    """The predictions at `new`, with their variances scaled to the errors on the `held` rows."""
    import torchgrf as grf

    (mean, variance), found = predict(held[0]), predict(new)
    factor = ((held[1] - mean).square() / variance).mean()
    return grf.Prediction(found[0].double(), (factor * found[1]).double())


def linear(rate, data, held, new):
    import torch

    network, head = backbone(new.shape[1]), torch.nn.Linear(FEATURES, 1)
    train(network, head, lambda z, y: (head(z)[:, 0] - y).square().mean(), rate, *data)
    variance = (head(network(data[0]))[:, 0] - data[1]).square().mean()
    return calibrated(lambda x: (head(network(x))[:, 0], variance.expand(len(x))), held, new)


def variational(rate, data, held, new):
    import gpytorch

    class Head(gpytorch.models.ApproximateGP):
        def __init__(self, inducing):
            distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
            super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, distribution))
            self.mean, self.likelihood = gpytorch.means.ConstantMean(), gpytorch.likelihoods.GaussianLikelihood()
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5))

        def forward(self, z):
            return gpytorch.distributions.MultivariateNormal(self.mean(z), self.kernel(z))

    def predict(x):
        found = head.likelihood(head(network(x)))
        return found.mean, found.variance

    network = backbone(new.shape[1])
    head = Head(network(data[0][:INDUCING]).detach())
    bound = gpytorch.mlls.VariationalELBO(head.likelihood, head, len(data[0]))
    train(network, head, lambda z, y: -bound(head(z), y), rate, *data)
    return calibrated(predict, held, new)


def gp_head(rate, data, held, new):
    import torchgrf as grf

    network, head = backbone(new.shape[1]), grf.GPHead(FEATURES)
    train(network, head, head.loss, rate, *data)
    return head.condition(network(data[0]), data[1]).calibrate(network(held[0]), held[1])(network(new))


def row(model, data, held, new, truth):
    """The test scores at the learning rate with the least error on the `held` rows."""
    import torch

    import torchgrf as grf

    count, tries = len(held[0]), []
    for rate in RATES:
        seconds, found = timed(model, rate, data, held, torch.cat([held[0], new]))
        error = (found.mean[:count] - held[1]).norm().item()
        tries.append((error, seconds, grf.scores(found[count:], truth)))
    _, seconds, scores = min(tries)
    return [scores["rmse"], scores["nll"], scores["coverage"], seconds]


def run(name):
    data, held, test = split(name)
    gp_head(RATES[0], (data[0][:4100], data[1][:4100]), held, test[0])  # It compiles.
    models = {"linear": linear, "GPyTorch": variational, "`GPHead`": gp_head}
    return [[name, label, *row(model, data, held, *test)] for label, model in models.items()]


if __name__ == "__main__":
    print_header("gpytorch")
    rows = [each for name in sys.argv[1:] or ("kin40k", "elevators") for each in run(name)]
    print_table(["table", "head", "RMSE", "NLL", "95% coverage", "seconds"], rows)
