"""Large likelihoods, which are divided by region. The sizes from which that is done are lowered to suit."""

import copy

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import torchgrf as grf
from tests.cases import FAR
from tests.reference import draw, known_field, nll, sites
from torchgrf.data.observations import Observations
from torchgrf.numerics import kd_tree, memory
from torchgrf.solvers.vecchia import layout
from torchgrf.solvers.vecchia.graph import Cloud
from torchgrf.trainers import full_batch

X = sites(400)
Y = draw(X, 2, lengthscale=[0.1, 0.3])
REPEATED = np.concatenate([X[:330], X[:50], X[:20]])
GAPS = np.where(np.arange(400) % [[7], [400]] == 3, np.nan, Y)


def divide(monkeypatch):
    monkeypatch.setattr(layout, "MOST_WHOLE", 128)
    monkeypatch.setattr(kd_tree, "_REGION", 100)
    monkeypatch.setattr(kd_tree, "_COARSE", 8)


@pytest.mark.filterwarnings(FAR)
@pytest.mark.parametrize(
    ("x", "y", "options"),
    [
        (X, GAPS, {}),
        (X, Y[0], {"reml": True, "ordering": "given"}),
        (X, Y[0], {"inducing": 8}),
        (REPEATED, Y[0], {"merge_repeats": True}),
    ],
    ids=["gaps", "restricted", "inducing", "repeats"],
)
def test_regions_change_only_rounding(x, y, options, monkeypatch):
    method = grf.Vecchia(8, tolerance=1e-14, **{"ordering": "random", **options})

    def fitted():
        field = grf.RandomField(grf.Matern(metric="diagonal"), "linear")
        posterior = grf.fit(field, x, y, method)
        batch = [] if options.keys() & {"reml", "inducing"} else [method.loss(field, x)(y, terms=np.arange(40, 90))]
        return posterior.report.history[-1], posterior.log_likelihood(), *field.parameters(), *batch

    expected = fitted()
    divide(monkeypatch)
    torch.testing.assert_close(fitted(), expected, rtol=1e-6, atol=1e-6)


def test_a_region_holds_its_own_rows_and_a_halo(monkeypatch):
    divide(monkeypatch)
    monkeypatch.setattr(layout, "MOST_WHOLE", 1000)
    x, field = sites(2000), known_field()
    trainer = grf.Vecchia(5).trainer(field, Observations.read(x, x[:, 0], field=field))
    assert sorted(torch.cat([group.layout.terms for group in trainer.groups]).tolist()) == list(range(2000))
    assert [500 < len(group.data.x) < 650 for group in trainer.groups] == [True] * 4


def test_the_regional_ordering_is_nearly_max_min(monkeypatch):
    divide(monkeypatch)
    tree = Cloud.build(X, X, 0).tree
    order = kd_tree.regional_maxmin_order(tree)
    assert sorted(order) == list(range(400))
    distances = cdist(tree.points[order], tree.points[order])
    own = np.array([distances[k, :k].min() for k in range(1, 400)])
    farthest = np.array([distances[k:, :k].min(1).max() for k in range(1, 400)])
    np.testing.assert_allclose(own[:50], farthest[:50])
    assert np.mean(own > 0.9 * farthest) > 0.9
    assert grf.Vecchia(30).loss(known_field(), X)(y := draw(X)).item() == pytest.approx(nll(X, y), abs=1.0)


def test_a_checkpoint_with_the_former_ordering_resumes(monkeypatch):
    def trainer():
        field = grf.RandomField(grf.Matern())
        return grf.Vecchia(3).trainer(field, Observations.read(X, Y, field=field))

    (old := trainer()).step()
    state = copy.deepcopy(old.state_dict())
    del state["_extra_state"]["by_region"]
    state["_extra_state"]["optimizer"]["value"] -= 100  # No step under another ordering could reach it.
    monkeypatch.setattr(full_batch, "MANY_POINTS", 128)
    (resumed := trainer()).load_state_dict(state)
    for each in (old, resumed):
        while not each.status.finished:
            each.step()
    assert resumed.status.converged
    assert resumed.status.history[-1] == pytest.approx(old.status.history[-1], abs=1e-4)


@pytest.mark.parametrize(
    ("method", "remedy"),
    [
        (None, "Lower neighbors"),
        (grf.EMVecchia(), "use Vecchia"),
        (grf.Composite(), "use Vecchia"),
        (grf.VariationalVecchia(), "probes"),
    ],
)
def test_a_fit_that_cannot_fit_is_refused_with_the_amount_and_a_remedy(method, remedy, monkeypatch):
    monkeypatch.setattr(memory, "_memory", lambda: 2e8)
    x = sites(500_000)
    field = grf.RandomField(likelihood="bernoulli" if remedy == "probes" else "gaussian")
    with pytest.raises(MemoryError, match=rf"500,000 values .* needs about \d\.\d GB .* is 0.2 GB.*{remedy}"):
        grf.fit(field, x, x[:, 0].round(), method)
    assert field.kernel.dims is None


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize(("outputs", "by_site"), [(1, None), (2, None), (3, None), (3, False), (5, None), (5, True)])
def test_the_estimate_counts_the_neighbours_that_the_loss_holds(outputs, by_site, long):
    field, method = grf.RandomField(grf.Separable(grf.Matern(), outputs)), grf.Vecchia(10, by_site=by_site)
    y = np.where(sites(400, outputs, seed=3) < 0.1, np.nan, sites(400, outputs, seed=4))
    site, task = np.nonzero(~np.isnan(y))
    data = Observations.read(X[site], y[site, task], field, task) if long else Observations.read(X, y, field)
    ((_, terms, _),) = method.objective(field, data).arrange(data)
    each = 12 if outputs == 1 else 20  # A row number and a weight, and with several outputs the weight's gradient.
    assert method.working_bytes(field, data) == each * terms.index.shape[1]
