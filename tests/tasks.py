"""Data with many tasks, and dense Gaussian algebra for them that shares no code with the library."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import torchgrf as grf
from tests.reference import matern


@dataclass
class Tasks:
    """Rows in long format, drawn from a separable field whose Gamma is of low rank plus a diagonal."""

    x: np.ndarray
    task: np.ndarray
    gamma: np.ndarray
    noise: np.ndarray
    mean: np.ndarray
    lengthscale: float = 0.3
    y: np.ndarray = None

    def covariance(self, x1, task1, x2, task2):
        return matern(x1, x2, lengthscale=self.lengthscale, variance=1.0) * self.gamma[task1][:, task2]

    @property
    def matrix(self):
        return self.covariance(self.x, self.task, self.x, self.task) + np.diag(self.noise[self.task])

    def nll(self):
        return -stats.multivariate_normal(self.mean[self.task], self.matrix).logpdf(self.y)

    def krige(self, x, task):
        cross = self.covariance(self.x, self.task, x, task)
        weights = np.linalg.solve(self.matrix, cross)
        mean = self.mean[task] + (self.y - self.mean[self.task]) @ weights
        return mean, self.covariance(x, task, x, task) - cross.T @ weights

    def field(self, rank=None):
        kernel = grf.Separable(grf.Matern(lengthscale=self.lengthscale), len(self.gamma), rank=rank)
        kernel.output_covariance = self.gamma
        field = grf.RandomField(kernel, noise=grf.Nugget(self.noise))
        field.mean.constant = self.mean
        return field

    def wide(self):
        sites, site = np.unique(self.x, axis=0, return_inverse=True)
        y = np.full((len(sites), len(self.gamma)), np.nan)
        y[site.ravel(), self.task] = self.y
        return sites, y


def tasks(count, each, gaps=None, rank=2, seed=0, lengthscale=0.3):
    """Each task has `each` sites of its own, or with a share of `gaps`, all have the same sites. Rows are shuffled."""
    random = np.random.default_rng(seed)
    loadings = random.standard_normal((count, rank)) / rank**0.5
    task = np.tile(np.arange(count), each)
    x = random.random((count * each, 2)) if gaps is None else random.random((each, 2)).repeat(count, axis=0)
    rows = random.permutation(len(x))[: round(len(x) * (1 - (gaps or 0)))]
    gamma = loadings @ loadings.T + np.diag(random.uniform(0.1, 0.3, count))
    data = Tasks(x[rows], task[rows], gamma, random.uniform(0.05, 0.15, count), random.normal(size=count), lengthscale)
    data.y = data.mean[data.task] + np.linalg.cholesky(data.matrix) @ random.standard_normal(len(rows))
    return data


def new_rows(count, rows=20):
    random = np.random.default_rng(99)
    return random.random((rows, 2)), random.integers(count, size=rows)
