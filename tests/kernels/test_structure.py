"""Kernels from outside the package get starting values, their metric, the compiled path and files."""

import numpy as np
import pytest
import torch
from gpytorch import kernels
from torch import nn

import torchgrf as grf
from tests.reference import assert_same, draw, matern, sites
from torchgrf.kernels.description import search_coordinates
from torchgrf.kernels.evaluate import covariance
from torchgrf.kernels.forms import radial_forms
from torchgrf.kernels.stacked import Stacked, stack

UNIT = sites(150)
X, Y = 1e5 * (1 + UNIT), 50 * draw(UNIT, lengthscale=[0.1, 0.6])


class Silent(kernels.Kernel):
    """A wrapper that says nothing of itself."""

    def __init__(self, inner, **options):
        super().__init__(**options)
        self.inner = inner

    def forward(self, x1, x2, diag=False, **params):
        return self.inner(x1, x2, diag=diag, **params)

    def num_outputs_per_input(self, x1, x2):
        return self.inner.num_outputs_per_input(x1, x2)


class Direct(Silent):
    def forward(self, x1, x2, diag=False, **params):
        return self.inner.forward(x1, x2, diag=diag, **params)


@grf.register("tests.Described")
class Described(Silent):
    def describe_structure(self):
        return grf.Structure([self.inner])


class SpaceTime(kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.space, self.time = grf.Matern(), grf.Matern()

    def forward(self, x1, x2, **params):
        first, second = self.space(x1[..., :1], x2[..., :1], **params), self.time(x1[..., 1:], x2[..., 1:], **params)
        return first.to_dense() * second.to_dense()


class Halved(Silent):
    def forward(self, x1, x2, diag=False, **params):
        return self.inner(x1 / 2, x2 / 2, diag=diag, **params)


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(8), grf.Composite(block_size=20)], ids=repr)
@pytest.mark.parametrize("wrapper", [Silent, Direct, Described])
def test_a_wrapper_fits_as_its_kernel_does(wrapper, method):
    plain, wrapped = (
        grf.fit(grf.RandomField(wrap(grf.Matern(metric="diagonal"))), X, Y, method) for wrap in (lambda k: k, wrapper)
    )
    assert wrapped.report.history[-1] == pytest.approx(plain.report.history[-1], abs=1e-5)
    assert_same(wrapped.predict(X[:5] + 100), plain.predict(X[:5] + 100), 1e-3)


def test_a_product_over_columns_is_traced():
    stock = grf.Matern(active_dims=[0]) * grf.Matern(active_dims=[1])
    expected, found = (grf.fit(grf.RandomField(kernel), X, Y, grf.Vecchia(8)) for kernel in (stock, SpaceTime()))
    assert found.report.history == pytest.approx(expected.report.history, abs=1e-5)


def test_no_metric_is_guessed_for_a_wrapper_that_changes_its_inputs():
    x, kernel = torch.tensor(UNIT), grf.Matern(lengthscale=[1.0, 4.0], metric="diagonal")
    torch.testing.assert_close(search_coordinates(Halved(kernel), x, x.new_zeros(())), x)
    torch.testing.assert_close(search_coordinates(Silent(kernel), x, x.new_zeros(())), x / torch.tensor([1, 4]))


def test_only_a_description_is_trusted_for_values():
    class Subclass(Described):
        pass

    found = [len(radial_forms(kind(grf.Matern()), torch.tensor(UNIT))) for kind in (Described, Silent, Subclass)]
    assert found == [1, 0, 0]


def test_a_wrong_description_is_refused():
    class Wrong(Halved):
        def describe_structure(self):
            return grf.Structure([self.inner])

    with pytest.raises(ValueError, match=r"Wrong.describe_structure.*exact=False"):
        grf.fit(grf.RandomField(Wrong(grf.Matern())), UNIT, Y)


def test_wrappers_are_saved(tmp_path):
    def build(wrapper):
        return grf.RandomField(wrapper(grf.Matern(), active_dims=[1]))

    for wrapper, skeleton in ((Described, None), (Silent, build(Silent))):
        (posterior := grf.fit(build(wrapper), X, Y, grf.Vecchia(8))).save(tmp_path / "model.grf")
        assert_same(grf.load(tmp_path / "model.grf", skeleton).predict(X[:5]), posterior.predict(X[:5]), 0)


def rough():
    return grf.Matern(0.5, lengthscale=0.4, variance=2.0)


def two(kernel):
    return grf.Separable(kernel, 2, output_covariance=[[2.0, -0.7], [-0.7, 1.0]])


COMPOSED = {
    "scaled columns": lambda: kernels.ScaleKernel(kernels.ScaleKernel(kernels.RBFKernel(active_dims=[1]))),
    "columns of a scale": lambda: kernels.ScaleKernel(rough(), active_dims=[1]),
    "sum of warps": lambda: grf.Warped(rough() + kernels.MaternKernel(active_dims=[2]), nn.Linear(2, 3)),
    "one task": lambda: two(kernels.MultitaskKernel(rough(), 1)),
    "modulated outputs": lambda: grf.Modulated(
        two(rough()) + two(kernels.RBFKernel()), grf.KnotWeights(UNIT[:2], [1, 3])
    ),
    "coregionalised": lambda: kernels.ScaleKernel(kernels.LCMKernel([kernels.RBFKernel(), rough()], 2)),
    "described outputs": lambda: Described(two(rough()), active_dims=[0]),
}


@torch.no_grad()
@pytest.mark.parametrize("name", COMPOSED)
def test_the_description_gives_what_gpytorch_computes(name):
    kernel, x = COMPOSED[name]().double(), torch.tensor(UNIT[:6])
    expected = kernel(x).to_dense()
    outputs = len(expected) // 6
    on_points, points = kernel if outputs == 1 else Stacked(kernel, outputs), stack(x, outputs)
    torch.testing.assert_close(covariance(kernel, x), expected)
    torch.testing.assert_close(covariance(on_points, points), expected)
    total = 0
    for form in radial_forms(on_points, points):
        correlation = np.prod([matern(at.numpy(), at.numpy(), nu.item(), 1.0, 1.0) for at, nu in form.profiles], axis=0)
        total = total + (form.loadings @ form.loadings.T).numpy() * correlation
    np.testing.assert_allclose(total, expected, atol=1e-7)
