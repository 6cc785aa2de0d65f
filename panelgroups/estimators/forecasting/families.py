"""Forecasts of counts, choices and censored outcomes, on the outcome's own scale.

The entities' own terms are taken to be normal within each group, so that an entity with only zeros
has a finite effect. An intercept alone is integrated out by quadrature. With further terms the
posterior is Laplace's approximation.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from panelgroups._typing import Array
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import indicators
from panelgroups.estimators.forecasting.beliefs import Membership, population
from panelgroups.exceptions import Unsupported
from panelgroups.grouping.mixture.normal_effects import Histories, normal_effects
from panelgroups.grouping.mixture.outcomes import EffectNodes
from panelgroups.grouping.mixture.rows import RowFamily

_ROUNDS = 40  # each a Newton step for the entities, and an EM step for their distribution
_MAX_MOVE = 1.0  # of the predictor in one Newton step, in units of its scale
_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(9)
_HALVINGS = 45


@dataclass(frozen=True)
class Effects:
    coefs: Array  # (groups, entities, terms)
    cov: Array  # (groups, entities, terms, terms)
    weights: Array  # (groups, entities), of the mean
    doubts: Array  # and of the interval
    nodes: EffectNodes | None = None  # the whole posterior, of an intercept alone


@dataclass(frozen=True)
class FamilyForecast:
    """``index`` and ``second`` are (groups, rows) of ``future.sample``; ``own`` is (rows,
    terms).
    """

    future: Future
    name: str
    family: RowFamily
    index: Array
    second: Array
    own: Array
    membership: Membership
    deviation: float | None = None  # of a random intercept around zero, if the fit has one
    trials: Array | None = None  # by row, of a binomial

    def require_one_step(self) -> None:
        if self.future.is_dynamic and self.future.rank.max() > 0:
            raise Unsupported(
                f"With a lagged outcome, family={self.name!r} is forecast one step only. "
                "Pass steps=1."
            )

    def effects(self) -> Effects:
        self.require_one_step()
        if self.future.sample.panel.entity_effects and self.own.shape[1] == 1:
            return self._intercepts()
        return self._own_terms()

    @property
    def _row_weights(self) -> Array:
        panel = self.future.sample.panel
        weights = np.ones(panel.n_rows) if panel.weights is None else panel.weights
        return weights if self.trials is None else weights * self.trials

    @property
    def _y(self) -> Array:
        y = self.future.sample.panel.y
        return y if self.trials is None else y / np.maximum(self.trials, 1)

    def _intercepts(self) -> Effects:
        sample = self.future.sample
        past = np.flatnonzero(np.isfinite(sample.panel.y))
        histories = Histories(
            self.family,
            self._y[past],
            self.index[:, past],
            self.second[:, past],
            self._row_weights[past],
            np.searchsorted(past, sample.panel.starts),
        )
        if self.deviation is None:
            nodes, evidence = normal_effects(
                histories,
                lambda evidence: self.membership.weights(sample.entities, evidence)[0],
                self.future.population_weights,
            )
        else:
            centres = np.zeros((len(self.index), len(sample.entities)))
            nodes, evidence = histories.given(centres, self.deviation)
        weights, doubts = self.membership.weights(sample.entities, evidence)
        return Effects(
            nodes.means[..., None], nodes.variances[..., None, None], weights, doubts, nodes
        )

    def _own_terms(self) -> Effects:
        future = self.future
        panel = self.future.sample.panel
        past = np.isfinite(panel.y)
        y = self._y[past]
        own = self.own[past]
        entity = panel.entity[past]
        adding = indicators(entity, panel.n_entities).T.tocsr()
        adding = adding @ sparse.diags_array(self._row_weights[past])
        n_groups = len(self.index)
        size = own.shape[1]
        unit = float(np.exp(self.second.mean())) if self.name == "tobit" else 1.0
        spans = np.abs(self.own).max(axis=0, initial=np.finfo(float).tiny)
        coefs = np.zeros((n_groups, panel.n_entities, size))
        means = np.zeros((n_groups, size))
        precision = np.diag((spans / unit / 10) ** 2)
        if size and panel.entity_effects:
            start = self.family.base.start(y, np.full(len(y), y.mean()))
            means[:, 0] = np.mean(start - self.index[:, past], axis=1)
        coefs += means[:, None]
        products = (own[:, :, None] * own[:, None, :]).reshape(len(y), size**2)
        for _ in range(_ROUNDS if size else 1):
            index = self.index[:, past] + np.sum(coefs[:, entity] * own, axis=2)
            terms = self.family.terms(y, index, self.second[:, past])
            gaps = coefs - means[:, None]
            scores = np.array([adding @ (own * row[:, None]) for row in terms.first])
            curvatures = np.maximum(terms.first_first, 0)
            grams = np.array([adding @ (products * row[:, None]) for row in curvatures])
            cov = np.linalg.inv(grams.reshape(*coefs.shape, size) + precision)
            evidence = (adding @ terms.value.T).T - np.sum(gaps @ precision * gaps, axis=2) / 2
            evidence += np.linalg.slogdet(cov)[1] / 2
            weights, doubts = self.membership.weights(future.sample.entities, evidence)
            step = np.einsum("gijk,gik->gij", cov, scores - gaps @ precision)
            moves = np.abs(step) @ spans / unit
            coefs = coefs + step / np.maximum(moves / _MAX_MOVE, 1)[:, :, None]
            shares = weights * future.population_weights
            means, between = population(coefs, shares)
            precision = np.linalg.inv(
                between + np.einsum("gi,gijk->jk", shares, cov) / shares.sum()
            )
        return Effects(coefs, cov, weights, doubts)

    def _cdf(self, value: Array, index: Array, second: Array) -> Array:
        """For a tobit, that of the latent outcome."""
        if self.name == "tobit":
            return special.ndtr((value - index) / np.exp(second))
        if self.name in ("logit", "probit"):
            return np.where(value >= 1, 1.0, 1 - self.family.mean(index, second))
        count = np.floor(value)
        if self.trials is not None:
            trials = self.trials[self.future.rows].astype(np.int64)
            return special.bdtr(np.minimum(count, trials), trials, special.expit(index))
        if self.name == "negbin":
            return special.betainc(np.exp(-second), count + 1, special.expit(-index - second))
        sure_zero = special.expit(second) if self.name == "zip" else 0.0
        return sure_zero + (1 - sure_zero) * special.pdtr(count, np.exp(index))

    def table(
        self,
        effects: Effects,
        alpha: float,
        moves: Array | float = 0.0,
        shared: Array | float = 0.0,
    ) -> pd.DataFrame:
        """``moves`` and ``shared`` are the common shocks' mean and variance in the predictor."""
        rows = self.future.rows
        entity = self.future.sample.panel.entity[rows]
        own = self.own[rows]
        if effects.nodes is None or np.any(shared):
            centre = np.sum(effects.coefs[:, entity] * own, axis=2)
            variance = np.einsum("rj,grjk,rk->gr", own, effects.cov[:, entity], own) + shared
            points = centre + _NODES[:, None, None] * np.sqrt(variance)
            nodes = _NODE_WEIGHTS[:, None, None] / _NODE_WEIGHTS.sum()
        else:
            points = effects.nodes.points[:, :, entity]
            nodes = effects.nodes.masses[:, :, entity]
        return self.table_at(moves + points, nodes, effects.weights, effects.doubts, alpha)

    def table_at(
        self, points: Array, nodes: Array, weights: Array, doubts: Array, alpha: float
    ) -> pd.DataFrame:
        """``points`` are (nodes, groups, future rows) that add to the predictor, with masses."""
        rows = self.future.rows
        entity = self.future.sample.panel.entity[rows]
        index = self.index[:, rows] + points
        second = self.second[:, rows]
        mean = np.sum(nodes * weights[:, entity] * self.family.mean(index, second), (0, 1))
        if self.trials is not None:
            mean *= self.trials[rows]

        def quantile(level: float) -> Array:
            def is_enough(value: Array) -> Array:
                chances = nodes * doubts[:, entity] * self._cdf(value, index, second)
                return chances.sum(axis=(0, 1)) >= level

            if self.name == "tobit":
                reach = 9 * np.exp(second)
                low = (index - reach).min(axis=(0, 1))
                high = (index + reach).max(axis=(0, 1))
                for _ in range(_HALVINGS):
                    middle = (low + high) / 2
                    enough = is_enough(middle)
                    low = np.where(enough, low, middle)
                    high = np.where(enough, middle, high)
                return np.clip(high, self.family.base.lower, self.family.base.upper)  # type: ignore[attr-defined]
            low = np.full(len(rows), -1.0)
            high = np.ceil(mean)
            for _ in range(_HALVINGS):
                if (enough := is_enough(high)).all():
                    break
                high = np.where(enough, high, 2 * high + 1)
            for _ in range(int(np.log2(high.max() + 1)) + 1):
                middle = np.ceil((low + high) / 2)
                enough = is_enough(middle)
                low = np.where(enough, low, middle)
                high = np.where(enough, middle, high)
            return high

        return self.future.table(mean, quantile(alpha / 2), quantile(1 - alpha / 2))
