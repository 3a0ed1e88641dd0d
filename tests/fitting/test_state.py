"""Numerical edges, and what calls leave behind."""

import copy
import dataclasses
import random
import subprocess
import sys

import gpytorch
import numpy as np
import pytest
import torch

import torchgrf as grf
from tests.cases import UNCOMPILED
from tests.reference import MEAN, assert_same, draw, known_field, nll, parameters_of, sites
from torchgrf.kernels.evaluate import CHUNK_ENTRIES

X, NEW = sites(120), sites(6, seed=2)
Y = draw(X)


@pytest.mark.parametrize("joint", [True, False])
def test_noise_free_prediction_interpolates(noiseless_method, joint):
    y = draw(X, noise=0.0)
    prediction = grf.condition(known_field(noise=None), X, y, noiseless_method).predict(X, joint=joint)
    np.testing.assert_allclose(prediction.mean, y, atol=1e-7)
    assert prediction.variance.min() >= 0 and prediction.variance.max() < 1e-10


@pytest.mark.parametrize("nu", [0.5, 1.5, 0.8])
def test_prediction_has_a_finite_gradient_at_the_training_sites(method, nu):
    posterior, x = grf.condition(known_field(nu), X, Y, method), torch.tensor(X[:9], requires_grad=True)
    first, second = (torch.autograd.grad((p.mean + p.stddev).sum(), x)[0] for p in map(posterior.predict, (x, x)))
    assert first.isfinite().all() and torch.equal(first, second)


def test_predictions_do_not_depend_on_earlier_calls(method):
    posterior = grf.condition(known_field(), X, Y, method)
    first = posterior.predict(NEW)
    posterior.predict(X), posterior.sample(NEW, 3), posterior.distribution(NEW)
    assert_same(posterior.predict(NEW), first, 0)


def test_exact_prediction_works_in_bounded_chunks():
    class Watched(grf.Matern):
        largest = 0

        def forward(self, *args, **options):
            result = super().forward(*args, **options)
            Watched.largest = max(Watched.largest, result.numel())
            return result

    field = known_field()
    field.kernel = Watched(lengthscale=0.3, variance=2.0)
    assert grf.condition(field, X, Y).predict(sites(50_000)).mean.shape == (50_000,)
    assert Watched.largest <= CHUNK_ENTRIES


def test_jitter_is_relative_capped_and_reported(noiseless_method):
    x, reports = np.linspace(0, 1, 200), []
    for unit in (1.0, 1e6):
        posterior = grf.fit(
            grf.RandomField(grf.SquaredExponential(), noise=None), x, unit * np.sin(6 * x), noiseless_method
        )
        np.testing.assert_allclose(posterior.predict(x[1:] - 0.002).mean / unit, np.sin(6 * (x[1:] - 0.002)), atol=1e-4)
        assert "added to its diagonal" in " ".join(posterior.summary().split())
        reports.append(posterior.report)
    assert 0 < reports[0].jitter == reports[1].jitter <= 1e-6


def test_a_loss_warns_about_jitter(loss_method):
    x = np.linspace(0, 1, 100)
    with pytest.warns(grf.GRFWarning, match="1e-10 times"):
        assert loss_method.loss(grf.RandomField(grf.SquaredExponential(), noise=None), x)(x).isfinite()


def test_an_invalid_kernel_is_an_error(method):
    class Invalid(gpytorch.kernels.Kernel):
        def forward(self, a, b, diag=False, **options):
            return torch.ones(a.shape[:-1]) if diag else 1 + torch.cdist(a, b) * 100

    with pytest.raises(grf.NumericalError, match="not positive definite"):
        grf.fit(grf.RandomField(Invalid()), X, Y, method)


def test_stopping_early_is_reported_with_one_warning(method):
    with pytest.warns(grf.GRFWarning, match="max_iterations=1") as caught:
        posterior = grf.fit(grf.RandomField(grf.Matern()), X, Y, dataclasses.replace(method, max_iterations=1))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert not posterior.report.converged and "NOT CONVERGED" in posterior.summary()


@pytest.mark.slow(loss_method=[grf.Composite, *UNCOMPILED])
@pytest.mark.parametrize("calls", [22, 25, 28, 31])
def test_ctrl_c_keeps_the_best_parameters(loss_method, calls):
    class Interrupted(grf.Nugget):
        def forward(self, x):
            self.calls -= 1
            if self.calls == 0:
                raise KeyboardInterrupt
            return super().forward(x)

    def start(noise):
        return grf.RandomField(grf.Matern(lengthscale=3.0, variance=0.1), noise=noise)

    history, noise = grf.fit(start(grf.Nugget(2.0)), X, Y, loss_method).report.history, Interrupted(2.0)
    field, noise.calls = start(noise), calls
    with pytest.raises(KeyboardInterrupt):
        grf.fit(field, X, Y, loss_method)
    assert min(abs(loss_method.loss(field, X)(Y).item() - value) for value in history[:-1]) < 1e-9


def test_a_posterior_is_a_snapshot(method):
    field, x, y = known_field(), torch.tensor(X), torch.tensor(Y)
    posterior = grf.condition(field, x, y, method)
    expected = copy.deepcopy(posterior).predict(NEW)
    field.kernel.lengthscale = 5.0
    x.zero_(), y.zero_()
    assert_same(posterior.to("cpu").predict(NEW), expected)


def test_a_posterior_follows_changes_to_its_own_field(method):
    posterior = grf.condition(known_field(), X, Y, method)
    posterior.predict(NEW)
    posterior.field.kernel.lengthscale = 0.1
    assert_same(posterior.predict(NEW), grf.condition(known_field(lengthscale=0.1), X, Y, method).predict(NEW))


def test_a_state_dict_loads_into_a_field_that_has_seen_no_data():
    fitted, empty = (grf.RandomField(grf.Matern(metric="full", learn_nu=True), "linear") for _ in range(2))
    expected = grf.fit(fitted, X, Y, covariates=X**2).predict(NEW, covariates=NEW)
    empty.load_state_dict(fitted.state_dict())
    assert_same(grf.condition(empty, X, Y, covariates=X**2).predict(NEW, covariates=NEW), expected)


def test_a_float32_field_is_still_evaluated_in_float64(exact_loss_method):
    field = known_field().float()
    expected = nll(X[:40], Y[:40], **{**parameters_of(field), "mean": np.float32(MEAN)})
    assert exact_loss_method.loss(field, X[:40])(Y[:40]).item() == pytest.approx(expected, abs=1e-5)


def test_inference_mode_leaves_nothing_that_breaks_training(loss_method):
    loss, x = loss_method.loss(known_field(), X), torch.tensor(NEW, requires_grad=True)
    with torch.inference_mode():
        loss(Y)
        posterior = grf.fit(grf.RandomField(grf.Matern(metric="full"), "linear"), X, torch.tensor(Y), loss_method)
        posterior.predict(NEW)
    loss(Y).backward()
    posterior.predict(x).mean.sum().backward()
    assert x.grad.abs().min() > 0 and loss.field.kernel.raw_variance.grad.abs() > 0


@pytest.mark.slow(method=[grf.Composite])
def test_global_state_is_left_alone(method):
    def state():
        settings = gpytorch.settings.trace_mode.on(), gpytorch.settings.lazily_evaluate_kernels.on()
        legacy = np.random.get_state()[1].tolist()  # noqa: NPY002
        generators = torch.get_rng_state().tolist(), legacy, random.getstate()
        return torch.get_default_dtype(), torch.get_num_threads(), torch.is_grad_enabled(), settings, generators

    before, field = state(), grf.RandomField(gpytorch.kernels.ScaleKernel(gpytorch.kernels.RQKernel()))
    posterior = grf.fit(field, X, Y, method)
    posterior.predict(NEW), posterior.sample(NEW, 2), grf.simulate(field, X)
    assert state() == before
    assert field.training and all(parameter.grad is None for parameter in field.parameters())


def test_unset_parameters_are_not_used_silently():
    with pytest.warns(grf.GRFWarning, match=r"Never set or fitted: mean\.constant, noise\.variance"):
        grf.condition(grf.RandomField(known_field().kernel), X, Y)


def test_import_is_light():
    code = "import sys, torchgrf; print({'pandas', 'matplotlib', 'lightning', 'pytorch_lightning'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"
