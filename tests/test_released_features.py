"""What the second release stored with inducing points, tasks, likelihoods, heads and estimators still works."""

import io

import numpy as np
import pytest
import torch

import torchgrf as grf
from tests.saved import make_features as made
from tests.saved.make_features import NEW, RUNS, numbers, predicted
from tests.test_released import Release
from torchgrf.pytorch_lightning import FieldModule

# So few values and neighbours are rightly warned of.
pytestmark = pytest.mark.filterwarnings("ignore::torchgrf.GRFWarning", "ignore:.*(LeafSpec|many workers|logging)")

STORED = Release(made.PATH)


def state(name):
    return torch.load(io.BytesIO(STORED.files[f"{name}.pt"]), weights_only=True)


def on_disk(name, folder):
    (path := folder / name).write_bytes(STORED.files[name])
    return path


def assert_as_stored(found, expected, rtol=1e-6):
    np.testing.assert_allclose(found, expected, rtol=rtol, atol=rtol / 10)


@pytest.mark.parametrize("name", RUNS)
def test_a_posterior_predicts_and_saves_again(name, tmp_path):
    expected = STORED.expected[name]
    pickled = STORED.unpickle(f"{name}.posterior")
    pickled.save(tmp_path / "again.grf")
    for posterior in (grf.load(on_disk(f"{name}.grf", tmp_path)), pickled, grf.load(tmp_path / "again.grf")):
        assert_as_stored(numbers(predicted(name, posterior)), expected["whole"])
        assert posterior.tasks == expected["tasks"]
        assert "changed since" not in posterior.summary(errors=False)
    assert_as_stored(numbers(STORED.unpickle(f"{name}.prediction")), expected["whole"])


@pytest.mark.parametrize("name", RUNS)
def test_state_dicts_load(name):
    field, _, data = RUNS[name]()
    field.load_state_dict(state(f"{name}.field"))
    posterior = STORED.unpickle(f"{name}.posterior")
    conditioned = grf.condition(field, method=posterior.report.method, **data)
    # Without the fit's own latent values, a variational posterior settles again from the start.
    assert_as_stored(numbers(predicted(name, conditioned)), STORED.expected[name]["whole"], 1e-4)
    for tensor in (*posterior.parameters(), posterior.y):
        tensor.data.mul_(2)
    posterior.load_state_dict(state(f"{name}.posterior"))
    assert_as_stored(numbers(predicted(name, posterior)), STORED.expected[name]["whole"])


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_and_a_pickled_module_predict(name):
    loaded = FieldModule.load_from_checkpoint(io.BytesIO(STORED.files[f"{name}.ckpt"]), weights_only=True)
    for module in (loaded, STORED.unpickle(f"{name}.module")):
        assert_as_stored(numbers(predicted(name, module.posterior)), STORED.expected[name]["halfway"])


@pytest.mark.slow(name=["given points", "long and exact", "binomial", "negative binomial", "gamma", "student t"])
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_to_the_same_end(name, tmp_path):
    module, expected = made.new_module(name), STORED.expected[name]
    made.train(module, STORED.unpickle(f"{name}.data"), checkpoint=on_disk(f"{name}.ckpt", tmp_path))
    report = module.posterior.report
    assert report.converged == expected["converged"]
    assert report.history[-1] == pytest.approx(expected["objective"], abs=1e-3)
    assert_as_stored(numbers(predicted(name, module.posterior)), expected["whole"], 1e-3)


@pytest.mark.parametrize("name", made.LOSSES)
def test_a_loss_has_its_value(name):
    restored = made.new_loss(name, RUNS[name]()[0])
    restored.load_state_dict(state(f"{name}.loss"))
    for loss in (STORED.unpickle(f"{name}.loss"), restored):
        assert made.loss_value(name, loss) == pytest.approx(STORED.expected[name]["loss"], rel=1e-9)


@pytest.mark.parametrize("name", made.UPDATED)
def test_an_updated_posterior_predicts(name, tmp_path):
    posterior = grf.load(on_disk(f"{name}.updated.grf", tmp_path))
    assert_as_stored(numbers(predicted(name, posterior)), STORED.expected[name]["updated"])


@pytest.mark.parametrize("name", made.HEADS)
def test_a_conditioned_head_predicts(name):
    head = made.HEADS[name]()[0]
    head.load_state_dict(state(name))
    for each in (head, STORED.unpickle(name)):
        assert_as_stored(numbers(each(torch.tensor(NEW))), STORED.expected[name])


def test_the_checkpoint_of_a_network_predicts_and_resumes(tmp_path):
    path, expected = on_disk("network.ckpt", tmp_path), STORED.expected["network"]
    loaded = made.Network.load_from_checkpoint(path, weights_only=True)
    assert_as_stored(numbers(loaded(torch.tensor(NEW))), expected["halfway"])
    assert_as_stored(numbers(made.train_network(4, path)[1](torch.tensor(NEW))), expected["whole"])


@pytest.mark.parametrize("name", made.ESTIMATORS)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_estimator_predicts(name):
    assert_as_stored(made.estimated(STORED.unpickle(name)), STORED.expected[name])
