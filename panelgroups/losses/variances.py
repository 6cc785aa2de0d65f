"""Entities' error variances as draws from one scaled inverse chi-squared distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from panelgroups._linalg import invert
from panelgroups._typing import Array

EXACT_FIT = 1e-10  # of the outcome's variance: a smaller error variance is lost in rounding
LEAST_SPARE = 2.0  # rows per unit beyond its own coefficients; with fewer, a pilot fit serves
CONSTANT = 1e-26  # of the outcome's square: a smaller variance is the rounding of its mean
# Of the upper quartile of the variances. Real panels span factors of a hundred, and an outcome
# whose deviation is a twentieth of the others' errors is a different kind of series.
_TINY = 1 / 400
_FALSE_ALARMS = 0.01  # the chance that some ordinary entity of a short panel looks that quiet
_LARGEST_SHARE = 0.1  # of the information on the slopes, that small errors may earn one entity
LEAST_PEERS = 5  # units, among which one can stand out
_DF_RANGE = (0.2, 2000.0)  # beyond the upper end the variances differ by about 3%


@dataclass(frozen=True)
class VariancePrior:
    """``df scale / sigma_i^2`` is chi-squared. With infinite ``df`` every variance is ``scale``."""

    df: float
    scale: float

    def shrunk(self, squares: Array, spare: Array) -> Array:
        """``(df scale + SSR_i) / (df + spare_i)``."""
        if np.isinf(self.df):
            return np.full(len(squares), self.scale)
        return (self.df * self.scale + squares) / (self.df + spare)

    def log_gain(self, squares: Array, spare: Array) -> float:
        """The residuals' log density, less their normal one at the shrunk variances."""
        if np.isinf(self.df):
            return 0.0
        variances, total = self.shrunk(squares, spare), self.df * self.scale
        gains = special.gammaln((self.df + spare) / 2) - special.gammaln(self.df / 2)
        gains -= (self.df + spare) / 2 * np.log1p(squares / total)
        return float(
            np.sum(gains + spare / 2 * np.log(2 * variances / total) + squares / variances / 2)
        )


def equal_variances(squares: Array, spare: Array) -> VariancePrior:
    return VariancePrior(np.inf, float(squares.sum() / max(spare.sum(), 1)) or 1.0)


def fit_prior(squares: Array, spare: Array, must_pay: bool) -> VariancePrior:
    """Maximum likelihood from sums of squares with ``spare`` degrees of freedom each.

    With ``a = df scale``, entity ``i`` adds ``ln G((df + spare) / 2) - ln G(df / 2)
    - (spare / 2) ln a - ((df + spare) / 2) ln(1 + SSR / a)``. If the spread ``must_pay``, variances
    count as equal unless twice its gain exceeds BIC's ``ln N``.
    """
    equal, usable = equal_variances(squares, spare), (spare > 0) & (squares > 0)
    if usable.sum() < 2:
        return equal
    spare = spare[usable]
    unit = squares[usable].sum() / spare.sum()
    squares, (sizes, counts) = squares[usable] / unit, np.unique(spare, return_counts=True)
    ends = np.log([(squares / spare).min() / 2, (squares / spare).max() * 2])

    def total(df: float) -> float:
        def slope(log_scale: float) -> float:
            a = df * np.exp(log_scale)
            return float(np.sum((df * squares - spare * a) / (a + squares)))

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
    gain += spare.sum() * (1 - np.log(a / 2)) - (df + spare) @ np.log1p(squares / a)
    if must_pay and gain < np.log(len(spare)):
        return equal
    return VariancePrior(df, float(unit * a / df))


@dataclass(frozen=True)
class OwnFits:
    """What each entity's own regression leaves. All arrays have a row per entity."""

    squares: Array  # of the residuals
    spare: Array  # their degrees of freedom
    variation: Array  # the outcome's sum of squares, net of the entity's own terms
    sizes: Array  # the regressors' variation; see ``regressor_sizes``

    def quiet(self) -> Array:
        """Marks the entities whose residuals are no measure of their errors.

        Their outcome is constant, is fitted exactly, or is tiny although their regressors are
        not. An entity that is merely measured in small units is small in both, and is not marked.
        """
        has_rows = self.spare > 0
        is_constant = self.variation <= CONSTANT * np.quantile(self.variation, 0.95, method="lower")
        marked = has_rows & (is_constant | (self.squares <= EXACT_FIT * self.variation))
        others = has_rows & ~marked
        if not others.any():
            return marked
        spare = np.maximum(self.spare, 1)
        variances = np.minimum(self.squares, self.variation) / spare
        by_chance = special.chdtri(spare, 1 - _FALSE_ALARMS / len(spare)) / spare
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
    freedom: Array
    log_gain: float  # see ``VariancePrior.log_gain``
    n_quiet: int = 0  # see ``OwnFits.quiet``


def pooled_variance(fits: OwnFits) -> ErrorVariances:
    """One variance for all, which stays above rounding when the fit is exact."""
    squares = np.maximum(fits.squares, EXACT_FIT * fits.variation)
    prior, count = equal_variances(squares * (fits.spare > 0), fits.spare), len(squares)
    return ErrorVariances(prior, np.full(count, prior.scale), np.full(count, np.inf), 0.0)


def shrunk_variances(fits: OwnFits, must_pay: bool) -> ErrorVariances:
    """Each entity's variance, shrunk towards the others' and kept from taking over the fit.

    Quiet entities take no part in the prior, and get the median variance of the rest.
    """
    quiet = fits.quiet()
    heard = (fits.spare > 0) & ~quiet
    if heard.sum() < 2:
        return pooled_variance(fits)
    squares, spare = np.where(heard, fits.squares, 0.0), np.where(heard, fits.spare, 0)
    prior = fit_prior(squares, spare, must_pay)
    variances = prior.shrunk(squares, spare)
    typical = float(np.median(variances[heard]))
    variances = _limited(np.where(quiet, typical, variances), fits.sizes, typical)
    log_gain = prior.log_gain(squares, spare)
    return ErrorVariances(prior, variances, prior.df + fits.spare, log_gain, int(quiet.sum()))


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
    counted = squares[squares > CONSTANT * np.quantile(squares, 0.9, method="lower")]
    if len(counted) < LEAST_PEERS:
        return np.ones(len(squares))
    return squares / np.median(counted)
