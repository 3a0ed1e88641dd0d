import numpy as np
import pytest
import torch
from linear_operator.operators import DiagLinearOperator

import torchgrf as grf
from tests.reference import matern, sites

MATRIX = matern(sites(40), sites(40))


def test_estimate_and_standard_error_match_the_theory():
    error = np.sqrt(2 * (np.sum(MATRIX**2) - np.sum(MATRIX.diagonal() ** 2)) / 20_000)
    estimate, standard_error = grf.hutchinson(MATRIX, probes=20_000)
    assert estimate.item() == pytest.approx(np.trace(MATRIX), abs=3 * error)
    assert standard_error.item() == pytest.approx(error, rel=0.05)


def test_a_function_gives_the_same_as_its_matrix():
    torch.testing.assert_close(grf.hutchinson(lambda v: MATRIX @ v.numpy(), 40, seed=3), grf.hutchinson(MATRIX, seed=3))


def test_a_diagonal_operator_is_exact_and_differentiable():
    diagonal = torch.arange(5.0, requires_grad=True)
    result = grf.hutchinson(DiagLinearOperator(diagonal))
    assert (result.estimate.item(), result.standard_error.item()) == (10, 0)
    torch.testing.assert_close(torch.autograd.grad(result.estimate, diagonal)[0], torch.ones(5))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((MATRIX[:3],), r"got \(3, 40\)"), ((lambda v: v,), "size"), ((lambda v: v[:2], 5), r"it gave \(2, 72\)")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        grf.hutchinson(*arguments)
