"""Random combinations of features, through the sparse code with every neighbour, against dense algebra in SciPy."""

from dataclasses import dataclass
from unittest import mock

import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import torchgrf as grf
from tests.reference import matern, sites
from torchgrf.solvers.vecchia.plan import Plan

SITES, NEW, ALL = 9, sites(3, seed=2), 100
SCALE = 0.4


@dataclass(frozen=True)
class Features:
    outputs: int
    kernel: str
    long: bool
    replicates: bool
    gaps: bool
    repeats: bool
    covariates: bool
    known_noise: bool
    inducing: int
    by_site: bool | None
    ordering: str
    compiled: bool
    joint: bool


features = st.builds(
    Features,
    outputs=st.sampled_from([1, 2, 3, 5]),
    kernel=st.sampled_from(["separable", "sum", "independent", "gpytorch"]),
    inducing=st.sampled_from([0, 3]),
    ordering=st.sampled_from(["maxmin", "random", "given"]),
)


def output_covariance(outputs):
    root = np.random.default_rng(1).normal(size=(outputs, outputs))
    return root @ root.T / outputs + 0.3 * np.eye(outputs)


def build_kernel(case):
    """Return the kernel, and the part of it whose lengthscale is `SCALE`."""
    part, p = grf.Matern(1.5, lengthscale=SCALE, variance=1.0), case.outputs
    if case.kernel == "gpytorch":
        part = kernels.MaternKernel(1.5).double()
        part.lengthscale = torch.tensor(SCALE, dtype=torch.float64)
    if case.kernel == "independent":
        kernel = grf.Independent(grf.Matern(1.5, lengthscale=0.2, variance=1.0), p)
        kernel.kernels[0] = part
        return kernel, part
    kernel = grf.Separable(part, p, output_covariance=output_covariance(p))
    if case.kernel == "sum":
        kernel = kernel + grf.Separable(grf.Matern(0.5, lengthscale=0.1), p, output_covariance=np.eye(p))
    return kernel, part


def dense_covariance(case, x, scale):
    """The same kernel at all outputs of the sites `x`."""
    identity = np.eye(case.outputs)
    if case.kernel == "independent":
        first = np.diag(identity[0])
        return np.kron(matern(x, x, 1.5, scale, 1.0), first) + np.kron(matern(x, x, 1.5, 0.2, 1.0), identity - first)
    matrix = np.kron(matern(x, x, 1.5, scale, 1.0), output_covariance(case.outputs))
    return matrix + np.kron(matern(x, x, 0.5, 0.1, 1.0), identity) if case.kernel == "sum" else matrix


class Problem:
    """The data of a case, as the library takes them and as the dense algebra does."""

    def __init__(self, case):
        rng, p = np.random.default_rng(0), case.outputs
        self.case, self.x = case, sites(SITES)
        if case.repeats:
            self.x[[4, 7]] = self.x[1]
        self.y = rng.normal(size=(3 if case.replicates else 1, SITES, p))
        if case.gaps:
            self.y[:, 2:][rng.random(self.y[:, 2:].shape) < 0.25] = np.nan
        self.covariates = rng.normal(size=(SITES + len(NEW), 1))
        self.known = rng.random((SITES, p)) if case.known_noise else np.zeros((SITES, p))
        self.nugget, constant, slopes = 0.1 + rng.random(p), rng.normal(size=p), rng.normal(size=p)
        kernel, self.part = build_kernel(case)
        self.field = grf.RandomField(kernel, noise=grf.Nugget(self.nugget))
        self.field.mean.constant = constant
        self.mean = np.tile(constant, (SITES + len(NEW), 1))
        if case.covariates:
            self.field.covariate_coefficients = slopes[:, None]
            self.mean += self.covariates * slopes

    def arguments(self):
        """Return x, y and the other arguments of `condition`. In long format the rows are shuffled."""
        case, site, y, known, options = self.case, np.arange(SITES), self.y, self.known, {}
        if case.long:
            site, options["task"] = np.divmod(np.random.default_rng(4).permutation(known.size), case.outputs)
            y, known = y[:, site, options["task"]], known[site, options["task"]]
        if case.covariates:
            options["covariates"] = self.covariates[site]
        if case.known_noise:
            options["noise_variance"] = known
        return self.x[site], y if case.replicates else y[0], options

    def dense(self, scale=SCALE):
        """Return the negative log-likelihood, and each replicate's means and covariance at the new sites."""
        matrix, old = dense_covariance(self.case, np.r_[self.x, NEW], scale), self.known.size
        noise, value, means, covariances = (self.known + self.nugget).ravel(), 0.0, [], []
        for residual in (self.y - self.mean[:SITES]).reshape(-1, old):
            seen = np.flatnonzero(~np.isnan(residual))
            own, cross = matrix[np.ix_(seen, seen)] + np.diag(noise[seen]), matrix[seen, old:]
            value -= stats.multivariate_normal(cov=own).logpdf(residual[seen])
            means.append(self.mean[SITES:].ravel() + cross.T @ np.linalg.solve(own, residual[seen]))
            covariances.append(matrix[old:, old:] - cross.T @ np.linalg.solve(own, cross))
        return value, np.array(means), np.array(covariances)


@pytest.fixture(scope="module", autouse=True)
def without_dense_shortcuts():
    """With every neighbour the library would hand over to its dense solvers. Here, reaching those fails."""
    with (
        mock.patch.object(Plan, "holds_all", return_value=False),
        mock.patch("torchgrf.solvers.vecchia.loss.exact_layout", side_effect=AssertionError),
        mock.patch("torchgrf.solvers.vecchia.predictor.exact_predictor", side_effect=AssertionError),
    ):
        yield


def method_of(case, kind=grf.Vecchia, **options):
    shared = {name: getattr(case, name) for name in ("by_site", "ordering", "compiled")}
    return kind(ALL, prediction_neighbors=ALL, **shared, **options)


@settings(max_examples=80)
@given(features)
def test_the_loss_and_its_gradient(case):
    problem = Problem(case)
    x, y, options = problem.arguments()
    value = method_of(case, inducing=case.inducing).loss(problem.field, x, **options)(y)
    assert value.item() == pytest.approx(problem.dense()[0], rel=1e-8)
    raw = problem.part.raw_lengthscale
    by_raw, scale_by_raw = (torch.autograd.grad(of, raw)[0].item() for of in (value, problem.part.lengthscale))
    slope = (problem.dense(SCALE + 1e-5)[0] - problem.dense(SCALE - 1e-5)[0]) / 2e-5
    assert by_raw / scale_by_raw == pytest.approx(slope, rel=1e-5, abs=1e-6)


@settings(max_examples=80)
@given(features)
def test_predictions(case):
    problem = Problem(case)
    x, y, options = problem.arguments()
    posterior = grf.condition(problem.field, x, y, method_of(case, inducing=case.inducing), **options)
    new = {"covariates": problem.covariates[SITES:]} if case.covariates else {}
    _, means, covariances = problem.dense()
    found = posterior.predict(NEW, joint=case.joint, **new)
    np.testing.assert_allclose(found.mean.reshape(means.shape), means, atol=1e-7)
    np.testing.assert_allclose(found.variance.reshape(means.shape), covariances.diagonal(0, 1, 2), atol=1e-7)
    matrix = posterior.distribution(NEW, joint=True, **new).covariance_matrix
    np.testing.assert_allclose(matrix.reshape(covariances.shape), covariances, atol=1e-7)


@settings(max_examples=30)
@given(features, st.sampled_from([grf.EMVecchia, grf.VariationalVecchia]))
def test_the_means_of_the_latent_methods(case, kind):
    problem = Problem(case)
    x, y, options = problem.arguments()
    posterior = grf.condition(problem.field, x, y, method_of(case, kind), **options)
    new = {"covariates": problem.covariates[SITES:]} if case.covariates else {}
    means = problem.dense()[1]
    np.testing.assert_allclose(posterior.predict_mean(NEW, **new).reshape(means.shape), means, atol=1e-3)
