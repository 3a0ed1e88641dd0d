import pickle
import runpy
from pathlib import Path

import gpytorch
import pytest
import torch
from botorch import acquisition
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    GenericMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelList, SingleTaskGP, transforms
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler

import torchgrf as grf
from torchgrf.botorch import GRFModel

GENERATOR = torch.Generator().manual_seed(0)
X = torch.rand(60, 2, generator=GENERATOR, dtype=torch.float64)
PEAKS = torch.tensor([[0.3, 0.6], [0.7, 0.6]], dtype=torch.float64)
Y = (-6 * torch.cdist(X, PEAKS).square()).exp() + 0.02 * torch.randn(60, 2, generator=GENERATOR)
BOUNDS = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
BATCHES = torch.rand(4, 3, 2, generator=GENERATOR, dtype=torch.float64)
METHODS = pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(10)], ids=repr)
pytestmark = pytest.mark.filterwarnings("ignore:Optimization failed", "ignore:The predictions are about")


def propose(function, q=1):
    torch.manual_seed(0)
    return optimize_acqf(function, BOUNDS, q, num_restarts=3, raw_samples=32)[0]


def test_the_posterior_is_that_of_botorchs_own_model():
    theirs = SingleTaskGP(X, Y[:, :1], outcome_transform=None)
    field = grf.RandomField(theirs.covar_module, "zero", grf.Nugget(theirs.likelihood.noise.item()))
    ours = GRFModel(grf.condition(field, X[:55], Y[:55, 0])).condition_on_observations(X[55:], Y[55:, :1])
    for x in (BATCHES, BATCHES[0]):
        for noise in (False, True, torch.full((3, 1), 0.3, dtype=torch.float64)):
            a, b = (model.posterior(x, observation_noise=noise).distribution for model in (ours, theirs))
            torch.testing.assert_close((a.mean, a.covariance_matrix), (b.mean, b.covariance_matrix))


@METHODS
def test_analytic_and_monte_carlo_functions_find_the_peak(method):
    model = GRFModel(grf.fit(grf.RandomField(), X, Y[:, 0], method))
    assert (propose(acquisition.LogExpectedImprovement(model, Y[:, 0].max())) - PEAKS[0]).norm() < 0.12
    for function in (
        acquisition.qLogExpectedImprovement(model, Y[:, 0].max()),
        acquisition.qLogNoisyExpectedImprovement(model, X, cache_root=False),
    ):
        assert (propose(function, 2) - PEAKS[0]).norm(dim=1).min() < 0.12


@METHODS
def test_several_outputs(method):
    model = GRFModel(grf.fit(grf.RandomField(grf.Separable(grf.Matern(2.5), 2)), X, Y, method))
    second = ScalarizedPosteriorTransform(torch.tensor([0.0, 1.0], dtype=torch.float64))
    assert (propose(acquisition.PosteriorMean(model, posterior_transform=second)) - PEAKS[1]).norm() < 0.1
    a, b = model.posterior(BATCHES, [1]).distribution, model.posterior(BATCHES, posterior_transform=second).distribution
    torch.testing.assert_close((a.mean, a.covariance_matrix), (b.mean, b.covariance_matrix))
    worse = GenericMCObjective(lambda draws, X: draws.amin(-1))
    assert (propose(acquisition.qSimpleRegret(model, objective=worse), 2) - PEAKS.mean(0)).norm(dim=1).min() < 0.1


def test_what_botorch_cannot_take_is_refused():
    with pytest.raises(ValueError, match="replicates"):
        GRFModel(grf.fit(grf.RandomField(), X, Y.T))
    counts = grf.fit(grf.RandomField(likelihood="poisson"), X, (20 * Y[:, 0]).abs().round())
    with pytest.raises(ValueError, match="Fantasies need Gaussian"):
        GRFModel(counts).condition_on_observations(BATCHES, BATCHES[..., :1])


def test_fantasies_and_the_knowledge_gradient_are_those_of_botorchs_own_model():
    theirs = SingleTaskGP(X[:20], Y[:20, :1], outcome_transform=None).eval()
    field = grf.RandomField(theirs.covar_module, "zero", grf.Nugget(theirs.likelihood.noise.item()))
    found = []
    for model in (GRFModel(grf.condition(field, X[:20], Y[:20, 0])), theirs):
        sampler, at = SobolQMCNormalSampler(torch.Size([2]), seed=0), BATCHES.clone().requires_grad_()
        fantasies = model.fantasize(BATCHES[:, :2], sampler)
        deeper = fantasies.fantasize(
            BATCHES[:, 2:].expand(2, -1, -1, -1), SobolQMCNormalSampler(torch.Size([3]), seed=1)
        )
        assert deeper.batch_shape == (3, 2, 4)
        normal = deeper.posterior(X[30:32], observation_noise=True).distribution
        value = acquisition.qKnowledgeGradient(model, 2, sampler)(at)
        found.append([normal.mean, normal.covariance_matrix, value, torch.autograd.grad(value.sum(), at)[0]])
    torch.testing.assert_close(*found, rtol=1e-4, atol=1e-6)


def test_a_batch_of_observations_of_two_outputs_is_like_each_by_itself():
    field = grf.RandomField(grf.Separable(grf.Matern(), 2))
    model, values = GRFModel(grf.fit(field, X, Y)), BATCHES.flip(0)
    together = model.condition_on_observations(BATCHES, values, noise=0.01 * values).posterior(X[:2])
    alone = model.condition_on_observations(BATCHES[1], values[1], noise=0.01 * values[1]).posterior(X[:2])
    torch.testing.assert_close((together.mean[1], together.variance[1]), (alone.mean, alone.variance))


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("known", [None, 0.01 + X[:, :1]], ids=["nugget", "known noise"])
def test_a_models_transforms_are_applied_and_saved(training, known, tmp_path):
    model = SingleTaskGP(100 * X + 7, 50 + 9 * Y[:, :1], known, input_transform=transforms.Normalize(2))
    mll = fit_gpytorch_mll(grf.MarginalLogLikelihood(model.likelihood, model)).train(training)
    posterior, new = mll.posterior(), 100 * BATCHES[0]
    assert model.training is training
    expected = model.posterior(new).distribution
    posterior.save(tmp_path / "a.grf")
    for found in (
        posterior(new),
        pickle.loads(pickle.dumps(posterior))(new),
        grf.load(tmp_path / "a.grf").distribution(new),
    ):
        torch.testing.assert_close((found.mean, found.covariance_matrix), (expected.mean, expected.covariance_matrix))


def test_nonlinear_transforms(tmp_path):
    model = SingleTaskGP(X, Y[:, :1] + 1, outcome_transform=transforms.Log())
    with pytest.raises(ValueError, match="Transform y yourself"):
        grf.MarginalLogLikelihood(model.likelihood, model).posterior()
    warp = transforms.Warp(2, [0, 1])
    warp.concentration0.data += 1
    model = SingleTaskGP(X, Y[:, :1], covar_module=gpytorch.kernels.MaternKernel(), input_transform=warp)
    posterior = grf.MarginalLogLikelihood(model.likelihood, model).posterior()
    torch.testing.assert_close(posterior(BATCHES[0]).mean, model.posterior(BATCHES[0]).mean[:, 0])
    with pytest.raises(ValueError, match=r"nonlinearly.*torch\.save"):
        posterior.save(tmp_path / "a.grf")


@pytest.mark.slow
def test_the_example_nears_the_peak():
    assert runpy.run_path(Path(__file__).parents[1] / "examples" / "optimize.py")["main"](rounds=8) > 3.0


def test_an_acquisition_function_does_not_condition_again(monkeypatch):
    function = acquisition.LogExpectedImprovement(GRFModel(grf.fit(grf.RandomField(), X, Y[:, 0])), 0.5)
    monkeypatch.delattr(grf.Exact, "predictor")
    assert function(BATCHES[:, :1]).isfinite().all()


@pytest.mark.parametrize("kind", ["hadamard", "kronecker"])
def test_the_posterior_of_a_multitask_model_is_saved(kind, tmp_path):
    class Model(gpytorch.models.ExactGP):
        def __init__(self, inputs, y, likelihood):
            super().__init__(inputs, y, likelihood)
            self.spatial, self.tasks = gpytorch.kernels.MaternKernel(), gpytorch.kernels.IndexKernel(2)
            self.both = gpytorch.kernels.MultitaskKernel(gpytorch.kernels.MaternKernel(), 2)

        def forward(self, x, task=None):
            if task is None:
                return gpytorch.distributions.MultitaskMultivariateNormal(x + 1, self.both(x))
            return gpytorch.distributions.MultivariateNormal(x[:, 0], self.spatial(x).mul(self.tasks(task)))

    task = torch.arange(len(X))[:, None] % 2
    if kind == "hadamard":
        model, new = Model((X, task), Y[:, 0], gpytorch.likelihoods.GaussianLikelihood()), (BATCHES[0], task[:3])
    else:
        model, new = Model(X, Y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2)), (BATCHES[0],)
    grf.MarginalLogLikelihood(model.likelihood, model.double()).posterior().save(tmp_path / "a.grf")
    found, expected = grf.load(tmp_path / "a.grf").distribution(torch.cat(new, dim=1)), model.eval()(*new)
    torch.testing.assert_close((found.mean, found.covariance_matrix), (expected.mean, expected.covariance_matrix))


def pair(known=None, outputs=1):
    """Our model and BoTorch's own, with the same data and parameters."""
    y, known = Y[:, :outputs], None if known is None else known[:, :outputs]
    kernel = gpytorch.kernels.RBFKernel(batch_shape=torch.Size([outputs] if outputs > 1 else []))
    theirs = SingleTaskGP(X, y, known, covar_module=kernel, outcome_transform=None)
    noise = grf.Nugget(theirs.likelihood.noise.flatten()[0].item()) if known is None else None
    field = grf.RandomField(grf.Independent(gpytorch.kernels.RBFKernel(), outputs), "zero", noise)
    return GRFModel(grf.condition(field, X, y, noise_variance=known)), theirs


@pytest.mark.parametrize("known", [None, 0.01 + X], ids=["nugget", "known noise"])
@pytest.mark.parametrize("noise", [False, True, 1 + BATCHES[0]], ids=["none", "own", "tensor"])
def test_noise_kept_outputs_and_transforms_are_as_in_botorch(known, noise):
    calls = [{}, {"output_indices": [1, 0]}, {"posterior_transform": ExpectationPosteriorTransform(n_w=3)}]
    calls.append({"posterior_transform": ScalarizedPosteriorTransform(PEAKS[1])})
    models = pair(known, 2)
    for options in calls:
        a, b = (model.posterior(BATCHES, observation_noise=noise, **options) for model in models)
        torch.testing.assert_close((a.mean, a.variance), (b.mean, b.variance))
    ours, theirs = (ModelList(model, model) for model in pair(known))
    torch.testing.assert_close(*(each.posterior(BATCHES, observation_noise=noise).variance for each in (ours, theirs)))
    second = models[0].posterior(BATCHES, [1], noise).variance
    torch.testing.assert_close(second, models[1].posterior(BATCHES, None, noise).variance[..., 1:])


def test_a_transform_is_given_the_candidates_if_it_takes_them():
    model = pair()[0]
    assert model.posterior(BATCHES, posterior_transform=lambda posterior, X: X) is BATCHES
    assert model.posterior(BATCHES, posterior_transform=lambda posterior: 3) == 3


def test_variances_in_small_units_have_no_floor():
    kernel = grf.Separable(grf.Matern(lengthscale=0.3), 2, output_covariance=1e-14 * torch.eye(2))
    posterior = grf.condition(grf.RandomField(kernel, "zero", grf.Nugget(1e-16)), X, 1e-7 * Y)
    expected, model = posterior.predict(BATCHES[0]).variance, GRFModel(posterior)
    second = ScalarizedPosteriorTransform(torch.tensor([0.0, 1.0], dtype=torch.float64))
    for found in (
        posterior.distribution(BATCHES[0]).variance[:, 1],
        posterior.distribution(BATCHES[0])[:, 1].variance,
        posterior.distribution(BATCHES[0], task=1).stddev.square(),
        model.posterior(BATCHES[0]).variance[:, 1],
        model.posterior(BATCHES[0], posterior_transform=second).variance[:, 0],
    ):
        torch.testing.assert_close(found, expected[:, 1], rtol=1e-6, atol=0)
    torch.manual_seed(0)
    repeated = model.posterior(BATCHES[0, :1].expand(3, 2))  # Its covariance is singular, and so needs jitter.
    with pytest.warns(RuntimeWarning, match="jitter"):
        draws = repeated.rsample(torch.Size([4000]))
    torch.testing.assert_close(draws.var(0), repeated.variance, rtol=0.1, atol=0)


def test_a_kernel_that_waits_for_its_size_asks_botorch_for_dims():
    model = SingleTaskGP(X, Y[:, :1], covar_module=grf.Matern(metric="diagonal"))
    with pytest.raises(ValueError, match="dims=2"):
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
