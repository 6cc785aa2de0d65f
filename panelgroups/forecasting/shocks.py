"""Time effects, factors and cross-sectional means, continued beyond the fitted periods."""

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.exceptions import PanelDataError

Rule: TypeAlias = str | pd.Series
_PERSISTENCE = {"last": 1.0, "mean": 0.0}


@dataclass(frozen=True)
class Shocks:
    """Series that all entities share, and to which each has its own exposures."""

    steps: Array  # (periods,)
    values: Array  # (periods, series)

    def at(self, time: Array) -> Array:
        """(rows, series): interpolated between the fitted periods, and constant outside them."""
        found = np.empty((len(time), self.values.shape[1]))
        for at, column in enumerate(self.values.T):
            found[:, at] = np.interp(time, self.steps, column)
        return found

    def continued(self, rule: Rule, exposures: Array, count: int) -> "Continuation":
        """``F_t = a + rho F_(t-1) + v_t``, for ``count`` periods.

        One ``rho`` serves all series, so that no rotation of them changes a forecast. It minimises
        the squared errors of the entities' ``exposures`` (entities, series) times ``F``.
        """
        if isinstance(rule, pd.Series):
            rule = "last"
        _checks.one_of("shocks", rule, ("autoregressive", *_PERSISTENCE))
        size = self.values.shape[1]
        follows = np.flatnonzero(np.diff(self.steps) == 1)
        if size == 0:
            return Continuation(np.zeros((count + 1, 0)), 0.0, np.zeros((0, 0)))
        if len(follows) < 3:
            raise PanelDataError("Common shocks need four consecutive periods to be continued.")
        before, after = self.values[follows], self.values[follows + 1]
        if rule in _PERSISTENCE:
            rho = _PERSISTENCE[rule]
            drift = (1 - rho) * self.values.mean(axis=0)
        else:
            weights = exposures.T @ exposures
            earlier, later = before - before.mean(axis=0), after - after.mean(axis=0)
            variation = max(np.sum(earlier @ weights * earlier), np.finfo(float).tiny)
            rho = float(np.clip(np.sum(earlier @ weights * later) / variation, -1, 1))
            drift = (after - rho * before).mean(axis=0)
        errors = after - drift - rho * before
        path = [self.values[-1]]
        for _ in range(count):
            path.append(drift + rho * path[-1])
        return Continuation(np.array(path), rho, errors.T @ errors / (len(errors) - 2))


@dataclass(frozen=True)
class Continuation:
    path: Array  # (1 + count, series), from the last fitted period on
    rho: float
    cov: Array  # of the innovations

    def loadings(self, ahead: Array, exposures: Array) -> Array:
        """(rows, count): each row's response to a standard innovation in each future period."""
        size = np.sqrt(np.maximum(np.sum(exposures @ self.cov * exposures, axis=1), 0))
        return size[:, None] * by_age(
            self.rho ** np.arange(len(self.path)), ahead, len(self.path) - 1
        )


def by_age(responses: Array, ahead: Array, count: int) -> Array:
    """(rows, count): ``responses[ahead - s]`` for the periods ``s`` from 1, or zero if later."""
    age = ahead[:, None] - np.arange(1, count + 1)
    return np.where(age >= 0, responses[np.maximum(age, 0)], 0.0)


def scenario(rule: Rule, periods: pd.Series) -> Array:
    """By row, the shift that the user gave for its period."""
    if not isinstance(rule, pd.Series):
        return np.zeros(len(periods))
    shifts = rule.reindex(periods).to_numpy(float)
    if np.isnan(shifts).any():
        lacking = _checks.listing(periods[np.isnan(shifts)].unique())
        raise PanelDataError(f"shocks has no value for {lacking}. Give one for every period.")
    return shifts
