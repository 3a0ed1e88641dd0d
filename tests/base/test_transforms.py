"""`torch.func`, `torch.compile` and recomputation give what plain autograd does."""

import copy

import pytest
import torch
from gpytorch import kernels

import torchgrf as grf
from tests.reference import draw, known_field, sites

X = sites(40)
Y, NEW = torch.tensor(draw(X)), torch.tensor(sites(3, seed=4))
close = torch.testing.assert_close


def moved(loss):
    """Other parameters for `loss`, and a copy of it that holds them."""
    given = {name: value.detach() + 0.4 for name, value in loss.named_parameters()}
    twin = copy.deepcopy(loss)
    twin.load_state_dict(given, strict=False)
    return given, twin


def gradients(loss, y):
    return torch.autograd.grad(loss(y), list(loss.parameters()))


@pytest.mark.parametrize(
    ("method", "count"),
    [
        (grf.Vecchia(30, compiled=False), 600),
        (grf.Vecchia(30, compiled=False, reml=True), 600),
        (grf.Vecchia(30), 600),
        (grf.Composite(block_size=50, max_blocks=2), 900),
        (grf.Exact(), 2100),
    ],
    ids=repr,
)
@pytest.mark.slow(count=[2100])
def test_a_functional_call_past_one_chunk_differentiates_at_the_given_parameters(method, count):
    x = sites(count)
    kernel = kernels.ScaleKernel(kernels.RQKernel()) if getattr(method, "compiled", False) is False else grf.Matern()
    loss, y = method.loss(grf.RandomField(kernel, noise=grf.Nugget(0.1)), x), torch.tensor(draw(x))
    given, twin = moved(loss)
    close(torch.func.functional_call(loss, given, (y,)), twin(y))
    leaves = {name: value.requires_grad_() for name, value in given.items()}
    close(torch.autograd.grad(torch.func.functional_call(loss, leaves, (y,)), [*leaves.values()]), gradients(twin, y))


def test_func_grad_of_a_loss(loss_method):
    given, twin = moved(loss := loss_method.loss(known_field(), X))
    found = torch.func.grad(lambda values: torch.func.functional_call(loss, values, (Y,)))(given)
    close(tuple(found.values()), gradients(twin, Y))
    values = Y.clone().requires_grad_()
    close(torch.func.grad(loss)(Y), torch.autograd.grad(loss(values), values)[0])
    close(torch.func.vmap(loss)(torch.stack([Y, -Y])), torch.stack([loss(Y), loss(-Y)]))


def test_func_jacobians_of_a_prediction(likelihood_method):
    posterior = grf.condition(known_field(), X, Y, likelihood_method)
    for result in (
        lambda new: posterior.predict(new).mean,
        lambda new: posterior.predict(new, noise=True).variance,
        lambda new: posterior.sample(new, 2, seed=0),
    ):
        close(torch.func.jacrev(result)(NEW), torch.autograd.functional.jacobian(result, NEW))


def test_func_hessian_of_a_prediction_matches_differences():
    posterior = grf.condition(known_field(2.5), X, Y, grf.Exact())

    def mean(point):
        return posterior.predict(point[None]).mean[0]

    slope, steps = torch.func.grad(mean), 1e-5 * torch.eye(2, dtype=torch.float64)
    expected = torch.stack([slope(NEW[0] + step) - slope(NEW[0] - step) for step in steps]) / 2e-5
    close(torch.func.hessian(mean)(NEW[0]), expected, rtol=1e-5, atol=1e-5)


def test_what_cannot_be_transformed_says_so():
    field = known_field()
    with pytest.raises(RuntimeError, match=r"torch\.func.*outside it"):
        torch.func.grad(lambda y: grf.condition(field, X, y).predict(NEW).mean.sum())(Y)
    posterior = grf.condition(known_field(), X, Y, grf.Vecchia(5))
    with pytest.raises(RuntimeError, match="compiled=False"):
        torch.func.hessian(lambda new: posterior.predict(new).mean.sum())(NEW)


@pytest.mark.slow
def test_a_compiled_loss_is_the_same(loss_method):
    loss = loss_method.loss(known_field(), X)
    found = torch.compile(loss, backend="eager")(Y)
    close(torch.autograd.grad(found, list(loss.parameters())), gradients(loss, Y))


def test_a_structured_kernel_has_a_gradient_past_one_chunk_and_twice():
    generator = torch.Generator().manual_seed(0)
    x = torch.cat([torch.rand(600, 1, generator=generator), torch.randint(3, (600, 1), generator=generator)], 1)
    kernel = kernels.RBFKernel(active_dims=[0]) * kernels.IndexKernel(3, active_dims=[1])
    loss, y = grf.Vecchia().loss(grf.RandomField(kernel), x), torch.randn(600, generator=generator)
    value, raw = loss(y), kernel.kernels[1].raw_var
    (found,) = torch.autograd.grad(value, raw, retain_graph=True)
    close(torch.autograd.grad(value, raw)[0], found)
    with torch.no_grad():
        raw += 1e-6
        close((loss(y) - value) / 1e-6, found.sum(), rtol=1e-4, atol=1e-4)
