"""The weights under which units are sorted into groups.

A unit's group is a fact about its own slopes. A large survey weight or one wild row says nothing
of that, but would let the unit decide where every centre lies. The estimates use the weights as
they were given.
"""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from panelgroups._typing import Array
from panelgroups.losses.base import Loss
from panelgroups.losses.factors.common import FactorModel
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.standard_estimates import standard_estimates
from panelgroups.losses.noise.variances import EXACT_FIT, MIN_PEERS, over_median

WEIGHT_RANGE = 3.0  # around the median weight; within it a penalty treats all units much alike
_WILD_ERRORS = 100.0  # times the median error variance
_WILD_COLUMN = 1000.0  # times the median sum of squares of a column
_MAX_ROUNDS = 6  # an outlier spreads through shared terms, so each round shows more of it


@runtime_checkable
class HasUnitWeights(Protocol):
    """A loss whose rows are elsewhere."""

    def mean_weights(self) -> Array: ...

    def reweighted(self, factors: Array) -> Loss: ...


@dataclass(frozen=True)
class Tempered:
    loss: Loss
    has_limited_weights: bool = False
    wild: tuple[int, ...] = ()  # units

    @property
    def is_reweighted(self) -> bool:
        return self.has_limited_weights or bool(self.wild)


def tempered(loss: Loss) -> Tempered:
    """With the units' mean weights near their median, and wild units weighted down to the usual."""
    weights = _mean_weights(loss)
    median = np.median(weights)
    factors = np.clip(weights, median / WEIGHT_RANGE, median * WEIGHT_RANGE) / weights
    has_limited_weights = bool((factors != 1).any())
    found = _reweighted(loss, factors) if has_limited_weights else loss
    wild = np.zeros(len(weights), bool)
    for _ in range(_MAX_ROUNDS):
        excess = _excess(found)
        if (excess == 1).all():
            break
        wild |= excess > 1
        factors = factors / excess
        found = _reweighted(loss, factors)
    return Tempered(found, has_limited_weights, tuple(np.flatnonzero(wild)))


def _mean_weights(loss: Loss) -> Array:
    panel = loss.panel
    if isinstance(loss, HasUnitWeights):
        return loss.mean_weights()
    if panel.weights is None:
        return np.ones(panel.n_units)
    return np.add.reduceat(panel.weights, panel.unit_starts[:-1]) / np.diff(panel.unit_starts)


def _reweighted(loss: Loss, factors: Array) -> Loss:
    if isinstance(loss, HasUnitWeights):
        return loss.reweighted(factors)
    panel = loss.panel
    given = 1.0 if panel.weights is None else panel.weights
    return loss.on(panel.replace(weights=given * panel.per_row(factors)))


def _excess(loss: Loss) -> Array:
    """By unit: how many times its squares exceed the median's if they are wild, or else one."""
    linear = loss.plain if isinstance(loss, FactorModel) else loss
    panel = loss.panel
    excess = np.ones(loss.panel.n_units)
    if not isinstance(linear, LinearLoss):
        return excess
    columns = np.append(np.arange(panel.x.shape[1]), linear.y)
    for squares in linear.grams[:, columns, columns].T / np.diff(panel.unit_starts):
        ratios = over_median(squares)
        dominates = (ratios > _WILD_COLUMN) & (squares > squares.sum() / MIN_PEERS)
        excess = np.maximum(excess, np.where(dominates, ratios, 1.0))
    if linear is loss and isinstance(linear, LeastSquares) and (excess == 1).all():
        own = standard_estimates(linear)
        residual_df = np.bincount(panel.unit, panel.lengths - linear.ranks) - own.ranks
        variation = linear.grams[:, linear.y, linear.y]
        has_errors = (residual_df > 0) & (own.squares > EXACT_FIT * variation)
        ratios = over_median(np.where(has_errors, own.squares / np.maximum(residual_df, 1), 0.0))
        excess = np.where(ratios > _WILD_ERRORS, ratios, 1.0)
    return excess
