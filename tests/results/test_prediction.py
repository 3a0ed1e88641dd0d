import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchgrf as grf

MEAN, STDDEV, Y = np.array([0.0, 1.0, -2.0, 5.0]), np.array([1.0, 0.2, 3.0, 1.0]), np.array([0.3, 2.0, -9.0, np.nan])
PREDICTION = grf.Prediction(torch.tensor(MEAN), torch.tensor(STDDEV**2))


def crps_by_quadrature(mean, stddev, y):
    normal = stats.norm(mean, stddev)
    return (
        integrate.quad(lambda t: normal.cdf(t) ** 2, -50, y)[0] + integrate.quad(lambda t: normal.sf(t) ** 2, y, 50)[0]
    )


def test_scores_match_their_definitions():
    normal, y = stats.norm(MEAN[:3], STDDEV[:3]), Y[:3]
    lower, upper = normal.interval(0.95)
    expected = {
        "mae": (0.3 + 1 + 7) / 3,
        "rmse": np.sqrt((0.09 + 1 + 49) / 3),
        "crps": np.mean(list(map(crps_by_quadrature, MEAN, STDDEV, y))),
        "interval": (np.sum(upper - lower) + 40 * (y[1] - upper[1]) + 40 * (lower[2] - y[2])) / 3,
        "coverage": 1 / 3,
        "nll": -normal.logpdf(y).mean(),
    }
    assert grf.scores(PREDICTION, Y) == grf.scores(PREDICTION, Y[:, None]) == pytest.approx(expected, rel=1e-7)


def test_interval_matches_scipy():
    np.testing.assert_allclose(torch.stack(PREDICTION.interval(0.8)), stats.norm(MEAN, STDDEV).interval(0.8))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PREDICTION.interval(95), "such as 0.95"),
        (lambda: grf.scores(PREDICTION, Y[:3]), r"y has shape \(3,\), but the prediction has shape \(4,\)"),
        (lambda: grf.scores(PREDICTION, Y * np.nan), "at least one finite"),
        (lambda: grf.scores(grf.Prediction(PREDICTION.mean, 0 * PREDICTION.mean), Y), "variance 0 at 3 locations"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
