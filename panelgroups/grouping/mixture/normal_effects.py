"""Entities' effects as draws from a normal distribution, for fits that did not model them.

A conditional likelihood, or one with an effect for each entity, leaves out the entities whose
outcome never varies. They are the tails of this distribution, so it is fitted to all entities.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.grouping.mixture.outcomes import EffectNodes
from panelgroups.grouping.mixture.rows import Normal, RowFamily
from panelgroups.grouping.mixture.series import Series
from panelgroups.grouping.mixture.spread import RandomIntercept

_ADAPTATIONS = 12  # of the quadrature's points
_EM_STEPS = 10  # on each set of points, which need no pass over the rows
_SETTLED = 1e-3  # of the deviation: a smaller move of it, or of a mean, ends the search
_LEAST_DEVIATION = 1e-3  # in units of the family's scale


@dataclass(frozen=True)
class Histories:
    """Rows sorted by entity, of which an entity may have none."""

    family: RowFamily
    y: Array
    index: Array  # (groups, rows): the predictor without the effect
    second: Array  # (groups, rows)
    weights: Array  # of the rows within their entity
    starts: Array

    def given(self, centres: Array, deviation: float) -> tuple[EffectNodes, Array]:
        """For a normal prior around (groups, entities): the posterior, and the log evidence."""
        count = len(self.index)
        entity = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        no_column = np.zeros(len(self.y))  # where ``RandomIntercept`` puts its own
        series = Series(
            self.y,
            np.column_stack([(self.index + centres[:, entity]).T, no_column]),
            np.column_stack([self.second.T, no_column]),
            no_column,
            self.weights,
            self.starts,
        )
        outcome = RandomIntercept(series, self.family)
        coefs = np.column_stack([np.eye(count), np.full(count, deviation)])
        nodes = outcome.posterior(coefs)
        return replace(nodes, points=nodes.points + centres), outcome.log_prob(coefs)

    def entity_means(self, by_row: Array) -> Array:
        """(groups, entities); the mean of all for an entity without rows."""
        lengths = np.diff(self.starts)
        found = np.repeat(by_row.mean(axis=1, keepdims=True), len(lengths), axis=1)
        has_rows = lengths > 0
        totals = np.add.reduceat(by_row, self.starts[:-1][has_rows], axis=1)
        found[:, has_rows] = totals / lengths[has_rows]
        return found


def normal_effects(
    histories: Histories, chances: Callable[[Array], Array], counts: Array
) -> tuple[EffectNodes, Array]:
    """The effects' posterior and the log evidence, under the prior that fits best, by EM.

    In group ``g`` the prior has the mean ``a_g + b m_ig`` and one variance, where ``m_ig`` is the
    entity's mean predictor (Mundlak, 1978). ``chances`` turns the evidence into the probabilities
    of the groups, and ``counts`` is each entity's weight in the prior.
    """
    family = histories.family
    y = histories.y
    unit = float(np.exp(histories.second.mean())) if isinstance(family, Normal) else 1.0
    levels = histories.entity_means(histories.index)
    rough = histories.entity_means(family.base.start(y, np.full(len(y), y.mean()))[None]) - levels
    even = chances(np.zeros(levels.shape)) * counts
    centres, deviation = _prior(EffectNodes.certain(rough), levels, even)
    deviation = float(np.hypot(deviation, unit / 2))
    for _ in range(_ADAPTATIONS):
        nodes, evidence = histories.given(centres, deviation)
        without_prior = np.log(nodes.masses + 1e-300) + evidence
        without_prior -= _log_density(nodes.points, centres, deviation)
        before = centres, deviation
        for _ in range(_EM_STEPS):
            logs = without_prior + _log_density(nodes.points, centres, deviation)
            evidence = special.logsumexp(logs, axis=0)
            posterior = EffectNodes(nodes.points, np.exp(logs - evidence))
            centres, deviation = _prior(posterior, levels, chances(evidence) * counts)
            # Points that were placed for one prior cannot follow a much narrower one.
            deviation = max(deviation, before[1] / 2, _LEAST_DEVIATION * unit)
        move = max(np.abs(centres - before[0])[:, counts > 0].max(), abs(deviation - before[1]))
        if move < _SETTLED * deviation:
            break
    return histories.given(centres, deviation)


def _log_density(points: Array, centres: Array, deviation: float) -> Array:
    return -(((points - centres) / deviation) ** 2) / 2 - np.log(deviation)


def _prior(effects: EffectNodes, levels: Array, weights: Array) -> tuple[Array, float]:
    """The M-step: the weighted regression on ``levels`` within groups, and the deviation left."""
    totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    means = effects.means
    typical = np.sum(weights * means, axis=1, keepdims=True) / totals
    levels = levels - np.sum(weights * levels, axis=1, keepdims=True) / totals
    variation = np.sum(weights * levels**2)
    slope = 0.0
    if variation > 1e-12 * totals.sum():
        slope = np.sum(weights * levels * means) / variation
    centres = typical + slope * levels
    squares = (means - centres) ** 2 + effects.variances
    return centres, float(np.sqrt(np.sum(weights * squares) / totals.sum()))
