"""The papers' methods at their defaults, and the settings that bring back each paper's own estimator."""

import pickle

import gpytorch
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchgrf as grf
from tests.cases import FAR
from tests.likelihoods import matern
from tests.reference import sites
from torchgrf.storage.settings import as_recorded, record_method


def truth(noise=0.1, lengthscale=0.08, nu=1.5):
    return grf.RandomField(grf.Matern(nu, lengthscale=lengthscale, variance=1.0), "zero", grf.Nugget(noise))


def parameters(field):
    return torch.stack([field.kernel.lengthscale.squeeze(), field.kernel.variance, field.noise.variance]).detach()


def test_the_weighted_stage_minimises_steins_loss_on_stage_ones_matrices():
    x = sites(96)
    y = grf.simulate(truth(0.5), x, replicates=3, seed=0)
    posterior = grf.fit(grf.RandomField(grf.Matern(), "zero"), x, y, grf.SPS())
    logs, total = parameters(posterior.field).log().requires_grad_(), 0
    for block in posterior.report.details.blocks:
        added = block.covariance.diagonal() - y[:, block.rows].square().mean(0)
        model = matern(x[block.rows], x[block.rows], *logs[:2].exp()) + (logs[2].exp() + added).diag()
        total = total + torch.linalg.solve(model, block.covariance).trace() + model.logdet()
    assert len(posterior.report.details.blocks) == 3
    assert torch.autograd.grad(total, logs)[0].abs().max() < 0.02


@pytest.mark.slow(outputs=[2])
@pytest.mark.parametrize(("outputs", "noise", "gaps"), [(1, 0.1, 0.0), (1, 1e-4, 0.0), (2, 0.1, 0.3), (2, 1e-4, 0.0)])
def test_sps_predicts_like_the_likelihood_with_honest_intervals(outputs, noise, gaps):
    def kernel(**values):
        return grf.Matern(**values) if outputs == 1 else grf.Separable(grf.Matern(**values), 2)

    x, known = sites(3000), grf.RandomField(kernel(lengthscale=0.1), "zero", grf.Nugget(noise))
    known.kernel.variance = 1.0
    y = grf.simulate(known.requires_grad_(False), x, seed=0).numpy()
    training = np.where(np.random.default_rng(0).random(y[:1000].shape) < gaps, np.nan, y[:1000])
    methods = grf.SPS() if outputs == 1 else grf.GSPS(), grf.Vecchia()
    found, best = (
        grf.scores(grf.fit(grf.RandomField(kernel()), x[:1000], training, m)(x[1000:], True), y[1000:]) for m in methods
    )
    assert found["coverage"] == pytest.approx(best["coverage"], abs=0.015) and found["rmse"] < 1.02 * best["rmse"]


@pytest.mark.parametrize("noise", ["nugget", "known"])
def test_fixed_rank_with_one_replicate_has_honest_intervals(noise):
    x = sites(5000)
    y = grf.simulate(truth(lengthscale=0.2), x, seed=0)

    def predicted(**settings):
        own = "nugget" if noise == "nugget" else grf.Nugget(0.1).requires_grad_(False)
        return grf.fit(grf.RandomField(grf.BasisKernel(150), noise=own), x[:2500], y[:2500], grf.FixedRank(**settings))(
            x[2500:], True
        )

    found, papers = predicted(), predicted(calibrate=False)
    assert 0.93 < grf.scores(found, y[2500:])["coverage"] < 0.97 < grf.scores(papers, y[2500:])["coverage"]
    assert_close(found.mean, papers.mean, rtol=0, atol=1e-9)


def test_random_blocks_are_corrected_towards_the_exact_estimate():
    x, settings = sites(200), {"block_size": 10, "partition": "random", "max_blocks": 3}
    y = grf.simulate(truth(0.15, 0.1), x, replicates=20, seed=0)
    methods = grf.Exact(), grf.Composite(**settings), grf.Composite(**settings, debias=False)
    exact, corrected, papers = (grf.fit(grf.RandomField(grf.Matern()), x, y, method) for method in methods)
    assert parameters(papers.field)[0] > 1.15 * parameters(exact.field)[0]
    assert_close(parameters(corrected.field), parameters(exact.field), rtol=0.08, atol=0)
    assert "corrected a bias" in corrected.report.notes[0]


def test_a_correction_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr("torchgrf.methods.composite.trainer._MOST_STEPS", 1)
    x, settings = sites(100), {"block_size": 10, "partition": "random", "max_blocks": 2}
    y = grf.simulate(truth(0.15, 0.15), x, replicates=20, seed=0)
    with pytest.warns(grf.GRFWarning, match="could not be corrected.*partition='spatial'"):
        kept = grf.fit(grf.RandomField(grf.Matern()), x, y, grf.Composite(**settings))
    assert_close(
        parameters(kept.field),
        parameters(grf.fit(grf.RandomField(grf.Matern()), x, y, grf.Composite(**settings, debias=False)).field),
    )


def test_the_weights_of_rule_nine():
    x, new, labels, omega = sites(30), sites(5, seed=1), np.array(list("cab"))[np.arange(30) % 3], [1.0, 5.0, 0.5]
    y = grf.simulate(truth(lengthscale=0.3), x, seed=0)
    method = grf.Composite(partition=labels, prediction="weighted", prediction_weights=omega)
    experts = [
        grf.condition(truth(lengthscale=0.3), x[labels == name], y[labels == name]).predict(new) for name in "abc"
    ]
    shares = torch.stack([weight / expert.variance for weight, expert in zip(omega, experts, strict=True)])
    expected = (shares * torch.stack([expert.mean for expert in experts])).sum(0) / shares.sum(0)
    assert_close(grf.condition(truth(lengthscale=0.3), x, y, method).predict(new).mean, expected)
    for bad in ({"partition": "random"}, {"prediction_weights": [1, 2]}, {"prediction": "block"}):
        with pytest.raises(ValueError, match="prediction_weights"):
            grf.Composite(**{"partition": labels, "prediction": "weighted", "prediction_weights": omega, **bad})


def test_new_sites_may_have_blocks_of_another_size():
    x, new = sites(200), sites(5, seed=1)
    y = grf.simulate(truth(), x, seed=0)
    found, exact = (
        grf.condition(truth(), x, y, m).predict(new)
        for m in (grf.Composite(block_size=8, prediction_block_size=200), grf.Exact())
    )
    assert_close((found.mean, found.variance), (exact.mean, exact.variance))


@pytest.mark.slow
def test_starting_from_the_marginal_kind_leads_to_the_optimal_kinds_maximum():
    x = sites(2100)
    y, field = grf.simulate(truth(), x, seed=0), grf.RandomField(grf.Matern())
    assert grf.fit(field, x, y, grf.Composite()).report.iterations <= 5
    grf.Composite().loss(field, x)(y).backward()
    assert max(parameter.grad.abs().max() for parameter in field.parameters()) < 0.2


@pytest.mark.slow
def test_em_takes_as_many_neighbors_as_the_field_needs():
    x = sites(4000)
    y = grf.simulate(truth(0.025, 0.05, 2.25), x, seed=0, method=grf.Exact())
    found, plain, papers = (
        grf.fit(grf.RandomField(grf.Matern(learn_nu=True), "zero"), x, y, m)
        for m in (grf.EMVecchia(), grf.Vecchia(60), grf.EMVecchia(10))
    )
    with torch.no_grad():
        losses = [grf.Vecchia(100).loss(posterior.field, x)(y).item() for posterior in (found, plain, papers)]
    assert losses[0] < losses[1] + 0.15 < losses[2]
    assert found.report.method.neighbors > 15 and papers.report.method == grf.EMVecchia(10)


@pytest.mark.filterwarnings(FAR)
def test_ems_step_rule_stops_between_the_plain_estimate_and_its_own():
    x = sites(500)
    y = grf.simulate(truth(0.3, 0.15), x, seed=0)
    methods = grf.Vecchia(4), grf.EMVecchia(4, 16, step_tolerance=0.01), grf.EMVecchia(4, 16)
    plain, short, whole = (grf.fit(grf.RandomField(grf.Matern()), x, y, method) for method in methods)
    # Each M step lowers the objective, but a single parameter may first move away from its optimum.
    first, middle, last = (grf.EMVecchia(4, 256).loss(found.field, x)(y).item() for found in (plain, short, whole))
    assert first - 0.1 > middle > last + 0.1
    assert short.report.converged and "step_tolerance=0.01" in short.report.message


def test_ems_loss_has_the_exact_value_and_gradient_in_the_limit():
    x = torch.tensor(np.r_[sites(36), sites(36)[:4]])
    y = grf.simulate(truth(0.2, 0.3), x, replicates=2, seed=0)
    y[1, ::5] = torch.nan
    results = []
    for method in (grf.EMVecchia(40, probes=8000), grf.Exact()):
        field, values = grf.RandomField(truth(0.4, 0.2).kernel, noise=grf.Nugget(0.4)), y.clone().requires_grad_()
        field.mean.constant = 0.3
        (value := method.loss(field, x)(values)).backward()
        results.append((value.detach(), values.grad.nan_to_num(), [parameter.grad for parameter in field.parameters()]))
    assert_close(results[0][:2], results[1][:2], rtol=0, atol=1e-6)
    assert_close(results[0][2], results[1][2], rtol=0, atol=0.3)
    with pytest.raises(ValueError, match="no minibatches"):
        grf.EMVecchia().loss(field, x)(y, terms=[0])


def test_em_is_a_marginal_likelihood_for_gpytorch():
    class Model(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.mean, self.kernel = gpytorch.means.ConstantMean(), grf.Matern(0.5, lengthscale=0.5, variance=2.0)

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))

    x = torch.tensor(sites(300))
    y = grf.simulate(truth(0.5, 0.2, 0.5), x, seed=0)
    model = Model(x, y).double()
    ours, optimizer = (
        grf.MarginalLogLikelihood(model.likelihood, model, grf.EMVecchia(15)),
        torch.optim.Adam(model.parameters(), 0.1),
    )
    for _ in range(60):
        optimizer.zero_grad()
        (-ours(model(x), y)).backward()
        optimizer.step()
    exact = 300 * gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(model(x), y).item()
    assert exact > grf.fit(grf.RandomField(grf.Matern(0.5)), x, y, grf.Exact()).log_likelihood() - 0.3


def test_ems_variances_hold_for_a_smooth_dense_series():
    generator = np.random.default_rng(0)
    x, new = 20 * generator.random(1200), 20 * generator.random(300)
    field = grf.RandomField(grf.SquaredExponential(lengthscale=2.0, variance=1.0), "zero", grf.Nugget(0.01))
    found, exact = (
        grf.condition(field, x, np.sin(x), method).predict(new) for method in (grf.EMVecchia(), grf.Exact())
    )
    assert_close(found.stddev, exact.stddev, rtol=0.25, atol=0)


def test_a_direct_solve_takes_over_from_slow_iterations(monkeypatch):
    x, method = sites(300), grf.EMVecchia(6, 800, ordering="random")
    y = grf.simulate(truth(), x, seed=0)
    expected = grf.condition(truth(), x, y, method)(x[:9]).mean, method.loss(truth(), x)(y)
    monkeypatch.setattr("torchgrf.solvers.latent.precision._PATIENCE", 1)
    assert_close(grf.condition(truth(), x, y, method)(x[:9]).mean, expected[0])
    assert method.loss(truth(), x)(y).item() == pytest.approx(expected[1].item(), abs=0.3)


@pytest.mark.parametrize(
    ("method", "then", "former"),
    [
        (grf.SPS(), {"block_size": 250}, grf.SPS(weighted=False)),
        (grf.GSPS(), {"block_size": 100}, grf.GSPS(weighted=False)),
        (grf.EMVecchia(), {"neighbors": 10}, grf.EMVecchia(10)),
        (grf.Composite(), {}, grf.Composite(debias=False)),
        (grf.FixedRank(), {}, grf.FixedRank(calibrate=False)),
    ],
    ids=["SPS", "GSPS", "EMVecchia", "Composite", "FixedRank"],
)
def test_stored_methods_keep_the_estimator_that_they_had(method, then, former):
    record = record_method(method)
    for part in ("settings", "defaults"):
        record[part] = {
            name: value for name, value in record[part].items() if name not in method.former_settings
        } | then
    assert as_recorded(record, method, given=True) == as_recorded(record, method, given=False) == former
    old = pickle.loads(pickle.dumps(former))
    for name in method.former_settings:
        del vars(old)[name]
    assert pickle.loads(pickle.dumps(old)) == former
