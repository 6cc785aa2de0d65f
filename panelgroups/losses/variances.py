"""Entities' error variances as draws from one scaled inverse chi-squared distribution."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from panelgroups._typing import Array

EXACT_FIT = 1e-10  # of the outcome's variance: a smaller error variance is lost in rounding
LEAST_SPARE = 2.0  # rows per unit beyond its own coefficients; with fewer, a pilot fit serves
_DF_RANGE = (0.2, 2000.0)  # beyond the upper end the variances differ by about 3%


@dataclass(frozen=True)
class VariancePrior:
    """``df scale / sigma_i^2`` is chi-squared. With infinite ``df`` every variance is ``scale``."""

    df: float
    scale: float

    def shrunk(self, squares: Array, spare: Array) -> Array:
        """``(df scale + SSR_i) / (df + spare_i)``."""
        return self.scale + (squares - spare * self.scale) / (self.df + spare)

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
