"""Forecasts of a linear equation with autoregressive errors.

A forecast's error is a sum of independent standard sources: the entity's own coefficients, the
group's, and each future period's innovations. Arrays of ``loadings`` are (rows, sources).
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from panelgroups._typing import Array
from panelgroups.core.views import Rule
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.forecasting.beliefs import Beliefs
from panelgroups.estimators.forecasting.history import History
from panelgroups.estimators.forecasting.shocks import ForecastError
from panelgroups.numerics.linalg import qr_triangle


class LinearForecast:
    """``later`` is the panel of the rows to forecast, and ``entity`` has a value for each."""

    def __init__(self, beliefs: Beliefs, future: Future) -> None:
        self.beliefs = beliefs
        self.future = future
        self.history = History(beliefs, future)
        self.later = future.sample.panel.take(future.rows)
        self.entity = self.later.entity

    def _carried(self) -> tuple[Array, Array, Array]:
        """By future row: its steps ahead, and two past rows with the weights of their errors."""
        panel = self.future.sample.panel
        noise = self.history.noise
        lengths = self.history.lengths[self.entity]
        ends = self.history.starts[1:][self.entity]
        sources = self.history.rows[np.maximum(ends[:, None] - [1, 2], 0)]
        has_last = lengths > 0
        first_step = self.later.time[self.later.starts[self.entity]]
        origin = np.where(has_last, panel.time[sources[:, 0]], first_step - 1)
        ahead = self.later.time - origin
        last, before = (weights[ahead] for weights in noise.weights(ahead.max()))
        has_both = (lengths > 1) & (panel.time[sources[:, 1]] == origin - 1)
        alone = np.where(has_last, last + before * noise.partials[0], 0.0)
        weights = np.column_stack([np.where(has_both, last, alone), np.where(has_both, before, 0)])
        if panel.weights is not None:  # it is the weighted errors that follow the autoregression
            weights *= np.sqrt(panel.weights[sources] / np.asarray(self.later.weights)[:, None])
        return ahead, sources, weights

    def _noise(self, ahead: Array, deviations: Array) -> ForecastError:
        """An entity without a history has the errors' whole stationary variance."""
        noise = self.history.noise
        by_age = noise.weights(ahead.max())[0]
        found = ForecastError.of(by_age, ahead, self.future.rank, deviations)
        stationary = deviations**2 / np.prod(1 - noise.partials**2)
        has_history = self.history.lengths[self.entity] > 0
        return replace(found, variance=np.where(has_history, found.variance, stationary))

    def _variance(self, error: ForecastError, response: Array | None) -> Array:
        """Through a lagged outcome, an innovation acts as the first period's did one period
        earlier. Those from before the first period count as one.
        """
        if response is None or not error.total.any():
            return error.total

        def so_far(loadings: Array) -> Array:
            return pd.Series(loadings**2).groupby(self.entity).cumsum().to_numpy()

        older = np.sqrt(np.maximum(error.variance - so_far(error.first), 0))
        loadings = np.column_stack([error.first, older, error.doubts])
        loadings = _through_lags(loadings, response, self.future.rank)
        return so_far(loadings[:, 0]) + np.sum(loadings[:, 1:] ** 2, axis=1)

    def table(self, alpha: float, rule: Rule) -> pd.DataFrame:
        beliefs = self.beliefs
        future = self.future
        history = self.history
        posterior = history.posterior
        entity = self.entity
        ahead, sources, weights = self._carried()
        last_rows, sources = np.unique(sources, return_inverse=True)
        past = future.sample.panel.take(last_rows)

        def carried(columns: Array) -> Array:
            return np.einsum("rl,rlj->rj", weights, columns[sources.reshape(weights.shape)])

        own_terms = posterior.coefs[:, :, history.root.shape[1] :]
        moves, of_shocks = beliefs.shock_terms(future, rule, own_terms, posterior.weights)
        rest = moves + carried(history.errors(past)).T
        carried_own = carried(history.own_columns(past))

        def directions(later: Panel) -> Array:
            return history.own_columns(later) - carried_own

        def by_group(later: Panel) -> Array:
            own = np.sum(directions(later) * posterior.coefs[:, entity], axis=2)
            return beliefs.index(later) + own + rest

        def iterate(impulse: Array) -> tuple[Array, Panel]:
            """Each step's mean becomes the next step's lag."""
            later = self.later
            for rank in range(future.rank.max() + 1):
                mean = np.sum(posterior.weights[:, entity] * by_group(later), axis=0) + impulse
                if not future.is_dynamic or rank == future.rank.max():
                    break
                future.set_outcome(future.rank == rank, mean[future.rank == rank])
                later = future.encode().panel.take(future.rows)
            return mean, later

        mean, later = iterate(np.zeros(len(entity)))
        deviations = np.sqrt(history.noise.variances)[entity]
        if self.later.weights is not None:
            deviations = deviations / np.sqrt(self.later.weights)
        along = directions(later)
        of_own = np.einsum("rj,rjk->rk", along, np.linalg.cholesky(posterior.cov)[entity])
        gradients = np.hstack([later.x - carried(past.x), later.common - carried(past.common)])
        gradients -= np.einsum("rj,rjk->rk", along, posterior.absorbed[entity])
        response = None
        if future.is_dynamic and future.rank.max() > 0:
            impulse = np.where(future.rank == 0, 0.01 * deviations, 0.0)
            response = (iterate(impulse)[0] - mean) / (0.01 * deviations)
        variance = self._variance(self._noise(ahead, deviations), response)
        shared = np.zeros(len(entity))
        for group, gap in enumerate(by_group(later) - mean):
            of_group = gradients @ self._group_root(group)
            loadings = np.column_stack([gap, of_own, of_group])
            if response is not None:
                loadings = _through_lags(loadings, response, future.rank)
            variance = variance + posterior.doubts[group, entity] * np.sum(loadings**2, axis=1)
            shared += posterior.doubts[group, entity] * self._variance(of_shocks[group], response)
        dfs = history.noise.dfs[entity]
        if shared.any():  # Satterthwaite's, since the shocks' variance rests on the periods alone
            share = shared / (variance + shared)
            variance = variance + shared
            dfs = np.floor(1 / ((1 - share) ** 2 / dfs + share**2 / of_shocks[0].df) + 1e-9)
        dfs, place = np.unique(dfs, return_inverse=True)
        margin = special.stdtrit(dfs, 1 - alpha / 2)[place] * np.sqrt(variance)
        return future.table(mean, mean - margin, mean + margin)

    def _group_root(self, group: int) -> Array:
        """Of the covariance of a group's slopes and the common coefficients; it is square."""
        beliefs = self.beliefs
        size = beliefs.slopes.shape[1]
        at = np.r_[group * size : (group + 1) * size, beliefs.slopes.size : len(beliefs.cov_root)]
        return qr_triangle(beliefs.cov_root[at].T).T


def _through_lags(loadings: Array, response: Array, rank: Array) -> Array:
    """``sum_k psi_k e_(t-k)``, where an entity's row of rank ``k`` has its ``psi_k``."""
    total = loadings.copy()
    rows = np.arange(len(rank))
    for lag in range(1, rank.max() + 1):
        later = rows[rank >= lag]
        total[later] += response[later - rank[later] + lag, None] * loadings[later - lag]
    return total
