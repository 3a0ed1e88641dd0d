import copy
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchgrf as grf
from tests.cases import CASES, NEW, X, case
from tests.reference import assert_same, known_field
from torchgrf.numerics.kd_tree import build_tree, nearest, spatial_order, with_points

RANDOM = np.random.default_rng(5)
SITES, TARGETS = RANDOM.random((400, 2)), RANDOM.random((9, 2))
VALUES = np.sin(4 * SITES[:, :1] + np.arange(5) / 2) + 0.2 * RANDOM.standard_normal((400, 5))


def field_of(outputs):
    kernel = grf.Matern(lengthscale=0.4, variance=1.0)
    kernel = grf.Separable(kernel, outputs, output_covariance=0.6 + 0.5 * np.eye(outputs)) if outputs > 1 else kernel
    return grf.RandomField(kernel, "zero", grf.Nugget(0.04 * (1 + np.arange(outputs))))


def data_of(layout):
    outputs = {"one": 1, "two with gaps": 2}.get(layout, 5)
    y, task = VALUES[:, :outputs].copy(), None
    if layout == "two with gaps":
        y[::3, 0] = np.nan
    if layout == "long":
        task = np.arange(400) % 5
        y = y[np.arange(400), task]
    return field_of(outputs), y, task


def in_steps(field, y, task, method):
    def rows(run):
        return {"x": SITES[run], "y": y[run], "task": None if task is None else task[run]}

    first = grf.condition(field, **rows(slice(380)), method=method)
    return first.update(**rows(slice(380, 399))).update(**rows(slice(399, 400)))


LAYOUTS = pytest.mark.parametrize("layout", ["one", "two with gaps", "five", "long"])


@LAYOUTS
@pytest.mark.parametrize("method", [grf.Exact(), grf.Vecchia(8, prediction_neighbors=16)], ids=repr)
def test_appended_rows_give_what_conditioning_anew_does(layout, method):
    field, y, task = data_of(layout)
    updated = in_steps(field, y, task, method)
    assert updated.report.appended_rows == 20
    assert_same(updated.predict(TARGETS), grf.condition(field, SITES, y, method, task=task).predict(TARGETS), 1e-7)


@LAYOUTS
def test_with_inducing_points_and_all_neighbours_it_is_exact(layout):
    field, y, task = data_of(layout)
    x, y, task = SITES[:44], y[:44], None if task is None else task[:44]
    method = grf.Vecchia(300, inducing=6, prediction_neighbors=5)
    first = grf.condition(field, x[:40], y[:40], method, task=None if task is None else task[:40])
    updated = first.update(x[40:], y[40:], task=None if task is None else task[40:])
    if layout == "long":  # Those points are values of some task, which locations cannot name.
        expected = grf.condition(field, x, y, grf.Exact(), task=task).predict(x[40:], task=task[40:])
        errors = [(p.predict(x[40:], task=task[40:]).mean - expected.mean).norm() for p in (updated, first)]
        assert errors[0] < errors[1] / 3
        return
    method = replace(method, inducing=TARGETS[:6] / 2)
    updated = grf.condition(field, x[:40], y[:40], method).update(x[40:], y[40:])
    assert updated.report.appended_rows == 4
    assert_same(updated.predict(TARGETS), grf.condition(field, x, y, method).predict(TARGETS), 1e-6)


def test_copies_and_files_predict_the_same(tmp_path):
    updated = in_steps(*data_of("one"), grf.Vecchia(5, inducing=12))
    updated.save(tmp_path / "a.grf")
    assert updated.report.appended_rows == 20
    for twin in (grf.load(tmp_path / "a.grf"), copy.deepcopy(updated)):
        assert_same(twin.predict(TARGETS), updated.predict(TARGETS), 0)


@pytest.mark.parametrize("name", CASES)
def test_every_method_takes_more_rows_and_leaves_the_old_posterior(name):
    field, y, method = case(name)
    rows = -2 if field.outputs > 1 else -1
    old, new = np.split(np.asarray(y), [84], axis=rows)
    first = grf.fit(field, X[:84], old, method)
    before, updated = first.predict(NEW), first.update(X[84:], new)
    assert_same(first.predict(NEW), before, 0)
    assert len(updated.x) == len(X) * field.outputs
    assert updated.predict(X[84:]).variance.sum() < first.predict(X[84:]).variance.sum()
    assert "Updated without training" in updated.summary()


def test_repeats_are_merged_or_refused_as_in_conditioning():
    field, y, _ = data_of("one")
    method = grf.Vecchia(4, merge_repeats=True)
    updated = grf.condition(field, SITES, y, method).update(SITES[:3], y[:3] + 1)
    assert_same(
        updated(SITES[:5]), grf.condition(field, np.r_[SITES, SITES[:3]], np.r_[y, y[:3] + 1], method)(SITES[:5])
    )
    exact = grf.condition(grf.RandomField(field.kernel, "zero", None), SITES[:40], y[:40])
    assert_same(exact.update(SITES[:1], y[:1])(TARGETS), exact(TARGETS))
    with pytest.raises(ValueError, match="nugget"):
        exact.update(SITES[:1], y[:1] + 1)


def test_frames_labels_covariates_and_known_noise():
    field, y, _ = data_of("two with gaps")
    field.covariate_coefficients = [[1.0], [2.0]]
    frame, extra = pd.DataFrame(y, columns=["a", "b"]), SITES[:, 0] ** 2
    first = grf.condition(field, SITES[:60], frame[:60], covariates=extra[:60])
    known = np.r_[np.zeros(60), 0.3, 0.3][:, None]
    expected = grf.condition(field, SITES[:62], frame[:62], covariates=extra[:62], noise_variance=known)
    by_name = first.update(SITES[60:62], frame[60:62][["b", "a"]], covariates=extra[60:62], noise_variance=0.3)
    rows = [60, 61, 61]
    by_task = first.update(
        SITES[rows], y[rows, [1, 0, 1]], covariates=extra[rows], noise_variance=0.3, task=list("bab")
    )
    for found in (by_name, by_task):
        assert_same(found(TARGETS, covariates=np.ones(9)), expected(TARGETS, covariates=np.ones(9)))
    with pytest.raises(ValueError, match="Pass noise_variance"):
        by_name.update(SITES[:1], y[:1], covariates=[1.0])
    with pytest.raises(ValueError, match="covariates has no columns"):
        first.update(SITES[:1], y[:1])


def test_mistakes_are_named_and_another_method_can_take_over():
    y = VALUES[:, 0]
    first = grf.condition(known_field(), SITES[:50], y[:50], grf.Vecchia(5, ordering=np.arange(50)))
    with pytest.raises(ValueError, match="ordering lists the old rows"):
        first.update(SITES[50:51], y[50])
    with pytest.raises(ValueError, match="3 columns"):
        first.update(np.ones((1, 3)), [1.0])
    with pytest.raises(ValueError, match="2 replicate"):
        first.update(SITES[:3], np.ones((2, 3)))
    with torch.inference_mode():
        found = first.update(SITES[50:51], y[50], grf.Exact())
    assert_same(found(TARGETS), grf.condition(known_field(), SITES[:51], y[:51])(TARGETS))


def test_a_tree_finds_added_points_however_far_they_lie():
    points, more = SITES[spatial_order(SITES)], RANDOM.normal(0.5, 2.0, (60, 2))
    tree, sources = with_points(build_tree(points), more)
    queries = RANDOM.normal(0.5, 2.0, (50, 2))
    distances = np.linalg.norm(queries[:, None] - np.r_[points, more], axis=2)
    np.testing.assert_array_equal(sources[nearest(tree, queries, 7)[:, :-1]], distances.argsort(1)[:, :7])
