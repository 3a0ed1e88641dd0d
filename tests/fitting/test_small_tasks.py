import matplotlib
import numpy as np
import pandas as pd
import pytest

import torchgrf as grf

TRUTH = grf.RandomField(
    grf.Separable(grf.Matern(lengthscale=0.25), 3, output_covariance=0.5 + 0.5 * np.eye(3)), "zero", grf.Nugget(0.09)
)


def rows(counts, seed):
    task = np.repeat([0, 1, 2, 2], counts)
    x = np.random.default_rng(seed).random((len(task), 2))
    return x, grf.simulate(TRUTH, x, task=task, seed=seed).numpy(), task


def field():
    return grf.RandomField(grf.Separable(grf.Matern(), 3))


def test_a_small_task_beside_two_large_ones_is_steadied_and_named():
    coverage = []
    for seed in range(5):
        x, y, task = rows([100, 100, 6, 100], seed)
        posterior = grf.fit(field(), x[:206], y[:206], task=task[:206])
        coverage.append(grf.scores(posterior.predict(x[206:], True, task=2), y[206:])["coverage"])
        assert "do not trust their intervals: 2." in posterior.summary(errors=False)
    assert np.mean(coverage) > 0.75


def test_a_map_marks_the_sites_of_its_own_task():
    matplotlib.use("agg")
    x, y, task = rows([9, 9, 9, 0], 0)
    figure = grf.plots.maps(grf.condition(TRUTH, x, y, task=task), task=1, resolution=5)
    np.testing.assert_array_equal(figure.axes[0].collections[-1].get_offsets(), x[task == 1])


def test_mistakes_with_a_table_are_named():
    x, y, task = rows([9, 9, 9, 0], 0)
    table = pd.DataFrame({"east": x[:, 0], "who": np.array(list("abc"))[task]})
    with pytest.raises(ValueError, match=r"table\['who'\]"):
        grf.fit(field(), table[["east"]], y, task="who")
    with pytest.raises(ValueError, match="pass task="):
        grf.scores(grf.condition(TRUTH, x, y, task=task)(x), y)
