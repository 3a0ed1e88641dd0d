"""Files outlive renamed classes and new versions, and hold classes from outside."""

import re
from dataclasses import dataclass

import pytest
import torch
from gpytorch import kernels, priors
from torch import nn

import torchgrf as grf
from tests.reference import assert_same, draw, known_field, sites
from torchgrf.storage import archive, registry

X = sites(20)


@pytest.fixture(autouse=True)
def own_registry():
    recipes, names = dict(registry.RECIPES), dict(registry.NAMES)
    yield
    for table, before in ((registry.RECIPES, recipes), (registry.NAMES, names)):
        table.clear()
        table.update(before)


class Bump(nn.Module):
    def __init__(self, power):
        super().__init__()
        self.power, self.height = power, nn.Parameter(torch.tensor(0.5))

    def forward(self, x):
        return self.height * x[:, 0] ** self.power


def saved(path, mean=None, method=None):
    field = known_field()
    field.mean = mean or field.mean
    (posterior := grf.condition(field, X, draw(X), method)).save(path)
    return posterior


def test_a_file_is_migrated_step_by_step(tmp_path, monkeypatch):
    posterior, steps = saved(path := tmp_path / "model.grf"), []

    def reword(document, arrays):
        steps.append("reword")
        document["report"]["fields"]["message"] = "migrated"

    version = archive.VERSION
    monkeypatch.setattr(archive, "VERSION", version + 3)
    monkeypatch.setattr(archive, "MIGRATIONS", {version + 2: reword, version: lambda *_: steps.append("first")})
    loaded = grf.load(path)
    assert (steps, loaded.report.message) == (["first", "reword"], "migrated")
    assert_same(loaded.predict(X), posterior.predict(X), 0)


def test_a_class_can_be_renamed(tmp_path):
    grf.register("mine.Bump")(Bump)
    posterior = saved(path := tmp_path / "model.grf", Bump(3))
    del registry.RECIPES["mine.Bump"]
    with pytest.raises(ValueError, match=r"mine.Bump, which is not registered"):
        grf.load(path)
    renamed = grf.register("mine.Bump")(type("Hump", (Bump,), {}))
    loaded = grf.load(path)
    assert type(loaded.field.mean) is renamed
    assert_same(loaded.predict(X), posterior.predict(X), 0)


def test_an_outside_method_is_saved_once_it_is_registered(tmp_path):
    @dataclass(frozen=True, eq=False, repr=False)
    class Mine(grf.Vecchia):
        label: str = "plain"

    with pytest.raises(TypeError, match="register"):
        saved(tmp_path / "model.grf", method=Mine(5))
    grf.register("mine.Mine")(Mine)
    saved(tmp_path / "model.grf", method=Mine(5, "fancy"))
    assert grf.load(tmp_path / "model.grf").report.method == Mine(5, "fancy")


def test_arguments_that_do_not_rebuild_a_module_lose_nothing(tmp_path):
    grf.register("mine.Bump", lambda module: {"exponent": module.power})(Bump)
    with pytest.warns(grf.GRFWarning, match="field="):
        posterior = saved(tmp_path / "model.grf", Bump(3))
    assert_same(grf.load(tmp_path / "model.grf", posterior.field).predict(X), posterior.predict(X), 0)


def test_bad_registrations_are_refused():
    for name in ("Bump", "torchgrf.Matern", Bump):
        with pytest.raises(ValueError, match="prefix of your own"):
            grf.register(name)
    with pytest.raises(TypeError, match="modules and dataclasses"):
        grf.register("mine.Number")(int)
    grf.register("mine.Bump")(Bump)
    with pytest.raises(ValueError, match="already stands for"):
        grf.register("mine.Bump")(nn.Mish)


def test_a_kernel_needs_no_constructor_of_its_own(tmp_path):
    @grf.register("mine.Laplace")
    class Laplace(kernels.Kernel):
        has_lengthscale = True

        def forward(self, x1, x2, diag=False, **params):
            return (-self.covar_dist(x1 / self.lengthscale, x2 / self.lengthscale, diag=diag)).exp()

    class Passing(Laplace):
        def __init__(self, **options):
            super().__init__(**options)

    for kind in (Laplace, grf.register("mine.Passing")(Passing)):
        (posterior := grf.fit(grf.RandomField(kind(ard_num_dims=2)), X, draw(X))).save(tmp_path / "model.grf")
        assert_same(grf.load(tmp_path / "model.grf").predict(X), posterior.predict(X), 0)


def test_a_prior_loads_under_any_spelling_of_its_buffers():
    def field():
        return grf.RandomField(grf.Matern(lengthscale_prior=priors.LogNormalPrior(-2.0, 0.5)))

    for spelling in ("_transformed_", "_buffered_"):
        state = {re.sub("_transformed_|_buffered_", spelling, k): v for k, v in field().state_dict().items()}
        assert any(spelling in key for key in state)
        (restored := field()).load_state_dict(state)
        assert restored.kernel.lengthscale_prior.loc == -2
