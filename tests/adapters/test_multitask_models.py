"""GPyTorch's three kinds of multitask model move over by changing the marginal likelihood alone."""

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

import torchgrf as grf
from tests.cases import FAR
from tests.tasks import new_rows, tasks

pytestmark = pytest.mark.filterwarnings(FAR)
TASKS = 4


class Kronecker(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, likelihoods.MultitaskGaussianLikelihood(TASKS))
        self.mean = means.MultitaskMean(means.ConstantMean(), TASKS)
        self.kernel = kernels.MultitaskKernel(kernels.RBFKernel(), TASKS, rank=1)

    def forward(self, x):
        return MultitaskMultivariateNormal(self.mean(x), self.kernel(x))


class BatchIndependent(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        super().__init__(x, y, likelihoods.MultitaskGaussianLikelihood(TASKS))
        batch = torch.Size([TASKS])
        self.mean = means.ConstantMean(batch_shape=batch)
        self.kernel = kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2, batch_shape=batch), batch_shape=batch)

    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(self.mean(x), self.kernel(x)))


class Hadamard(gpytorch.models.ExactGP):
    def __init__(self, inputs, y, likelihood):
        super().__init__(inputs, y, likelihood)
        self.mean, self.kernel, self.tasks = (
            means.ConstantMean(),
            kernels.RBFKernel(),
            kernels.IndexKernel(TASKS, rank=1),
        )

    def forward(self, x, i):
        return MultivariateNormal(self.mean(x), self.kernel(x).mul(self.tasks(i)))


def built(kind, sites, dtype=torch.float64):
    """A model with uneven parameters, new inputs for it, and what its likelihood needs besides."""
    torch.manual_seed(0)
    data, (new, task) = tasks(TASKS, sites, None if "hadamard" in kind else 0.0), new_rows(TASKS, 5)
    new, more = (torch.tensor(new, dtype=dtype),), ()
    if "hadamard" in kind:
        inputs = torch.tensor(data.x, dtype=dtype), torch.tensor(data.task)[:, None]
        if kind != "hadamard" and not hasattr(likelihoods, "HadamardGaussianLikelihood"):
            pytest.skip("This GPyTorch has no noise for each task.")
        noise = (
            likelihoods.GaussianLikelihood() if kind == "hadamard" else likelihoods.HadamardGaussianLikelihood(TASKS)
        )
        model, new = Hadamard(inputs, torch.tensor(data.y, dtype=dtype), noise), (*new, torch.tensor(task)[:, None])
        more = () if kind == "hadamard" else ([inputs[1]],)
    else:
        model = (Kronecker if kind == "kronecker" else BatchIndependent)(
            *(torch.tensor(a, dtype=dtype) for a in data.wide())
        )
    for parameter in model.to(dtype).parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return model, new, more


KINDS = ["kronecker", "independent", "hadamard", "hadamard, own noise"]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", [None, grf.Vecchia(50)], ids=repr)
def test_values_gradients_and_predictions_are_gpytorchs(kind, method):
    model, new, more = built(kind, 10)
    ours = grf.MarginalLogLikelihood(model.likelihood, model, method)
    results = []
    for mll in (ours, gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)):
        value = mll(model(*model.train_inputs), model.train_targets, *more)
        results.append((value, torch.autograd.grad(value, list(model.parameters()))))
    torch.testing.assert_close(*results, rtol=1e-5, atol=1e-7)
    torch.testing.assert_close(ours(None, model.train_targets, *more), results[0][0])
    found = ours.posterior()(*new)
    if not more:  # GPyTorch's own prediction does not pass the tasks on.
        expected = model.eval()(*new)
        torch.testing.assert_close(
            (found.mean, found.variance), (expected.mean, expected.variance), rtol=1e-5, atol=1e-6
        )
    assert found.variance.min() > 0


@pytest.mark.parametrize("kind", KINDS[:3])
def test_training_in_float32_with_few_neighbours_follows_the_exact_likelihood(kind):
    model, new, _ = built(kind, 60, torch.float32)
    mll, optimizer = (
        grf.MarginalLogLikelihood(model.likelihood, model, grf.Vecchia(20)),
        torch.optim.Adam(model.parameters(), 0.1),
    )
    exact = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    values = []
    for _ in range(25):
        optimizer.zero_grad()
        (-(value := mll(model(*model.train_inputs), model.train_targets))).backward()
        optimizer.step()
        values.append(value.item())
    assert values[-1] > values[0] + 0.1
    assert exact(model(*model.train_inputs), model.train_targets).item() == pytest.approx(values[-1], abs=0.05)
    assert mll.posterior()(*new).mean.dtype == torch.float32


def test_a_multitask_likelihood_takes_the_inputs_as_in_gpytorch():
    class Model(gpytorch.models.ExactGP):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            self.kernel = gpytorch.kernels.MultitaskKernel(gpytorch.kernels.RBFKernel(), 2)

        def forward(self, x):
            return gpytorch.distributions.MultitaskMultivariateNormal(x.new_zeros(len(x), 2), self.kernel(x))

    x, y = torch.rand(2, 10, 2, dtype=torch.float64)
    model = Model(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2)).double()
    kinds = grf.MarginalLogLikelihood, gpytorch.mlls.ExactMarginalLogLikelihood
    torch.testing.assert_close(*(kind(model.likelihood, model)(model(x), y, x) for kind in kinds))
