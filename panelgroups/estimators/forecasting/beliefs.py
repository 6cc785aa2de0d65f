"""What a fit says about the entities, as far as forecasts need it."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from panelgroups._typing import Array
from panelgroups.core.views import Rule
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.forecasting.shocks import ForecastError, Shocks, scenario
from panelgroups.estimators.regression.determinacy import own_columns

_LEVEL_ROWS = 1000  # a rough level will do


@dataclass(frozen=True, kw_only=True)
class Membership:
    shares: Array  # (groups,), or (groups, entities) once traits are given
    known: pd.DataFrame  # entity by group, for the entities that the fit placed
    is_doubtful: bool = False  # ``known`` has hard labels, whose doubt widens the intervals
    logits: Array | None = None  # (groups, constant and traits), where traits move the shares

    def given(self, traits: Array | None) -> "Membership":
        """With shares by entity, from (entities, traits). A row with NaN keeps the overall ones."""
        if traits is None or self.logits is None:
            return self
        is_unknown = np.isnan(traits).any(axis=1)
        index = self.logits[:, :1] + self.logits[:, 1:] @ np.nan_to_num(traits).T
        shares = np.where(is_unknown, self.shares[:, None], special.softmax(index, axis=0))
        return replace(self, shares=shares)

    def of(self, future: Future) -> "Membership":
        """Given the traits of the entities of ``future.sample``."""
        if self.logits is None:
            return self
        return self.given(future.encoder.traits_of(future.frame, future.sample.entities))

    def weights(self, entities: pd.Index, log_likelihoods: Array) -> tuple[Array, Array]:
        """(groups, entities) each: the weights of the mean, and those of the interval."""
        log_shares = np.log(self.shares + 1e-300).reshape(len(self.shares), -1)
        posterior = special.softmax(log_likelihoods + log_shares, axis=0)
        known = self.known.reindex(entities).to_numpy(float).T
        placed = np.where(np.isnan(known), posterior, known)
        return placed, posterior if self.is_doubtful else placed


@dataclass(frozen=True, kw_only=True)
class Beliefs:
    """In the user's own columns.

    Covariances are kept as ``R``, with ``R R'`` the matrix. Where columns are nearly collinear, as
    powers of calendar years are, the matrix itself has lost the variance of a prediction.
    """

    slopes: Array  # (groups, slopes)
    common: Array
    cov_root: Array  # of the flattened slopes, then the common coefficients
    membership: Membership
    entities: pd.Index  # that took part in the fit
    time_paths: Shocks  # a series for each group; none without time effects
    factors: Shocks  # those on which each entity has coefficients of its own
    spread_root: Array | None = None  # of the slopes within a group
    with_own_slopes: pd.Index | None = None  # the entities whose slopes are not shrunk at all
    partials: Array | None = None  # the errors' partial autocorrelations, if the fit has them
    levels: Array | None = None  # (groups,): the part of the entities' effects that is in ``index``

    @property
    def n_groups(self) -> int:
        return len(self.slopes)

    @property
    def shocks(self) -> Shocks:
        values = np.hstack([self.time_paths.values, self.factors.at(self.time_paths.steps)])
        return Shocks(self.time_paths.steps, values)

    def index(self, panel: Panel) -> Array:
        """(groups, rows): the predictor without the entities' own terms."""
        index = np.einsum("gj,rj->gr", self.slopes, panel.x)
        if len(self.common):
            index += panel.common @ self.common
        if self.levels is not None:
            index += self.levels[:, None]
        if panel.offset is not None:
            index += panel.offset
        if self.time_paths.values.size:
            index += self.time_paths.at(panel.time).T
        return index

    def levelled(self, panel: Panel) -> "Beliefs":
        """With entities' effects that are measured from a typical one.

        Regressors far from zero make all effects huge, and even a vague prior would shrink those.
        """
        known = np.flatnonzero(np.isfinite(panel.y))
        if not panel.entity_effects or not len(known):
            return self
        some = panel.take(known[:: -(-len(known) // _LEVEL_ROWS)])
        return replace(self, levels=np.mean(some.y - self.index(some), axis=1))

    def own_columns(self, panel: Panel) -> Array:
        """(rows, terms): the intercept, the entities' own regressors, and the factors."""
        if not self.factors.values.size:
            return own_columns(panel)
        return np.hstack([own_columns(panel), self.factors.at(panel.time)])

    def exposures(self, group: int, own: Array) -> Array:
        """(entities, series) to ``shocks``, from the coefficients of ``own_columns``."""
        on_paths = np.zeros((len(own), self.time_paths.values.shape[1]))
        on_paths[:, group : group + 1] = 1.0
        return np.hstack([on_paths, own[:, own.shape[1] - self.factors.values.shape[1] :]])

    def shock_terms(
        self, future: Future, rule: Rule, own: Array, weights: Array
    ) -> tuple[Array, list[ForecastError]]:
        """How far the common shocks move each future row from their last fitted values.

        ``own`` is (groups, entities, terms). Returns the expected moves (groups, rows), and by
        group their errors.
        """
        panel = future.sample.panel
        shocks = self.shocks
        entity = panel.entity[future.rows]
        ahead = np.maximum(panel.time[future.rows] - shocks.steps[-1], 0)
        exposures = np.array([self.exposures(at, terms) for at, terms in enumerate(own)])
        is_fitted = future.sample.entities.isin(self.entities)
        weighted = exposures * np.sqrt(weights * is_fitted)[:, :, None]
        later = shocks.continued(rule, np.vstack(list(weighted)), int(ahead.max()))
        by_row = exposures[:, entity]
        moves = np.sum(by_row * (later.path[ahead] - later.path[0]), axis=2)
        periods = future.frame[future.spec.time].iloc[future.sample.rows[future.rows]]
        moves[:, ahead > 0] += scenario(rule, periods[ahead > 0])
        if isinstance(rule, pd.Series):  # a scenario is certain
            by_row = np.zeros(by_row.shape)
        return moves, [later.error(ahead, future.rank, each) for each in by_row]


def covariance_root(cov: Array) -> Array:
    """``R`` with ``R R' = cov``, whatever the units of the columns."""
    scales = np.sqrt(np.where(cov.diagonal() > 0, cov.diagonal(), 1.0))
    sizes, axes = np.linalg.eigh(cov / np.outer(scales, scales))
    return scales[:, None] * axes * np.sqrt(np.maximum(sizes, 0))


def population(coefs: Array, weights: Array) -> tuple[Array, Array]:
    """Each group's mean of (groups, entities, terms), and the covariance within the groups."""
    totals = np.maximum(weights.sum(axis=1), np.finfo(float).tiny)
    means = np.einsum("gi,gij->gj", weights, coefs) / totals[:, None]
    gaps = coefs - means[:, None]
    return means, np.einsum("gi,gij,gik->jk", weights, gaps, gaps) / totals.sum()
