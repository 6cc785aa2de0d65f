"""Entities' error variances as draws from one scaled inverse chi-squared distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from panelgroups._typing import Array
from panelgroups.numerics.linalg import CONSTANT, invert

EXACT_FIT = 1e-10  # of the outcome's variance: a smaller error variance is lost in rounding
MIN_RESIDUAL_DF = 2.0  # rows per unit beyond its own coefficients; with fewer, see ``noise_fit``
# Of the upper quartile of the variances. Real panels span factors of a hundred, and an outcome
# whose deviation is a twentieth of the others' errors is a different kind of series.
_TINY = 1 / 400
_FALSE_ALARMS = 0.01  # the chance that some ordinary entity of a short panel looks that quiet
_LARGEST_SHARE = 0.1  # of the information on the slopes, that small errors may earn one entity
MIN_PEERS = 5  # units, among which one can stand out
_DF_RANGE = (0.2, 2000.0)  # beyond the upper end the variances differ by about 3%


@dataclass(frozen=True)
class VariancePrior:
    """``df scale / sigma_i^2`` is chi-squared. With infinite ``df`` every variance is ``scale``."""

    df: float
    scale: float

    def shrunk(self, squares: Array, residual_df: Array) -> Array:
        """``(df scale + SSR_i) / (df + spare_i)``."""
        if np.isinf(self.df):
            return np.full(len(squares), self.scale)
        return (self.df * self.scale + squares) / (self.df + residual_df)

    def log_gain(self, squares: Array, residual_df: Array) -> float:
        """The residuals' log density, less their normal one at the shrunk variances."""
        if np.isinf(self.df):
            return 0.0
        variances = self.shrunk(squares, residual_df)
        total = self.df * self.scale
        gains = special.gammaln((self.df + residual_df) / 2) - special.gammaln(self.df / 2)
        gains -= (self.df + residual_df) / 2 * np.log1p(squares / total)
        return float(
            np.sum(
                gains + residual_df / 2 * np.log(2 * variances / total) + squares / variances / 2
            )
        )


def equal_variances(squares: Array, residual_df: Array) -> VariancePrior:
    return VariancePrior(np.inf, float(squares.sum() / max(residual_df.sum(), 1)) or 1.0)


def fit_prior(squares: Array, residual_df: Array, must_pay: bool) -> VariancePrior:
    """Maximum likelihood from sums of squares with ``residual_df`` degrees of freedom each.

    With ``a = df scale``, entity ``i`` adds ``ln G((df + residual_df) / 2) - ln G(df / 2)
    - (residual_df / 2) ln a - ((df + residual_df) / 2) ln(1 + SSR / a)``. If the spread
    ``must_pay``, variances count as equal unless twice its gain exceeds BIC's ``ln N``.
    """
    equal = equal_variances(squares, residual_df)
    usable = (residual_df > 0) & (squares > 0)
    if usable.sum() < 2:
        return equal
    residual_df = residual_df[usable]
    unit = squares[usable].sum() / residual_df.sum()
    squares = squares[usable] / unit
    sizes, counts = np.unique(residual_df, return_counts=True)
    ends = np.log([(squares / residual_df).min() / 2, (squares / residual_df).max() * 2])

    def total(df: float) -> float:
        def slope(log_scale: float) -> float:
            a = df * np.exp(log_scale)
            return float(np.sum((df * squares - residual_df * a) / (a + squares)))

        return df * float(np.exp(optimize.brentq(slope, *ends)))

    def slope(log_df: float) -> float:
        df = np.exp(log_df)
        rise = counts @ (special.digamma((df + sizes) / 2) - special.digamma(df / 2))
        return float(rise - np.log1p(squares / total(df)).sum())

    low, high = np.log(_DF_RANGE)
    if slope(high) >= 0:
        return equal
    df = float(np.exp(low if slope(low) <= 0 else optimize.brentq(slope, low, high, xtol=1e-10)))
    a = total(df)
    gain = 2 * counts @ (special.gammaln((df + sizes) / 2) - special.gammaln(df / 2))
    gain += residual_df.sum() * (1 - np.log(a / 2)) - (df + residual_df) @ np.log1p(squares / a)
    if must_pay and gain < np.log(len(residual_df)):
        return equal
    return VariancePrior(df, float(unit * a / df))


@dataclass(frozen=True)
class OwnFits:
    """What each entity's own regression leaves. All arrays have a row per entity."""

    squares: Array  # of the residuals
    residual_df: Array  # their degrees of freedom
    variation: Array  # the outcome's sum of squares, net of the entity's own terms
    sizes: Array  # the regressors' variation; see ``regressor_sizes``

    def quiet(self) -> Array:
        """Marks the entities whose residuals are no measure of their errors.

        Their outcome is constant, is fitted exactly, or is tiny although their regressors are
        not. An entity that is merely measured in small units is small in both, and is not marked.
        """
        has_rows = self.residual_df > 0
        is_constant = self.variation <= CONSTANT * np.quantile(self.variation, 0.95, method="lower")
        marked = has_rows & (is_constant | (self.squares <= EXACT_FIT * self.variation))
        others = has_rows & ~marked
        if not others.any():
            return marked
        residual_df = np.maximum(self.residual_df, 1)
        variances = np.minimum(self.squares, self.variation) / residual_df
        dfs, place = np.unique(residual_df, return_inverse=True)
        by_chance = (special.chdtri(dfs, 1 - _FALSE_ALARMS / len(residual_df)) / dfs)[place]
        is_tiny = others
        for values in (variances, variances / self.sizes):
            usual = np.quantile(values[others], 0.75)
            is_tiny = is_tiny & (values < np.minimum(_TINY, by_chance) * usual)
        return marked | is_tiny


@dataclass(frozen=True)
class ErrorVariances:
    """The variances by which entities are weighted, and the distribution behind them."""

    prior: VariancePrior
    variances: Array
    variance_dfs: Array
    log_gain: float  # see ``VariancePrior.log_gain``
    n_quiet: int = 0  # see ``OwnFits.quiet``


def pooled_variance(fits: OwnFits) -> ErrorVariances:
    """One variance for all, which stays above rounding when the fit is exact."""
    squares = np.maximum(fits.squares, EXACT_FIT * fits.variation)
    prior = equal_variances(squares * (fits.residual_df > 0), fits.residual_df)
    count = len(squares)
    return ErrorVariances(prior, np.full(count, prior.scale), np.full(count, np.inf), 0.0)


def shrunk_variances(fits: OwnFits, must_pay: bool) -> ErrorVariances:
    """Each entity's variance, shrunk towards the others' and kept from taking over the fit.

    Quiet entities take no part in the prior, and get the median variance of the rest.
    """
    quiet = fits.quiet()
    heard = (fits.residual_df > 0) & ~quiet
    if heard.sum() < 2:
        return pooled_variance(fits)
    squares = np.where(heard, fits.squares, 0.0)
    residual_df = np.where(heard, fits.residual_df, 0)
    prior = fit_prior(squares, residual_df, must_pay)
    variances = prior.shrunk(squares, residual_df)
    typical = float(np.median(variances[heard]))
    variances = _limited(np.where(quiet, typical, variances), fits.sizes, typical)
    log_gain = prior.log_gain(squares, residual_df)
    return ErrorVariances(prior, variances, prior.df + fits.residual_df, log_gain, int(quiet.sum()))


def _limited(variances: Array, sizes: Array, typical: float) -> Array:
    """Raise variances, at most to ``typical``, until no ``size / variance`` is too large a share.

    Each round lowers the total, and so the limit; the rounds converge geometrically.
    """
    share = max(_LARGEST_SHARE, 3 / len(sizes))
    for _ in range(200):
        least = np.minimum(sizes / (share * np.sum(sizes / variances)), typical)
        if (least <= variances * (1 + 1e-12)).all():
            break
        variances = np.maximum(variances, least)
    return variances


def regressor_sizes(hessians: Array) -> Array:
    """``tr(H^-1 H_i)`` for a stack of Gram matrices with mean ``H``; the median where it is zero.

    An entity whose regressors do not vary still bears on whatever the groups share.
    """
    if not hessians.size:
        return np.ones(len(hessians))
    sizes = np.einsum("ijk,jk->i", hessians, invert(hessians.mean(axis=0)).matrix)
    varies = sizes > CONSTANT * sizes.max()
    return np.where(varies, sizes, np.median(sizes[varies]) if varies.any() else 1.0)


def over_median(squares: Array) -> Array:
    """Each over the median of those that are not zero but for rounding; ones if those are few."""
    ordered = np.sort(squares)
    ninth_decile = ordered[int(0.9 * (len(ordered) - 1))]
    counted = ordered[ordered > CONSTANT * ninth_decile]
    if len(counted) < MIN_PEERS:
        return np.ones(len(squares))
    median = (counted[len(counted) // 2] + counted[(len(counted) - 1) // 2]) / 2
    return squares / median
