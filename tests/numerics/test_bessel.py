import mpmath
import numpy as np
import pytest
import torch

from torchgrf.numerics.matern_table import log_bessel_k, tabulated_matern

ORDERS = [0.05, 0.3, 0.5, 0.999, 1.0, 2.0, 2.25, 7.7, 30.0]


def with_gradients(function, first, second):
    first = torch.tensor(first, dtype=torch.float64, requires_grad=True)
    second = torch.tensor(second, dtype=torch.float64, requires_grad=True)
    value = function(first, second)
    return [value.item(), *(part.item() for part in torch.autograd.grad(value, (first, second)))]


def with_exact_gradients(function, first, second):
    with mpmath.workdps(40):
        point = mpmath.mpf(first), mpmath.mpf(second)
        return [float(mpmath.diff(function, point, orders)) for orders in ((0, 0), (1, 0), (0, 1))]


@pytest.mark.parametrize("nu", ORDERS)
def test_bessel_and_both_derivatives_match_mpmath(nu):
    for x in (1e-8, 1e-3, 0.4, 2.0, 25.0, 600.0):
        found = with_gradients(log_bessel_k, nu, x)
        expected = with_exact_gradients(lambda order, z: mpmath.log(mpmath.besselk(order, z)), nu, x)
        assert found[0] == pytest.approx(expected[0], rel=0, abs=1e-10)  # The relative error of K itself.
        np.testing.assert_allclose(found[1:], expected[1:], rtol=1e-10)


@pytest.mark.parametrize("nu", ORDERS)
def test_tabulated_correlation_and_both_derivatives_match_mpmath(nu):
    def correlation(squared, order):
        z = mpmath.sqrt(2 * order * squared)
        return 2 ** (1 - order) / mpmath.gamma(order) * z**order * mpmath.besselk(order, z)

    for squared in (1e-12, 3e-5, 0.11, 1.0, 7.3, 400.0):
        found, expected = with_gradients(tabulated_matern, squared, nu), with_exact_gradients(correlation, squared, nu)
        np.testing.assert_allclose(found[:2], expected[:2], rtol=1e-10)
        assert found[2] == pytest.approx(expected[2], rel=1e-10, abs=1e-13)


def test_second_derivatives_match_finite_differences():
    nu, x = (torch.tensor(values, dtype=torch.float64, requires_grad=True) for values in ([[0.2], [6.0]], [0.1, 9.0]))
    assert torch.autograd.gradgradcheck(log_bessel_k, (nu, x))


@pytest.mark.parametrize("nu", [0.05, 1.0, 30.0])
def test_table_ends_at_one_and_zero(nu):
    squared = torch.tensor([0.0, 1e12, torch.inf], dtype=torch.float64)
    assert tabulated_matern(squared, torch.tensor(nu)).tolist() == [1.0, 0.0, 0.0]
