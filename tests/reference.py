"""Dense Gaussian algebra in NumPy and SciPy, which shares no code with the library."""

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import cdist

import torchgrf as grf

NU, LENGTHSCALE, VARIANCE, NUGGET, MEAN = 1.5, 0.3, 2.0, 0.1, 0.7


def matern(a, b, nu=NU, lengthscale=LENGTHSCALE, variance=VARIANCE):
    r = cdist(a / np.asarray(lengthscale), b / np.asarray(lengthscale))
    if np.isinf(nu):
        return variance * np.exp(-(r**2) / 2)
    z = np.sqrt(2 * nu) * np.where(r > 0, r, 1.0)
    return variance * np.where(r > 0, 2 ** (1 - nu) / special.gamma(nu) * z**nu * special.kv(nu, z), 1.0)


def known_field(nu=NU, noise=NUGGET, **kernel):
    """The field that `matern`, `nll` and `krige` describe by default."""
    kernel = grf.Matern(nu, **{"lengthscale": LENGTHSCALE, "variance": VARIANCE, **kernel})
    field = grf.RandomField(kernel, noise=grf.Nugget(noise) if noise else None)
    field.mean.constant = MEAN
    return field


def parameters_of(field):
    """A fitted field's parameters, as the keywords of `nll` and `krige`."""
    kernel = field.kernel
    return {
        "nu": np.inf if isinstance(kernel, grf.SquaredExponential) else kernel.nu.item(),
        "lengthscale": kernel.lengthscale.detach().numpy(),
        "variance": kernel.variance.item(),
        "noise": field.noise.variance.item() if field.noise else 0.0,
        "mean": field.mean.constant.item(),
    }


def sites(n, dims=2, seed=0):
    return np.random.default_rng(seed).random((n, dims))


def draw(x, replicates=None, seed=1, noise=NUGGET, **kernel):
    root = np.linalg.cholesky(matern(x, x, **kernel) + np.diag(np.broadcast_to(noise + 1e-12, len(x))))
    y = MEAN + np.random.default_rng(seed).standard_normal((replicates or 1, len(x))) @ root.T
    return y if replicates else y[0]


def _replicates(x, y, noise, mean, kernel):
    y = np.atleast_2d(y)
    signal = matern(x, x, **kernel)
    for residual, variances in zip(y - mean, np.broadcast_to(noise, y.shape), strict=True):
        seen = ~np.isnan(residual)
        yield seen, residual[seen], signal[np.ix_(seen, seen)] + np.diag(variances[seen])


def nll(x, y, noise=NUGGET, mean=MEAN, **kernel):
    parts = _replicates(x, y, noise, mean, kernel)
    return -sum(stats.multivariate_normal(cov=matrix).logpdf(r) for seen, r, matrix in parts if seen.any())


def krige(x, y, new, noise=NUGGET, mean=MEAN, new_mean=None, **kernel):
    """The mean and the covariance of the noise-free field."""
    means, covariances = [], []
    for seen, residual, matrix in _replicates(x, y, noise, mean, kernel):
        cross = matern(x, new, **kernel)[seen]
        weights = np.linalg.solve(matrix, cross)
        means.append((mean if new_mean is None else new_mean) + residual @ weights)
        covariances.append(matern(new, new, **kernel) - cross.T @ weights)
    which = 0 if np.ndim(y) == 1 else slice(None)
    return np.array(means)[which], np.array(covariances)[which]


def assert_predicts(prediction, expected, tolerance=1e-8):
    mean, covariance = expected
    np.testing.assert_allclose(prediction.mean, mean, rtol=0, atol=tolerance)
    np.testing.assert_allclose(prediction.variance, np.diagonal(covariance, 0, -2, -1), rtol=0, atol=tolerance)


def assert_same(a, b, tolerance=1e-12):
    np.testing.assert_allclose(a.mean, b.mean, rtol=0, atol=tolerance)
    np.testing.assert_allclose(a.variance, b.variance, rtol=0, atol=tolerance)


def ideal_replicates(covariance, copies=1):
    """Replicates that look random, but have exactly mean zero and this sample covariance."""
    size = len(covariance)
    frame = np.linalg.qr(np.random.default_rng(5).standard_normal((copies * size, size)))[0]
    half = np.sqrt(len(frame)) * frame @ np.linalg.cholesky(covariance).T
    return np.r_[half, -half]
