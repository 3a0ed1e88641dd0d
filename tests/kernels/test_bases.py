"""Bases against their formulas and SciPy, and `BasisKernel` against dense algebra and in GPyTorch."""

import gpytorch
import numpy as np
import pytest
import torch
from linear_operator.operators import LowRankRootAddedDiagLinearOperator, LowRankRootLinearOperator
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

import torchgrf as grf
from tests.reference import sites

X, CENTERS = sites(50), sites(4, seed=3)
PLACED = [grf.BisquareBasis, grf.ThinPlateBasis, grf.BSplineBasis]


def test_bisquare_and_thin_plate_follow_their_formulas():
    x, radii = np.r_[X, CENTERS], np.array([0.2, 0.3, 0.4, 0.5])
    r = cdist(x, CENTERS)
    np.testing.assert_allclose(
        grf.BisquareBasis(CENTERS, radii)(x), (1 - (r / radii) ** 2) ** 2 * (r < radii), atol=1e-14
    )
    plates = r**2 * np.log(np.where(r > 0, r, 1) ** 2) / (16 * np.pi)
    np.testing.assert_allclose(grf.ThinPlateBasis(CENTERS)(x), np.c_[np.ones(54), x, plates], atol=1e-14)


@pytest.mark.parametrize("degree", [0, 1, 3])
def test_b_splines_equal_scipys(degree):
    breaks, x = [0, 0.25, 0.5, 0.5, 1], np.r_[X, [[0, 1], [1, 0], [0.5, 0.25]]]
    full = [0] * degree + breaks + [1] * degree
    first, second = (BSpline.design_matrix(column, full, degree).toarray() for column in x.T)
    for knots in (breaks, full):
        np.testing.assert_allclose(grf.BSplineBasis(knots, degree)(x[:, 0]), first, atol=1e-14)
    product = grf.BSplineBasis([breaks, full], degree)
    np.testing.assert_allclose(product(x), (first[:, :, None] * second[:, None]).reshape(53, -1), atol=1e-14)
    assert torch.equal(product([[-3, 7]]), product([[0, 1]]))


@pytest.mark.parametrize("kind", PLACED)
def test_placed_bases_ignore_units_and_row_order_and_have_gradients(kind):
    basis, moved = kind.from_data(X), kind.from_data(5e6 + 1e3 * X[::-1])
    assert basis(X).shape == (50, basis.size)
    np.testing.assert_allclose(moved(5e6 + 1e3 * X), basis(X), atol=1e-9)
    assert torch.autograd.gradcheck(basis, torch.tensor(0.2 + X[:3] / 2, requires_grad=True))
    at_sites = torch.tensor(X, requires_grad=True)
    assert torch.autograd.grad(basis(at_sites).square().sum(), at_sites)[0].isfinite().all()


def test_a_placed_bisquare_basis_leaves_out_empty_regions():
    x = X[X.sum(1) < 1]
    basis = grf.BisquareBasis.from_data(x, [5])
    assert basis.size < 19 and basis(x).square().sum(0).min() >= 2


def kernel_of(outputs, fine):
    root = np.random.default_rng(0).standard_normal((4 * outputs, 3))
    basis = grf.BisquareBasis(CENTERS, 0.8)
    return grf.BasisKernel(basis, outputs, coefficient_covariance=root @ root.T, fine_variance=fine), root @ root.T


@pytest.mark.filterwarnings("ignore:Sparse invariant")
@pytest.mark.parametrize(("fine", "most_dense"), [(0.0, 0), (0.3, 0), (0.3, 10_000)])
@pytest.mark.parametrize("outputs", [1, 2])
def test_the_kernel_equals_dense_algebra(outputs, fine, most_dense, monkeypatch):
    monkeypatch.setattr("torchgrf.kernels.basis_kernel._MOST_DENSE", most_dense)
    (kernel, matrix), eye = kernel_of(outputs, fine), np.eye(outputs)
    x = torch.tensor(X)
    for a, b in [(x, x), (x[:9], x[5:]), (x[[0, 1, 1]], x[[0, 1, 1]])]:
        left, right = (np.kron(kernel.basis(points), eye) for points in (a, b))
        expected = left @ matrix @ right.T + fine * np.kron(cdist(a, b) == 0, eye)
        np.testing.assert_allclose(kernel(a, b).to_dense().detach(), expected, atol=1e-12)
        np.testing.assert_allclose(kernel(a[None], b[None]).to_dense()[0].detach(), expected, atol=1e-12)
        np.testing.assert_allclose(
            kernel.cross_covariance(a, b)[0, -1].detach(), expected[::outputs, outputs - 1 :: outputs], atol=1e-12
        )
    torch.testing.assert_close(kernel(x, diag=True), kernel(x).to_dense().diagonal())
    assert type(kernel(x).evaluate_kernel()) is (
        LowRankRootAddedDiagLinearOperator if fine else LowRankRootLinearOperator
    )
    assert kernel.rank == 3
    np.testing.assert_allclose(kernel.coefficient_covariance.detach(), matrix, atol=1e-12)


@pytest.mark.parametrize("fine", [0.0, 0.3])
def test_it_predicts_the_same_in_an_exact_gp(fine):
    class Model(gpytorch.models.ExactGP):
        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))

    field = grf.RandomField(kernel_of(1, fine)[0], "zero", grf.Nugget(0.25))
    x, new = torch.tensor(X), torch.tensor(np.r_[sites(5, seed=2), X[:2]])
    y = grf.simulate(field, x, seed=0)
    model = Model(x, y, gpytorch.likelihoods.GaussianLikelihood().double())
    model.kernel, model.likelihood.noise = field.kernel, 0.25
    value = gpytorch.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y)
    assert -50 * value.item() == pytest.approx(grf.Exact().loss(field, x)(y).item())
    found, expected = model.eval()(new), grf.condition(field, x, y).predict(new)
    torch.testing.assert_close((found.mean, found.variance), (expected.mean, expected.variance))


def test_gradients_train_it_alone_or_beside_a_matern():
    truth = grf.RandomField(kernel_of(1, 0.0)[0], "zero", grf.Nugget(0.25))
    y = 1e3 * grf.simulate(truth, X, replicates=30, seed=0)
    basis = truth.kernel.basis
    closed, alone = (grf.RandomField(grf.BasisKernel(basis), "zero") for _ in range(2))
    grf.fit(closed, X, y, grf.FixedRank(0.0))
    best = grf.Exact().loss(closed, X)(y).item()  # Without a penalty, the closed form maximises the likelihood too.
    assert grf.fit(alone, X, y, grf.Exact()).report.history[-1] == pytest.approx(best, abs=1e-3)
    both = grf.RandomField(grf.BasisKernel(basis) + grf.Matern(), "zero")
    assert grf.fit(both, X, y, grf.Vecchia(49, tolerance=1e-6)).report.history[-1] < best + 0.05


def test_a_network_serves_as_a_basis_and_is_trained_by_gradient():
    def build():
        return grf.RandomField(grf.BasisKernel(torch.nn.Sequential(torch.nn.Linear(2, 3), torch.nn.Tanh())))

    torch.manual_seed(0)
    field, other, y = build(), build(), np.outer(np.arange(-3, 4), np.tanh(3 * X[:, 0] - 1)) + 0.1 * sites(7, 50)
    loss, optimizer = grf.Exact().loss(field, X), torch.optim.Adam(field.parameters(), 0.1)
    start = loss(y).item()
    for _ in range(40):
        optimizer.zero_grad()
        loss(y).backward()
        optimizer.step()
    other.load_state_dict(field.state_dict())
    assert grf.Exact().loss(other, X)(y).item() == loss(y).item() < start - 300


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: grf.BisquareBasis(CENTERS, [1, 2]), "one for each of 4 centers"),
        (lambda: grf.BisquareBasis(CENTERS, 0), "radii must be positive"),
        (lambda: grf.ThinPlateBasis(CENTERS)(sites(3, 3)), "takes 2 input column.*x has 3"),
        (lambda: grf.ThinPlateBasis.from_data(X, 51), "the 50 different sites"),
        (lambda: grf.BisquareBasis.from_data(X[:1]), "two different sites"),
        (lambda: grf.BSplineBasis([0, 2, 1]), "increasing"),
        (lambda: grf.BasisKernel(grf.Matern()), "module from locations to features"),
        (lambda: grf.BasisKernel(torch.nn.Flatten(0))(torch.ones(3, 2)).to_dense(), r"to shape \(3, K\)"),
        (lambda: grf.BasisKernel(grf.ThinPlateBasis(CENTERS), coefficient_covariance=np.eye(4)), "7 x 7"),
        (lambda: grf.BasisKernel(torch.nn.Identity(), coefficient_covariance=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: grf.BasisKernel(torch.nn.Identity(), fine_variance=-1), "zero or more"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()


def test_thin_plates_from_data_keep_the_smoothest_combinations(rng):
    basis = grf.ThinPlateBasis.from_data(rng.random((300, 2)), 6)
    whole = grf.ThinPlateBasis(basis.centers, origin=basis.origin, unit=basis.unit.item())(basis.centers).numpy()
    projection = np.eye(len(whole)) - whole[:, :3] @ np.linalg.pinv(whole[:, :3])
    leading = np.linalg.eigh(projection @ whole[:, 3:] @ projection)[1][:, ::-1][:, :6]
    np.testing.assert_allclose(np.abs(leading.T @ basis(basis.centers).numpy()[:, 3:]), np.eye(6), atol=1e-8)


def test_a_basis_that_waits_for_data_ignores_unobserved_rows_and_loads_from_a_state_dict(rng):
    x, seen = rng.random((120, 2)), np.arange(120) % 5 > 0
    y = np.sin(5 * x[:, 0]) + 0.1 * rng.standard_normal(120)
    marked, dropped, restored = (grf.RandomField(grf.BasisKernel(15)) for _ in range(3))
    expected = grf.fit(dropped, x[seen], y[seen]).predict(x).mean
    torch.testing.assert_close(grf.fit(marked, x, np.where(seen, y, np.nan)).predict(x).mean, expected)
    restored.load_state_dict(dropped.state_dict())
    torch.testing.assert_close(grf.condition(restored, x[seen], y[seen]).predict(x).mean, expected)
