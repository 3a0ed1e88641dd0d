"""Checkpoints and pickles that earlier releases wrote still load, resume and predict."""

import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgrf as grf
from tests.cases import FAR
from tests.saved import make_outputs
from tests.saved.make_runs import LOSSES, ONE, RUNS, X, head_outcome, new_head, new_module, outcome, train
from torchgrf.pytorch_lightning import FieldModule

pytestmark = pytest.mark.filterwarnings("ignore:.*(LeafSpec|many workers|logging interval)")


class Release:
    def __init__(self, path):
        with zipfile.ZipFile(path) as archive:
            self.files = {name: archive.read(name) for name in archive.namelist()}
        self.expected = json.loads(self.files["expected.json"])

    def unpickle(self, name):
        return pickle.loads(self.files[f"{name}.pickle"])


RELEASES = sorted(Path(__file__).parent.glob("saved/*/runs.zip"))
AFTER_THE_FIRST = pytest.mark.parametrize("release", RELEASES[1:], indirect=True, ids=lambda path: path.parent.name)


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def release(request):
    return Release(request.param)


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes_to_the_same_end(release, name, tmp_path):
    (path := tmp_path / "saved.ckpt").write_bytes(release.files[f"{name}.ckpt"])
    train(name, module := new_module(name), checkpoint=path)
    np.testing.assert_allclose(outcome(module.posterior), release.expected[name]["whole"], rtol=1e-5)


@pytest.mark.parametrize("stage", ["halfway", "whole"])
@pytest.mark.parametrize("name", RUNS)
def test_a_pickled_module_predicts(release, name, stage):
    module = release.unpickle(f"{name}.{stage}")
    for each in (pickle.loads(pickle.dumps(module)), module):
        np.testing.assert_allclose(outcome(each.posterior), release.expected[name][stage], rtol=1e-7)


@AFTER_THE_FIRST
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_alone_predicts(release, name):
    module = FieldModule.load_from_checkpoint(io.BytesIO(release.files[f"{name}.ckpt"]))
    np.testing.assert_allclose(outcome(module.posterior), release.expected[name]["halfway"], rtol=1e-6)


def test_a_first_checkpoint_asks_for_its_field():
    with pytest.raises(TypeError, match="field=field"):
        FieldModule.load_from_checkpoint(io.BytesIO(Release(RELEASES[0]).files["default.ckpt"]))


@AFTER_THE_FIRST
def test_a_stored_head_predicts(release):
    (head := new_head()).load_state_dict(torch.load(io.BytesIO(release.files["head.pt"])))
    for each in (head, release.unpickle("head")):
        np.testing.assert_allclose(head_outcome(each), release.expected["head"], rtol=1e-7)


def test_a_pickled_module_trains_on(release):
    train("composite", module := release.unpickle("composite.halfway"))
    best = release.expected["composite"]["whole"][-13]
    assert module.posterior.report.history[-1] == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("name", RUNS)
def test_a_pickled_posterior_predicts_and_saves(release, name, tmp_path):
    posterior = release.unpickle(f"{name}.posterior")
    posterior.save(tmp_path / "model.grf")
    assert "changed since" not in posterior.summary(errors=False)
    for each in (posterior, grf.load(tmp_path / "model.grf")):
        np.testing.assert_allclose(outcome(each), release.expected[name]["whole"], rtol=1e-7)


@pytest.mark.parametrize("name", LOSSES)
def test_a_pickled_loss_has_its_value(release, name):
    loss = release.unpickle(f"{name}.loss")
    assert loss(RUNS[name]()[1]).item() == pytest.approx(release.expected[name]["loss"], rel=1e-10)


def test_a_pickled_field_fits(release):
    field = torch.load(io.BytesIO(release.files["field.pt"]), weights_only=False)
    np.testing.assert_allclose(outcome(grf.fit(field, X, ONE))[-13:], release.expected["field"][-13:], rtol=1e-4)


def test_pickled_references_to_public_names_are_found(release):
    found = release.unpickle("public")
    assert found == {name: getattr(grf, name) for name in found}


@pytest.mark.parametrize("name", make_outputs.METHODS)
@pytest.mark.filterwarnings(FAR, "ignore:.*did not converge")
def test_many_outputs_keep_whole_sites_as_neighbours(name, tmp_path):
    release = Release(make_outputs.PATH)
    for ending in ("grf", "ckpt"):
        (tmp_path / ending).write_bytes(release.files[f"{name}.{ending}"])
    grf.load(tmp_path / "grf").save(tmp_path / "again")
    restored = make_outputs.train(name, 2, tmp_path / "ckpt")[1].posterior
    for posterior in (grf.load(tmp_path / "grf"), grf.load(tmp_path / "again"), release.unpickle(name), restored):
        np.testing.assert_allclose(make_outputs.outcome(posterior), release.expected[name], rtol=1e-6, atol=1e-8)


@pytest.mark.filterwarnings(FAR)
def test_many_outputs_keep_their_likelihood(tmp_path):
    release = Release(make_outputs.PATH)
    assert release.unpickle("loss")(make_outputs.Y).item() == pytest.approx(release.expected["loss"], rel=1e-10)
    (tmp_path / "ckpt").write_bytes(release.files["vecchia.ckpt"])
    report = make_outputs.train("vecchia", -1, tmp_path / "ckpt")[1].posterior.report
    assert report.converged
    assert report.history[-1] == pytest.approx(release.expected["end"], abs=0.05)
