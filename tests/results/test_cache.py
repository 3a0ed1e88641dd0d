"""A posterior answers for its field and data as they stand."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import torch
from gpytorch import kernels
from torch import nn

import torchgrf as grf
from tests.reference import assert_same, draw, sites

X, NEW = sites(30), sites(4, seed=2)


class Level(nn.Module):
    def __init__(self):
        super().__init__()
        self.table, self.config, self.weight, self.link = [1.0], SimpleNamespace(gain=1.0), torch.ones(1), torch.sin

    def forward(self, x):
        return self.table[0] * self.config.gain * self.weight * self.link(x[:, 0])


CHANGES = {
    "nu": lambda posterior: setattr(posterior.field.kernel.base_kernel, "nu", 0.5),
    "a list": lambda posterior: posterior.field.mean.table.__setitem__(0, 2.0),
    "an object": lambda posterior: setattr(posterior.field.mean.config, "gain", 2.0),
    "a plain tensor": lambda posterior: posterior.field.mean.weight.mul_(2),
    "a function": lambda posterior: setattr(posterior.field.mean, "link", torch.cos),
    "y in place": lambda posterior: posterior.y.mul_(2),
    "y replaced": lambda posterior: setattr(posterior, "y", posterior.y + 1),
    "the method": lambda posterior: setattr(posterior, "report", replace(posterior.report, method=grf.Vecchia(1))),
}


@pytest.fixture
def posterior():
    return grf.fit(grf.RandomField(kernels.ScaleKernel(kernels.MaternKernel(2.5)), Level()), X, draw(X))


@pytest.mark.parametrize("change", CHANGES)
def test_no_answer_comes_from_a_stale_cache(posterior, change):
    before, _ = posterior.log_likelihood(), posterior.predict(NEW)
    CHANGES[change](posterior)
    fresh = grf.condition(posterior.field, X, posterior.y[0], posterior.report.method)
    assert_same(posterior.predict(NEW), fresh.predict(NEW))
    assert posterior.log_likelihood() == fresh.log_likelihood() != before


def test_an_unchanged_field_keeps_its_predictor(posterior):
    predictor = posterior._ready()[1]
    posterior.eval().summary()
    assert posterior._ready()[1] is predictor


def test_a_changed_setting_is_no_longer_the_fit(posterior):
    CHANGES["nu"](posterior)
    assert "changed since the fit" in posterior.summary()
    with pytest.raises(ValueError, match="changed since the fit"):
        posterior.aic()
