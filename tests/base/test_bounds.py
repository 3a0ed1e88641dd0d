"""Constraints that the optimiser must enforce, and priors with bounded support."""

import pytest
from gpytorch import constraints, kernels, priors

import torchgrf as grf
from tests.reference import draw, sites

X = sites(80)
Y = draw(X, 6, lengthscale=0.2)
pytestmark = pytest.mark.filterwarnings("ignore::torchgrf.GRFWarning")


def fitted(method, **options):
    base = kernels.MaternKernel(1.5, **options)
    return base, grf.fit(grf.RandomField(kernels.ScaleKernel(base)), X, Y, method)


@pytest.mark.parametrize(
    ("options", "bound"),
    [
        (lambda: {"lengthscale_constraint": constraints.GreaterThan(0.5, transform=None, initial_value=0.6)}, 0.5),
        (
            lambda: {"lengthscale_constraint": constraints.Interval(0.01, 0.08, transform=None, initial_value=0.05)},
            0.08,
        ),
        (lambda: {"lengthscale_prior": priors.UniformPrior(0.02, 0.08)}, 0.08),
    ],
    ids=["greater than", "interval", "uniform"],
)
def test_the_best_value_is_at_the_bound(options, bound, likelihood_method):
    base, posterior = fitted(likelihood_method, **options())
    assert base.lengthscale.item() == pytest.approx(bound, rel=5e-3)
    held = kernels.MaternKernel(1.5).double().initialize(lengthscale=bound).requires_grad_(False)
    expected = grf.fit(grf.RandomField(kernels.ScaleKernel(held)), X, Y, likelihood_method)
    assert posterior.field.noise.variance.item() == pytest.approx(expected.field.noise.variance.item(), rel=0.05)


def test_a_bound_that_is_not_reached_changes_nothing():
    free, _ = fitted(grf.Exact())
    bounded, _ = fitted(grf.Exact(), lengthscale_prior=priors.UniformPrior(0.01, 0.5))
    assert bounded.lengthscale.item() == pytest.approx(free.lengthscale.item(), rel=1e-3)


def test_sps_keeps_to_a_bound():
    bound = constraints.GreaterThan(0.5, transform=None, initial_value=0.6)
    assert fitted(grf.SPS(40), lengthscale_constraint=bound)[0].lengthscale.item() >= 0.5
