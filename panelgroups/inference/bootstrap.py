"""The options of the bootstrap over units, and inference from its draws."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from panelgroups._typing import Array


@dataclass(frozen=True)
class Bootstrap:
    """The covariance of the estimates over resampled panels."""

    reps: int = 999
    method: str = "pairs"
    reclassify: bool | None = None  # by default, unless the groups were given
    name = "bootstrap"


@dataclass(frozen=True)
class Draws:
    params: Array  # a row per successful draw
    counts: Array  # per unit and group, the draws that put it there
    n_failed: int
    method: str
    reclassified: bool


def draws_quantiles(draws: Array, levels: Array) -> Array:
    """Level by parameter. The k-th of B draws is at ``k / (B + 1)``; beyond, tails are normal."""
    inside = np.clip(levels, 1 / (len(draws) + 1), len(draws) / (len(draws) + 1))
    beyond = special.ndtri(levels) - special.ndtri(inside)
    return np.quantile(draws, inside, axis=0, method="weibull") + np.outer(
        beyond, draws.std(axis=0)
    )


def draws_level(draws: Array, value: float) -> float:
    """The inverse of ``draws_quantiles``, for one parameter."""
    if not draws.std() > 0:
        return np.nan
    ordered = np.sort(draws)
    level = np.interp(value, ordered, np.arange(1, len(draws) + 1) / (len(draws) + 1))
    beyond = (value - np.clip(value, ordered[0], ordered[-1])) / draws.std()
    return float(special.ndtr(special.ndtri(level) + beyond))
