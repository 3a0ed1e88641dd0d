import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

import torchgrf as grf
from tests.cases import NEW, ONE, TWO, X
from torchgrf.sklearn import GRFRegressor


@pytest.mark.filterwarnings("ignore::torchgrf.GRFWarning")  # The checks' data are often constant or free of noise.
@parametrize_with_checks([GRFRegressor()])
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


def test_it_agrees_with_scikit_learns_gaussian_process():
    theirs = GaussianProcessRegressor(kernels.ConstantKernel() * kernels.Matern([0.2, 0.2]) + kernels.WhiteKernel(0.1))
    found = (model.fit(X, ONE[0]).predict(NEW, return_std=True) for model in (GRFRegressor(mean="zero"), theirs))
    np.testing.assert_allclose(*found, atol=1e-3)


def test_outputs_with_gaps_feature_names_and_a_search():
    frame, y, kernel = pd.DataFrame(X, columns=["east", "north"]), TWO[0].copy(), grf.Matern()
    search = GridSearchCV(GRFRegressor(kernel), {"mean": ["zero", "linear"]}, cv=2).fit(frame, y)
    y[::3, 1] = np.nan
    model = search.best_estimator_.fit(frame, y)
    expected = grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 2), model.mean), X, y)(X[:4], True)
    np.testing.assert_allclose(model.predict(frame[:4], return_std=True), (expected.mean, expected.stddev))
    assert (list(model.feature_names_in_), kernel.lengthscale.item()) == (["east", "north"], 1.0)
    with pytest.raises(ValueError, match="feature names"):
        model.predict(frame[["north", "east"]])
