"""Losses of forecasts, and a test that two forecasts are equally good."""

import numpy as np
import pandas as pd
from scipy import special

from panelgroups._typing import Array

WITH_DEVIANCE = ("logit", "probit", "poisson", "negbin", "zip")


def losses(family: str, actual: Array, mean: Array) -> Array:
    """Squared errors; for choices the binomial deviance, and for counts the Poisson one."""
    if family not in WITH_DEVIANCE:
        return (actual - mean) ** 2
    deviance = 2 * special.kl_div(actual, mean)
    if family in ("logit", "probit"):
        deviance += 2 * special.kl_div(1 - actual, 1 - mean)
    return deviance


def equal_accuracy(gains: Array, entities: Array, origins: Array, horizon: int) -> float:
    """The p-value of Diebold and Mariano's (1995) test that the differences in loss have mean zero.

    Its variance is the larger of two: from sums by entity, and from sums by origin with
    ``horizon - 1`` lags, which allows for shared shocks. It is read as a t on the origins less one.
    """
    centred = pd.Series(gains - gains.mean())
    by_origin = centred.groupby(origins).sum().to_numpy()
    count = len(by_origin)
    if count < 2:
        return np.nan
    if not centred.any():
        return 1.0
    variance = by_origin @ by_origin
    for lag in range(1, min(horizon, count)):
        variance += 2 * (1 - lag / horizon) * (by_origin[lag:] @ by_origin[:-lag])
    variance = max(variance * count / (count - 1), np.sum(centred.groupby(entities).sum() ** 2))
    return float(2 * special.stdtr(count - 1, -abs(gains.sum()) / np.sqrt(variance)))
