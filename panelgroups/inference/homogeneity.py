"""Tests that units have the same slopes."""

from functools import partial

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import under_equal_slopes
from panelgroups.losses.noise.unit_estimates import PERSISTENT, unit_estimates
from panelgroups.numerics.linalg import apply, invert

_MIN_FACTOR = 0.8  # a smaller one is mostly the noise of so many autocorrelations
TOO_FEW = (
    "The homogeneity test needs group-specific slopes, and two or more entities with "
    "more periods than coefficients."
)


def fisher_tests(loss: LeastSquares, labels: Array) -> list[tuple[float, float, int]]:
    """By group: Fisher's sum of the units' ``-2 ln p``, standardised; its normal score; the count.

    A unit's p-value is that of its Wald statistic for the group's centre, against the F
    distribution. The statistic is divided by one less the unit's leverage on that centre. The sum's
    variance grows by that of the pooled allowance for a variance that moves with the regressors.
    """
    if loss.panel.time_effects == "group":
        loss = LeastSquares(loss.fit_groups(labels).slopes_only(loss.panel))
    if loss.panel.persistence is not None:
        loss = under_equal_slopes(loss, labels)
    estimates = unit_estimates(loss)
    grouped = loss.fit_groups(labels)
    gradient = loss.right_sides(grouped.common, grouped.effects) - loss.hessians @ estimates.origin
    inflation = np.full(len(labels), estimates.serial if estimates.serial > PERSISTENT else 1.0)
    if loss.panel.persistence is not None and loss.panel.n_units == loss.panel.n_entities:
        task = partial(_persistence_left, grouped.common, grouped.effects)
        inflation = loss.by_units(task, grouped.centers[labels], estimates.plain)
    scores = apply(estimates.maps, gradient)
    return tests_of_estimates(
        estimates.roots,
        scores,
        estimates.ranks,
        estimates.variance_dfs,
        labels,
        inflation,
        estimates.excess_doubt,
    )


def tests_of_estimates(
    roots: Array,
    scores: Array,
    ranks: Array,
    dfs: Array,
    labels: Array,
    inflation: Array | float = 1.0,
    doubt: float = 0.0,
) -> list[tuple[float, float, int]]:
    """``fisher_tests`` for ``scores = roots b + t noise``, whose variances are ``inflation``."""
    tests = []
    inflation = np.broadcast_to(inflation, labels.shape)
    for group in range(labels.max() + 1):
        units = np.flatnonzero((labels == group) & (ranks > 0))
        count = len(units)
        if count < 2:
            tests.append((np.nan, np.nan, count))
            continue
        own = roots[units]
        inverse = invert(np.einsum("ijk,ijl->kl", own, own)).matrix
        errors = scores[units] - own @ (inverse @ np.einsum("ijk,ij->k", own, scores[units]))
        room = np.maximum(ranks[units] - np.einsum("ijk,ijk->i", own @ inverse, own), 1e-9)
        ratios = (errors**2).sum(axis=1) / room / inflation[units]
        tails = special.fdtrc(ranks[units], np.minimum(dfs[units], 1e7), ratios)
        total = -2 * np.log(np.maximum(tails, 1e-300)).sum()
        # Wilson and Hilferty's normal score of a chi-squared value, which never underflows.
        score = (np.cbrt(total / (2 * count)) - 1 + 1 / (9 * count)) * 3 * np.sqrt(count)
        widening = np.sqrt(1 + count * doubt)
        statistic = (total - 2 * count) / np.sqrt(4 * count)
        tests.append((float(statistic / widening), float(score / widening), count))
    return tests


def _persistence_left(
    common: Array, effects: Array, loss: LeastSquares, coefs: Array, maps: Array
) -> Array:
    """By entity: ``1 + 2 sum_j (1 - j / T) r_j c_j``, the factor on its estimate's variance.

    One filter for all leaves some entities persistent. ``r`` has the autocorrelations of the
    whitened residuals, and ``c`` those of the regressors, which ``maps`` make orthonormal.
    """
    panel = loss.panel
    factors = np.ones(loss.panel.n_entities)
    residuals = loss.residuals(coefs, common, effects)
    regressors = loss.data[:, loss.x]

    def autocorrelations(series: Array) -> Array:
        """(entities, lags), pooled over the last axis of (entities, periods, columns)."""
        length = series.shape[1]
        power = np.sum(np.abs(np.fft.rfft(series, 2 * length, axis=1)) ** 2, axis=2)
        sums = np.fft.irfft(power, axis=1)[:, :length]
        return sums[:, 1:] / np.where(sums[:, :1] > 0, sums[:, :1], np.inf)

    for length in np.unique(panel.lengths):
        entities = np.flatnonzero(panel.lengths == length)
        rows = panel.starts[entities, None] + np.arange(length)
        of_errors = autocorrelations(residuals[rows][:, :, None])
        of_regressors = autocorrelations(regressors[rows] @ np.swapaxes(maps[entities], 1, 2))
        factors[entities] += 2 * (of_errors * of_regressors) @ (1 - np.arange(1, length) / length)
    return np.maximum(factors, _MIN_FACTOR)


def dispersion_test(loss: LeastSquares) -> tuple[float, float, int]:
    """Pesaran and Yamagata's (2008) delta, its small-sample version, and their count of units."""
    panel = loss.panel
    pooled = single_group(loss)
    n_slopes = loss.panel.x.shape[1]
    residuals = loss.fit_residuals(pooled)
    first = panel.unit_starts[:-1]
    residual_df = np.diff(panel.unit_starts) - np.bincount(panel.unit, loss.within.ranks)
    variances = np.add.reduceat(residuals**2, first) / np.maximum(residual_df, 1)
    hessians = loss.hessians[:, :n_slopes, :n_slopes]
    inverse = invert(hessians)
    usable = (inverse.rank > 0) & (residual_df > inverse.rank) & (variances > 0)
    if usable.sum() < 2:
        raise PanelDataError(TOO_FEW)
    scores = np.add.reduceat(loss.data[:, :n_slopes] * residuals[:, None], first)[usable]
    hessians = hessians[usable]
    weights = 1 / variances[usable]
    rank = inverse.rank[usable]
    shift = invert(np.tensordot(weights, hessians, 1)).matrix @ (weights @ scores)
    scores = scores - hessians @ shift  # now at the variance-weighted pooled estimate
    excess = weights * (scores * apply(inverse.matrix[usable], scores)).sum(axis=1) - rank
    exact = 2 * rank * (residual_df[usable] - rank) / (residual_df[usable] + 2)
    root = np.sqrt(usable.sum())
    return (
        float((excess / np.sqrt(2 * rank)).sum() / root),
        float((excess / np.sqrt(exact)).sum() / root),
        int(usable.sum()),
    )
