"""Exported modules and programs, against `predict`."""

import subprocess
import sys

import gpytorch
import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchgrf as grf
from tests.reference import draw, sites
from torchgrf.serving import exported

X, NEW = sites(80), torch.tensor(sites(7, seed=2))
Y = draw(X)
THREE = np.where(sites(80, 3, seed=4) < 0.2, np.nan, Y[:, None] * [1, -2, 30] + draw(X, 3, seed=2).T)
COUNTS, LABELS = np.floor(np.exp(Y - Y.mean())), (3 * X[:, 0] + 0.5 * sites(80, seed=7)[:, 0]).astype(int)
MIXED, KINDS = np.column_stack([Y, COUNTS > 0, COUNTS]), ["student_t", "bernoulli", "negative_binomial"]
ANY_ROWS = ({0: torch.export.Dim.DYNAMIC},)
pytestmark = pytest.mark.filterwarnings("ignore:Never set or fitted")


def matern(nu=1.5, **options):
    return grf.Matern(nu, lengthscale=options.pop("lengthscale", 0.3), variance=1.0, **options)


def given(kernel, y=Y, method=None, **options):
    return grf.condition(grf.RandomField(kernel, **{"noise": grf.Nugget(0.1)} | options), X, y, method)


def fitted(y, method=None, **options):
    return grf.fit(grf.RandomField(grf.Matern(), **options), X, y, method)


CASES = {
    "any smoothness": lambda: given(matern(1.2, metric="full"), draw(X, 2)),
    "sum": lambda: given(matern(0.5, skewed=[0]) + grf.Periodic(0.3, active_dims=[1]) * matern(2.5), mean="linear"),
    "globe": lambda: given(matern(metric="sphere", lengthscale=30.0)),
    "gpytorch": lambda: given(
        gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel()) + gpytorch.kernels.LinearKernel()
    ),
    "networks": lambda: given(
        grf.Warped(matern(), nn.Linear(2, 3)), mean=nn.Linear(2, 1), noise=nn.Sequential(nn.Linear(2, 1), nn.Softplus())
    ),
    "outputs": lambda: grf.fit(grf.RandomField(grf.Separable(grf.Matern(), 3), noise="correlated"), X, THREE),
    "independent": lambda: given(grf.Independent(matern(), 3), THREE),
    "tweedie": lambda: fitted(COUNTS * 1.5, likelihood="tweedie"),
    "mixed": lambda: fitted(MIXED, likelihood=KINDS),
    "classes": lambda: fitted(LABELS, likelihood="categorical"),
    "indicators": lambda: fitted(LABELS, grf.IndicatorKriging(80), likelihood="categorical"),
}


def assert_near(found, expected, distance=1e-3):
    assert_close(found[0] / expected.stddev, expected.mean / expected.stddev, rtol=0, atol=distance)
    assert_close(found[1], expected.variance, rtol=0.01 + 2 * distance, atol=1e-3 * (distance > 1e-3))


@pytest.mark.slow(name=["globe", "independent", "tweedie", "indicators"])
@pytest.mark.parametrize("name", CASES)
def test_modules_and_programs_predict_as_the_posterior_does(name):
    module, expected = (posterior := CASES[name]()).export(), posterior.predict(NEW, noise=True)
    assert_near(module(NEW.float()), expected, 1e-3 if posterior.field.likelihood is None else 0.03)
    program = torch.export.export(module, (NEW[:3],), dynamic_shapes=ANY_ROWS).module()
    for rows in (NEW, NEW[:1]):
        assert_close(program(rows), module(rows))


def test_it_takes_covariates_offsets_and_tasks():
    field, task = grf.RandomField(grf.Separable(grf.Matern(), 3)), torch.arange(7) % 3
    posterior = grf.fit(field, X, THREE, covariates=X**2, offset=X[:, 0])
    new = {"covariates": NEW**2, "offset": NEW[:, 0], "task": task}
    assert_near(posterior.export().float()(NEW, **new), posterior.predict(NEW, noise=True, **new))
    with pytest.raises(ValueError, match="Pass covariates"):
        posterior.export()(NEW)
    with pytest.warns(grf.GRFWarning, match="error of the parameters"):
        module = (long := grf.fit(grf.RandomField("auto"), X, Y, task=1 + np.arange(80) % 2)).export()
    assert_near(module(NEW, task=1 + task % 2), long.predict(NEW, True, task=1 + task % 2, parameter_uncertainty=False))
    with pytest.raises((IndexError, RuntimeError), match="out of"):
        module(NEW, task=task)


def test_smooth_data_need_few_directions_and_large_data_use_neighbours(monkeypatch):
    x = sites(600)
    field = grf.RandomField(matern(2.5), noise=grf.Nugget(0.1))
    posterior = grf.condition(field, x, draw(x, nu=2.5))
    assert_near((module := posterior.export())(3 * NEW - 1), posterior.predict(3 * NEW - 1, noise=True))
    assert sum(buffer.numel() for buffer in module.buffers()) < 600**2 / 2
    monkeypatch.setattr(exported, "MOST_DENSE", 100)
    program = torch.export.export(posterior.export(), (NEW[:3],), dynamic_shapes=ANY_ROWS).module()
    assert_near(program(NEW), posterior.predict(NEW, noise=True), 0.1)
    monkeypatch.setattr(exported, "_NEIGHBORS", (1,))
    with pytest.warns(grf.GRFWarning, match="from those of predict"):
        posterior.export()


class Network(nn.Module):
    def __init__(self, head):
        super().__init__()
        self.backbone, self.head = nn.Linear(2, 2), head

    def forward(self, x):
        found, latent = (self.head(self.backbone(x), noise) for noise in (True, False))
        return found.mean, found.variance, latent.stddev


@pytest.mark.parametrize(("likelihood", "y"), [("gaussian", THREE), (KINDS, MIXED), ("categorical", LABELS % 3)])
def test_a_network_with_a_head_exports_as_it_is(likelihood, y):
    torch.manual_seed(0)
    network, x, new = Network(head := grf.GPHead(2, 3, likelihood=likelihood)), torch.tensor(X).float(), NEW.float()
    optimizer = torch.optim.Adam(network.parameters(), lr=0.05)
    for _ in range(5):
        head.loss(network.backbone(x), y).backward()
        optimizer.step()
    with torch.no_grad():
        z = network.backbone(x)
        head.condition(z[:50], y[:50]).calibrate(z[50:], y[50:])
        assert_near(head.export()(z[:5]), head(z[:5]), 1e-3 if likelihood == "gaussian" else 0.03)
    program = torch.export.export(network.eval(), (new[:3],), dynamic_shapes=ANY_ROWS).module()
    assert_close(program(new), network(new), rtol=0.03, atol=0.005)


@pytest.mark.slow
def test_a_program_runs_with_torch_alone_and_under_onnx_runtime(tmp_path):
    module = fitted(MIXED, likelihood=KINDS).export()
    torch.export.save(program := torch.export.export(module, (NEW,), dynamic_shapes=ANY_ROWS), tmp_path / "model.pt2")
    code = (
        "import sys; sys.modules.update(dict.fromkeys(['torchgrf', 'numba', 'gpytorch', 'scipy'])); import torch;"
        "print(torch.export.load('model.pt2').module()(torch.full((1, 2), 0.5).double())[0][0, 2].item())"
    )
    printed = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert float(printed.stdout) == pytest.approx(module(torch.full((1, 2), 0.5))[0][0, 2].item())
    assert_close(in_onnx(program, NEW[:4]), module(NEW[:4]))


def in_onnx(program, x):
    import onnxruntime

    session = onnxruntime.InferenceSession(torch.onnx.export(program, verbose=False).model_proto.SerializeToString())
    return tuple(map(torch.from_numpy, session.run(None, {"x": x.numpy()})))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["any smoothness", "sum", "globe", "outputs", "classes"])
def test_onnx_runtime_gives_the_same(name):
    module = CASES[name]().export()
    program = torch.export.export(module, (NEW,), dynamic_shapes=ANY_ROWS)
    assert_close(in_onnx(program, NEW[:2]), module(NEW[:2]), rtol=1e-5, atol=1e-5)


def test_what_cannot_be_exported_names_the_remedy():
    for posterior in (
        grf.fit(grf.RandomField(), X, Y, groups=LABELS),
        given(grf.MultivariateMatern([0.5, 1.5, 2.5]), THREE),
        fitted(COUNTS > 0, likelihood=gpytorch.likelihoods.BernoulliLikelihood()),
    ):
        with pytest.raises(ValueError, match="by save and load"):
            posterior.export()
