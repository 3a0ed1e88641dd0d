"""A summary puts each number beside the name of its column and output, and writes it in full."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

import torchgrf as grf
from torchgrf.results.labels import labelled
from torchgrf.results.summary import rounded


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    east, north, rain, sun = random.random((4, 60))
    common = np.sin(6 * east) * np.cos(5 * north)
    wheat = 900 * common + 5000 * rain - 2000 * sun + 200 * random.standard_normal(60)
    oats = 600 * common - 3000 * rain + 1000 * sun + 200 * random.standard_normal(60)
    return pd.DataFrame({"east": east, "north": north, "rain": rain, "sun": sun, "wheat": wheat, "oats": oats})


def estimates(summary):
    return {name: float(value) for name, value in re.findall(r"^(\S+\[.+?\]) +(-?[\d.]+)", summary, re.MULTILINE)}


@pytest.mark.parametrize("errors", [True, False])
def test_a_single_covariate_is_named(table, errors):
    posterior = grf.fit(grf.RandomField(), table[["east", "north"]], table.wheat, covariates=table[["rain"]])
    summary = posterior.summary(errors=errors)
    expected = posterior.field.covariate_coefficients.item()
    assert estimates(summary)["covariate_coefficients[rain]"] == pytest.approx(expected, rel=1e-4)
    assert "e+0" not in summary


@pytest.mark.filterwarnings("ignore:The errors of the outputs go")  # They do, if the sun is left out.
@pytest.mark.parametrize("errors", [True, False])
@pytest.mark.parametrize("covariates", [["rain"], ["rain", "sun"]])
def test_both_axes_of_a_matrix_are_named(table, covariates, errors):
    field, outputs = grf.RandomField(grf.Separable(grf.Matern(), 2)), ["wheat", "oats"]
    posterior = grf.fit(field, table[["east", "north"]], table[outputs], covariates=table[covariates])
    found = estimates(posterior.summary(errors=errors))
    for (row, column), value in np.ndenumerate(field.covariate_coefficients.detach().numpy()):
        assert found[f"covariate_coefficients[{outputs[row]}, {covariates[column]}]"] == pytest.approx(value, rel=1e-4)
    correlations = {name: value for name, value in found.items() if "correlation" in name}
    expected = {"kernel.output_correlation[wheat, oats]": field.kernel.output_correlation[0, 1].item()}
    assert correlations == pytest.approx(expected, rel=1e-4)


def test_a_flat_index_into_a_matrix_gets_no_label():
    labels = {"slopes": [["wheat", "oats"], ["rain", "sun"]]}
    assert labelled("slopes[3], slopes[1, 0], other[0]", labels) == "slopes[3], slopes[oats, rain], other[0]"


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (-0.0, "0"),
        (1224.0, "1220"),
        (-123456.0, "-123000"),
        (0.012345, "0.0123"),
        (1.234e-7, "1.23e-07"),
        (4.567e6, "4.57e+06"),
    ],
)
def test_only_extreme_numbers_get_an_exponent(value, text):
    assert rounded(torch.tensor(value), 3) == text


@pytest.mark.parametrize("seed", [1, 3])  # The fits end within 1e-13 of the boundary, and within 1e-4 of it.
def test_outputs_that_are_multiples_of_each_other_have_correlations_at_a_boundary(seed):
    random = np.random.default_rng(seed)
    x = random.random(60)
    y = np.outer(np.sin(9 * x), [1, -2, 1]) + 0.05 * random.standard_normal((60, 3))
    posterior = grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 3)), x, y)
    with pytest.warns(grf.GRFWarning, match="output_correlation"):
        errors = posterior.standard_errors()["kernel.output_correlation"]
        lower, upper = posterior.confidence_intervals()["kernel.output_correlation"]
    assert torch.stack([errors, lower, upper])[:, [0, 0, 1], [1, 2, 2]].isnan().all()


@pytest.mark.filterwarnings("ignore:.*[Nn]ever set")
def test_the_ranges_over_many_tasks_name_their_columns(table):
    field = grf.RandomField(grf.Independent(grf.Matern(lengthscale=[0.2, 0.7], metric="diagonal"), 6))
    arguments = {"task": np.arange(60) % 6, "covariates": table[["rain"]]}
    summary = grf.condition(field, table[["east", "north"]], table.wheat, **arguments).summary()
    assert re.search(r"^kernel.kernels\[task\].lengthscale\[north\] +0.7$", summary, re.MULTILINE)
    assert "covariate_coefficients[rain]" in summary


def test_correlations_of_low_rank_get_a_row_each(table):
    field = grf.RandomField(grf.Separable(grf.Matern(), 3, rank=1))
    summary = grf.fit(field, table[["east", "north"]], table.wheat, task=np.arange(60) % 3).summary()
    expected = field.kernel.output_correlation[1, 2].item()
    assert estimates(summary)["kernel.output_correlation[1, 2]"] == pytest.approx(expected, rel=1e-4)
