"""Losses of forecasts, and a test that two forecasts are equally good."""

import numpy as np
import pandas as pd
from scipy import fft, special

from panelgroups._typing import Array

WITH_DEVIANCE = ("logit", "probit", "poisson", "negbin", "zip")
_DAMPED = 0.1  # a lax level, since missing persistence does more harm than assuming it


def losses(family: str, actual: Array, mean: Array) -> Array:
    """Squared errors; for choices the binomial deviance, and for counts the Poisson one."""
    if family not in WITH_DEVIANCE:
        return (actual - mean) ** 2
    deviance = 2 * special.kl_div(actual, mean)
    if family in ("logit", "probit"):
        deviance += 2 * special.kl_div(1 - actual, 1 - mean)
    return deviance


def origins_needed(horizon: int) -> int:
    """For one degree of freedom in ``equal_accuracy``."""
    return 2 * horizon


def equal_accuracy(gains: Array, entities: Array, origins: Array, horizon: int) -> float:
    """The p-value of Diebold and Mariano's (1995) test that the differences in loss have mean zero.

    Its variance is the larger of two: from sums by entity, and from sums by origin, which allows
    for shared shocks. The second is the mean square of the ``B`` slowest cosine waves in those
    sums, and the test a t on ``B`` degrees of freedom (Lazarus, Lewis, Stock and Watson, 2018).
    Independent origins use all their waves. Dependence over ``m`` origins, from overlap or from
    errors that persist, damps the quick ones, and leaves one wave for every ``2 m - 1`` origins.
    """
    centred = pd.Series(gains - gains.mean())
    by_origin = centred.groupby(origins).sum().to_numpy()
    count = len(by_origin)
    if count < origins_needed(horizon):
        return np.nan
    if not centred.any():
        return 1.0
    waves = fft.dct(by_origin, norm="ortho")[1:]
    n_waves = (count - 1) // (2 * horizon - 1)
    while n_waves > 1 and _is_damped(waves[:n_waves]):
        n_waves //= 2
    variance = max(
        count * np.mean(waves[:n_waves] ** 2), np.sum(centred.groupby(entities).sum() ** 2)
    )
    return float(2 * special.stdtr(n_waves, -abs(gains.sum()) / np.sqrt(variance)))


def _is_damped(waves: Array) -> bool:
    """Whether the slower half of the waves is larger than the rest, by an F test."""
    slow, quick = np.split(waves**2, [len(waves) // 2])
    ratio = slow.mean() / max(quick.mean(), 1e-300)
    return bool(special.fdtrc(len(slow), len(quick), ratio) < _DAMPED)
