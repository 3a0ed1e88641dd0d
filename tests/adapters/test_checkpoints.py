"""A checkpoint knows its method by its settings."""

import pickle

import numpy as np
import pytest
import torch

import torchgrf as grf
from tests.adapters.test_lightning import pytestmark, trainer  # noqa: F401
from tests.cases import NEW, ONE, X
from tests.reference import assert_same
from torchgrf.pytorch_lightning import FieldDataModule, FieldModule

unconverged = pytest.mark.filterwarnings("ignore:The fit did not converge")


def run(method, path=None, epochs=-1, y=ONE[0]):
    module, driver = FieldModule(grf.RandomField(grf.Matern()), method), trainer(max_epochs=epochs)
    driver.fit(module, FieldDataModule(X, y), ckpt_path=path)
    return module, driver


@pytest.fixture
def stopped(tmp_path):
    def save(method, epochs=1, **options):
        run(method, epochs=epochs, **options)[1].save_checkpoint(path := tmp_path / "saved.ckpt")
        torch.load(path, weights_only=True)
        return path

    return save


@unconverged
def test_two_orderings_are_told_apart(stopped):
    path = stopped(grf.Vecchia(np.int64(5), ordering=np.arange(90)))
    assert run(grf.Vecchia(5, ordering=list(range(90))), path)[0].posterior.report.converged
    with pytest.raises(ValueError, match=r"ordering=<array.*pass again"):
        run(None, path)
    with pytest.raises(ValueError, match="not another ordering"):
        run(grf.Vecchia(5, ordering=np.arange(90)[::-1]), path)
    with pytest.raises(ValueError, match=r"neighbors=5\), not neighbors=30"):
        run(grf.Vecchia(ordering=np.arange(90)), path)


@unconverged
@pytest.mark.parametrize("epochs", [1, -1])
@pytest.mark.parametrize("kind", [grf.Vecchia, grf.EMVecchia, grf.Composite])
def test_a_higher_limit_goes_on_to_the_end(stopped, kind, epochs):
    resumed = run(kind(), stopped(kind(max_iterations=2), epochs))[0].posterior.report
    assert resumed.converged and resumed.history == run(kind())[0].posterior.report.history


@unconverged
def test_a_higher_limit_repeats_a_stage_that_met_it(stopped):
    path = stopped(grf.SPS(30, max_iterations=2), -1, y=ONE)
    assert run(grf.SPS(30), path, y=ONE)[0].posterior.report.converged


@unconverged
def test_earlier_defaults_are_kept(stopped):
    path = stopped(grf.Vecchia(5))
    checkpoint = torch.load(path)
    checkpoint["torchgrf"]["method"]["defaults"]["neighbors"] = 5  # As if that had been the default.
    torch.save(checkpoint, path)
    expected = run(grf.Vecchia(5))[0].posterior.report
    for method in (grf.Vecchia(), None):
        found = run(method, path)[0].posterior.report
        assert (found.method, found.history) == (grf.Vecchia(5), expected.history)
    with pytest.raises(ValueError, match="not neighbors=6"):
        run(grf.Vecchia(6), path)


def test_a_pickled_module_keeps_later_changes_to_its_field():
    module, _ = run(grf.Composite())
    module.field.kernel.lengthscale = 0.7
    twin = pickle.loads(pickle.dumps(module))
    assert_same(twin(NEW), module(NEW), 0)
    assert twin.posterior.report.history == module.posterior.report.history


@unconverged
def test_numpy_scalars_do_not_spoil_a_checkpoint(stopped, tmp_path):
    method = grf.SPS(block_size=np.int64(45), penalty=np.float64(0.1))
    assert run(method, stopped(method, y=ONE), y=ONE)[0].posterior.report.converged
    data = FieldDataModule(X, ONE[0], batch_size=np.int64(45), seed=np.int64(1))
    (driver := trainer(max_epochs=1)).fit(FieldModule(grf.RandomField(grf.Matern()), grf.Vecchia(5)), data)
    driver.save_checkpoint(path := tmp_path / "batched.ckpt")
    assert torch.load(path, weights_only=True)["epoch"] == 1
