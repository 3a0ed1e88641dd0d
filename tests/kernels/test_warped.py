import numpy as np
import pytest
import torch
from gpytorch.kernels import RQKernel
from torch import nn

import torchgrf as grf
from tests.cases import FAR
from tests.reference import assert_predicts, draw, known_field, krige, nll, sites
from torchgrf.solvers.vecchia import conditionals

X, NEW = sites(40, 3), sites(6, 3, seed=2)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 2)).double()


def features(x):
    return network()(torch.tensor(x)).detach().numpy()


def warped_field():
    field = known_field()
    field.kernel = grf.Warped(field.kernel, network())
    return field


def test_loss_and_prediction_are_those_of_the_features(exact_limit):
    y = draw(features(X))
    posterior = grf.condition(warped_field(), X, y, exact_limit)
    assert_predicts(posterior.predict(NEW), krige(features(X), y, features(NEW)))
    if hasattr(exact_limit, "loss"):
        assert exact_limit.loss(warped_field(), X)(y).item() == pytest.approx(nll(features(X), y), abs=1e-8)


def test_neighbours_are_found_among_the_features():
    method, y = grf.Vecchia(5), draw(features(X))
    expected = method.loss(known_field(), features(X))(y)
    assert method.loss(warped_field(), X)(y).item() == pytest.approx(expected.item(), rel=1e-12)


@pytest.mark.parametrize("build", ["outside", "inside", "foreign"])
def test_the_network_runs_once_a_site(build, monkeypatch):
    net, rows = network(), []
    kernel = {
        "outside": lambda: grf.Warped(grf.Separable(grf.Matern(), 3), net),
        "inside": lambda: grf.Separable(grf.Warped(grf.Matern(), net), 3),
        "foreign": lambda: grf.Warped(grf.Separable(RQKernel(), 3), net),
    }[build]()
    field, y = grf.RandomField(kernel), draw(X, 3).T
    loss, slow = (grf.Vecchia(5, compiled=compiled).loss(field, X) for compiled in (True, False))
    expected = torch.autograd.grad(slow(y), list(net.parameters()))
    net.register_forward_hook(lambda module, inputs, output: rows.append(len(output)))
    if build != "foreign":
        monkeypatch.delattr(conditionals, "torch_conditionals")
        monkeypatch.delattr("torchgrf.solvers.vecchia.conditionals._from_entries")
    torch.testing.assert_close(torch.autograd.grad(loss(y), list(net.parameters())), expected)
    assert rows == [40]


@pytest.mark.slow(method=[grf.Composite, grf.SPS])
def test_predictions_are_differentiable_at_repeated_inputs(method):
    posterior = grf.condition(warped_field(), X, draw(features(X)), method)
    new = torch.tensor(NEW[[0, 0, 1]], requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: posterior.predict(x, joint=False).mean, new)


@pytest.mark.filterwarnings(FAR)
def test_a_fit_finds_the_direction_that_matters(rng):
    x, direction = sites(500, 4), np.array([3.0, -2.0, 0.0, 1.0])
    torch.manual_seed(0)
    kernel = grf.Warped(grf.Matern(2.5, lengthscale=1.0), nn.Linear(4, 1, bias=False))
    kernel.base_kernel.raw_lengthscale.requires_grad_(False)
    kernel.network.weight.data = torch.tensor([[1.0, -0.2, 0.3, 0.0]])
    grf.fit(grf.RandomField(kernel), x, np.sin(2 * x @ direction) + 0.05 * rng.standard_normal(500), grf.Vecchia(15))
    found = kernel.network.weight.detach().numpy()[0]
    np.testing.assert_allclose(found / found[0], direction / 3, atol=0.02)


def test_a_bent_metric_refreshes_the_neighbours():
    loss = grf.Vecchia(5).loss(warped_field(), X)
    assert not loss.refresh()
    loss.field.kernel.network[0].weight.data *= 20
    assert loss.refresh(1.2)


def test_bad_networks_are_named():
    with pytest.raises(TypeError, match="a kernel and then a network"):
        grf.Warped(network(), grf.Matern())
    with pytest.raises(ValueError, match="network must map"):
        grf.fit(grf.RandomField(grf.Warped(grf.Matern(), nn.Flatten(0))), X, draw(X))
    with pytest.raises(ValueError, match="Euclidean metric"):
        grf.fit(warped_field(), X, draw(X), grf.SPS(20, stationary=False))
