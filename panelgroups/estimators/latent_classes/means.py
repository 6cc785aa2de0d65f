"""One outcome's mean in each group of a latent class model, with entities' effects integrated out.

``coefs`` is (groups, d), in the solver's coordinates.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.latent_classes.equation import Equation, entity_means
from panelgroups.grouping.mixture.normal_effects import Histories, normal_effects
from panelgroups.grouping.mixture.outcomes import (
    ConditionalLogit,
    ConditionalPoisson,
    EffectNodes,
)
from panelgroups.grouping.mixture.series import Series
from panelgroups.grouping.mixture.spread import RandomIntercept, spread_of


@dataclass(frozen=True)
class ClassMeans:
    """``whole`` has the fitted rows, and those of the entities that a conditional likelihood
    dropped. Arrays by entity follow it.
    """

    equation: Equation
    whole: Panel
    coefs: Array  # the estimates
    known: Array  # (groups, entities): the fit's probabilities; NaN for dropped entities
    shares: Array  # (groups, entities): before the outcomes are seen
    # (groups, entities, d): under a conditional likelihood with a spread, each entity's expected
    # coefficients less its group's.
    moves: Array | None = None

    @cached_property
    def _regressor_means(self) -> Array:
        """(entities, raw columns)."""
        by_row = entity_means(self.whole, self.equation.raw_columns(self.whole))
        return by_row[self.whole.starts[:-1]]

    @cached_property
    def _series(self) -> Series:
        return self.series_on(self.whole, self.whole.entity)

    def series_on(self, panel: Panel, entity: Array) -> Series:
        """With the ``moves`` in its offset, which is then by group."""
        series = self._plain_series(panel, entity)
        if self.moves is None:
            return series
        moved = np.einsum("grd,rd->gr", self.moves[:, entity], series.first) * (entity >= 0)
        return replace(series, offset=series.offset + moved)

    def _plain_series(self, panel: Panel, entity: Array) -> Series:
        """``entity`` has each row's among those of ``whole``. An entity that is not, with -1, has
        the regressors' means of its rows in ``panel``.
        """
        means = self._regressor_means[entity]
        if (entity < 0).any():
            means[entity < 0] = entity_means(panel, self.equation.raw_columns(panel))[entity < 0]
        return self.equation.series_on(panel, means)

    def levels(self, panel: Panel, entity: Array) -> Array:
        """(groups, rows): what centring within entities has taken from the predictor."""
        overall = np.broadcast_to(
            self._regressor_means.mean(axis=0), self._regressor_means[entity].shape
        )
        whole = self.equation.series_on(panel, overall).indices(self.coefs)[0]
        return whole - self._plain_series(panel, entity).indices(self.coefs)[0]

    def _own_effects(self, coefs: Array) -> EffectNodes:
        """What each entity's rows say of its effect. A count's matches its total without bias."""
        if self.equation.kind is ConditionalLogit:
            return self._logit_effects[0]
        outcome = self.equation.kind(self._series, self.equation.family)
        if isinstance(outcome, RandomIntercept):
            return outcome.posterior(coefs)
        return EffectNodes.certain(outcome.effects(coefs))

    def _chances(self, evidence: Array) -> Array:
        posterior = special.softmax(evidence + np.log(self.shares + 1e-300), axis=0)
        return np.where(np.isnan(self.known), posterior, self.known)

    @cached_property
    def _logit_effects(self) -> tuple[EffectNodes, Array]:
        """Those that match the totals would be too extreme, and so flatten every mean."""
        series = self._series
        index, second = np.broadcast_arrays(*series.indices(self.coefs))
        levels = self.levels(self.whole, self.whole.entity)
        histories = Histories(
            self.equation.family, series.y, index + levels, second, series.weights, series.starts
        )
        counts = np.ones(self.whole.n_entities)
        if self.whole.weights is not None:
            counts = self.whole.weights[self.whole.starts[:-1]]
        nodes, evidence = normal_effects(histories, self._chances, counts)
        return replace(nodes, points=nodes.points + levels[:, series.starts[:-1]]), evidence

    @property
    def row_weights(self) -> Array:
        """(groups, rows of ``whole``): probabilities times the rows' weights."""
        evidence = np.zeros(self.known.shape)
        if self.equation.kind is ConditionalLogit:
            evidence = self._logit_effects[1]
        chances = self._chances(evidence)[:, self.whole.entity]
        return chances if self.whole.weights is None else chances * self.whole.weights

    def _population_effects(self, coefs: Array) -> EffectNodes:
        if self.equation.kind is RandomIntercept:
            return EffectNodes.normal(np.zeros(self.known.shape), coefs[:, -1:])
        return self._own_effects(coefs)

    def in_population(self, panel: Panel) -> Callable[[Array], Array]:
        """From coefficients to (groups, rows) of means, whose averages are the groups' own.

        ``panel`` has the rows of ``whole``, perhaps with other regressors.
        """
        entity = self.whole.entity
        series = self.series_on(panel, entity)

        def means(coefs: Array) -> Array:
            coefs = coefs[:, : self.coefs.shape[1]]  # a spread's parameters follow
            effects = self._population_effects(coefs)
            return effects.mean_outcome(self.equation.family, *series.indices(coefs), entity)

        return means

    def predicted(self, panel: Panel, entity: Array, which: str) -> Array:
        """(groups, rows), given each entity's fitted rows; see ``series_on``."""
        index, second = self.series_on(panel, entity).indices(self.coefs)
        effects = self._own_effects(self.coefs)
        if which == "linear":
            found = index + effects.means[:, entity]
            if (
                self.equation.kind is ConditionalPoisson
            ):  # the effect of a total of zero is infinite
                found[:, (self._series.totals(self.whole.y[None])[0] == 0)[entity]] = np.nan
        else:
            found = effects.mean_outcome(self.equation.family, index, second, entity)
        if self.whole.entity_effects:
            found[:, entity < 0] = np.nan
        return found


@dataclass(frozen=True, kw_only=True)
class SpreadMeans(ClassMeans):
    """With the coefficients' spread integrated out too."""

    axes: Array  # (d, axes)
    spread: Array  # by group, its parameters and then the log of the group's scale
    # The posterior of the spread's ``b``: (nodes, groups, entities, axes), and the nodes' masses.
    posterior: Callable[[], tuple[Array, Array]]

    def in_population(self, panel: Panel) -> Callable[[Array], Array]:
        """The function takes the spread's parameters after the equation's coefficients."""
        series = self.series_on(panel, self.whole.entity)
        distinct, kind = series.distinct_rows()
        series = series.rows(distinct, series.starts[:0])
        return lambda coefs: self._population(series, coefs)[:, kind]

    def _population(self, series: Series, coefs: Array) -> Array:
        width, n_axes = self.axes.shape
        index, second = series.indices(coefs[:, :width])
        effects = spread_of(coefs[0, width:-1], n_axes).along(series.first @ self.axes)
        scales = np.exp(coefs[:, -1:])
        mean = self.equation.family.mean
        return sum(
            (mass * mean(index + scales * values, second) for mass, values in effects), 0 * index
        )

    def predicted(self, panel: Panel, entity: Array, which: str) -> Array:
        """A new entity has the population's mean."""
        series = self.series_on(panel, entity)
        index, second = series.indices(self.coefs)
        columns = series.first @ self.axes
        found = np.zeros(index.shape)
        for effects, masses in zip(*self.posterior()):
            moved = index + np.einsum("gra,ra->gr", effects[:, entity], columns)
            values = moved if which == "linear" else self.equation.family.mean(moved, second)
            found += masses[:, entity] * values
        if len(new := np.flatnonzero(entity < 0)):
            found[:, new] = index[:, new]
            if which == "mean":
                coefs = np.hstack([self.coefs, self.spread])
                found[:, new] = self._population(series.rows(new, series.starts[:0]), coefs)
        return found
