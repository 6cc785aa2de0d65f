"""Losses of forecasts, and a test that two forecasts are equally good."""

import numpy as np
from scipy import fft, special

from panelgroups._typing import Array

WITH_DEVIANCE = ("logit", "probit", "poisson", "negbin", "zip")
_LEAST_LEFT = 0.4  # of a wave's variance; scaling up a fainter one would mostly scale up noise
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
    """With fewer, nearly every two forecasts overlap."""
    return 2 * horizon


def equal_accuracy(gains: Array, entities: Array, origins: Array, horizon: int) -> float:
    """The p-value of Diebold and Mariano's (1995) test that the differences in loss have mean zero.

    It is the larger of two: with a variance from sums by entity, and from sums by origin, which
    allows for shared shocks. The second is the mean square of the ``B`` slowest cosine waves in
    those sums, for a t on ``B`` degrees of freedom (Lazarus, Lewis, Stock and Watson, 2018).
    Overlap damps the quick waves. Each is scaled up by as much as sums of ``horizon`` independent
    shocks would damp it, and left out if little of it would remain. Errors that persist for longer
    damp them further, and cost the quicker half for as long as that shows.
    """
    centred = gains - gains.mean()
    by_origin = np.bincount(origins, centred)
    count = len(by_origin)
    if count < origins_needed(horizon):
        return np.nan
    if not centred.any():
        return 1.0
    overlaps = np.tri(count, count + horizon - 1, horizon - 1) - np.tri(
        count, count + horizon - 1, -1
    )
    damping = np.sum(fft.dct(overlaps, norm="ortho", axis=0) ** 2, axis=1)
    damping = damping[1:] / damping[0]
    n_waves = int(np.argmax(np.append(damping, 0) < _LEAST_LEFT))
    waves = fft.dct(by_origin, norm="ortho")[1 : n_waves + 1] / np.sqrt(damping[:n_waves])
    while n_waves > 1 and _is_damped(waves[:n_waves]):
        n_waves //= 2
    tests = [
        (n_waves, count * np.mean(waves[:n_waves] ** 2)),
        (count - 1, np.sum(np.bincount(entities, centred) ** 2)),
    ]
    total = abs(gains.sum())
    return max(float(2 * special.stdtr(df, -total / np.sqrt(v + 1e-300))) for df, v in tests)


def _is_damped(waves: Array) -> bool:
    """Whether the slower half of the waves is larger than the rest, by an F test."""
    slow, quick = np.split(waves**2, [len(waves) // 2])
    ratio = slow.mean() / max(quick.mean(), 1e-300)
    return bool(special.fdtrc(len(slow), len(quick), ratio) < _DAMPED)


def equal_accuracy_by_entity(gains: Array, entities: Array) -> float:
    """The same, by a t test on the entities' sums, for forecasts that share no origin."""
    sums = np.bincount(entities, gains - gains.mean())
    if len(sums) < 2:
        return np.nan
    error = np.sqrt(sums @ sums * len(sums) / (len(sums) - 1) + 1e-300)
    return float(2 * special.stdtr(len(sums) - 1, -abs(gains.sum()) / error))
