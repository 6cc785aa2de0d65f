"""Tests that long-run relations exist."""

from itertools import pairwise

import numpy as np
from scipy import special
from statsmodels.tsa.adfvalues import mackinnonp

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.numerics.linalg import block_grams

_MIN_RESIDUAL_DF = 5  # rows, for a Dickey-Fuller regression to take part
_MAX_SERIES = 6  # in MacKinnon's tables
_LONG = 200  # periods, beyond which the statistic's distribution hardly changes
_TAIL = 1e-4  # his p-values are fitted no further out
_DRAWS = 4000  # of the trace statistic; they fix its mean to 0.016 of a deviation


def dickey_fuller(panel: Panel, series: Array, lags: int, trend: bool) -> Array:
    """By entity, the t-ratio of ``b`` in ``D e = a + b L e + lagged changes``; NaN if too short."""
    usable = panel.surrounded(lags + 1)
    ratios = np.full(panel.n_entities, np.nan)
    if not usable.any():
        return ratios
    rows = np.flatnonzero(usable)
    kept = panel.keep(usable)
    changes = [series[rows - lag] - series[rows - lag - 1] for lag in range(lags + 1)]
    own = np.column_stack([kept.x[:, :0], *changes[1:], *([kept.time] if trend else [])])
    within = Within(kept.replace(own=own, entity_effects=True))
    (xx, xy), (_, yy) = np.moveaxis(
        block_grams(within.remove(series[rows - 1], changes[0]), kept.starts), 0, 2
    )
    residual_df = kept.lengths - within.ranks - 1
    left = xx * yy - xy**2
    says = (residual_df >= _MIN_RESIDUAL_DF) & (left > 0)
    ratios[np.unique(panel.entity[rows])[says]] = xy[says] * np.sqrt(residual_df[says] / left[says])
    return ratios


def unit_root_pvalues(
    ratios: Array, n_series: int, trend: bool, length: int, lags: int, seed: int
) -> Array:
    """For the residuals of a regression among ``n_series`` random walks.

    They are MacKinnon's (1994) as far as his tables go. With more series the statistic is close to
    normal, and its mean and deviation are simulated for ``length`` periods.
    """
    if n_series <= _MAX_SERIES:
        return np.array([mackinnonp(ratio, "ct" if trend else "c", n_series) for ratio in ratios])
    length = int(np.clip(length, n_series + lags + _MIN_RESIDUAL_DF + 5, max(_LONG, 10 * n_series)))
    draws = _null_ratios(n_series, length, lags, trend, np.random.default_rng(seed))
    return special.ndtr((ratios - draws.mean()) / draws.std())


def _null_ratios(
    n_series: int, length: int, lags: int, trend: bool, generator: np.random.Generator
) -> Array:
    """Draws of Engle and Granger's statistic for independent random walks."""
    count = _DRAWS // 2
    time = np.arange(length)
    walks = generator.standard_normal((count, length, n_series)).cumsum(axis=1)
    powers = np.broadcast_to(np.vander(time, 1 + trend), (count, length, 1 + trend))
    residuals = np.linalg.qr(np.concatenate([powers, walks], axis=2))[0][:, :, -1].ravel()
    nothing = np.zeros((len(residuals), 0))
    starts = np.arange(count + 1) * length
    panel = Panel(
        y=residuals,
        x=nothing,
        common=nothing,
        own=nothing,
        time=np.tile(time, count),
        starts=starts,
        unit=np.arange(count),
        periods=time,
    )
    return dickey_fuller(panel, residuals, lags, trend)


def inverse_normal(pvalues: Array) -> float:
    """Choi's (2001) combination, standard normal if all the null hypotheses hold."""
    return float(special.ndtri(np.clip(pvalues, _TAIL, 1 - _TAIL)).sum() / np.sqrt(len(pvalues)))


def trace_statistics(changes: Array, levels: Array, residual_df: Array | int) -> Array:
    """Johansen's ``-n sum_{j > r} ln(1 - root_j)`` for each rank ``r``, with ``n = residual_df``.

    The first two are stacks of (rows, variables), net of the short-run terms.
    """
    left, right = (np.linalg.qr(part)[0] for part in (changes, levels))
    roots = np.linalg.svd(np.swapaxes(left, -1, -2) @ right, compute_uv=False) ** 2
    terms = -np.log1p(-np.minimum(roots, 1 - 1e-12))
    return np.reshape(residual_df, (-1, 1)) * np.cumsum(terms[..., ::-1], axis=-1)[..., ::-1]


def null_traces(
    n_trends: int, length: int, n_terms: int, lags: int, generator: np.random.Generator
) -> Array:
    """Draws of the statistic for driftless random walks, with ``n_terms`` powers of time."""
    steps = generator.standard_normal((_DRAWS, length + lags, n_trends))
    powers = np.vander(np.linspace(-1, 1, length), n_terms)
    short_run = [steps[:, lags - lag : -lag] for lag in range(1, lags + 1)]
    own = np.concatenate([np.broadcast_to(powers, (_DRAWS, *powers.shape)), *short_run], axis=2)
    basis = np.linalg.qr(own)[0]
    changes, levels = (
        part[:, lags:] - basis @ (np.swapaxes(basis, 1, 2) @ part[:, lags:])
        for part in (steps, steps.cumsum(axis=1) - steps)
    )
    return trace_statistics(changes, levels, length - own.shape[2])[:, 0]


def rank_tests(panel: Panel, lags: int, trend: bool, seed: int) -> Array:
    """A row per rank: mean trace, its mean under the null, the share that rejects at 5%, and Z."""
    assert panel.system is not None
    within = Within(panel)
    size = panel.system.shape[1] // 2
    data = within.remove(panel.system)
    residual_df = panel.lengths - within.ranks
    traces = np.vstack(
        [
            trace_statistics(data[a:b, :size], data[a:b, size:], n)
            for (a, b), n in zip(pairwise(panel.starts), residual_df)
        ]
    )
    generator = np.random.default_rng(seed)
    rows = []
    lengths, which = np.unique(panel.lengths, return_inverse=True)
    for rank in range(size):
        draws = [
            null_traces(size - rank, n, panel.entity_effects + trend, lags, generator)
            for n in lengths
        ]
        means = np.mean(draws, axis=1)[which]
        variances = np.var(draws, axis=1)[which]
        rejects = traces[:, rank] > np.quantile(draws, 0.95, axis=1)[which]
        z = (traces[:, rank] - means).sum() / np.sqrt(variances.sum())
        rows.append([traces[:, rank].mean(), means.mean(), rejects.mean(), z])
    return np.array(rows)
