import copy
import io
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal
from torch import nn

import torchgrf as grf
from tests.reference import assert_same


def problem(rows, outputs=1, seed=0, noise=0.1):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 3, generator=generator)
    y = torch.sin(x[:, :1] + x[:, 1:2] + torch.arange(outputs) / 3) + noise * torch.randn(
        rows, outputs, generator=generator
    )
    return x, y[:, 0] if outputs == 1 else y


def layout(name, rows=30):
    """A head, features, targets and tasks."""
    outputs = 1 if name == "one" else 3
    z, y = problem(rows, outputs)
    task = None
    if name == "gaps":
        y[::2, 1] = torch.nan
    if name == "long":
        task = torch.arange(rows) % 3
        y = y[torch.arange(rows), task]
    return grf.GPHead(3, outputs), z, y, task


LAYOUTS = pytest.mark.parametrize("name", ["one", "complete", "gaps", "long"])


def dense(head, z, task):
    """The mean and the covariance of the observations, by the kernel's own call."""
    count, noise = head.outputs, head.field.noise.variance.detach().expand(head.outputs)
    matrix = head.field.kernel(z.double()).to_dense().detach() + noise.repeat(len(z)).diag()
    mean = (head.units.center + head.units.scale * head.field.mean.constant).detach().repeat(len(z))
    matrix = matrix * head.units.scale.outer(head.units.scale).repeat(len(z), len(z))
    kept = torch.arange(len(mean)) if task is None else count * torch.arange(len(z)) + task
    return mean[kept], matrix[kept][:, kept]


def train(network, head, x, y, steps, optimizer=None, batch=64):
    optimizer = optimizer or torch.optim.Adam([*network.parameters(), *head.parameters()], lr=0.01)
    generator = torch.Generator().manual_seed(0)
    for _ in range(steps):
        rows = torch.randperm(len(x), generator=generator)[:batch]
        optimizer.zero_grad()
        head.loss(network(x[rows]), y[rows]).backward()
        optimizer.step()


@LAYOUTS
def test_the_loss_is_the_dense_likelihood_per_value(name):
    head, z, y, task = layout(name)
    head.loss(z, y, task=task)
    for parameter in head.parameters():
        parameter.data += 0.2 * parameter.requires_grad
    mean, matrix = dense(head, z, task)
    seen = ~y.flatten().isnan()
    expected = -multivariate_normal(mean[seen], matrix[seen][:, seen]).logpdf(y.flatten()[seen]) / seen.sum().item()
    assert head.loss(z, y, task=task).item() == pytest.approx(expected, rel=1e-9)
    few = None if task is None else task[:6]
    assert torch.autograd.gradcheck(lambda z: head.loss(z, y[:6], task=few), z[:6].double().requires_grad_())


@pytest.mark.parametrize("name", ["one", "gaps"])
def test_a_usual_batch_has_the_gradients_of_the_dense_likelihood(name):
    head, z, y, _ = layout(name, 150)
    head.loss(z := z.double().requires_grad_(), y)
    for parameter in head.parameters():
        parameter.data += 0.2 * parameter.requires_grad * torch.rand(parameter.shape)
    inputs = [z, *(parameter for parameter in head.parameters() if parameter.requires_grad)]
    # Weights of one give the same loss, by differentiating one dense Cholesky factor.
    quick, plain = (head.loss(z, y, weights=weights) for weights in (None, torch.ones(150)))
    torch.testing.assert_close(*([loss, *torch.autograd.grad(loss, inputs)] for loss in (quick, plain)))
    assert torch.autograd.gradgradcheck(lambda z: head.loss(z, y[:6]), z[:6].detach().requires_grad_())


@pytest.mark.parametrize("name", ["one", "long"])
@pytest.mark.slow(name=["long"])
def test_a_large_batch_is_close_to_dense_and_has_gradients(name):
    head, z, y, task = layout(name, 2100)
    loss = head.loss(z.requires_grad_(), y, task=task)
    loss.backward()
    exact = torch.distributions.MultivariateNormal(*dense(head, z, task)).log_prob(y.double()) / -len(y)
    assert loss.item() == pytest.approx(exact.item(), abs=0.03)
    assert z.grad.any(1).all() and head.field.mean.constant.grad.all()


@LAYOUTS
def test_it_krigs_from_all_rows_and_its_state_dict_restores_it(name):
    head, z, y, task = layout(name)
    head.loss(z[:20], y[:20], task=None if task is None else task[:20])
    found = head.condition(z[3:], y[3:], task=None if task is None else task[3:])(
        z[:3], task=None if task is None else task[:3]
    )
    mean, matrix = dense(head, z, task)
    new = found.mean.numel()
    seen = new + (~y.flatten()[new:].isnan()).nonzero().flatten()
    weights = torch.linalg.solve(matrix[seen][:, seen], matrix[seen, :new])
    torch.testing.assert_close(found.mean.flatten(), mean[:new] + (y.flatten() - mean)[seen] @ weights)
    torch.testing.assert_close(found.variance.flatten(), (matrix[:new, :new] - matrix[:new, seen] @ weights).diagonal())
    head.calibrate(z[:3], y[:3] + 1, task=None if task is None else task[:3])
    torch.save(head.state_dict(), file := io.BytesIO())
    file.seek(0)
    (restored := layout(name)[0]).load_state_dict(torch.load(file, weights_only=True))
    for twin in (restored, copy.deepcopy(head), pickle.loads(pickle.dumps(head)), copy.deepcopy(head).half()):
        assert_same(twin(z), head(z), 0)
    restored.load_state_dict(layout(name)[0].state_dict())
    with pytest.raises(RuntimeError, match=r"head\.condition"):
        restored(z)


def test_the_backbone_is_left_alone_under_autocast():
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.Flatten(), nn.Linear(8, 3))
    head, images, y = grf.GPHead(3), torch.randn(40, 1, 4, 4), torch.randn(40)
    with torch.autocast("cpu", torch.bfloat16):
        head.loss(z := network(images), y).backward()
        found = head.condition(z, y)(z)
    assert {p.grad.dtype for p in network.parameters()} == {torch.float32} and network[0].weight.grad.any()
    assert_same(grf.Prediction(found.mean.detach(), found.variance.detach()), head(z.detach().float()), 0)


@pytest.mark.parametrize("units", [(0.0, 1.0), (5e4, 1e3), (0.0, 1e-6)])
@pytest.mark.parametrize("kind", [torch.optim.SGD, torch.optim.AdamW])
def test_it_learns_in_any_units_with_any_optimiser(kind, units):
    torch.manual_seed(0)
    network, head, (x, y), (new, truth) = nn.Linear(3, 2), grf.GPHead(2), problem(400), problem(400, seed=1)
    y, truth = (units[0] + units[1] * each for each in (y, truth))
    train(network, head, x, y, 150, kind([*network.parameters(), *head.parameters()], lr=0.03))
    with torch.no_grad():
        found = grf.scores(head.condition(network(x), y)(network(new)), truth)
    assert found["rmse"] < 0.13 * units[1] and found["coverage"] > 0.9


def test_calibration_mends_a_network_that_has_learned_the_noise():
    torch.manual_seed(0)
    network, head = (
        nn.Sequential(nn.Linear(3, 200), nn.ReLU(), nn.Linear(200, 200), nn.ReLU(), nn.Linear(200, 2)),
        grf.GPHead(2),
    )
    (x, y), held, (new, truth) = (problem(rows, seed=rows, noise=0.4) for rows in (128, 500, 2000))
    train(network, head, x, y, 1000)
    network.requires_grad_(False)
    assert grf.scores(head.condition(network(x), y)(network(new)), truth)["coverage"] < 0.88
    assert 0.92 < grf.scores(head.calibrate(network(held[0]), held[1])(network(new)), truth)["coverage"] < 0.98


def test_an_untrained_head_fits_itself_when_conditioned():
    z, y = problem(200)
    assert_same(grf.GPHead(3).condition(z, y)(z[:5]), grf.fit(grf.RandomField(grf.Matern()), z, y)(z[:5], True), 1e-6)


def test_labels_absent_tasks_and_empty_batches():
    head = grf.GPHead(3, 3, kernel=grf.Independent(grf.Matern(metric="diagonal"), 3), tasks=["b", "a", "c"])
    z, y = problem(12)
    for values in (torch.full((12,), torch.nan), y):
        head.zero_grad()
        head.loss(z, values, task=["a"] * 12).backward()
        assert all(p.grad.isfinite().all() for p in head.parameters() if p.requires_grad)
    head.condition(z, y, task=["a", "c"] * 6).calibrate(z[:4] + 1, y[:4], task=np.array(list("aabc")))
    everything = head(z[:2])
    assert everything.output_names == ("b", "a", "c")
    torch.testing.assert_close(head(z[:2], task=["c", "b"]).variance, everything.variance[[0, 1], [2, 0]])
    torch.testing.assert_close(head(z[:2, None], task="a").variance, everything.variance[:, 1:2])
    torch.testing.assert_close(everything.output_covariance.diagonal(dim1=1, dim2=2), everything.variance)
    with pytest.raises(ValueError, match="unknown label 'd'"):
        head.loss(z, y, task="d")


def test_held_out_batches_start_nothing_and_given_values_stay():
    kernel = gpytorch.kernels.ScaleKernel(grf.Matern(lengthscale=0.7))
    head, (z, y) = grf.GPHead(3, kernel=kernel), problem(20)
    with torch.inference_mode():
        before = head.loss(z, y)
    assert not head.units.batches
    assert head.loss(z, y).item() == before.item()
    assert kernel.base_kernel.lengthscale.item() == pytest.approx(0.7)
    assert grf.GPHead(3).loss(z[:1], y[:1]).isfinite()


def test_mistakes_are_named():
    head, z, y, _ = layout("one")
    with pytest.raises(RuntimeError, match="ConditionHead"):
        head(z)
    with pytest.raises(ValueError, match=r"z must have shape \(n, 3\)"):
        head.loss(z[:, :2], y)
    with pytest.raises(ValueError, match="learning rate"):
        head.loss(z / 0, y)
    with pytest.raises(ValueError, match=r"GPHead\(3, outputs\)"):
        head.loss(z, z)
    with pytest.raises(ValueError, match="2 outputs, where 3"):
        grf.GPHead(3, 3, kernel=grf.Separable(grf.Matern(), 2))
    train(nn.Identity(), head, z, y, 1)
    head.condition(z, y)
    train(nn.Identity(), head, z, y, 1)
    with pytest.warns(grf.GRFWarning, match="trained since"):
        head(z)


def test_noisy_targets_do_not_turn_the_kernel_into_noise():
    torch.manual_seed(0)
    network, head = nn.Sequential(nn.Linear(3, 64), nn.SiLU(), nn.Linear(64, 8)), grf.GPHead(8)
    (x, y), (new, truth) = problem(1000, noise=1.0), problem(1000, seed=1, noise=1.0)
    train(network, head, x, y, 150)
    with torch.no_grad():
        assert grf.scores(head.condition(network(x), y)(network(new)), truth)["rmse"] < 1.08


def test_tasks_in_other_units_that_the_first_batch_hardly_shows():
    torch.manual_seed(0)
    network, head, units = nn.Linear(3, 2), grf.GPHead(2, 40), torch.logspace(-1, 2, 40)
    (x, y), task = problem(1800), torch.arange(1800) % 40
    y, optimizer = units[task] * (y + 3), torch.optim.Adam([*network.parameters(), *head.parameters()], lr=0.02)
    for rows in (torch.randperm(1200)[:64] for _ in range(200)):
        optimizer.zero_grad()
        head.loss(network(x[rows]), y[rows], task=task[rows]).backward()
        optimizer.step()
    with torch.no_grad():
        found = head.condition(network(x[:1200]), y[:1200], task=task[:1200])(network(x[1200:]), task=task[1200:])
    assert ((found.mean - y[1200:]) / units[task[1200:]]).square().mean().sqrt() < 0.15


def test_a_compiled_model_leaves_the_head_to_python():
    head, z, y, _ = layout("one")
    loss = torch.compile(lambda z: head.loss(2 * z, y), backend="eager")(z)
    assert loss.item() == head.loss(2 * z, y).item()


@pytest.mark.parametrize(("initial", "factor"), [(0.02, 1.0), (0.002, 1.0), (None, 1e-4)])
def test_features_that_start_tiny_are_learned_whether_or_not_they_can_grow(initial, factor):
    torch.manual_seed(0)
    x = torch.randn(500, 5)
    truth = torch.sin(x[:, 0] + x[:, 1])
    y, head = truth + 0.1 * torch.randn(500), grf.GPHead(3)
    net = torch.nn.Sequential(
        torch.nn.Linear(5, 32), torch.nn.GELU(), torch.nn.Linear(32, 32), torch.nn.GELU(), torch.nn.Linear(32, 3)
    )
    for layer in net[::2] if initial else ():
        torch.nn.init.normal_(layer.weight, std=initial)
        torch.nn.init.zeros_(layer.bias)
    optimizer = torch.optim.Adam([*net.parameters(), *head.parameters()], lr=0.01)
    for batch in (batch for _ in range(20) for batch in torch.randperm(400).split(64)):
        optimizer.zero_grad()
        head.loss(factor * net(x[batch]), y[batch]).backward()
        optimizer.step()
    with torch.no_grad():
        z = factor * net(x)
        assert (head.condition(z[:400], y[:400])(z[400:]).mean - truth[400:]).square().mean().sqrt() < 0.1


@pytest.mark.parametrize(("outputs", "shape", "task"), [(1, (0,), None), (2, (0, 2), None), (2, (0,), [])])
def test_a_batch_without_rows_has_no_loss(outputs, shape, task):
    head, z = grf.GPHead(3, outputs), torch.zeros(0, 3, requires_grad=True)
    (loss := head.loss(z, torch.zeros(shape), task=task)).backward()
    assert loss == 0 and all(parameter.grad is not None for parameter in head.parameters() if parameter.requires_grad)


def test_batches_of_one_row_and_equal_features_are_warned_of():
    head, z = grf.GPHead(2), torch.rand(9, 2)
    for row in z:
        head.loss(row[None], row[:1])
    with pytest.warns(grf.GRFWarning, match="one row"):
        head.condition(z, z[:, 0])
    head.loss(0 * z, z[:, 0])
    with pytest.warns(grf.GRFWarning, match="same features"):
        head.condition(0 * z, z[:, 0])


@pytest.mark.parametrize("moved", [False, True])
def test_the_meta_device(moved):
    def build():
        return grf.GPHead(3, 2, kernel=grf.Matern(2.5, active_dims=[0, 2]))

    z = torch.rand(20, 3)
    source = build().condition(z, z[:, :2], refit=False)
    with torch.device("meta"):
        head = build().to("meta") if moved else build()
    head.load_state_dict(source.state_dict(), assign=True)
    assert torch.equal(head(z).mean, source(z).mean)


def test_weight_averaging_leaves_the_kernels_columns_alone():
    def build(columns):
        return grf.GPHead(8, kernel=grf.Matern(active_dims=columns))

    head, z, swa = build([1, 3, 6, 7]), torch.rand(20, 8), torch.optim.swa_utils
    averaged = swa.AveragedModel(head, avg_fn=swa.get_ema_avg_fn(0.9), use_buffers=True)
    for _ in range(5):
        head.loss(z, z[:, 1])
        averaged.update_parameters(head)
    (other := build([0, 1, 2, 3])).load_state_dict(averaged.module.state_dict())
    for each in (averaged.module, other):
        assert each.condition(z, z[:, 1]).posterior.field.kernel.active_dims.tolist() == [1, 3, 6, 7]
