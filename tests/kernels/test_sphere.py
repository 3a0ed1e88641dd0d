import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics.pairwise import haversine_distances

import torchgrf as grf
from tests.reference import assert_same


def places(n, seed=0):
    rng = np.random.default_rng(seed)
    return np.column_stack([rng.uniform(-180, 180, n), np.degrees(np.arcsin(rng.uniform(-1, 1, n))), rng.random(n)])


def exponential(a, b, km=4000.0, days=2.0):
    chord = 2 * 6371 * np.sin(haversine_distances(np.radians(a[:, 1::-1]), np.radians(b[:, 1::-1])) / 2)
    return 3 * np.exp(-np.hypot(chord / km, (a[:, 2, None] - b[:, 2]) / days))


def field():
    kernel = grf.Matern(0.5, metric="sphere", lengthscale=[4000, 2], variance=3)
    return grf.RandomField(kernel, "zero", grf.Nugget(0.2))


def test_distance_is_the_chord_in_km_and_time_has_its_own_lengthscale():
    a, b, kernel = places(20), places(7, 1), field().kernel
    assert (kernel.dims, kernel.lengthscale.shape) == (3, (1, 2))
    np.testing.assert_allclose(kernel(torch.tensor(a), torch.tensor(b)).to_dense().detach(), exponential(a, b), 1e-12)
    batched = grf.Matern(0.5, metric="sphere", lengthscale=[4000, 2], variance=3, batch_shape=torch.Size([2]))
    np.testing.assert_allclose(batched(torch.tensor(a)).to_dense().detach()[1], exponential(a, a), 1e-12)


def test_likelihood_and_kriging_are_the_dense_ones(exact_loss_method, rng):
    x, new, y = places(40), places(5, 1), rng.normal(size=40)
    matrix, cross = exponential(x, x) + 0.2 * np.eye(40), exponential(x, new)
    expected = -stats.multivariate_normal(cov=matrix).logpdf(y)
    assert exact_loss_method.loss(field(), x)(y).item() == pytest.approx(expected, rel=1e-10)
    found = grf.condition(field(), x, y, exact_loss_method).predict(new)
    np.testing.assert_allclose(found.mean, y @ np.linalg.solve(matrix, cross), atol=1e-9)


def test_the_compiled_path_takes_it_and_has_the_same_gradients(rng):
    x, y, gradients = places(200), rng.normal(size=200), []
    for compiled in (True, False):
        model, moved = field(), torch.tensor(x, requires_grad=True)
        value = grf.Vecchia(6, compiled=compiled).loss(model, x)(y, x=moved)
        gradients.append(torch.autograd.grad(value, [moved, *model.parameters()], retain_graph=True))
        if compiled:
            with pytest.raises(RuntimeError, match="compiled path"):
                torch.autograd.grad(value, moved, create_graph=True)
    torch.testing.assert_close(*gradients)


def test_neighbours_cross_the_date_line_and_the_pole():
    x = np.array([[179.9, 0], [-178, 0], [10, 89.9], [-170, 88], [0, 0]])
    model = grf.RandomField(grf.Matern(metric="sphere", lengthscale=1000, variance=1), "zero", None)
    posterior = grf.condition(model, x, [1.0, 2, 3, 4, 5], grf.Vecchia(1, prediction_neighbors=1))
    found = posterior.predict([[-179.9, 0], [-170, 89.9], [360, 0]], joint=False)
    np.testing.assert_allclose(found.mean, [1, 3, 5], rtol=1e-3)


def test_every_method_recovers_the_range_whichever_way_longitude_is_counted(method):
    x, new, probed = places(120)[:, :2], places(9, 1)[:, :2], isinstance(method, grf.EMVecchia)
    method = replace(method, probes=400) if probed else method  # For so many replicates.
    truth = grf.RandomField(grf.Matern(0.5, metric="sphere", lengthscale=3000, variance=3), noise=grf.Nugget(0.5))
    y, found = grf.simulate(truth, x, replicates=60, seed=0), []
    for longitude in (x[:, 0], x[:, 0] % 360):
        model = grf.RandomField(grf.Matern(0.5, metric="sphere"))
        found.append(grf.fit(model, np.column_stack([longitude, x[:, 1]]), y, method).predict(new))
        assert model.kernel.lengthscale.item() == pytest.approx(3000, rel=0.2)
    if probed:  # Probes go by the sorted coordinates, so only the means at equal parameters are free of chance.
        np.testing.assert_allclose(grf.condition(model, x, y, method).predict(new).mean, found[1].mean, atol=1e-4)
    else:
        assert_same(*found, 1e-4)


def test_swapped_columns_are_refused(method, rng):
    x, y = places(50), rng.normal(size=50)
    x[:2, 0] = 0  # So that the first rows do not give it away.
    for verb in (grf.fit, grf.condition):
        with pytest.raises(ValueError, match=r"latitude of .* swapped"):
            verb(field(), x[:, [1, 0, 2]], y, method)
    with pytest.raises(ValueError, match="swapped"):
        grf.condition(field(), x, y, method).predict([[0.0, 90.5, 0.0]])
    with pytest.raises(ValueError, match="longitude and latitude"):
        grf.fit(grf.RandomField(grf.Matern(metric="sphere")), x[:, 0], y, method)


def test_state_survives(tmp_path, rng):
    x, model = places(30), field()
    (posterior := grf.condition(model, x, rng.normal(size=30))).save(tmp_path / "globe.grf")
    for twin in (grf.load(tmp_path / "globe.grf"), copy.deepcopy(posterior)):
        assert_same(twin.predict(places(4, 1)), posterior.predict(places(4, 1)))
    (blank := grf.Matern(0.5, metric="sphere")).load_state_dict(model.kernel.state_dict())
    assert blank.dims == 3 and blank.lengthscale.flatten().tolist() == pytest.approx([4000, 2])


@pytest.mark.parametrize("twins", [[[180, 10], [-180, 10]], [[0, 90], [50, 90]], [[189.9, 5], [-170.1, 5]]])
def test_one_place_written_two_ways_is_a_repeat(twins, noiseless_method, rng):
    x, y, model = (
        np.r_[twins, places(20)[:, :2]],
        rng.normal(size=22),
        grf.RandomField(grf.Matern(metric="sphere"), noise=None),
    )
    with pytest.raises(ValueError, match="same location in rows 0 and 1"):
        grf.fit(model, x, y, noiseless_method)


def test_a_map_across_the_date_line_shows_the_region(rng):
    x = np.column_stack([(rng.uniform(170, 190, 30) + 180) % 360 - 180, rng.uniform(0, 10, 30), np.zeros(30)])
    west, east = grf.plots.maps(grf.condition(field(), x, rng.normal(size=30)), resolution=9).axes[0].get_xlim()
    assert 168 < west < 173 and 187 < east < 192
