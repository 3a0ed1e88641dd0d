"""The compiled path against the PyTorch one, and both under threads and forks."""

import multiprocessing

import pytest
import torch
from gpytorch import kernels

import torchgrf as grf
from tests.reference import draw, known_field, sites
from torchgrf.solvers.vecchia import conditionals, torch_path

KERNELS = {
    **{f"nu={nu}": lambda nu=nu: grf.Matern(nu, lengthscale=0.2, variance=3.0) for nu in (0.1, 0.5, 1.5, 2.25, 2.5)},
    "learned nu at a closed form": lambda: grf.Matern(1.5, lengthscale=0.2, learn_nu=True),
    "learned nu, full": lambda: grf.Matern(0.8, lengthscale=[0.1, 0.5, 2.0], metric="full", learn_nu=True),
    "gaussian": lambda: grf.SquaredExponential(lengthscale=[0.1, 0.5, 2.0], metric="diagonal"),
    "short range": lambda: grf.Matern(lengthscale=1e-3),
    "some columns": lambda: kernels.ScaleKernel(grf.Matern(lengthscale=0.2, active_dims=[0, 2])),
    "knot scale": lambda: grf.Modulated(grf.Matern(lengthscale=0.2), grf.KnotWeights([0, 1], [1, 4], active_dims=[2])),
    "signed scale": lambda: grf.Modulated(grf.Matern(0.8, lengthscale=0.2, active_dims=[1]), torch.nn.Linear(3, 1)),
    "stock": lambda: kernels.ScaleKernel(kernels.MaternKernel(2.5, ard_num_dims=3)),
}


def value_and_gradients(method, field, count=203, replicates=9):
    x = torch.tensor(sites(count, 3), requires_grad=True)
    y = torch.tensor(sites(replicates, count, seed=1), requires_grad=True)
    known = torch.tensor(sites(count, 1, seed=2)[:, 0] / 10, requires_grad=True)
    value = method.loss(field, x, noise_variance=known)(y)
    return value, *torch.autograd.grad(value, [x, y, known, *(p for p in field.parameters() if p.requires_grad)])


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("neighbors", [0, 1, 13])
@pytest.mark.parametrize("replicates", [1, 9])  # One takes the fused pass.
def test_paths_agree_in_value_and_gradient(name, neighbors, replicates, monkeypatch):
    torch.manual_seed(0)
    field = grf.RandomField(KERNELS[name](), noise=grf.Nugget(0.05))
    monkeypatch.setattr(torch_path, "CHUNK_ENTRIES", 10_000)
    expected = value_and_gradients(grf.Vecchia(neighbors, compiled=False), field, replicates=replicates)
    monkeypatch.setattr(conditionals, "torch_conditionals", None)  # So the compiled path cannot have fallen back.
    monkeypatch.delattr("torchgrf.solvers.vecchia.conditionals._from_entries")
    found = value_and_gradients(grf.Vecchia(neighbors), field, replicates=replicates)
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)


def test_a_subclass_is_evaluated_by_its_own_forward():
    class Doubled(grf.Matern):
        def forward(self, *args, **options):
            return 2 * super().forward(*args, **options)

    x, field = sites(30), known_field()
    expected = grf.Vecchia(5).loss(field, x)(draw(x))
    field.kernel = Doubled(lengthscale=0.3, variance=1.0)
    torch.testing.assert_close(grf.Vecchia(5).loss(field, x)(draw(x)), expected)


def test_threads_change_only_rounding_and_repeat_exactly():
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 3, 3):
            torch.set_num_threads(count)
            results.append(value_and_gradients(grf.Vecchia(), known_field(), 3001, 1))
    finally:
        torch.set_num_threads(threads)
    torch.testing.assert_close(results[0], results[1], rtol=1e-10, atol=1e-10)
    torch.testing.assert_close(results[1], results[2], rtol=0, atol=0)


def evaluate_in_child(_):
    torch.set_num_threads(1)  # As a DataLoader worker does: torch's own pool does not survive a fork.
    return grf.Vecchia().loss(known_field(), sites(3000))(sites(3000, 1, seed=1)).item()


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_the_compiled_path_survives_a_fork():
    expected = grf.Vecchia().loss(known_field(), sites(3000))(sites(3000, 1, seed=1)).item()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(evaluate_in_child, [0]).get(60) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(4, compiled=False)], ids=repr)
def test_second_derivatives_match_finite_differences(method):
    x = torch.tensor(sites(8), requires_grad=True)
    loss, y = method.loss(known_field(), sites(8)), torch.tensor(draw(sites(8)), requires_grad=True)
    assert torch.autograd.gradgradcheck(lambda x, y: loss(y, x=x), (x, y))


def test_the_compiled_path_refuses_second_derivatives():
    loss = grf.Vecchia(4).loss(known_field(), sites(8))
    with pytest.raises(RuntimeError, match="compiled=False"):
        torch.autograd.grad(loss(draw(sites(8))), list(loss.parameters()), create_graph=True)
