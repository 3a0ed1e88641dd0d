"""Data for each likelihood, SciPy's and PyTorch's versions of them, and a dense variational fit."""

import numpy as np
import torch
from scipy import special, stats
from torch import distributions

import torchgrf as grf
from tests.reference import sites

NAMES = ["bernoulli", "binomial", "poisson", "negative_binomial", "gamma", "student_t"]
OWN = {
    "negative_binomial": {"concentration": 2.5},
    "gamma": {"concentration": 3.0},
    "student_t": {"scale": 0.7, "df": 9.0},
}
TRIALS = 7


def scipy_given(name, f):
    """The distribution of y given f."""
    return {
        "bernoulli": lambda: stats.bernoulli(special.expit(f)),
        "binomial": lambda: stats.binom(TRIALS, special.expit(f)),
        "poisson": lambda: stats.poisson(np.exp(f)),
        "negative_binomial": lambda: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(f))),
        "gamma": lambda: stats.gamma(3.0, scale=np.exp(f) / 3),
        "student_t": lambda: stats.t(9.0, f, 0.7),
    }[name]()


def torch_given(name, f, own):
    return {
        "bernoulli": lambda: distributions.Bernoulli(logits=f),
        "binomial": lambda: distributions.Binomial(TRIALS, logits=f),
        "poisson": lambda: distributions.Poisson(f.exp()),
        "negative_binomial": lambda: distributions.NegativeBinomial(own[0], logits=f - own[0].log()),
        "gamma": lambda: distributions.Gamma(own[0], own[0] / f.exp()),
        "student_t": lambda: distributions.StudentT(own[1], f, own[0]),
    }[name]()


def extras(name):
    return {"trials": TRIALS} if name == "binomial" else {}


def smooth(x):
    return 1.5 * np.sin(5 * x[:, 0]) * np.cos(3 * x[:, 1]) + 0.4


def values(name, f, seed=0):
    return scipy_given(name, f).rvs(random_state=seed).astype(float)


def problem(name, count=60, seed=0):
    x = sites(count, seed=seed)
    return x, values(name, smooth(x), seed)


def known(name, lengthscale=0.3, variance=1.2, constant=0.4, **options):
    """A field whose parameters are all set."""
    field = grf.RandomField(grf.Matern(1.5, lengthscale=lengthscale, variance=variance), likelihood=name, **options)
    field.mean.constant = constant
    for key, value in OWN.get(name, {}).items():
        setattr(field.likelihood, key, value)
    return field


def matern(first, second, lengthscale, variance):
    distance = (
        3**0.5
        * torch.cdist(torch.as_tensor(first), torch.as_tensor(second), compute_mode="donot_use_mm_for_euclid_dist")
        / lengthscale
    )
    return variance * (1 + distance) * (-distance).exp()


class DenseFit:
    """The best normal distribution with a full covariance, by L-BFGS on its mean and Cholesky factor.

    With `learn`, the parameters of `known` move too. `covariance` can replace that of the latent values.
    """

    def __init__(self, name, x, y, offset=0.0, nugget=0.0, learn=False, covariance=None):
        self.x, count, y = x, len(x), torch.as_tensor(y)
        logs = torch.tensor([0.3, 1.2, *OWN.get(name, {}).values()], dtype=torch.float64).log()
        constant, white = torch.tensor(0.4, dtype=torch.float64), torch.zeros(count, dtype=torch.float64)
        root = torch.zeros(count, count, dtype=torch.float64)
        free = [part.requires_grad_() for part in ((white, root, logs, constant) if learn else (white, root))]
        nodes, weights = map(torch.from_numpy, np.polynomial.hermite_e.hermegauss(50))

        def loss():
            prior = matern(x, x, *logs[:2].exp()) if covariance is None else covariance
            self.prior = torch.linalg.cholesky(prior + (nugget + 1e-10) * torch.eye(count))
            self.factor = root.tril(-1) + root.diagonal().exp().diag()
            self.mean = constant + torch.as_tensor(offset) + self.prior @ white
            self.variance = (self.prior @ self.factor).square().sum(1)
            f = self.mean[:, None] + self.variance.sqrt()[:, None] * nodes
            expected = torch_given(name, f, logs[2:].exp()).log_prob(y[:, None]) @ weights / weights.sum()
            return (white @ white + self.factor.square().sum() - count) / 2 - root.trace() - expected.sum()

        def closure():
            optimizer.zero_grad()
            (value := loss()).backward()
            return value

        optimizer = torch.optim.LBFGS(free, 0.5, 2000, 2500, 1e-7, 1e-12, 20, line_search_fn="strong_wolfe")
        optimizer.step(closure)
        with torch.no_grad():
            self.bound = -loss().item()
        self.parameters, self.constant, self.white = logs.detach().exp(), constant.detach(), white.detach()

    def predict(self, new):
        """The mean and the covariance of the latent field."""
        cross = torch.linalg.solve_triangular(self.prior, matern(self.x, new, *self.parameters[:2]), upper=False)
        spread = (
            matern(new, new, *self.parameters[:2]) - cross.T @ cross + cross.T @ self.factor @ self.factor.T @ cross
        )
        return self.constant + cross.T @ self.white, spread


class OwnPoisson(torch.nn.Module):
    def log_prob(self, y, f):
        return y * f - f.exp() - torch.lgamma(y + 1)


class OwnNormal(torch.nn.Module):
    def __init__(self, stddev=0.5):
        super().__init__()
        self.log_stddev = torch.nn.Parameter(torch.tensor(stddev, dtype=torch.float64).log())

    def log_prob(self, y, f):
        return distributions.Normal(f, self.log_stddev.exp()).log_prob(y)
