"""Time effects, factors and cross-sectional means, continued beyond the fitted periods."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.views import Rule
from panelgroups.exceptions import PanelDataError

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
            return Continuation(
                np.zeros((count + 1, 0)), 0.0, np.zeros((0, 0)), np.inf, (), np.zeros(count + 1)
            )
        if len(follows) < 3:
            raise PanelDataError("Common shocks need four consecutive periods to be continued.")
        before = self.values[follows]
        after = self.values[follows + 1]
        n_pairs = len(follows)
        if rule in _PERSISTENCE:
            rho = _PERSISTENCE[rule]
            drift = (1 - rho) * self.values.mean(axis=0)
            path = _iterated(self.values[-1], drift, rho, count)
            errors = after - drift - rho * before
            cov = errors.T @ errors / (n_pairs - 2)
            return Continuation(path, rho, cov, n_pairs - 2, (), np.zeros(count + 1))
        weights = exposures.T @ exposures
        centre = before.mean(axis=0)
        earlier = before - centre
        later = after - after.mean(axis=0)
        variation = max(np.sum(earlier @ weights * earlier), np.finfo(float).tiny)
        rho = float(np.clip(np.sum(earlier @ weights * later) / variation, -1, 1))
        path = _iterated(self.values[-1], after.mean(axis=0) - rho * centre, rho, count)
        errors = later - rho * earlier
        cov = errors.T @ errors / (n_pairs - 2)
        # Least squares falls short of rho by (1 + 3 rho) / T (Kendall, 1954).
        unbiased = float(np.clip(rho + (1 + 3 * rho) / n_pairs, -1, 1))
        other = _iterated(self.values[-1], after.mean(axis=0) - unbiased * centre, unbiased, count)
        by_rho = np.zeros(path.shape)
        for step in range(count):
            by_rho[step + 1] = other[step] - centre + unbiased * by_rho[step]
        rho_error = min(np.sqrt(np.vdot(cov, weights) / variation), 1.0)
        by_drift = np.append(0, np.cumsum(unbiased ** np.arange(count))) / np.sqrt(n_pairs)
        doubts = (other - path, rho_error * by_rho)
        return Continuation(path, unbiased, cov, n_pairs - 2, doubts, by_drift)


def _iterated(last: Array, drift: Array, rho: float, count: int) -> Array:
    path = [last]
    for _ in range(count):
        path.append(drift + rho * path[-1])
    return np.array(path)


@dataclass(frozen=True)
class ForecastError:
    """What one kind of innovation, and any doubt about its process, add to each row's error."""

    variance: Array  # (rows,), from the innovations
    first: Array  # (rows,): the loading on that of the entity's first forecast period
    doubts: Array  # (rows, sources): loadings on the errors of the process's parameters
    df: float = np.inf

    @classmethod
    def of(cls, by_age: Array, ahead: Array, rank: Array, sizes: Array) -> "ForecastError":
        """From the responses to an innovation of each age from zero, times a size by row."""
        totals = np.append(0, np.cumsum(by_age**2))
        first = np.where(ahead > 0, by_age[np.clip(ahead - 1, 0, rank)], 0.0)
        return cls(sizes**2 * totals[ahead], sizes * first, np.zeros((len(ahead), 0)))

    @property
    def total(self) -> Array:
        return self.variance + np.sum(self.doubts**2, axis=1)


@dataclass(frozen=True)
class Continuation:
    path: Array  # (1 + count, series), from the last fitted period on
    rho: float  # at which innovations fade
    cov: Array  # of the innovations
    df: float
    doubts: tuple[Array, ...]  # like ``path``: its bias, and its move for an error in ``rho``
    by_drift: Array  # (1 + count,): its move for an error in ``a``, over the innovations' size

    def error(self, ahead: Array, rank: Array, exposures: Array) -> ForecastError:
        """Of rows with these exposures (rows, series)."""
        sizes = np.sqrt(np.maximum(np.sum(exposures @ self.cov * exposures, axis=1), 0))
        found = ForecastError.of(self.rho ** np.arange(len(self.path)), ahead, rank, sizes)
        doubts = [np.sum(exposures * move[ahead], axis=1) for move in self.doubts]
        doubts.append(sizes * self.by_drift[ahead])
        return replace(found, doubts=np.column_stack(doubts), df=self.df)


def scenario(rule: Rule, periods: pd.Series) -> Array:
    """By row, the shift that the user gave for its period."""
    if not isinstance(rule, pd.Series):
        return np.zeros(len(periods))
    shifts = rule.reindex(periods).to_numpy(float)
    if np.isnan(shifts).any():
        lacking = _checks.listing(periods[np.isnan(shifts)].unique())
        raise PanelDataError(f"shocks has no value for {lacking}. Give one for every period.")
    return shifts
