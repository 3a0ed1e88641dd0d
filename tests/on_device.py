"""What test_devices.py runs in a process of its own: `python -m tests.on_device CASE ...`. New features join it."""

import contextlib
import copy
import os
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from gpytorch import constraints, kernels, priors

import torchgrf as grf
from tests import head_ranks
from tests.reference import draw, sites
from torchgrf.pytorch_lightning import ConditionHead, FieldDataModule, FieldModule

IS_REAL = os.environ.get("TORCHGRF_TEST_DEVICE") == "cuda"  # `make test-gpu` sets it.
if IS_REAL:
    DEVICE, accelerator = torch.device("cuda:0"), contextlib.nullcontext
else:
    from tests.second_device import DEVICE, Rules, accelerator

X, NEW = sites(36), sites(4, seed=2)
ONE = draw(X, 12)
TWO = np.stack([ONE, ONE / 2 + draw(X, 12, seed=5)], -1)
GAPS = np.where(np.random.default_rng(0).random((2, 36, 2)) < 0.2, np.nan, TWO[:2])
MANY = np.stack([(k - 1.5) * ONE[0] + ONE[k + 1] for k in range(4)], -1)
SPARSE = np.where(np.random.default_rng(0).random((36, 4)) < 0.3, np.nan, MANY)
FEW = {"max_iterations": 2}


def bounded():
    bound = constraints.GreaterThan(0.05, transform=None, initial_value=0.3)
    return kernels.ScaleKernel(
        kernels.RBFKernel(lengthscale_constraint=bound), outputscale_prior=priors.GammaPrior(2, 1)
    )


CASES = {
    "exact": lambda: (grf.Separable(grf.Matern(), 2), TWO[:2], grf.Exact(**FEW)),
    "gpytorch": lambda: (bounded(), ONE[0], grf.Exact(restarts=1, reml=True, **FEW)),
    "vecchia": lambda: (grf.Matern(metric="full"), ONE[0], grf.Vecchia(5, **FEW)),
    "vecchia, outputs": lambda: (grf.Separable(grf.Matern(1.2), 2), GAPS, grf.Vecchia(4, **FEW)),
    "inducing": lambda: (grf.Matern(), ONE[0], grf.Vecchia(3, inducing=6, **FEW)),
    "automatic": lambda: (grf.Separable(grf.Matern(2.5), 2), GAPS, grf.Vecchia(2, inducing="auto", **FEW)),
    "tasks": lambda: (grf.Separable(grf.Matern(), 4, rank=1), SPARSE, grf.Vecchia(4, inducing=4, **FEW)),
    "mixed tasks": lambda: (kernels.MultitaskKernel(grf.Matern(), 4), MANY, grf.Vecchia(4, inducing=4, **FEW)),
    "independent": lambda: (grf.Independent(grf.Matern(), 4), SPARSE, grf.Vecchia(4, **FEW)),
    "modulated": lambda: (grf.Modulated(grf.Matern(), grf.KnotWeights(X[:2])), ONE[0], grf.Vecchia(5, **FEW)),
    "em": lambda: (grf.Matern(0.5), ONE[:2], grf.EMVecchia(5, probes=8, max_iterations=3)),
    "composite": lambda: (grf.Matern(), ONE[0], grf.Composite(block_size=8, max_blocks=2, **FEW)),
    "sps": lambda: (grf.Matern(), ONE, grf.SPS(18, penalty=0.1, stationary=False)),
    "gsps": lambda: (grf.Separable(grf.Matern(), 2), TWO, grf.GSPS(12, penalty=0.1)),
    "fixed rank": lambda: (grf.BasisKernel(3), ONE, grf.FixedRank(bases=[grf.BisquareBasis.from_data(X, 2)])),
}


class Accelerator(pl.accelerators.CPUAccelerator):
    def setup_device(self, device):
        pass


def trainer(epochs, callbacks=None):
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    return pl.Trainer(
        strategy=pl.strategies.SingleDeviceStrategy(
            DEVICE, pl.accelerators.CUDAAccelerator() if IS_REAL else Accelerator()
        ),
        max_epochs=epochs,
        callbacks=callbacks,
        **quiet,
    )


def results(posterior):
    """All that a posterior gives, from inputs on its device."""
    new = torch.tensor(NEW, device=posterior.x.device, requires_grad=True)
    found, joint = posterior.predict(new, noise=True, joint=True), posterior.distribution(NEW, noise=True)
    (slope,) = torch.autograd.grad(found.mean.sum() + found.stddev.sum(), new)
    parts = [found.mean, found.variance, slope, joint.covariance_matrix, posterior.sample(NEW, 2, seed=0)]
    parts.append(posterior.distribution(new.detach().reshape(2, 2, 2)).covariance_matrix)
    parts.append(posterior.update(NEW[:1], posterior.predict(NEW[:1]).mean + 1).predict(NEW).mean)
    assert all(part.device == posterior.x.device for part in parts)
    return [part.detach().cpu() for part in parts]


def assert_alike(posterior, expected):
    torch.testing.assert_close(results(posterior), expected, rtol=1e-4, atol=1e-5)


def through_fit(name, folder, expected, as_default):
    with torch.device(DEVICE) if as_default else contextlib.nullcontext():
        kernel, y, method = CASES[name]()
        field = grf.RandomField(kernel, "linear")
        x = X if as_default else torch.tensor(X, device=DEVICE)
        posterior = grf.fit(field if as_default else field.to(DEVICE), x, y, method)
        assert posterior.x.device == DEVICE
        assert_alike(posterior, expected)
        assert grf.simulate(field, X, seed=0).device == DEVICE and joint_draws(posterior).device == DEVICE
        assert "mean.constant" in posterior.summary(errors=name in ("exact", "gpytorch", "vecchia", "composite"))
        assert np.isfinite(grf.scores(posterior.predict(X, noise=True), y)["crps"])
        posterior.save(folder / "model.grf")
        loaded = grf.load(folder / "model.grf")
        if name == "vecchia":
            posterior.predict(NEW, mean_uncertainty=True)
            grf.plots.maps(posterior), grf.plots.variogram(posterior)
            grf.cross_validate(field, x, y, method, folds=2)
        if hasattr(method, "loss"):
            method.loss(field, X)(y).backward()
    for each in (loaded, copy.deepcopy(posterior).cpu(), copy.deepcopy(loaded).to(DEVICE)):
        assert_alike(each, expected)


def joint_draws(posterior):
    return posterior.distribution(NEW).sample(torch.Size([2]))


def through_lightning(name, folder, expected):
    def module():
        kernel, _, method = CASES[name]()
        return FieldModule(grf.RandomField(kernel, "linear"), method)

    data = FieldDataModule(X, y := CASES[name]()[1], validation=(X, y), predict=NEW)
    (first := trainer(1)).fit(module(), data)
    first.save_checkpoint(folder / "run.ckpt")
    (second := trainer(-1)).fit(resumed := module(), data, ckpt_path=folder / "run.ckpt")
    assert_alike(resumed.posterior, expected)
    second.save_checkpoint(folder / "run.ckpt")
    for found in (second.predict(resumed, data), trainer(1).predict(module(), data, ckpt_path=folder / "run.ckpt")):
        torch.testing.assert_close(found[0].mean.cpu(), expected[0], rtol=1e-4, atol=1e-5)
    if name in ("vecchia", "composite"):
        trainer(2).fit(batched := module(), FieldDataModule(X, y, batch_size=18))
        assert len(batched.posterior.report.history) == 2


def in_long_format(folder):
    site, task = np.nonzero(~np.isnan(SPARSE))
    x, y, names = X[site], SPARSE[site, task], np.array(list("abcd"))
    method, options = grf.Vecchia(4, **FEW), {"share_noise": True}
    field = grf.RandomField(grf.Separable(grf.Matern(), 4, rank=1), **options)
    fields = [copy.deepcopy(field) for _ in range(2)]
    expected = grf.fit(field, x, y, method, task=names[task]).predict(NEW, task=names).mean
    with accelerator():
        posterior = grf.fit(fields[0].to(DEVICE), x, y, method, task=names[task])
        posterior.save(folder / "long.grf")
        assert "[d]" in posterior.summary()
        assert grf.simulate(fields[0], x, task=torch.tensor(task, device=DEVICE)).device == DEVICE
        trainer(-1).fit(module := FieldModule(fields[1], method), FieldDataModule(x, y, task=names[task]))
        for each in (posterior, grf.load(folder / "long.grf"), module.posterior):
            torch.testing.assert_close(each.predict(NEW, task=names).mean.cpu(), expected, rtol=1e-4, atol=1e-5)


def with_counts(folder):
    y, offset = np.exp(GAPS).round(), X[:, 0]
    field = grf.RandomField(grf.Separable(grf.Matern(), 2), likelihood="negative_binomial")
    fields, method = [copy.deepcopy(field) for _ in range(3)], grf.VariationalVecchia(5, probes=8, **FEW)

    def outcomes(posterior):
        found = posterior.predict(X, True, offset=offset)
        parts = found.mean, *found.interval(), found.log_prob(y).nan_to_num(), *posterior.standard_errors().values()
        parts += (posterior.sample(NEW, 2, 0, noise=True, offset=0),)
        assert all(part.device == posterior.x.device for part in parts)
        return [part.cpu() for part in parts], grf.scores(found, y)

    expected = outcomes(grf.fit(field, X, y, method, offset=offset))
    with accelerator():
        posterior = grf.fit(fields[0].to(DEVICE), X, y, method, offset=offset)
        posterior.save(folder / "counts.grf")
        assert grf.simulate(fields[0], X).device == DEVICE
        data = FieldDataModule(X, y, offset=offset, validation={"x": X, "y": y, "offset": offset})
        trainer(-1).fit(module := FieldModule(fields[1], method), data)
        with torch.device(DEVICE):
            as_default = outcomes(grf.fit(fields[2].to(DEVICE), X, y, method, offset=offset))
        for found in (as_default, *map(outcomes, (posterior, grf.load(folder / "counts.grf"), module.posterior))):
            torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


def with_a_head():
    def predictions(model, new):
        with torch.no_grad():
            return model.eval()(new).mean.cpu()

    rows, on_cpu = head_ranks.X, head_ranks.Model()
    with accelerator():
        run = trainer(2, [ConditionHead(method=grf.Vecchia(5))])
        run.fit(model := head_ranks.Model(), head_ranks.loader(), head_ranks.loader(head_ranks.HELD))
        on_cpu.load_state_dict({name: part.cpu() for name, part in model.to(DEVICE).state_dict().items()})
        torch.testing.assert_close(predictions(model, rows.to(DEVICE)), predictions(on_cpu, rows), rtol=1e-4, atol=1e-4)


def without_float64():
    with accelerator(has_float64=False):
        x, field = torch.tensor(X, dtype=torch.float32).to(DEVICE), grf.RandomField(grf.Matern())
        posterior = grf.fit(field, X, ONE[0])
        for attempt in (
            lambda: grf.fit(field, x, ONE[0]),
            lambda: field.to(DEVICE),
            lambda: posterior.to(DEVICE),
            lambda: trainer(1).fit(FieldModule(field), FieldDataModule(X, ONE[0])),
        ):
            with pytest.raises(TypeError, match="on the CPU"):
                attempt()
        torch.testing.assert_close(posterior.predict(x).mean, posterior.predict(x.cpu()).mean)


def with_a_head_without_float64():
    def trained(device):
        torch.manual_seed(0)
        model = torch.nn.Sequential(torch.nn.Linear(2, 3), grf.GPHead(3)).to(device)
        x, y = (torch.tensor(part, dtype=torch.float32).to(device) for part in (X, ONE[0]))
        (model[1].loss(z := model[0](x), y, weights=1 + x[:, 0]) + z.square().mean()).backward()
        model[1].condition(z, y).calibrate(z, y)
        return model[0].weight.grad.cpu(), model(x[:3]).mean.detach()

    expected = trained("cpu")
    with accelerator(has_float64=False):
        torch.testing.assert_close(trained(DEVICE), expected, rtol=1e-4, atol=1e-5)
        run = trainer(2, [ConditionHead()])
        run.fit(model := head_ranks.Model(), head_ranks.loader(), head_ranks.loader(head_ranks.HELD))
        assert model.to(DEVICE).eval()(head_ranks.X.to(DEVICE)).mean.isfinite().all()


def with_few_reads():
    """The host waits for the device as often, however many chunks the terms come in."""
    reads = []
    with accelerator(), pytest.MonkeyPatch.context() as patch:
        field = grf.RandomField(grf.Separable(grf.Matern(metric="diagonal") + grf.Matern(0.5), 2)).to(DEVICE)
        (loss := grf.Vecchia(5).loss(field, X))(TWO[0])
        for entries in (1 << 20, 500):
            patch.setattr("torchgrf.solvers.vecchia.torch_path._DEVICE_ENTRIES", entries)
            before = Rules.reads
            loss(TWO[0]).backward()
            reads.append(Rules.reads - before)
    assert reads[0] == reads[1] > 0, reads


def with_a_table(folder):
    """A category, a gap and groups, with enough columns for the prior on the lengthscales."""
    table = pd.DataFrame(np.tile(X, 4) ** np.arange(1, 9), columns=list("abcdefgh")).assign(town=list("uvw") * 12)
    table.loc[:3, "a"], vessel = np.nan, np.arange(36) % 5
    plain, counts = grf.Vecchia(3, inducing=4, **FEW), grf.VariationalVecchia(3, inducing=4, **FEW)
    for likelihood, y, method in (("gaussian", ONE[0], plain), ("poisson", vessel // 2, counts)):
        fields = [grf.RandomField(likelihood=likelihood) for _ in range(2)]
        expected = grf.fit(fields[0], table, y, method, groups=vessel).predict(table[:5], groups=vessel[:5]).mean
        with accelerator():
            posterior = grf.fit(fields[1].to(DEVICE), table, y, method, groups=vessel)
            posterior.save(folder / "table.grf")
            assert len(posterior.group_effects()) == 5 and "town" in posterior.summary()
            assert posterior.sample(table[:2], 2, groups=vessel[:2]).device == DEVICE
            for each in (posterior, grf.load(folder / "table.grf")):
                found = each.predict(table[:5], groups=vessel[:5]).mean.cpu()
                torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


def with_a_chosen_model(folder):
    """The search, skewed and periodic kernels, and the error of the parameters, also behind counts."""
    months = np.arange(36.0)
    season = np.sin(np.pi * months / 3) + ONE[0] / 5
    for likelihood, x, y in (
        ("gaussian", months, season),
        ("gaussian", np.exp(8 * X), MANY),
        ("poisson", X, months // 9),
    ):
        expected = grf.fit(grf.RandomField("auto", likelihood=likelihood), x, y).predict(x[:3]).variance
        with accelerator():
            posterior = grf.fit(grf.RandomField("auto", likelihood=likelihood).to(DEVICE), x, y)
            posterior.save(folder / "chosen.grf")
            assert posterior.sample(x[:3], 2).device == DEVICE and "Chosen" in posterior.summary()
            for each in (posterior, grf.load(folder / "chosen.grf")):
                torch.testing.assert_close(each.predict(x[:3]).variance.cpu(), expected, rtol=0.02, atol=1e-5)


def with_any_likelihood(folder):
    """Mixed tasks, many classes and correlated noise, in a fit and in a head."""
    counts = np.arange(36) // 12
    mixed, kinds = np.column_stack([ONE[0], counts > 0, counts * ONE[1] ** 2]), ["gaussian", "bernoulli", "tweedie"]
    latent = grf.VariationalVecchia(4, **FEW)

    def fitted(device, options, y, method):
        kernel = grf.Separable(grf.Matern(), 2) if "noise" in options else grf.Matern()
        grf.fit(grf.RandomField(kernel, **options).to(device), X, y, method).save(folder / "any.grf")
        found = (posterior := grf.load(folder / "any.grf").to(device)).predict(NEW, noise=True)
        grf.scores(posterior.predict(X, noise=True), y)
        if method is latent:
            method.loss(posterior.field, X)(y).backward()
        if y is not counts:
            assert found.cdf(found.quantile(0.9)).min() > 0.89
        return found.mean.cpu(), posterior.total(NEW, draws=20).mean.cpu()

    def headed(device, likelihood, y):
        head, z = grf.GPHead(2, 3, likelihood=likelihood).to(device), torch.tensor(X, device=device)
        (loss := head.loss(z, y, weights=1 + X[:, 0])).backward()
        return loss.detach().cpu(), head.condition(z, y).calibrate(z, y)(z[:3]).mean.cpu()

    for job, *arguments in (
        (fitted, {"likelihood": kinds}, mixed, latent),
        (fitted, {"likelihood": "categorical"}, counts, latent),
        (fitted, {"likelihood": "categorical"}, counts, grf.IndicatorKriging(4, **FEW)),
        (fitted, {"noise": "correlated"}, GAPS[0], grf.Exact(**FEW)),
        (headed, kinds, mixed),
        (headed, "categorical", counts),
    ):
        expected = job("cpu", *arguments)
        with accelerator():
            torch.testing.assert_close(job(DEVICE, *arguments), expected, rtol=1e-3, atol=1e-4)


def main(names):
    matplotlib.use("agg")
    warnings.simplefilter("ignore")
    for name in names:
        print(name, flush=True)
        kernel, y, method = CASES[name]()
        expected = results(grf.fit(grf.RandomField(kernel, "linear"), X, y, method))
        with tempfile.TemporaryDirectory() as folder, accelerator():
            for as_default in (False, True):
                through_fit(name, Path(folder), expected, as_default)
            through_lightning(name, Path(folder), expected)
    if "tasks" in names:
        with tempfile.TemporaryDirectory() as folder:
            in_long_format(Path(folder))
    if "em" in names:
        with tempfile.TemporaryDirectory() as folder:
            with_counts(Path(folder))
            with_any_likelihood(Path(folder))
    if "exact" in names:
        with tempfile.TemporaryDirectory() as folder:
            with_a_table(Path(folder))
    if "gpytorch" in names:
        with tempfile.TemporaryDirectory() as folder:
            with_a_chosen_model(Path(folder))
    if "vecchia" in names:
        with_a_head()
    if "vecchia" in names and not IS_REAL:
        without_float64()
        with_a_head_without_float64()
        with_few_reads()


if __name__ == "__main__":
    thirds = {str(start): list(CASES)[start::3] for start in range(3)}
    main([name for given in sys.argv[1:] or thirds for name in thirds.get(given, [given])])
