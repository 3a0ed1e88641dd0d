"""`loops` for a sum of radial forms with any loadings, where the terms of one site share a factorisation.

`sites` has one row per point: the coordinates of each profile, the loadings of each form, and then the noise variance.
A row of `forms` holds where a form's profiles start and end, and the columns at which its loadings do. A row of
`profiles` holds the columns at which its coordinates start and end, its kind, and whether its nu needs a gradient. Each
profile has its own tables.

Covariances that PyTorch has evaluated can be added from `entries`. A row of `places` then says where each entry of a
block's packed triangle is to be found in those. Otherwise `places` has no rows.

Unless `between` `(forms, p, p)` has only one entry for each form, a form's covariances are also multiplied by its entry
for the `task` `(n,)` of the two points.

A block is `depths[b]` consecutive terms that end with term `lasts[b]`. Each one's row of `index` is the next one's,
shifted right by one.

If `features` has columns, its products are taken out of the covariance, as `low_rank_loops` describes. Each term then
has a third result, the innovation of the features.
"""

from typing import Any

import numpy as np

from torchgrf.base.compiling import compiled, helper
from torchgrf.numerics.profiles import evaluate_profile
from torchgrf.numerics.simd import LANES, load, lookup, splat, store, total, vectors
from torchgrf.solvers.vecchia import low_rank_loops
from torchgrf.solvers.vecchia.entries import add_entries, add_to_entries
from torchgrf.solvers.vecchia.loops import (
    cholesky,
    row_start,
    solve_lower,
    solve_upper,
    squared_distance,
)


@compiled
def condition(
    sites: np.ndarray,
    forms: np.ndarray,
    profiles: np.ndarray,
    task: np.ndarray,
    between: np.ndarray,
    index: np.ndarray,
    entries: np.ndarray,
    places: np.ndarray,
    lasts: np.ndarray,
    depths: np.ndarray,
    tables: np.ndarray,
    weights: np.ndarray,
    variance: np.ndarray,
    margin: np.ndarray,
    features: np.ndarray,
    innovations: np.ndarray,
) -> None:
    """Fill the zeroed kriging `weights`, the conditional `variance` and each term's smallest relative pivot."""
    most, width = index.shape[1], sites.shape[1]
    local, matrix, result = vectors(most * width), vectors(row_start(most)), vectors(most + 2)
    tasks, shared = np.zeros((LANES, most), np.uint32), vectors(row_start(most))
    _fill(shared, 1.0)
    product = vectors(row_start(most))
    for first in range(0, len(lasts), LANES):
        lanes = min(LANES, len(lasts) - first)
        size = _gather(sites, forms, task, index, lasts, first, local, tasks)
        _noise_alone(local, width, size, matrix)
        add_entries(entries, places, first, most - size, size, matrix)
        for form in range(len(forms)):
            earliest, last, middle, end = forms[form, 0], forms[form, 1] - 1, forms[form, 2], forms[form, 3]
            _look_up(between[form], tasks, size, shared, 0)
            for profile in range(earliest, last + 1):
                left, right, kind, table = (
                    profiles[profile, 0],
                    profiles[profile, 1],
                    profiles[profile, 2],
                    tables[profile],
                )
                for i in range(size):
                    row = row_start(i)
                    for j in range(i):
                        squared = squared_distance(local, width, left, right, i, j)
                        correlation, _ = evaluate_profile(kind, table, table, squared)
                        if profile > earliest:
                            correlation *= load(product, row + j)
                        if profile < last:
                            store(product, row + j, correlation)
                            continue
                        scales = _scales(local, width, middle, end, i, j) * load(shared, row + j)
                        store(matrix, row + j, load(matrix, row + j) + scales * correlation)
            for i in range(size):
                row = row_start(i)
                scales = _scales(local, width, middle, end, i, i) * load(shared, row + i)
                store(matrix, row + i, load(matrix, row + i) + scales)
        if features.shape[1]:
            for lane in range(lanes):
                low_rank_loops.subtract_products(features, index[lasts[first + lane], most - size :], matrix, lane)
        store(result, most + 1, cholesky(matrix, size)[1])
        for back in range(_deepest(depths, first)):
            own = size - 1 - back
            for j in range(own):
                store(result, j, load(matrix, row_start(own) + j))
            solve_upper(matrix, own, result)
            store(result, most, 1.0 / (load(matrix, row_start(own) + own) * load(matrix, row_start(own) + own)))
            for lane in range(lanes):
                if back < depths[first + lane]:
                    term = lasts[first + lane] - back
                    for j in range(own):
                        weights[term, most - 1 - own + j] = result[j, lane]
                    variance[term], margin[term] = result[most, lane], result[most + 1, lane]
                    if features.shape[1]:
                        low_rank_loops.innovate(features, index[term], weights[term], innovations[term])


@compiled
def condition_adjoint(
    sites: np.ndarray,
    forms: np.ndarray,
    profiles: np.ndarray,
    task: np.ndarray,
    between: np.ndarray,
    index: np.ndarray,
    entries: np.ndarray,
    places: np.ndarray,
    lasts: np.ndarray,
    depths: np.ndarray,
    tables: np.ndarray,
    slope_tables: np.ndarray,
    nu_tables: np.ndarray,
    weights: np.ndarray,
    by_weights: np.ndarray,
    by_variance: np.ndarray,
    by_sites: np.ndarray,
    by_nu: np.ndarray,
    by_between: np.ndarray,
    by_entries: np.ndarray,
    features: np.ndarray,
    innovations: np.ndarray,
    by_innovations: np.ndarray,
    by_features: np.ndarray,
) -> None:
    """Add the gradient in coordinates, loadings and noise to `by_sites`, and that in each profile's nu to `by_nu`.

    That in `between` is added to one entry or the other of each symmetric pair in `by_between`, and that in
    `entries` to `by_entries`.

    The gradient in a block's covariance is the sum over its terms of the rank-two matrices of `loops`.
    """
    most, width, deepest = index.shape[1], sites.shape[1], 1
    for depth in depths:
        deepest = max(deepest, depth)
    local, by_local = vectors(most * width), vectors(most * width)
    packed = row_start(most)
    matrix, correlations, slopes = vectors(packed), vectors(len(forms) * packed), vectors(len(profiles) * packed)
    v, a, pairs = vectors(deepest * most), vectors(deepest * most), vectors(most)
    work, by_scales = vectors(most + 1), vectors(most)
    tasks, shared = np.zeros((LANES, most), np.uint32), vectors(len(forms) * packed)
    _fill(shared, 1.0)
    by_shared = vectors(len(forms) * packed)
    spare = vectors(features.shape[1] // LANES)
    for first in range(0, len(lasts), LANES):
        lanes, deepest = min(LANES, len(lasts) - first), _deepest(depths, first)
        size = _gather(sites, forms, task, index, lasts, first, local, tasks)
        _noise_alone(local, width, size, matrix)
        add_entries(entries, places, first, most - size, size, matrix)
        for form in range(len(forms)):
            earliest, last, middle, end = forms[form, 0], forms[form, 1] - 1, forms[form, 2], forms[form, 3]
            _look_up(between[form], tasks, size, shared, form * packed)
            for profile in range(earliest, last + 1):
                left, right, kind = profiles[profile, 0], profiles[profile, 1], profiles[profile, 2]
                table, slope_table = tables[profile], slope_tables[profile]
                for i in range(size):
                    row = row_start(i)
                    for j in range(i):
                        squared, entry = squared_distance(local, width, left, right, i, j), form * packed + row + j
                        own, slope = evaluate_profile(kind, table, slope_table, squared)
                        so_far = load(correlations, entry) if profile > earliest else splat(1.0)
                        store(correlations, entry, so_far * own)
                        if profile == last:
                            scales = _scales(local, width, middle, end, i, j) * load(shared, entry)
                            store(matrix, row + j, load(matrix, row + j) + scales * so_far * own)
                            own, slope = 2.0 * scales * own, 2.0 * scales * slope
                        store(slopes, profile * packed + row + j, so_far * slope)
                        for other in range(earliest, profile):
                            store(slopes, other * packed + row + j, own * load(slopes, other * packed + row + j))
            for i in range(size):
                row = row_start(i)
                scales = _scales(local, width, middle, end, i, i) * load(shared, form * packed + row + i)
                store(matrix, row + i, load(matrix, row + i) + scales)
        if features.shape[1]:
            for lane in range(lanes):
                low_rank_loops.subtract_products(features, index[lasts[first + lane], most - size :], matrix, lane)
        cholesky(matrix, size - 1)
        for back in range(deepest):
            own, start = size - 1 - back, back * most
            for j in range(size):
                store(v, start + j, 1.0 if j == own else 0.0)
                store(work, j, 0.0)
            store(work, most, 0.0)
            for lane in range(lanes):
                if back < depths[first + lane]:
                    term = lasts[first + lane] - back
                    for j in range(own):
                        v[start + j, lane] = -weights[term, most - 1 - own + j]
                        work[j, lane] = by_weights[term, most - 1 - own + j]
                        if features.shape[1]:
                            point = index[term, most - 1 - own + j]
                            work[j, lane] -= low_rank_loops.product(features, point, by_innovations[term])
                    work[most, lane] = by_variance[term]
            solve_lower(matrix, own, work, work)
            solve_upper(matrix, own, work)
            for j in range(size):
                store(a, start + j, load(work, j) + load(work, most) * load(v, start + j))
            if features.shape[1]:
                for lane in range(lanes):
                    if back < depths[first + lane]:
                        term = lasts[first + lane] - back
                        low_rank_loops.pull_back(
                            features,
                            index[term, most - 1 - own :],
                            v[start:, lane],
                            a[start:, lane],
                            innovations[term],
                            by_innovations[term],
                            by_features,
                            spare,
                        )

        for i in range(size):
            for j in range(i + 1):
                store(pairs, j, 0.0)
            for back in range(min(deepest, size - i)):
                start = back * most
                a_i, v_i = load(a, start + i), load(v, start + i)
                for j in range(i + 1):
                    store(pairs, j, load(pairs, j) + a_i * load(v, start + j) + v_i * load(a, start + j))
            add_to_entries(pairs, places, first, most - size, i, by_entries)
            for form in range(len(forms)):
                middle, end, row = forms[form, 2], forms[form, 3], form * packed + row_start(i)
                for j in range(i):
                    store(by_scales, j, load(pairs, j) * load(correlations, row + j))
                if between.shape[1] > 1:
                    for j in range(i):
                        store(by_shared, row + j, load(by_scales, j) * _scales(local, width, middle, end, i, j))
                        store(by_scales, j, load(by_scales, j) * load(shared, row + j))
                    store(by_shared, row + i, 0.5 * load(pairs, i) * _scales(local, width, middle, end, i, i))
                for profile in range(forms[form, 0], forms[form, 1]):
                    left, right = profiles[profile, 0], profiles[profile, 1]
                    if profiles[profile, 3]:
                        pull, nu_table = splat(0.0), nu_tables[profile]
                        for j in range(i):
                            by_log = load(by_scales, j) * _scales(local, width, middle, end, i, j)
                            pull += by_log * lookup(nu_table, squared_distance(local, width, left, right, i, j))
                        by_nu[profile] += total(pull)
                    for j in range(i):
                        store(work, j, load(pairs, j) * load(slopes, profile * packed + row_start(i) + j))
                    for axis in range(left, right):
                        here, pull = load(local, i * width + axis), splat(0.0)
                        for j in range(i):
                            force = load(work, j) * (here - load(local, j * width + axis))
                            store(by_local, j * width + axis, load(by_local, j * width + axis) - force)
                            pull += force
                        store(by_local, i * width + axis, pull)
                for axis in range(middle, end):
                    here = load(local, i * width + axis)
                    pull = load(pairs, i) * load(shared, row + i) * here
                    for j in range(i):
                        store(by_local, j * width + axis, load(by_local, j * width + axis) + load(by_scales, j) * here)
                        pull += load(by_scales, j) * load(local, j * width + axis)
                    store(by_local, i * width + axis, pull)
            store(by_local, i * width + width - 1, 0.5 * load(pairs, i))
        for form in range(len(forms) if between.shape[1] > 1 else 0):
            _add_by_task(by_shared, form * packed, tasks, size, by_between[form])
        for lane in range(lanes):
            for i in range(size):
                site = index[lasts[first + lane], most - size + i]
                if site >= 0:
                    for column in range(width):
                        by_sites[site, column] += by_local[i * width + column, lane]


@helper
def _fill(target: np.ndarray, value: float) -> None:
    for slot in range(len(target)):
        store(target, slot, value)


@helper
def _deepest(depths: np.ndarray, first: int) -> int:
    deepest = 1
    for block in range(first, min(first + LANES, len(depths))):
        deepest = max(deepest, depths[block])
    return deepest


@helper
def _gather(
    sites: np.ndarray,
    forms: np.ndarray,
    task: np.ndarray,
    index: np.ndarray,
    lasts: np.ndarray,
    first: int,
    local: np.ndarray,
    tasks: np.ndarray,
) -> int:
    """Copy eight blocks into lanes, without the leading padding that all of them have, and return their size."""
    most, width = index.shape[1], sites.shape[1]
    skip = most - 1
    for block in range(first, min(first + LANES, len(lasts))):
        leading = 0
        while index[lasts[block], leading] < 0:
            leading += 1
        skip = min(skip, leading)
    for lane in range(LANES):
        term = lasts[min(first + lane, len(lasts) - 1)]
        for i in range(most - skip):
            site = index[term, skip + i]
            tasks[lane, i] = task[max(site, 0)]
            for column in range(width):
                local[i * width + column, lane] = sites[max(site, 0), column]
            if site < 0:  # Pure noise, which nothing depends on.
                local[i * width + width - 1, lane] = 1.0
                for form in range(len(forms)):
                    for column in range(forms[form, 2], forms[form, 3]):
                        local[i * width + column, lane] = 0.0
    return most - skip


@helper
def _look_up(between: np.ndarray, tasks: np.ndarray, size: int, shared: np.ndarray, start: int) -> None:
    """Write each lane's triangle of entries of `between` to `shared`, from vector `start` on."""
    for i in range(size if len(between) > 1 else 0):
        row = np.uint64(start + row_start(i))  # Unsigned indices need no check for a negative value.
        for j in range(np.uint64(i + 1)):
            for lane in range(LANES):
                shared[row + j, lane] = between[tasks[lane, i], tasks[lane, j]]


@helper
def _add_by_task(by_shared: np.ndarray, start: int, tasks: np.ndarray, size: int, by_between: np.ndarray) -> None:
    """The transpose of `_look_up`. Lanes without a block hold zeros."""
    for i in range(size):
        row = np.uint64(start + row_start(i))
        for j in range(np.uint64(i + 1)):
            for lane in range(LANES):
                by_between[tasks[lane, i], tasks[lane, j]] += by_shared[row + j, lane]


@helper
def _noise_alone(local: np.ndarray, width: int, size: int, matrix: np.ndarray) -> None:
    for i in range(size):
        for j in range(i):
            store(matrix, row_start(i) + j, 0.0)
        store(matrix, row_start(i) + i, load(local, i * width + width - 1))


@helper
def _scales(local: np.ndarray, width: int, start: int, end: int, i: int, j: int) -> Any:
    product = splat(0.0)
    for axis in range(start, end):
        product += load(local, i * width + axis) * load(local, j * width + axis)
    return product
