"""Seeded property tests: units, the origin and the order of the rows change nothing that they should not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchgrf as grf
from tests.cases import CASES, NEW, X, case
from tests.conftest import WITH_LOSS
from tests.reference import assert_same, draw, sites

powers = st.floats(-6, 6).map(lambda exponent: 10.0**exponent)
offsets, seeds = st.floats(-1e4, 1e4), st.integers(0, 1000)


@pytest.mark.parametrize("method", WITH_LOSS, ids=repr)
@settings(max_examples=12)
@given(st.integers(2, 40), st.integers(1, 3), st.sampled_from([0.5, 1.3, 2.5]), powers, powers, offsets, seeds)
def test_a_loss_changes_by_the_jacobian_alone(method, count, dims, nu, length, unit, origin, seed):
    x, order = sites(count, dims, seed), np.random.default_rng(seed).permutation(count)

    def loss(x, y, length=1.0, unit=1.0):
        kernel = grf.Matern(nu, lengthscale=0.3 * length, variance=unit**2)
        return method.loss(grf.RandomField(kernel, "zero", grf.Nugget(0.1 * unit**2)), x)(y).item()

    found = loss(length * (x[order] + origin), unit * draw(x)[order], length, unit)
    assert found - count * np.log(unit) == pytest.approx(loss(x, draw(x)), abs=1e-6)


@pytest.fixture(scope="module", params=[name for name in CASES if name != "fixed rank"] + ["basis"])
def fitted(request):
    def build():
        if request.param == "basis":  # The other case has a basis in the units of X.
            return grf.RandomField(grf.BasisKernel(4), "linear"), case("fixed rank")[1], grf.FixedRank()
        return case(request.param)

    field, y, method = build()
    return build, grf.fit(field, X, y, method).predict(NEW, noise=True)


@pytest.mark.slow(fitted=["exact", "vecchia, outputs", "composite"])
@settings(max_examples=3)
@given(powers, powers, offsets, offsets, seeds)
@pytest.mark.slow
def test_a_fit_predicts_the_same(fitted, length, unit, origin, level, seed):
    (field, y, method), order = fitted[0](), np.random.default_rng(seed).permutation(len(X))
    values = unit * (np.take(y, order, axis=-1 - (field.outputs > 1)) + level)
    found = grf.fit(field, length * (X[order] + origin), values, method).predict(length * (NEW + origin), noise=True)
    assert_same(grf.Prediction(found.mean / unit - level, found.variance / unit**2), fitted[1], 1e-3)
