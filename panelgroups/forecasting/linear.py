"""Forecasts of a linear equation with autoregressive errors.

In each group, an entity's own terms and its departure from the group's slopes have a normal
posterior. A forecast's error is a sum of independent standard sources: those coefficients, the
group's, and each future period's innovations. Arrays of ``loadings`` are (groups, rows, sources).
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from panelgroups._linalg import block_grams, invert
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.whitening import Whitening, autoregression
from panelgroups.forecasting.beliefs import Beliefs, population
from panelgroups.forecasting.rows import Future
from panelgroups.forecasting.shocks import Rule, by_age
from panelgroups.noise.model import OwnRegressions
from panelgroups.noise.variances import OwnFits, shrunk_variances

# A fitted entity's prior has this share of a new one's precision. It changes no coefficient that
# the rows determine, and gives the others a huge interval.
_VAGUE = 1e-9


def _root(cov: Array) -> Array:
    """``R`` with ``R R' = cov``, whatever the units of the columns."""
    scales = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
    sizes, axes = np.linalg.eigh(cov / np.outer(scales, scales))
    return scales[:, None] * axes * np.sqrt(np.maximum(sizes, 0))


@dataclass(frozen=True)
class Noise:
    partials: Array  # (2,)
    variances: Array  # of each entity's innovations
    dfs: Array

    def weights(self, count: int) -> tuple[Array, Array]:
        """By steps ahead from zero: the expected error per unit of the last two."""
        first, second = autoregression(self.partials)
        last, before = [0.0, 1.0], [1.0, 0.0]
        for _ in range(count):
            last.append(first * last[-1] + second * last[-2])
            before.append(first * before[-1] + second * before[-2])
        return np.array(last[1:]), np.array(before[1:])


class LinearForecast:
    def __init__(self, beliefs: Beliefs, future: Future) -> None:
        self.beliefs, self.future = beliefs, future
        self.panel = panel = future.sample.panel
        self.is_fitted = future.sample.entities.isin(beliefs.entities)
        self.past = np.flatnonzero(np.isfinite(panel.y))
        self.lengths = np.bincount(panel.entity[self.past], minlength=panel.n_entities)
        self.starts = np.append(0, np.cumsum(self.lengths))
        self.root = np.zeros((panel.x.shape[1], 0))
        if beliefs.spread is not None:
            self.root = _root(beliefs.spread)
        self.own = self._own_columns(panel)
        self.errors = (panel.y - beliefs.index(panel)).T
        self.noise = self._noise()
        self._learn()

    def _own_columns(self, panel: Panel) -> Array:
        return np.hstack([panel.x @ self.root, self.beliefs.own_columns(panel)])

    def _noise(self) -> Noise:
        """From the fitted entities' residuals in their likeliest groups."""
        panel, beliefs = self.panel, self.beliefs
        known = beliefs.membership.known.reindex(self.future.sample.entities).fillna(0)
        labels = known.to_numpy().argmax(axis=1)[panel.entity]
        is_used = np.isfinite(panel.y) & self.is_fitted[panel.entity]
        lengths = np.bincount(panel.entity[is_used], minlength=panel.n_entities)
        rows, heard = np.flatnonzero(is_used), lengths > 0
        nothing = np.zeros((len(rows), 0))
        plain = Panel(
            y=self.errors[rows, labels[rows]],
            x=nothing,
            common=nothing,
            own=self.own[rows],
            time=panel.time[rows],
            starts=np.append(0, np.cumsum(lengths[heard])),
            unit=np.arange(heard.sum()),
            periods=panel.periods,
            entity_effects=False,
        )
        regressions = OwnRegressions(plain)
        partials = beliefs.partials
        # A lagged outcome carries the persistence itself, and would bias its estimate.
        if partials is None and not self.future.is_dynamic:
            partials = regressions.persistence(0)
        squares = regressions.squares(partials)
        fits = OwnFits(squares, regressions.residual_df, squares, np.ones(len(squares)))
        found = shrunk_variances(fits, True)
        variances = np.full(panel.n_entities, found.prior.scale)
        dfs = np.full(panel.n_entities, found.prior.df)
        variances[heard] = found.variances
        dfs[heard] = found.variance_dfs
        dfs = np.clip(dfs, 1, max(regressions.residual_df.sum(), 1))
        return Noise(np.zeros(2) if partials is None else partials, variances, dfs)

    def _learn(self) -> None:
        """The posterior of each entity's own coefficients, and of its group."""
        panel, past, beliefs = self.panel, self.past, self.beliefs
        values = np.hstack([self.own, panel.x, panel.common, self.errors]).take(past, axis=0)
        if self.noise.partials.any():
            Whitening(self.noise.partials, panel.time[past], np.unique(self.starts)).apply(values)
        grams = block_grams(values, self.starts) / self.noise.variances[:, None, None]
        size, n_groups = self.own.shape[1], beliefs.n_groups
        gram, with_errors = grams[:, :size, :size], grams[:, :size, -n_groups:]
        squares = np.einsum("igg->gi", grams[:, -n_groups:, -n_groups:])
        n_spread = self.root.shape[1]
        precision = np.zeros(gram.shape)
        free = beliefs.with_own_slopes
        is_free = self.future.sample.entities.isin([] if free is None else free)
        precision[:, :n_spread, :n_spread] = np.where(is_free, _VAGUE, 1)[:, None, None] * np.eye(
            n_spread
        )
        typical = np.mean(self.own[:, n_spread:] ** 2, axis=0) / self.noise.variances[:, None]
        diagonal = np.arange(n_spread, size)
        precision[:, diagonal, diagonal] = _VAGUE * np.where(typical > 0, typical, 1.0)
        centres = np.zeros((n_groups, panel.n_entities, size))
        is_new = ~self.is_fitted
        for _ in range(2 if is_new.any() and size > n_spread else 1):
            self.cov = np.linalg.inv(gram + precision)
            pulls = np.einsum("ijk,gik->gij", precision, centres)
            scores = np.moveaxis(with_errors, 2, 0) + pulls
            self.coefs = np.einsum("ijk,gik->gij", self.cov, scores)
            deviance = squares + np.sum(centres * pulls - self.coefs * scores, axis=2)
            self.weights, self.doubts = beliefs.membership.weights(
                self.future.sample.entities, -deviance / 2
            )
            if is_new.any() and size > n_spread:  # they are like the fitted entities
                means, cov = population(self.coefs[:, ~is_new, n_spread:], self.weights[:, ~is_new])
                centres[:, is_new, n_spread:] = means[:, None]
                precision[is_new, n_spread:, n_spread:] = invert(cov).matrix
        self.absorbed = self.cov @ grams[:, :size, size:-n_groups]

    def _carried(self) -> tuple[Array, Array, Array]:
        """By future row: its steps ahead, and two past rows with the weights of their errors."""
        panel, rows = self.panel, self.future.rows
        entity = panel.entity[rows]
        ends = self.starts[1:][entity]
        sources = self.past[np.maximum(ends[:, None] - [1, 2], 0)]
        has_last = self.lengths[entity] > 0
        origin = np.where(
            has_last,
            panel.time[sources[:, 0]],
            panel.time[rows[np.searchsorted(entity, entity)]] - 1,
        )
        ahead = panel.time[rows] - origin
        last, before = (weights[ahead] for weights in self.noise.weights(ahead.max()))
        has_both = (self.lengths[entity] > 1) & (panel.time[sources[:, 1]] == origin - 1)
        alone = np.where(has_last, last + before * self.noise.partials[0], 0.0)
        weights = np.column_stack([np.where(has_both, last, alone), np.where(has_both, before, 0)])
        return ahead, sources, weights

    def table(self, alpha: float, rule: Rule) -> pd.DataFrame:
        beliefs, future, rows = self.beliefs, self.future, self.future.rows
        entity = self.panel.entity[rows]
        ahead, sources, weights = self._carried()

        def carried(columns: Array) -> Array:
            return np.einsum("rl,rlj->rj", weights, columns[sources])

        own_terms = self.coefs[:, :, self.root.shape[1] :]
        moves, of_shocks = beliefs.shock_terms(future, rule, own_terms, self.weights)
        rest = moves + carried(self.errors).T

        carried_own = carried(self.own)

        def directions(panel: Panel) -> Array:
            return self._own_columns(panel)[rows] - carried_own

        def by_group(panel: Panel) -> Array:
            own = np.sum(directions(panel) * self.coefs[:, entity], axis=2)
            return beliefs.index(panel)[:, rows] + own + rest

        def iterate(impulse: Array) -> tuple[Array, Panel]:
            """Each step's mean becomes the next step's lag."""
            panel = self.panel
            for rank in range(future.rank.max() + 1):
                mean = np.sum(self.weights[:, entity] * by_group(panel), axis=0) + impulse
                if not future.is_dynamic or rank == future.rank.max():
                    break
                future.set_outcome(future.rank == rank, mean[future.rank == rank])
                panel = future.encode().panel
            return mean, panel

        mean, panel = iterate(np.zeros(len(rows)))
        deviations = np.sqrt(self.noise.variances)[entity]
        responses = self.noise.weights(ahead.max())[0]
        innovations = by_age(responses, ahead, ahead.max())
        stationary = 1 / np.prod(1 - self.noise.partials**2)
        unseen = np.sqrt(np.maximum(stationary - np.sum(innovations**2, axis=1), 0))
        of_noise = np.column_stack([innovations, np.where(self.lengths[entity] == 0, unseen, 0)])
        along = directions(panel)
        of_own = np.einsum("rj,rjk->rk", along, np.linalg.cholesky(self.cov)[entity])
        gradients = np.hstack([part[rows] - carried(part) for part in (panel.x, panel.common)])
        gradients -= np.einsum("rj,rjk->rk", along, self.absorbed[entity])
        impulse = np.where(future.rank == 0, 0.01 * deviations, 0.0)
        response = None
        if future.is_dynamic and future.rank.max() > 0:
            response = (iterate(impulse)[0] - mean) / (0.01 * deviations)
        variance = np.zeros(len(rows))
        for group, gap in enumerate(by_group(panel) - mean):
            loadings = np.column_stack(
                [
                    gap,
                    deviations[:, None] * of_noise,
                    of_own,
                    gradients @ _root(self._group_cov(group)),
                    of_shocks[group],
                ]
            )
            if response is not None:
                loadings = _through_lags(loadings, response, future.rank)
            variance += self.doubts[group, entity] * np.sum(loadings**2, axis=1)
        dfs, place = np.unique(self.noise.dfs[entity], return_inverse=True)
        margin = special.stdtrit(dfs, 1 - alpha / 2)[place] * np.sqrt(variance)
        return future.table(mean, mean - margin, mean + margin)

    def _group_cov(self, group: int) -> Array:
        """Of a group's slopes and the common coefficients."""
        size = self.beliefs.slopes.shape[1]
        at = np.r_[
            group * size : (group + 1) * size, self.beliefs.slopes.size : len(self.beliefs.cov)
        ]
        return np.nan_to_num(self.beliefs.cov[np.ix_(at, at)])


def _through_lags(loadings: Array, response: Array, rank: Array) -> Array:
    """``sum_k psi_k e_(t-k)``, where an entity's row of rank ``k`` has its ``psi_k``."""
    total = loadings.copy()
    rows = np.arange(len(rank))
    for lag in range(1, rank.max() + 1):
        later = rows[rank >= lag]
        total[later] += response[later - rank[later] + lag, None] * loadings[later - lag]
    return total
