"""The bound as a loss, whole and in minibatches."""

import pickle

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.testing import assert_close

import torchgrf as grf
from tests.likelihoods import DenseFit, known, problem
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule


def gradient(value, field):
    return torch.cat([part.flatten() for part in torch.autograd.grad(value, list(field.parameters()))])


def test_the_value_is_the_bound_and_the_gradients_are_its_slopes():
    (x, y), field = problem("negative_binomial", 25), known("negative_binomial")
    offset, features = torch.linspace(0, 1, 25).double().requires_grad_(), torch.tensor(x, requires_grad=True)
    loss = grf.VariationalVecchia(neighbors=30).loss(field, x, offset=offset)
    (value := loss(y, x=features)).backward()
    assert value.item() == pytest.approx(-DenseFit("negative_binomial", x, y, offset.detach()).bound, abs=1e-4)
    for tensor in (features, offset, *field.parameters()):
        step, ends = 1e-4 * torch.randn(tensor.shape, generator=torch.Generator().manual_seed(0)).double(), []
        for multiple in (1, -2, 1):
            tensor.data += multiple * step
            ends.append(loss(y, x=features).item())
        assert (tensor.grad * step).sum().item() == pytest.approx((ends[0] - ends[1]) / 2, rel=2e-3)
    assert pickle.loads(pickle.dumps(loss))(y).item() == pytest.approx(value.item(), abs=1e-6)


@pytest.mark.parametrize("likelihood", ["gamma", "categorical", ["gaussian", "poisson"]], ids=str)
def test_minibatches_add_up_to_the_whole(likelihood):
    x, y = problem("poisson", 24)
    y = y + 1 if likelihood == "gamma" else y % 3 if likelihood == "categorical" else np.column_stack([y, y[::-1]])
    field = grf.RandomField(grf.Matern(lengthscale=0.3), likelihood=likelihood)
    loss = grf.VariationalVecchia(neighbors=60).loss(field, x)
    whole, parts = loss(y), sum(loss(y, terms=rows) for rows in torch.arange(24).split(8)) / 3
    assert_close(parts, whole, rtol=1e-6, atol=0)
    field = torch.nn.ParameterList(parameter for parameter in field.parameters() if parameter.requires_grad)
    assert_close(gradient(parts, field), gradient(whole, field), rtol=1e-3, atol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers)")
def test_minibatches_in_lightning_come_close_to_the_fit():
    x, y = problem("poisson", 600)
    expected = grf.fit(grf.RandomField(grf.Matern(), likelihood="poisson"), x, y)
    module = FieldModule(grf.RandomField(grf.Matern(lengthscale=0.05, variance=3.0), likelihood="poisson"))
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    pl.Trainer(accelerator="cpu", max_epochs=25, **quiet).fit(module, FieldDataModule(x, y, batch_size=100))
    assert module.posterior.log_likelihood() > expected.log_likelihood() - 2
