"""Tests on residuals: correlation across entities, and over time."""

from typing import NamedTuple

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.effects import Within
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.losses.arellano_bond import ArellanoBond, EffectsByGMM
from panelgroups.losses.factors.components import Grid
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import sum_by

_PATTERN_CELLS = 30_000_000  # 240 MB
_MAX_PATTERNS = 100  # of gaps, in a large panel; each costs a pass over the residuals
_ENTITIES_PER_PATTERN = 5  # with fewer, the pairs themselves are quicker
_MAX_PAIRED = 5000  # entities with scattered gaps; all their pairs take about half a second
_CELLS = 2_000_000  # pairs of entities whose moments are held at once


class CrossDependence(NamedTuple):
    statistic: float
    correlation: float
    is_pooled: bool = False  # whether ``_by_period`` gave it


def cross_dependence(panel: Panel, residuals: Array) -> CrossDependence:
    """Pesaran's ``sum_{i<j} sqrt(T_ij) rho_ij / sqrt(pairs)``, and the mean of the ``rho_ij``."""
    grid = Grid(panel)
    seen = 1.0 * grid.seen
    table = grid.wide(residuals)
    table = (table - table.sum(axis=1, keepdims=True) / panel.lengths[:, None]) * seen
    lengths = np.linalg.norm(table, axis=1)
    varies = lengths > 1e-10 * lengths.mean()
    table = table[varies] / lengths[varies, None]
    seen = seen[varies]
    if grid.is_full:
        plain = (np.sum(table.sum(axis=0) ** 2) - len(table)) / 2
        total = plain * np.sqrt(table.shape[1])
        count = len(table) * (len(table) - 1) / 2
    else:
        packed = np.packbits(seen > 0, axis=1)
        keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}")[:, 0]
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        patterns = seen[first]
        is_large = len(table) > _MAX_PAIRED
        if is_large and len(patterns) > _MAX_PATTERNS:
            return _by_period(table, seen)
        fits_memory = len(patterns) * patterns.size <= _PATTERN_CELLS
        if fits_memory and _ENTITIES_PER_PATTERN * len(patterns) <= len(table):
            total, plain, count = _pattern_sums(table, patterns, pattern)
        else:
            total, plain, count = _pair_sums(table, seen)
    if not count:
        raise PanelDataError("No two entities have residuals that vary over shared periods.")
    return CrossDependence(float(total / np.sqrt(count)), float(plain / count))


def _by_period(table: Array, seen: Array) -> CrossDependence:
    """``sum_t sum_{i<j} z_it z_jt / sqrt(sum_{i<j} T_ij)``, which needs no pass over the pairs.

    Each entity's ``z`` is standardised once, on all its periods. In a balanced panel this is CD.
    """
    standard = table * np.sqrt(seen.sum(axis=1, keepdims=True))
    products = (np.sum(standard.sum(axis=0) ** 2) - np.sum(standard**2)) / 2
    present = seen.sum(axis=0)
    n_products = present @ (present - 1) / 2
    return CrossDependence(
        float(products / np.sqrt(n_products)), float(products / n_products), True
    )


def _pattern_sums(table: Array, patterns: Array, pattern: Array) -> tuple[float, float, float]:
    """As ``_pair_sums``, in time that is linear in the entities where few patterns of gaps occur.

    With ``z_i`` standardised on the periods that two patterns share, the sum of ``rho_ij`` over
    their entities is the product of the two sums of ``z``.
    """
    count = len(patterns)
    adding = indicators(pattern, count).T.tocsr()
    overlap = np.maximum(patterns @ patterns.T, 1)
    sums = np.empty((count, *patterns.shape))
    varying = np.empty((count, count))
    squares = table**2
    for other, periods in enumerate(patterns):
        means = table @ periods / overlap[pattern, other]
        left = squares @ periods - means**2 * overlap[pattern, other]
        scales = np.where(left > 1e-12, np.maximum(left, 1e-12) ** -0.5, 0.0)
        centres = (adding @ (means * scales))[:, None]
        sums[other] = (adding.multiply(scales) @ table - centres) * patterns * periods
        varying[other] = adding @ (1.0 * (scales > 0))
    with_itself = np.diag(varying.diagonal())
    rho = (np.einsum("pqt,qpt->pq", sums, sums) - with_itself) / 2
    pairs = (varying * varying.T - with_itself) / 2
    return float(np.sum(rho * np.sqrt(overlap))), float(rho.sum()), float(pairs.sum())


def _pair_sums(table: Array, seen: Array) -> tuple[float, float, float]:
    """Sums over pairs of ``sqrt(T_ij) rho_ij``, ``rho_ij`` and 1, from (entities, periods)."""
    total = plain = count = 0.0
    step = max(_CELLS // max(len(table), 1), 1)
    for first in range(0, len(table), step):
        (a, b), (in_a, in_b) = ((v[first : first + step], v[first:].T) for v in (table, seen))
        overlap = np.maximum(in_a @ in_b, 1)
        sum_a = a @ in_b
        sum_b = in_a @ b
        left = a**2 @ in_b - sum_a**2 / overlap
        right = in_a @ b**2 - sum_b**2 / overlap
        pairs = np.triu((left > 1e-12) & (right > 1e-12), 1)
        rho = (a @ b - sum_a * sum_b / overlap)[pairs] / np.sqrt((left * right)[pairs])
        total += rho @ np.sqrt(overlap[pairs])
        plain += rho.sum()
        count += len(rho)
    return total, plain, count


def _pairs(panel: Panel, order: int) -> tuple[Array, Array]:
    """The rows that have one ``order`` periods earlier, and those."""
    before = panel.earlier(order)
    now = np.flatnonzero(before >= 0)
    if len(np.unique(panel.entity[now])) < 2:
        raise PanelDataError(
            f"The test needs two or more entities with rows {order} period(s) apart."
        )
    return now, before[now]


def wooldridge(within: Within, residuals: Array, order: int) -> tuple[float, int, float]:
    """F, its second degrees of freedom, and the autocorrelation beyond what the effects cause.

    Residuals are regressed on their lag, with errors clustered by entity. For white noise the
    slope is ``-sum P_ts / sum (1 - P_ss)``, with ``P`` the projection on the entities' own terms:
    ``-1 / (T - 1)`` in a balanced panel with entity effects.
    """
    panel = within.panel
    now, before = _pairs(panel, order)
    y, x = (residuals[rows] - residuals[rows].mean() for rows in (now, before))
    room = np.sum(1 - within.leverage(slice(None))[before])
    if (panel.lengths - within.ranks).max() < 2 or not x.any():
        raise PanelDataError("The entities have too few periods left to show serial correlation.")
    slope = x @ y / (x @ x)
    expected = -np.sum(within.basis[now] * within.basis[before]) / room
    totals = np.bincount(panel.entity[now], x * (y - slope * x)) / (x @ x)
    return float((slope - expected) ** 2 / (totals @ totals)), len(now) - 2, float(slope - expected)


def arellano_bond(loss: LinearLoss, grouped: GroupFit, order: int) -> tuple[float, float]:
    """Their ``m``, standard normal, and the autocorrelation of the differenced residuals.

    With ``q_i`` an entity's sum of products, ``s_i`` its scores, ``V`` their clustered variance and
    ``g = X'(lagged residuals)``, it is ``sum q / sqrt(sum q^2 - 2 g' sum s q + g'V g)``.
    """
    if isinstance(loss, EffectsByGMM):
        grouped = loss.with_dummy_coefs(grouped)
        loss = loss.with_dummies
    panel = loss.panel
    residuals = loss.fit_residuals(grouped)
    now, before = _pairs(panel, order)
    lagged = np.zeros((panel.n_rows, 1))
    lagged[now, 0] = residuals[before]
    products = np.bincount(panel.entity, residuals * lagged[:, 0])
    moments = loss.data * (lagged if loss.shared is None else loss.shared.remove(lagged))
    by_group = sum_by(moments, panel.per_row(grouped.labels), grouped.n_groups)
    g = np.append(by_group[:, : panel.x.shape[1]], by_group[:, loss.w].sum(axis=0))
    corrected = plain = sum_by(RowScores(loss, grouped).by_row() @ g, panel.entity, len(products))
    if isinstance(loss, ArellanoBond):
        plain = np.zeros(panel.n_entities)
        for piece in loss.plain_influence(grouped):
            scores = piece.directions @ g[piece.columns] * piece.residuals
            plain += np.bincount(panel.entity[piece.rows], scores, panel.n_entities)
    variance = products @ products - 2 * plain @ products + corrected @ corrected
    if not variance > 0:  # the two steps' scores need not agree in a small sample
        variance = np.sum((products - corrected) ** 2)
    return float(products.sum() / np.sqrt(variance)), float(products.sum() / np.sum(lagged**2))
