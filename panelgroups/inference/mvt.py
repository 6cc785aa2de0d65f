"""The upper tail of the largest entry of a multivariate t vector, to relative accuracy.

``P(max X > c)`` is the sum over ``j`` of ``P(X_j > c and X_j is the largest)``. Given
``X_j = x`` the other entries are a t vector with one more degree of freedom, and ``X_j`` is
the largest exactly when ``x`` exceeds a threshold that does not involve ``c``. So

    P(max X > c) = sum_j E[min(S(c), S(threshold_j))],

where ``S`` is the univariate survival function. Each term is at most ``S(c)``, so a fixed
low-discrepancy rule has a small relative error however far out ``c`` lies. The sum is piecewise
linear in ``S(c)`` and can be inverted exactly.
"""

from functools import lru_cache

import numpy as np
from scipy import special, stats

from panelgroups._typing import Array
from panelgroups.numerics.jit import heavy_kernel

_TABLE_SIZE = 8192
_WORK_PER_CALL = 50_000_000


def max_t(correlations: Array, df: int, at: Array, tail: float) -> tuple[Array, Array]:
    """For a stack of matrices: ``P(max > at)``, and the point whose tail is ``tail``."""
    single = stats.t.sf(at, df)
    size = correlations.shape[1]
    if size == 1:
        return single, np.full(len(at), stats.t.isf(tail, df))
    loadings = _loadings(correlations)
    table = _table(df)
    tails = np.empty(len(at))
    levels = np.empty(len(at))
    # Near-duplicate entries part only in rare points; heavy tails or many entries need more.
    alike = (correlations - np.eye(size)).max(axis=(1, 2)) > 0.95
    delicate = alike & (df < 20 or size >= 5)
    for power, marked in ((15, ~delicate), (18, delicate)):
        if not marked.any():
            continue
        points = _points(size - 1, df + 1, power)
        warnings = np.flatnonzero(marked)
        batch = max(1, _WORK_PER_CALL // (points.size * size**2))
        for first in range(0, len(warnings), batch):
            part = warnings[first : first + batch]
            tails[part], levels[part] = _integrate(
                loadings[part], points, table, single[part], tail
            )
    return tails, stats.t.isf(levels, df)


def _loadings(correlations: Array) -> Array:
    """For each leader ``j``, the map from spherical points to the others' scaled leads."""
    count, size, _ = correlations.shape
    correlations = (correlations + 1e-9 * np.eye(size)) / (1 + 1e-9)  # splits exact ties evenly
    loadings = np.empty((count, size, size - 1, size - 1))
    for leader in range(size):
        others = np.delete(np.arange(size), leader)
        rho = correlations[:, others, leader]
        conditional = correlations[:, others[:, None], others] - rho[:, :, None] * rho[:, None, :]
        scaled = conditional / ((1 - rho)[:, :, None] * (1 - rho)[:, None, :])
        values, vectors = np.linalg.eigh(scaled)
        vectors *= np.where(vectors.sum(axis=1, keepdims=True) < 0, -1, 1)
        loadings[:, leader] = (vectors * np.sqrt(np.maximum(values, 0))[:, None, :])[:, :, ::-1]
    return loadings


@lru_cache(maxsize=8)
def _uniforms(size: int, power: int) -> Array:
    if size > 2:
        return stats.qmc.Sobol(size, rng=np.random.default_rng(0)).random_base2(power).T
    count, generator = 6765, 4181  # a Fibonacci lattice
    steps = np.arange(count)
    return (np.stack([steps, steps * generator % count])[:size] + 0.5) / count


@lru_cache(maxsize=16)
def _points(size: int, df: int, power: int) -> Array:
    """Spherical t points over ``sqrt(df)``, a column each."""
    uniforms = _uniforms(size, power)
    grid = np.linspace(-18, 18, 1500)  # in log odds, where the quantiles are nearly linear

    def radius(dimensions: int, extra_df: int, level: Array) -> Array:
        lower = special.betaincinv(dimensions / 2, (df + extra_df) / 2, special.expit(grid))
        upper = special.betaincinv((df + extra_df) / 2, dimensions / 2, special.expit(-grid))
        return np.exp(np.interp(special.logit(level), grid, np.log(lower / upper) / 2))

    if size == 2:
        angle = 2 * np.pi * uniforms[1]
        return radius(2, 0, uniforms[0]) * np.stack([np.cos(angle), np.sin(angle)])
    points = np.empty(uniforms.shape)
    reach = np.ones(uniforms.shape[1])
    for k, uniform in enumerate(uniforms):  # each coordinate given the earlier ones is again t
        folded = np.clip(np.abs(2 * uniform - 1), 1e-9, 1 - 1e-9)
        points[k] = np.sign(uniform - 0.5) * radius(1, k, folded) * np.sqrt(reach)
        reach += points[k] ** 2
    return points


@lru_cache(maxsize=256)
def _table(df: int) -> Array:
    """``S(threshold)`` on an even grid of ``threshold / sqrt(df + threshold^2)``."""
    grid = np.linspace(-1, 1, _TABLE_SIZE + 1)
    return np.append(special.betainc(df / 2, df / 2, (1 - grid) / 2), 0.0)


@heavy_kernel
def _integrate(
    loadings: Array,
    points: Array,
    table: Array,
    single: Array,
    tail: float,
) -> tuple[Array, Array]:
    tails = np.empty(len(single))
    levels = np.empty(len(single))
    size = loadings.shape[1]
    others, count = points.shape
    lead = np.empty(count)
    entry = np.empty(count)
    caps = np.empty(size * count)
    for problem in range(len(single)):
        for leader in range(size):
            lead[:] = -1.0
            for other in range(others):
                entry[:] = 0.0
                for k in range(others):
                    loading = loadings[problem, leader, other, k]
                    for point in range(count):
                        entry[point] += loading * points[k, point]
                for point in range(count):
                    lead[point] = entry[point] if entry[point] > lead[point] else lead[point]
            for point in range(count):
                position = (min(lead[point], 1.0) + 1) * (_TABLE_SIZE / 2)
                cell = int(position)
                share = position - cell
                caps[leader * count + point] = (1 - share) * table[cell] + share * table[cell + 1]
        total = 0.0
        for cap in caps:
            total += cap if cap < single[problem] else single[problem]
        tails[problem] = total / count
        level = tail / size
        for _ in range(50):  # Newton's method on a concave function, from below
            total = slope = 0.0
            for cap in caps:
                total += cap if cap < level else level
                slope += 0.0 if cap < level else 1.0
            change = (tail * count - total) / slope
            level += change
            if change < 1e-9 * level:
                break
        levels[problem] = level
    return tails, levels
