"""Composite likelihoods and block prediction, against the paper's formulas in dense algebra."""

import itertools

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from torch.func import functional_call

import torchgrf as grf
from tests import reference_outputs as several
from tests.reference import MEAN, NUGGET, assert_predicts, assert_same, draw, known_field, krige, matern, nll, sites
from torchgrf.methods.composite import blocks, experts, predictor
from torchgrf.methods.composite import loss as composite_loss
from torchgrf.results import standard_errors

KINDS = ["optimal", "marginal", "conditional", "pairwise", "pairwise_conditional"]
X, NEW = sites(60), sites(6, seed=2)
Y, COVARIANCE = draw(X), matern(X, X) + NUGGET * np.eye(60)
EVEN = np.arange(60) % 5
UNEVEN = np.random.default_rng(0).permutation(np.repeat(np.arange(6), [1, 40, 1, 9, 2, 7]))


def members(labels):
    return [np.flatnonzero(labels == label) for label in np.unique(labels)]


def block_weights(covariance, cross, groups):
    """Each block's kriging weights, as rows."""
    weights = np.zeros((len(groups), len(cross)))
    for row, group in zip(weights, groups, strict=True):
        row[group] = np.linalg.solve(covariance[np.ix_(group, group)], cross[group])
    return weights


def combine(covariance, cross, prior, groups, rule="block"):
    """The weights on the data, and the error variance, of (11) or (9)."""
    weights = block_weights(covariance, cross, groups)
    errors = prior - (weights @ cross)[:, None] - weights @ cross + weights @ covariance @ weights.T
    shares = np.linalg.solve(errors, np.ones(len(groups))) if rule == "block" else 1 / errors.diagonal()
    shares /= shares.sum()
    return shares @ weights, shares @ errors @ shares


def nearest_groups(point, groups, count, x=X):
    return sorted(groups, key=lambda group: cdist([point], x[group]).min())[:count]


def paper_loss(kind, covariance, residuals, groups, limit=None):
    def density(*parts):
        rows = np.concatenate(parts)
        return stats.multivariate_normal(cov=covariance[np.ix_(rows, rows)]).logpdf(residuals[rows])

    if kind == "marginal":
        return -sum(map(density, groups))
    if kind != "optimal":
        pairs = itertools.permutations(groups, 2)
        return -sum(density(a, b) - (0 if kind == "pairwise" else density(a)) for a, b in pairs)
    total = density(*groups[:2])
    for number, group in enumerate(groups[2:], 2):
        for row in group:
            used = groups[:number] if limit is None else nearest_groups(X[row], groups[:number], limit)
            weights, variance = combine(covariance, covariance[row], covariance[row, row], used)
            total += stats.norm(weights @ residuals, variance**0.5).logpdf(residuals[row])
    return -total


@pytest.mark.parametrize("compiled", [True, False])
@pytest.mark.parametrize("labels", [EVEN, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("kind", KINDS[:3])
def test_block_kinds_are_the_papers(kind, labels, compiled):
    value = grf.Composite(kind, partition=labels, compiled=compiled).loss(known_field(), X)(Y)
    assert value.item() == pytest.approx(paper_loss(kind, COVARIANCE, Y - MEAN, members(labels)), abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_outputs_with_gaps_are_the_papers(kind):
    x, labels = X[:15], np.arange(15) if "pairwise" in kind else EVEN[:15]
    y = several.draw(x)
    y[::4, 0], y[2], y[5, 1:] = np.nan, np.nan, np.nan
    covariance = several.separable_matrix(x, x) + np.diag(np.tile(several.NUGGETS, 15))
    groups = [rows[~np.isnan(y.ravel()[rows])] for rows in members(labels.repeat(3))]
    expected = paper_loss(kind, covariance, np.nan_to_num(y - several.MEANS).ravel(), [g for g in groups if len(g)])
    value = grf.Composite(kind, partition=labels, neighbors=99).loss(several.field_of(), x)(y)
    assert value.item() == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS[3:])
def test_pairwise_kinds_use_the_nearest_sites(kind):
    pairs = [(row, other) for row in range(60) for other in np.argsort(cdist(X, X)[row])[1:4]]
    expected = sum(nll(X[[a, b]], Y[[a, b]]) - (kind != "pairwise") * nll(X[[b]], Y[[b]]) for a, b in pairs)
    assert grf.Composite(kind, neighbors=3).loss(known_field(), X)(Y).item() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("partition", ["spatial", "random"])
@pytest.mark.parametrize("size", [30, 60])
def test_one_or_two_blocks_are_exact(partition, size):
    value = grf.Composite("optimal", size, partition).loss(known_field(), X)(Y)
    assert value.item() == pytest.approx(nll(X, Y), abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_one_site_has_its_own_density(kind):
    assert grf.Composite(kind).loss(known_field(), X[:1])(Y[:1]).item() == pytest.approx(nll(X[:1], Y[:1]))


def test_a_limit_keeps_the_blocks_with_the_nearest_points():
    groups, method = members(EVEN), grf.Composite(partition=EVEN, max_blocks=2)
    expected = paper_loss("optimal", COVARIANCE, Y - MEAN, groups, limit=2)
    assert method.loss(known_field(), X)(Y).item() == pytest.approx(expected, abs=1e-7)
    rules = [combine(COVARIANCE, matern(X, p[None])[:, 0], 2.0, nearest_groups(p, groups, 2)) for p in NEW]
    means, variances = zip(*((MEAN + weights @ (Y - MEAN), variance) for weights, variance in rules), strict=True)
    assert_predicts(grf.condition(known_field(), X, Y, method).predict(NEW), (means, np.diag(variances)))


def test_within_block_adds_the_earlier_points_as_one_more_block():
    loss = grf.Composite(partition=EVEN, within_block=True).loss(known_field(), X)
    value, order = loss(Y).item(), next(iter(loss._layouts.values()))[0].rows.numpy()
    expected = nll(X[order[:24]], Y[order[:24]])
    for place, row in enumerate(order[24:], 24):
        groups = np.split(order[:place], range(12, place + 1, 12))
        weights, variance = combine(COVARIANCE, COVARIANCE[row], COVARIANCE[row, row], groups)
        expected -= stats.norm(MEAN + weights @ (Y - MEAN), variance**0.5).logpdf(Y[row])
    assert value == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("labels", [EVEN, UNEVEN], ids=["even", "uneven"])
def test_predictors_solve_the_papers_problems(labels):
    cross, variances = matern(X, NEW), [np.diag(krige(X, Y, NEW)[1])]
    for rule in ("block", "weighted"):
        weights = np.array([combine(COVARIANCE, column, 2.0, members(labels), rule)[0] for column in cross.T])
        errors = matern(NEW, NEW) - weights @ cross - (weights @ cross).T + weights @ COVARIANCE @ weights.T
        posterior = grf.condition(known_field(), X, Y, grf.Composite(partition=labels, prediction=rule))
        assert_predicts(posterior.predict(NEW), (MEAN + weights @ (Y - MEAN), errors))
        np.testing.assert_allclose(posterior.distribution(NEW).covariance_matrix, errors, atol=1e-8)
        variances.append(posterior.predict(NEW).variance.numpy())
    assert (np.diff(variances, axis=0) > 0).all()  # Kriging, then (13), then (9).


def test_outputs_are_predicted_with_their_error_covariance():
    x, y = X[:20], several.draw(X[:20])
    y[::3, 1] = np.nan
    seen, cross = ~np.isnan(y.ravel()), several.separable_matrix(x, NEW)
    covariance = several.separable_matrix(x, x) + np.diag(np.tile(several.NUGGETS, 20))
    groups, prior = [rows[seen[rows]] for rows in members(EVEN[:20].repeat(3))], several.separable_matrix(NEW, NEW)
    weights = np.array([combine(covariance, cross[:, k], prior[k, k], groups)[0] for k in range(18)])
    errors = prior - weights @ cross - (weights @ cross).T + weights @ covariance @ weights.T
    posterior = grf.condition(several.field_of(), x, y, grf.Composite(partition=EVEN[:20]))
    prediction, mean = posterior.predict(NEW), weights @ np.nan_to_num(y - several.MEANS).ravel()
    np.testing.assert_allclose(prediction.mean, several.MEANS + mean.reshape(6, 3), atol=1e-8)
    np.testing.assert_allclose(prediction.output_covariance, several.site_blocks(errors), atol=1e-8)
    np.testing.assert_allclose(posterior.distribution(NEW).covariance_matrix, errors, atol=1e-8)
    draws = (posterior.sample(NEW, 5000, seed=0) - prediction.mean).flatten(1).numpy() / errors.diagonal() ** 0.5
    correlation = errors / np.outer(errors.diagonal(), errors.diagonal()) ** 0.5
    assert np.abs(draws.T @ draws / 5000 - correlation).max() < 5 * (2 / 5000) ** 0.5


@pytest.mark.parametrize("rule", ["block", "weighted"])
@pytest.mark.parametrize("partition", ["spatial", "random"])
@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_prediction_is_stable_at_near_and_far_from_the_data(nu, partition, rule):
    y, method = draw(X, noise=0.0, nu=nu), grf.Composite("optimal", 10, partition, prediction=rule)
    posterior = grf.condition(known_field(nu, None), X, y, method)
    for step, tolerance in ((0.0, 1e-6), (1e-12, 1e-5), (1e-7, 1e-3)):
        prediction = posterior.predict(X + step)
        np.testing.assert_allclose(prediction.mean, y, atol=tolerance)
        assert prediction.variance.max() < tolerance / 100
    far = torch.tensor([[8.0, 8.0], [20.0, -20.0], [1e4, 0.0], [1e9, 1e9]], dtype=torch.float64, requires_grad=True)
    prediction = posterior.predict(far)
    assert torch.autograd.grad((prediction.mean + prediction.variance).sum(), far)[0].isfinite().all()
    assert_same(grf.Prediction(prediction.mean.detach(), prediction.variance.detach()), grf.Prediction(MEAN, 2.0), 1e-8)


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_has_gradients_minibatches_and_one_answer_on_both_paths(kind, rng):
    x, y = X[:16], draw(X[:16], 2)
    y[0, :3] = np.nan
    field = grf.RandomField(grf.Matern(1.2, lengthscale=[0.3, 0.5], metric="diagonal", learn_nu=True))
    loss, plain = (grf.Composite(kind, 4, max_blocks=2, neighbors=3, compiled=c).loss(field, x) for c in (True, False))
    parts = torch.stack([loss(y, terms=batch) for batch in rng.permutation(16).reshape(4, 4)]).mean()
    results = [(value, *torch.autograd.grad(value, list(field.parameters()))) for value in (loss(y), plain(y), parts)]
    torch.testing.assert_close(results[1:], results[:1] * 2, rtol=1e-9, atol=1e-9)

    def value(lengthscale, module=loss):
        return functional_call(module, {"field.kernel.raw_lengthscale": lengthscale}, (y,))

    start = field.kernel.raw_lengthscale.detach().clone().requires_grad_()
    assert torch.autograd.gradcheck(value, start)
    assert torch.autograd.gradgradcheck(lambda lengthscale: value(lengthscale, plain), start)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_small_chunks_change_nothing(kind, monkeypatch):
    def results():
        field, method = known_field(), grf.Composite(kind, partition=UNEVEN, within_block=True)
        value, posterior = method.loss(field, X)(Y), grf.condition(field, X, Y, method)
        spread = posterior.predict(NEW).variance, posterior.distribution(NEW).covariance_matrix
        return value, torch.autograd.grad(value, list(field.parameters())), spread

    expected = results()
    for module, name in [
        (blocks, "BATCH"),
        (composite_loss, "BATCH"),
        (composite_loss, "WEIGHT"),
        (predictor, "WEIGHT"),
    ]:
        monkeypatch.setattr(module, f"{name}_ENTRIES", 2000)
    monkeypatch.setattr(experts, "_KEPT_ENTRIES", 100)
    torch.testing.assert_close(results(), expected)


def test_the_unlimited_form_keeps_no_large_matrix(monkeypatch):
    x, sizes, between = sites(1200), [], experts.Covariances.between

    def watched(self, rows, columns):
        sizes.append(rows.size * columns.shape[1])
        return between(self, rows, columns)

    monkeypatch.setattr(experts.Covariances, "between", watched)
    monkeypatch.setattr(blocks, "BATCH_ENTRIES", 1 << 16)
    method = grf.Composite("optimal", 100, "random", max_blocks=None)
    method.loss(known_field(), x)(x[:, 0]).backward()
    grf.condition(known_field(), x, x[:, 0], method).predict(NEW)
    assert max(sizes) < 1200**2 / 10


@pytest.mark.parametrize("case", ["nugget", "no noise", "known noise"])
@pytest.mark.parametrize("kind", KINDS)
def test_fit_ends_at_the_minimum_of_the_loss(kind, case):
    field = grf.RandomField(grf.Matern(), "linear", None if case == "no noise" else "nugget")
    method, known = grf.Composite(kind, partition=EVEN, debias=False), 0.02 if case == "known noise" else None
    y = draw(X, 3, noise=0.0 if case == "no noise" else NUGGET)
    report = grf.fit(field, X, y, method, noise_variance=known).report
    value = method.loss(field, X, noise_variance=known)(y)
    assert report.converged and report.history[-1] == pytest.approx(value.item(), abs=1e-8)
    assert max(g.abs().max() for g in torch.autograd.grad(value, list(field.parameters()))) < 0.02


def test_the_variance_is_profiled_as_in_the_paper():
    y, field = draw(X, noise=0.0), grf.RandomField(grf.Matern(lengthscale=0.3, variance=1e4), noise=None)
    field.kernel.raw_lengthscale.requires_grad_(False)
    assert grf.fit(field, X, y, grf.Composite(partition=EVEN, debias=False)).report.iterations == 1
    best = optimize.minimize(
        lambda p: paper_loss("optimal", matern(X, X, variance=np.exp(p[0])), y - p[1], members(EVEN)), [0.5, 0.5]
    )
    np.testing.assert_allclose([field.kernel.raw_variance.item(), field.mean.constant.item()], best.x, atol=1e-3)


def test_standard_errors_are_the_dense_sandwich():
    groups, design = members(EVEN), np.c_[np.ones(60), 5e6 + 1e3 * X[:, 0]]
    field = known_field()
    field.covariate_coefficients = 0.0
    method = grf.Composite("marginal", partition=EVEN)
    posterior = grf.condition(field, X, draw(X, 2), method, covariates=design[:, 1])
    inside = sum(np.outer(*[np.isin(range(60), group)] * 2) for group in groups)
    inverse = np.linalg.inv(COVARIANCE * inside)
    slopes = [(matern(X, X, lengthscale=0.3 + 1e-6) - matern(X, X)) / 1e-6, matern(X, X) / 2, np.eye(60)]
    forms = [inverse @ (slope * inside) @ inverse for slope in slopes]
    bread = np.linalg.inv([[np.trace(a @ (b * inside)) / 2 for a in forms] for b in slopes])
    meat = np.array([[np.trace(a @ COVARIANCE @ b @ COVARIANCE) / 2 for a in forms] for b in forms])
    root = np.linalg.cholesky(inverse).T
    weights = np.linalg.pinv(root @ design) @ root
    expected = np.sqrt(np.r_[np.diag(bread @ meat @ bread), np.diag(weights @ COVARIANCE @ weights.T)] / 2)
    names = ["kernel.lengthscale", "kernel.variance", "noise.variance", "mean.constant", "covariate_coefficients"]
    errors = posterior.standard_errors(draws=4000)
    np.testing.assert_allclose([errors[name].item() for name in names], expected, rtol=0.06)
    intervals = posterior.confidence_intervals(0.9, draws=4000)
    assert (intervals["mean.constant"][1] - MEAN) / errors["mean.constant"] == pytest.approx(1.644854)
    assert np.prod(intervals["kernel.variance"]) == pytest.approx(2.0**2)


def test_a_parameter_at_a_boundary_has_no_standard_error():
    field = known_field(noise=1e-12)
    field.mean.raw_constant.requires_grad_(False)
    with pytest.warns(grf.GRFWarning, match=r"without a standard error: noise\.variance\."):
        errors = grf.condition(field, X, Y, grf.Composite(block_size=15)).standard_errors(draws=50)
    assert errors.pop("noise.variance").isnan() and list(errors) == ["kernel.lengthscale", "kernel.variance"]
    assert all(error > 0 for error in errors.values())
    with pytest.raises(ValueError, match=r"SPS has no standard errors.*Composite"):
        grf.condition(field, X, Y, grf.SPS()).standard_errors()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "block"}, "'optimal', 'marginal'"),
        ({"partition": EVEN[:-1]}, "59 labels, but x has 60 rows"),
        ({"partition": np.where(EVEN, EVEN, np.nan)}, "missing or mixed labels"),
        ({"partition": X}, "one label per site"),
        ({"partition": "sliced"}, "'spatial', 'random'"),
        ({"max_blocks": 0}, "max_blocks, unless it is None or 'auto', must be"),
        ({"block_size": 0}, "block_size must be"),
        ({"prediction": "best"}, "'block', 'weighted'"),
        ({"within_block": "yes"}, "True, False or None"),
    ],
)
@pytest.mark.parametrize("verb", [grf.fit, grf.condition])
def test_bad_settings_are_named(verb, options, message):
    with pytest.raises(ValueError, match=message):
        verb(known_field(), X, Y, grf.Composite(**options))


def test_a_huge_block_is_refused():
    x = sites(200_000)
    with pytest.raises(MemoryError, match=r"200,000 points needs about.*block_size"):
        grf.condition(known_field(), x, x[:, 0], grf.Composite(partition=np.zeros(200_000)))


def test_sliced_designs_are_latin_as_a_whole_and_slice_by_slice():
    x, labels = grf.sliced_latin_hypercube(4, 6, 3, seed=0)
    for points in (x, *(x[labels == label] for label in range(4))):
        assert ((points * len(points)).long().sort(0).values == torch.arange(len(points))[:, None]).all()
    assert x.shape == (24, 3) and torch.equal(x, grf.sliced_latin_hypercube(4, 6, 3, seed=0)[0])
    large = grf.sliced_latin_hypercube(20, 200, 2, seed=1)[0]
    assert abs(np.corrcoef(large.T)[0, 1]) < 0.06


@pytest.mark.parametrize("seed", range(4))
def test_a_flat_likelihood_keeps_the_right_variance(seed):
    field, y = grf.RandomField(grf.Matern()), draw(X, seed=seed)
    grf.fit(field, X, y, grf.Composite("marginal", 1))
    assert (field.kernel.variance + field.noise.variance).item() == pytest.approx(y.var(), rel=1e-6)


@pytest.mark.parametrize("outputs", [1, 3])
def test_samples_of_many_points_come_from_draws_of_the_prior(outputs, monkeypatch):
    monkeypatch.setattr(predictor, "_MOST_DENSE_POINTS", 0)
    field, y = (known_field(), draw(X, 2)) if outputs == 1 else (several.field_of(), several.draw(X, 2))
    y.reshape(2, -1)[:, ::7] = np.nan
    posterior = grf.condition(field, X, y, grf.Composite(block_size=8, max_blocks=2))
    prediction = posterior.predict(NEW / 3)
    white = (posterior.sample(NEW / 3, 4000, seed=0) - prediction.mean) / prediction.stddev
    assert white.mean(0).abs().max() < 4 / 4000**0.5 and (white.var(0) - 1).abs().max() < 4 * (2 / 4000) ** 0.5


def test_a_very_smooth_field_gets_exact_draws_or_a_warning(monkeypatch):
    x, new = sites(2100, 4), sites(3, 4, seed=2)
    field = grf.RandomField(grf.SquaredExponential(lengthscale=0.5, variance=2.0), "zero", grf.Nugget(1e-6))
    posterior = grf.condition(field, x, x[:, 0], grf.Composite("marginal", 300))
    assert (posterior.sample(new, 500, seed=0).var(0) / posterior.predict(new).variance - 1).abs().max() < 0.25
    monkeypatch.setattr(predictor, "_MOST_DENSE_POINTS", 0)
    monkeypatch.setattr(standard_errors, "MOST_EXACT", 0)
    for call in (lambda: posterior.sample(new, 50, seed=0), lambda: posterior.standard_errors(draws=10)):
        with pytest.warns(grf.GRFWarning, match="too wide"):
            call()


def test_intervals_stay_in_range_and_need_a_free_parameter():
    posterior = grf.condition(several.field_of(), X[:12], several.draw(X[:12]), grf.Composite(block_size=4))
    lower, upper = posterior.confidence_intervals(draws=50)["kernel.output_correlation"]
    assert (lower <= upper).all() and lower.min() > -1 and upper.triu(1).max() < 1
    posterior.field.requires_grad_(False)
    assert posterior.standard_errors() == {}
