"""Models with three outputs, each beside its site-major covariance in NumPy and SciPy."""

import gpytorch
import numpy as np
import torch
from scipy import special, stats

import torchgrf as grf
from tests.reference import matern

GAMMA = np.array([[2.0, 0.9, -0.3], [0.9, 1.0, 0.1], [-0.3, 0.1, 0.5]])
SECOND = np.array([[0.3, -0.2, 0.0], [-0.2, 0.8, 0.2], [0.0, 0.2, 0.4]])
NUGGETS, MEANS, NUS = np.array([0.1, 0.3, 0.05]), np.array([0.7, -2.0, 5.0]), np.array([0.5, 1.5, 1.1])


def separable(nu=1.5, lengthscale=0.3, between=GAMMA, **options):
    return grf.Separable(grf.Matern(nu, lengthscale=lengthscale, **options), 3, output_covariance=between)


def separable_matrix(a, b, nu=1.5, lengthscale=0.3, between=GAMMA):
    return np.kron(matern(a, b, nu, lengthscale, 1.0), between)


def multivariate_matrix(a, b):
    """Equation (1) of Gneiting, Kleiber and Schlather, with their common scale."""
    matrix, inverse_range = np.zeros((len(a), 3, len(b), 3)), np.sqrt(2 * NUS.mean()) / 0.3
    for i, j in np.ndindex(3, 3):
        nu = (NUS[i] + NUS[j]) / 2
        matrix[:, i, :, j] = matern(a, b, nu, np.sqrt(2 * nu) / inverse_range, GAMMA[i, j])
    return matrix.reshape(3 * len(a), 3 * len(b))


def strongest_correlation(first, second, dims):
    """Their Theorem 1."""
    ratio = [special.gamma(nu + dims / 2) / special.gamma(nu) for nu in (first, second, (first + second) / 2)]
    return np.sqrt(ratio[0] * ratio[1]) / ratio[2]


def multitask(kind=gpytorch.kernels.MultitaskKernel):
    kernel = kind(gpytorch.kernels.MaternKernel(1.5), 3, rank=3).double()
    kernel.data_covar_module.lengthscale = torch.tensor(0.3, dtype=torch.float64)
    kernel.task_covar_module.var = torch.tensor(0.1, dtype=torch.float64)
    kernel.task_covar_module.covar_factor.data = torch.tensor(np.linalg.cholesky(GAMMA - 0.1 * np.eye(3)))
    return kernel


class Unknown(gpytorch.kernels.MultitaskKernel):
    """A kernel that the library cannot see into."""


def modulated_matrix(a, b):
    return np.outer(*((1 + x[:, 0]).repeat(3) for x in (a, b))) * separable_matrix(a, b)


class Ramp(torch.nn.Module):
    def forward(self, x):
        return 1 + x[:, 0]


KERNELS = {
    "separable": (separable, separable_matrix),
    "coregionalised": (
        lambda: separable() + separable(0.5, 0.1, SECOND),
        lambda a, b: separable_matrix(a, b) + separable_matrix(a, b, 0.5, 0.1, SECOND),
    ),
    "multivariate Matern": (
        lambda: grf.MultivariateMatern(NUS, lengthscale=0.3, dims=2, output_covariance=GAMMA),
        multivariate_matrix,
    ),
    "modulated": (lambda: grf.Modulated(separable(), Ramp()), modulated_matrix),
    "GPyTorch multitask": (multitask, separable_matrix),
    "unknown": (lambda: multitask(Unknown), separable_matrix),
}


def field_of(kernel=None, noise=NUGGETS):
    field = grf.RandomField(kernel or separable(), noise=None if noise is None else grf.Nugget(noise))
    field.mean.constant = MEANS
    return field


def draw(x, replicates=None, matrix=separable_matrix, noise=NUGGETS, seed=1):
    root = np.linalg.cholesky(matrix(x, x) + np.diag(np.tile(noise + 1e-12, len(x))))
    y = MEANS + (np.random.default_rng(seed).standard_normal((replicates or 1, len(root))) @ root.T).reshape(
        -1, len(x), 3
    )
    return y if replicates else y[0]


def _replicates(x, y, matrix, noise, mean):
    signal, count = matrix(x, x), len(x) * 3
    for residual, variances in zip((y - mean).reshape(-1, count), (noise + 0 * y).reshape(-1, count), strict=True):
        seen = ~np.isnan(residual)
        yield seen, residual[seen], signal[np.ix_(seen, seen)] + np.diag(variances[seen])


def nll(x, y, matrix=separable_matrix, noise=NUGGETS, mean=MEANS):
    return -sum(stats.multivariate_normal(cov=k).logpdf(r) for _, r, k in _replicates(x, y, matrix, noise, mean))


def krige(x, y, new, matrix=separable_matrix, noise=NUGGETS):
    """The mean `([replicates,] k, 3)` and the site-major covariance of the noise-free field."""
    means, covariances = [], []
    for seen, residual, whole in _replicates(x, y, matrix, noise, MEANS):
        weights = np.linalg.solve(whole, cross := matrix(x, new)[seen])
        means.append(MEANS + (residual @ weights).reshape(-1, 3))
        covariances.append(matrix(new, new) - cross.T @ weights)
    which = 0 if y.ndim == 2 else slice(None)
    return np.array(means)[which], np.array(covariances)[which]


def site_blocks(covariance):
    count = covariance.shape[-1] // 3
    return np.einsum("...iaib->...iab", np.asarray(covariance).reshape(*covariance.shape[:-2], count, 3, count, 3))
