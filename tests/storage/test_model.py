import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import constraints, kernels, means, priors
from torch import nn

import torchgrf as grf
from tests.reference import assert_same, draw, known_field, sites
from tests.saved import make
from torchgrf.storage.archive import VERSION

X, NEW = sites(30), sites(5, seed=2)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.grf"


def assert_whole(loaded, posterior, **options):
    assert_same(loaded.predict(NEW, noise=True, **options), posterior.predict(NEW, noise=True, **options), 0)
    torch.testing.assert_close(loaded.state_dict(), posterior.state_dict(), rtol=0, atol=0, equal_nan=True)
    assert [p.requires_grad for p in loaded.parameters()] == [p.requires_grad for p in posterior.parameters()]
    assert loaded.report == posterior.report
    assert loaded.field.log_prior() == posterior.field.log_prior()


@pytest.mark.filterwarnings("ignore:There are only")
@pytest.mark.parametrize("name", make.CASES)
def test_every_method_comes_back_whole(name, path):
    (posterior := make.fitted(name)).save(path)
    assert_whole(loaded := grf.load(path), posterior)
    assert repr(loaded.report.details) == repr(posterior.report.details)
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("file", sorted(Path(__file__).parents[1].glob("saved/*/*.grf")), ids=lambda file: file.stem)
def test_released_files_keep_opening(file):
    found = grf.load(file).predict(make.NEW, noise=True)
    expected = json.loads((file.parent / "predictions.json").read_text())[file.stem]
    np.testing.assert_allclose([found.mean.flatten()[:6], found.variance.flatten()[:6]], expected, rtol=1e-7)


def test_gaps_covariates_known_noise_and_names_come_back(method, path, rng):
    y, table = draw(X, 3), pd.DataFrame(X, columns=["east", "north"])
    y[0, :4] = np.nan
    posterior = grf.fit(known_field(), table, y, method, covariates=X[:, 0] ** 2, noise_variance=rng.random(30) / 99)
    posterior.save(path)
    assert_whole(loaded := grf.load(path), posterior, covariates=NEW[:, 0])
    with pytest.raises(ValueError, match="east"):
        loaded.predict(table[["north"]], covariates=X[:, 0])


def layers(activation=nn.Tanh):
    return nn.Sequential(nn.Linear(2, 3), activation(), nn.Linear(3, 1), nn.Softplus())


def shared():
    network = layers()
    return grf.RandomField(grf.Modulated(grf.Warped(grf.Matern(), network), network), network, network)


FIELDS = {
    "priors": lambda: grf.RandomField(
        grf.Matern(lengthscale_prior=priors.LogNormalPrior(0.1, 0.3), variance_prior=priors.UniformPrior(0.1, 9.0)),
        noise=grf.Nugget(variance_prior=priors.GammaPrior(2.0, 3.0), variance_constraint=constraints.Interval(0.1, 2)),
    ),
    "stock": lambda: grf.RandomField(
        kernels.ScaleKernel(kernels.MaternKernel(0.5, active_dims=[1]), outputscale_prior=priors.HalfNormalPrior(2.0))
        + kernels.RQKernel(ard_num_dims=2) * kernels.PeriodicKernel(period_length_constraint=constraints.LessThan(9)),
        means.LinearMean(2),
    ),
    "knots": lambda: grf.RandomField(
        grf.Modulated(grf.Matern(), grf.KnotWeights([0, 1], [1, 2], active_dims=[0])), noise=grf.KnotWeights(X[:3])
    ),
    "networks": shared,
    "bisquares": lambda: grf.RandomField(grf.BasisKernel(grf.BisquareBasis.from_data(X, 3), fine_variance=0.1)),
    "splines": lambda: grf.RandomField(grf.BasisKernel(grf.BSplineBasis.from_data(X, 3, 2), 2)),
    "multivariate": lambda: grf.RandomField(grf.MultivariateMatern([0.5, 1.5], learn_nu=True, metric="diagonal")),
    "multitask": lambda: grf.RandomField(kernels.MultitaskKernel(kernels.RBFKernel(), 2), "zero", None),
}


@pytest.mark.filterwarnings("ignore:Never set or fitted")
@pytest.mark.parametrize("name", FIELDS)
def test_known_modules_need_no_skeleton(name, path):
    field = FIELDS[name]()
    posterior = grf.condition(field, X, draw(X, field.outputs).T, grf.Exact())
    for parameter in posterior.field.parameters():
        parameter.data += 0.1 * torch.rand_like(parameter)
    seed = torch.get_rng_state()
    posterior.save(path)
    assert_whole(grf.load(path), posterior)
    assert torch.equal(torch.get_rng_state(), seed)


class Wave(nn.Module):
    def __init__(self, power=2, size=2):
        super().__init__()
        self.power, self.weights = power, nn.Parameter(torch.rand(size))

    def forward(self, x):
        return 1 + (x * self.weights[:2]).sum(1).sin() ** self.power


@pytest.mark.parametrize("method", [grf.Exact(), grf.SPS(15, stationary=False, starts=1)], ids=repr)
def test_own_modules_load_into_a_skeleton(method, path):
    def build(**options):
        return grf.RandomField(grf.Modulated(grf.Matern(), Wave(**options)))

    torch.manual_seed(0)
    (posterior := grf.fit(build(), X, draw(X, 60), method)).save(path)
    before = (skeleton := build()).kernel.scale.weights.clone()
    assert_whole(grf.load(path, field=skeleton), posterior)
    assert torch.equal(skeleton.kernel.scale.weights, before)
    with pytest.raises(ValueError, match=r"kernel.scale is a Wave.*field=field"):
        grf.load(path)
    with pytest.raises(ValueError, match="does not give the values"):
        grf.load(path, build(power=4))
    with pytest.raises(ValueError, match="not built as the saved one"):
        grf.load(path, build(size=3))


def test_a_known_module_that_was_altered_needs_a_skeleton(path):
    field = known_field()
    field.mean = layers().double()
    field.mean[1].forward = torch.sin
    (posterior := grf.condition(field, X, draw(X))).save(path)
    assert_whole(grf.load(path, field), posterior)
    with pytest.raises(ValueError, match="mean is a Sequential"):
        grf.load(path)


def rewrite(path, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content.replace(old, new))


def flip(path):
    content = bytearray(path.read_bytes())
    content[content.rindex(b"NUMPY") + 125] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-40]), "truncated or damaged"),
        (lambda path: path.write_bytes(b""), "truncated or damaged"),
        (flip, "truncated or damaged"),
        (lambda path: path.write_bytes(pickle.dumps(known_field())), "not a torchgrf model"),
        (lambda path: torch.save({}, path), "not a torchgrf model"),
        (lambda path: rewrite(path, b'"version": %d' % VERSION, b'"version": 99'), "version 99.*Upgrade"),
        (lambda path: rewrite(path, b"torchgrf.Matern", b"torchgrf.Unknown"), "newer torchgrf"),
    ],
)
def test_bad_files_are_named(damage, message, path):
    grf.condition(known_field(), X, draw(X)).save(path)
    damage(path)
    with pytest.raises(ValueError, match=message):
        grf.load(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    (posterior := grf.condition(known_field(), X, draw(X))).save(path)
    old = path.read_bytes()

    def full(*args, **kwargs):
        raise OSError("No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(OSError, match="No space"):
        posterior.save(path)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (old, [path])
    with pytest.raises(FileNotFoundError, match="folder"):
        posterior.save(path.parent / "absent" / "model.grf")
