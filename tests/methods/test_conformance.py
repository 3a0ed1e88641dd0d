"""What every method must do. The fixtures in conftest.py list the methods."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from torch.func import functional_call

import torchgrf as grf
from tests.cases import UNCOMPILED
from tests.conftest import EXACT_LIMITS, METHODS
from tests.reference import (
    MEAN,
    NUGGET,
    assert_predicts,
    assert_same,
    draw,
    known_field,
    krige,
    matern,
    nll,
    parameters_of,
    sites,
)
from torchgrf.data.observations import Observations
from torchgrf.protocol.predictor import by_pattern
from torchgrf.solvers.latent.predictor import LatentPredictor
from torchgrf.solvers.vecchia.plan import Plan
from torchgrf.solvers.vecchia.predictor import VecchiaPredictor

X, NEW = sites(40), sites(7, seed=2)


class SparseVecchia(grf.Vecchia):
    """With room for all the data, `Vecchia` hands over to the dense predictor. This one does not."""

    def predictor(self, field, data, jitter=0.0):
        return by_pattern(
            field,
            data,
            lambda problem: VecchiaPredictor(problem, Plan.of(self, problem.kernel, problem.x), jitter, dense=False),
        )


class SparseEM(grf.EMVecchia):
    """The same for the latent field. A replicate without values has none."""

    def predictor(self, field, data, jitter=0.0):
        def build(problem):
            if not len(problem.x):
                return VecchiaPredictor(problem, Plan.of(self, problem.kernel, problem.x), jitter, dense=False)
            return LatentPredictor(
                problem, Plan.of(self, problem.kernel, problem.x), jitter, self.probes, self.max_solver_iterations
            )

        return by_pattern(field, data, build)


@pytest.fixture(params=[*EXACT_LIMITS, SparseVecchia(60), SparseVecchia(60, compiled=False), SparseEM(60)], ids=repr)
def exact_limit(request):
    return request.param


@pytest.fixture(params=[*METHODS, grf.GSPS(40, tolerance=1e-7), grf.FixedRank()], ids=repr)
def method(request):
    return request.param


def field_for(method, known=False, mean="constant", **options):
    """A field of the kind that `method` takes, with all its parameters given if `known`."""
    kernel = known_field().kernel if known else grf.Matern(**options)
    if isinstance(method, grf.GSPS):
        kernel = grf.Separable(kernel, 2, output_covariance=[[2.0, 0.5], [0.5, 1.0]] if known else None)
    if isinstance(method, grf.FixedRank):
        given = {"coefficient_covariance": 1 + np.eye(4), "fine_variance": 0.05} if known else {}
        kernel = grf.BasisKernel(grf.BisquareBasis([[0, 0], [0, 1], [1, 0], [1, 1]], 1.2), **given)
    field = grf.RandomField(kernel, mean, grf.Nugget(NUGGET if known else None))
    if known:
        field.mean.constant = MEAN
    return field


def values_for(method, x, seed=1, **kernel):
    """GSPS needs two outputs, and it and FixedRank need replicates to fit well."""
    if isinstance(method, grf.GSPS):
        return np.stack([draw(x, 8, seed, **kernel), draw(x, 8, seed + 1, **kernel)], -1)
    return draw(x, 12 if isinstance(method, grf.FixedRank) else None, seed, **kernel)


def data_case(name):
    """Sites, values and known variances."""
    rng, x, known = np.random.default_rng(3), X.copy(), None
    y = draw(x, 4 if "replicates" in name else None)
    if name == "missing":
        y[::5] = np.nan
    if name == "replicates with gaps":
        y[0, :9], y[2, :9], y[1, 5::3], y[3] = np.nan, np.nan, np.nan, np.nan
    if name == "repeated sites":
        x[10:14], x[20] = x[0], x[1] + 1e-13
    if "known noise" in name:
        known = rng.random(y.shape)
    return x, y, known


CASES = [
    "plain",
    "missing",
    "replicates",
    "replicates with gaps",
    "repeated sites",
    "known noise",
    "replicates, known noise",
]


@pytest.mark.parametrize("case", CASES)
def test_loss_equals_dense_algebra(exact_loss_method, case):
    x, y, known = data_case(case)
    value = exact_loss_method.loss(known_field(), x, noise_variance=known)(y)
    assert value.item() == pytest.approx(nll(x, y, NUGGET + (0 if known is None else known)), rel=0, abs=1e-8)


@pytest.mark.parametrize("case", CASES)
def test_prediction_equals_dense_algebra(exact_limit, case):
    x, y, known = data_case(case)
    posterior = grf.condition(known_field(), x, y, exact_limit, noise_variance=known)
    mean, covariance = krige(x, y, NEW, NUGGET + (0 if known is None else known))
    assert_predicts(posterior.predict(NEW), (mean, covariance))
    assert_predicts(posterior.predict(NEW, noise=True, noise_variance=0.2), (mean, covariance + 0.3 * np.eye(7)))
    distribution = posterior.distribution(NEW, noise=True)
    np.testing.assert_allclose(distribution.mean, mean, rtol=0, atol=1e-8)
    np.testing.assert_allclose(distribution.covariance_matrix, covariance + NUGGET * np.eye(7), rtol=0, atol=1e-8)


def test_linear_mean_and_covariates_equal_dense_algebra(exact_limit, rng):
    field = grf.RandomField(known_field().kernel, "linear", grf.Nugget(NUGGET))
    field.mean.constant, field.mean.slopes, field.covariate_coefficients = MEAN, [1.0, -2.0], [3.0]
    z, new_z, y = rng.random(40), rng.random(7), draw(X)
    expected = krige(X, y, NEW, mean=MEAN + X @ [1, -2] + 3 * z, new_mean=MEAN + NEW @ [1, -2] + 3 * new_z)
    assert_predicts(grf.condition(field, X, y, exact_limit, covariates=z).predict(NEW, covariates=new_z), expected)


@pytest.mark.parametrize("method", [grf.GSPS(40), grf.FixedRank()], ids=repr)
@pytest.mark.parametrize("case", CASES)
def test_other_kernels_predict_as_dense_algebra(method, case):
    (x, y, known), field = data_case(case), field_for(method, known=True)
    p, y = field.outputs, np.atleast_2d(y)
    y, noise = np.stack([y, -y][:p], -1), np.zeros((*y.shape, p)) + (0 if known is None else known[..., None])
    found = grf.condition(field, x, y, method, noise_variance=None if known is None else noise).predict(NEW)
    both = np.r_[x, NEW]
    if p == 2:
        matrix = np.kron(matern(both, both, variance=1.0), [[2.0, 0.5], [0.5, 1.0]])
    else:
        basis = field.kernel.basis(torch.tensor(both)).numpy()
        matrix = basis @ (1 + np.eye(4)) @ basis.T + 0.05 * (both[:, None] == both).all(2)
    for values, variances, mean, variance in zip(y, noise + NUGGET, found.mean, found.variance, strict=True):
        seen = np.flatnonzero(~np.isnan(values))
        cross = matrix[seen, 40 * p :]
        weights = np.linalg.solve(matrix[np.ix_(seen, seen)] + np.diag(variances.ravel()[seen]), cross)
        np.testing.assert_allclose(mean.ravel(), MEAN + (values.ravel()[seen] - MEAN) @ weights, atol=1e-8)
        np.testing.assert_allclose(variance.ravel(), matrix.diagonal()[40 * p :] - (weights * cross).sum(0), atol=1e-8)


@pytest.mark.slow(exact_loss_method=UNCOMPILED)
@pytest.mark.slow(exact_loss_method=[grf.Exact], case=["replicates, known noise"])
@pytest.mark.parametrize("case", ["plain", "replicates with gaps", "replicates, known noise"])
def test_fit_finds_the_dense_optimum(exact_loss_method, case):
    x, y, known = data_case(case)
    field = grf.RandomField(grf.Matern())
    report = grf.fit(field, x, y, exact_loss_method, noise_variance=known).report

    def objective(p):
        noise = np.exp(p[2]) + (0 if known is None else known)
        return nll(x, y, noise, p[3], lengthscale=np.exp(p[0]), variance=np.exp(p[1]))

    best = optimize.minimize(objective, [-1, 0, -2, 0], method="L-BFGS-B", tol=1e-12)
    found = parameters_of(field)
    found["noise"] += 0 if known is None else known
    assert report.converged
    assert report.history[-1] == pytest.approx(nll(x, y, **found), abs=1e-8)
    assert report.history[-1] == pytest.approx(best.fun, abs=1e-5)


@pytest.mark.slow(loss_method=[grf.Composite, grf.Exact, *UNCOMPILED], nu=[1.5, 2.5])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, "learned"])
def test_loss_passes_gradcheck_in_parameters_x_and_y(loss_method, nu):
    kernel = grf.Matern(1.2 if nu == "learned" else nu, lengthscale=[0.3, 0.5], metric="full", learn_nu=nu == "learned")
    kernel.raw_shear.data.fill_(0.4)
    x = torch.tensor(X[:14], requires_grad=True)
    y = torch.tensor(draw(X[:14], 2), requires_grad=True)
    loss = loss_method.loss(grf.RandomField(kernel, "linear", grf.Nugget(0.2)), X[:14], covariates=X[:14, 0] ** 2)
    names, values = zip(*((n, p.detach().clone().requires_grad_()) for n, p in loss.named_parameters()), strict=True)

    def value(x, y, *parameters):
        return functional_call(loss, dict(zip(names, parameters, strict=True)), (y,), {"x": x})

    assert torch.autograd.gradcheck(value, (x, y, *values))


@pytest.mark.parametrize("joint", [True, False])
def test_prediction_passes_gradcheck_in_x(method, joint):
    posterior = grf.condition(field_for(method, known=True), X, values_for(method, X), method)

    def moments(x):
        prediction = posterior.predict(x, joint=joint)
        return prediction.mean, prediction.variance

    assert torch.autograd.gradcheck(moments, torch.tensor(NEW / 3, requires_grad=True))
    assert all(parameter.grad is None for parameter in posterior.parameters())


def test_minibatches_average_to_the_loss(loss_method, rng):
    x, y, _ = data_case("replicates with gaps")
    loss = loss_method.loss(known_field(), x)
    whole = loss(y)
    parts = torch.stack([loss(y, terms=batch) for batch in rng.permutation(40).reshape(20, 2)]).mean()
    assert parts.item() == pytest.approx(whole.item(), rel=1e-12)
    torch.testing.assert_close(*(torch.autograd.grad(value, list(loss.parameters())) for value in (parts, whole)))


@pytest.mark.slow(method=[grf.Composite, grf.SPS])
@pytest.mark.parametrize("design", ["grid", "repeats"])
@pytest.mark.filterwarnings("ignore:The fitted model's errors")  # Least squares finds too small a nugget.
def test_row_order_does_not_matter(method, design, rng):
    x = np.stack(np.meshgrid(np.arange(12), np.arange(12)), -1).reshape(-1, 2) / 12
    x, new = (x if design == "grid" else np.tile(x[::3], (3, 1))), x[::2] + 1 / 24
    y, rows, new_rows = values_for(method, x), rng.permutation(144), rng.permutation(72)
    first = grf.fit(field := field_for(method), x, y, method).predict(new)
    tolerance = 1e-5 if isinstance(method, grf.GSPS) else 1e-7  # Its search ends on values of a flat misfit alone.
    axis = -field.outputs  # Of the sites
    second = grf.fit(field_for(method), x[rows], y.take(rows, axis), method).predict(new[new_rows])
    assert_same(
        grf.Prediction(*(part.numpy().take(new_rows, axis) for part in (first.mean, first.variance))), second, tolerance
    )


def test_samples_have_the_predicted_distribution(method):
    x, y, _ = data_case("replicates with gaps")
    p = (field := field_for(method, known=True)).outputs
    posterior = grf.condition(field, x, y if p == 1 else np.stack([y, y[::-1]], -1), method)
    draws, distribution = posterior.sample(NEW / 2, 20_000, seed=0, noise=True), posterior.distribution(NEW / 2, True)
    assert draws.shape == (20_000, 4, 7, 2)[: 2 + p]
    deviations = (draws - distribution.mean).flatten(2).permute(1, 2, 0)
    white = torch.linalg.solve_triangular(
        torch.linalg.cholesky(distribution.covariance_matrix), deviations, upper=False
    )
    assert stats.chi2(28 * p).sf(20_000 * white.mean(-1).square().sum()) > 1e-3
    assert (white @ white.mT / 20_000 - torch.eye(7 * p)).abs().max() < 5 / 20_000**0.5
    assert torch.equal(posterior.sample(NEW, 2, seed=5), posterior.sample(NEW, 2, seed=5))
    assert not torch.equal(posterior.sample(NEW, 2), posterior.sample(NEW, 2))


@pytest.mark.slow(method=[grf.Composite, grf.SPS])
@pytest.mark.slow(predict_first=[False])
@pytest.mark.parametrize("predict_first", [False, True])
def test_copies_predict_the_same(method, predict_first):
    def build(y):
        return grf.fit(field_for(method, mean="linear", metric="full"), X, y, method, covariates=X[:, 0] ** 3)

    posterior, other = build(values_for(method, X)), build(values_for(method, X, seed=9))
    if predict_first:
        for each in (posterior, other):
            each.predict(NEW, covariates=NEW[:, 0])
    other.load_state_dict(posterior.state_dict())
    copies = [
        other,
        copy.deepcopy(posterior),
        pickle.loads(pickle.dumps(posterior)),
        copy.deepcopy(posterior).to("cpu"),
    ]
    for duplicate in [*copies, copy.deepcopy(posterior).to(torch.float32)]:
        assert_same(duplicate.predict(NEW, covariates=NEW[:, 0]), posterior.predict(NEW, covariates=NEW[:, 0]))


def test_loss_and_method_survive_pickling(loss_method):
    loss, y = loss_method.loss(known_field(), X), draw(X)
    before = pickle.loads(pickle.dumps(loss))
    value = loss(y)
    assert before(y) == value == pickle.loads(pickle.dumps(loss))(y) == copy.deepcopy(loss)(y)
    assert {pickle.loads(pickle.dumps(loss_method))} == {loss_method}


@pytest.mark.slow(steps=[1])
@pytest.mark.slow(method=[grf.Composite, grf.SPS])
@pytest.mark.parametrize("steps", [1, 4])
@pytest.mark.filterwarnings("ignore:The fitted model's errors")  # Least squares finds too small a nugget.
def test_trainer_resumes_from_its_state_dict(method, steps):
    x = sites(150)
    data = Observations.read(x, values_for(method, x, lengthscale=[0.1, 0.6]), field=field_for(method))
    first, second = (method.trainer(field_for(method, metric="diagonal"), data) for _ in range(2))
    for _ in range(steps):
        first.step()
    file = io.BytesIO()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for trainer in (first, second):
        while not trainer.status.finished:
            trainer.step()
    assert first.status == second.status
    torch.testing.assert_close(first.field.state_dict(), second.field.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("part", ["shape", "variance", "noise", "mean"])
def test_frozen_parameters_stay_fixed(method, part):
    field = field_for(method, known=True)
    own = {"shape": "raw_fine_variance"} if isinstance(method, grf.FixedRank) else {}
    own |= {"shape": "base_kernel.raw_lengthscale"} if isinstance(method, grf.GSPS) else {}
    names = {"shape": f"kernel.{own.get('shape', 'raw_lengthscale')}", "variance": "kernel.raw_variance"}
    frozen = (names | {"noise": "noise.raw_variance", "mean": "mean.raw_constant"})[part]
    if isinstance(method, grf.FixedRank) and part == "variance":
        field.kernel.raw_coefficient_covariance.requires_grad_(False)
        with pytest.raises(ValueError, match="held fixed"):
            grf.fit(field, X, values_for(method, X), method)
        return
    trained = [name for name, value in field.named_parameters() if value.requires_grad]
    field.get_parameter(frozen).requires_grad_(False)
    before = copy.deepcopy(field)
    grf.fit(field, X, values_for(method, X), method)
    assert [name for name in trained if torch.equal(field.get_parameter(name), before.get_parameter(name))] == [frozen]


def test_restarts_resume_too():
    test_trainer_resumes_from_its_state_dict(grf.Exact(restarts=3), 2)
