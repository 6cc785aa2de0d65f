"""Breaks in slopes, whose number and dates differ between groups (Okui and Wang, 2021).

A date is the position among the periods of a new regime's first.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import comb

import numpy as np
from scipy import sparse

from panelgroups._dependence import serial_inflation
from panelgroups._linalg import invert, size_ranking
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import SharedEffects, Within
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.instruments import residuals_on
from panelgroups.losses.fits import single_group
from panelgroups.losses.inflation import score_sums
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit
from panelgroups.mixture.grouping import Asked, Grouping, group_rows

_MAX_BREAKS = 6
_ALL_SETS = 3000  # of dates, up to which every set is tried
_ROUNDS = 10
_FEW = 15  # entities; with fewer, their clustered scores alone are too noisy a guide
_ROWS_PER_SLOPE = 3  # in an entity's own regression by regime
_LIKELIHOOD_RATIO = 7.35  # the 95% point of that for a date (Bai, 1997; Hansen, 2000)


class DateSearch:
    """Least squares for one group, from the moments of its regressors from each period on."""

    def __init__(self, panel: Panel) -> None:
        self.panel = panel
        self.within = Within(panel)
        (n_rows, size), n_periods = panel.x.shape, len(panel.periods)
        self.y = self.within.remove(panel.y)[:, 0]
        places = (panel.period[:, None] * size + np.arange(size)).ravel()
        by_period = sparse.csr_array(
            (panel.x.ravel(), places, np.arange(n_rows + 1) * size), (n_rows, n_periods * size)
        )
        effects = SharedEffects(by_period, self.within)
        later = np.kron(np.tri(n_periods), np.eye(size))
        self.gram = later.T @ effects.gram @ later
        self.sides = later.T @ (effects.weighted.T @ self.y)
        self.open = np.unique(panel.period)[1:]

    def squares(self, dates: Array) -> Array:
        """For each row of ``dates``, the residual sum of squares."""
        size = self.panel.x.shape[1]
        firsts = np.column_stack([np.zeros(len(dates), np.int64), dates])
        at = (firsts[:, :, None] * size + np.arange(size)).reshape(len(dates), -1)
        grams, sides = self.gram[at[:, :, None], at[:, None]], self.sides[at]
        ridge = 1e-11 * self.gram.diagonal()[at[0] % size] + 1e-300
        coefs = np.linalg.solve(grams + np.diag(ridge), sides[:, :, None])[:, :, 0]
        return self.y @ self.y - np.sum(coefs * sides, axis=1)

    def _others(self, held: list[int]) -> Array:
        """The sets of dates with one more than ``held``, in their last column."""
        free = np.setdiff1d(self.open, held)
        return np.column_stack([np.tile(np.array(held, np.int64), (len(free), 1)), free])

    def best(self, count: int) -> list[int]:
        """Among all sets if they are few. Otherwise dates are added, and each is moved in turn."""
        if count > len(self.open):
            raise PanelDataError(f"There are too few periods for n_breaks={count}. Ask for fewer.")
        if not count:
            return []
        if comb(len(self.open), count) <= _ALL_SETS:
            sets = np.array(list(combinations(self.open, count)))
            return sets[self.squares(sets).argmin()].tolist()
        dates = self.best(count - 1)
        for turn in range(3 * count):
            sets = self._others(dates[1:] if turn else dates)
            dates = sets[self.squares(sets).argmin()].tolist()
        return sorted(dates)

    def _noise(self, dates: list[int], date: int) -> float:
        """The error variance, times what persistence and unequal errors add at this break."""
        panel = self.panel
        rest, step = (
            self.within.remove(regime_columns(panel, given))
            for given in ([d for d in dates if d != date], [date])
        )
        step = residuals_on(step[:, panel.x.shape[1] :], rest)
        errors = residuals_on(self.y, np.hstack([rest, step]))
        variance = (
            errors
            @ errors
            / max(panel.n_rows - panel.n_entities - rest.shape[1] - step.shape[1], 1)
        )
        scores, inverse = step * errors[:, None], invert(step.T @ step)
        by_entity = np.add.reduceat(scores, panel.starts[:-1])
        clustered = (
            np.vdot(inverse.matrix, by_entity.T @ by_entity)
            * panel.n_entities
            / max(panel.n_entities - 1, 1)
        )
        serial = (
            serial_inflation(score_sums(panel, step, errors), panel, False)
            if panel.n_entities < _FEW
            else 1.0
        )
        return max(
            variance * serial,
            float(clustered) / max(int(inverse.rank), 1),
            1e-14 * (self.y @ self.y) / panel.n_rows,
            1e-300,
        )

    def chosen(self) -> list[int]:
        """Add breaks while the weakest gains ``(p + 1) ln n`` times the noise that bears on it."""
        price = (self.panel.x.shape[1] + 1) * np.log(max(self.panel.n_rows, 500))
        dates: list[int] = []
        for count in range(1, min(_MAX_BREAKS, len(self.open)) + 1):
            trial = self.best(count)
            fewer = np.array(list(combinations(trial, count - 1)), np.int64).reshape(
                count, count - 1
            )
            gains = self.squares(fewer) - self.squares(np.array([trial]))
            if gains.min() > price * self._noise(trial, trial[::-1][gains.argmin()]):
                dates = trial
            elif count > len(dates) + 1:  # a regime that ends where it began takes two breaks
                break
        return dates

    def confidence_set(self, dates: list[int], date: int) -> Array:
        """The dates that a 95% likelihood-ratio test does not reject, with the others held."""
        sets = self._others([other for other in dates if other != date])
        squares = self.squares(sets)
        return sets[squares - squares.min() <= _LIKELIHOOD_RATIO * self._noise(dates, date), -1]


def regime_columns(panel: Panel, dates: list[int]) -> Array:
    """(rows, regimes times slopes)."""
    regime = np.searchsorted(dates, panel.period, "right")
    return np.hstack([panel.x * (regime == at)[:, None] for at in range(len(dates) + 1)])


@dataclass(frozen=True)
class Breaks:
    labels: Array
    dates: list[list[int]]  # by group
    searches: list[DateSearch]
    loss: LeastSquares  # with a column for each group, regime and slope

    @property
    def fit(self) -> GroupFit:
        return single_group(self.loss)

    def predictors(self, panel: Panel) -> list[Array]:
        """By group, were every entity in it."""
        ends = np.cumsum([(len(dates) + 1) * panel.x.shape[1] for dates in self.dates])
        slopes = np.split(self.fit.centers[0], ends[:-1])
        return [
            regime_columns(panel, dates) @ own + self.shared
            for dates, own in zip(self.dates, slopes)
        ]

    @cached_property
    def shared(self) -> Array:
        return self.fit.shared(self.loss.panel)


def at_labels(panel: Panel, labels: Array, n_breaks: Sequence[int | None], shared: Array) -> Breaks:
    """Dates and shared terms in turns, from ``shared``. A count of None is chosen."""
    found = None
    for _ in range(_ROUNDS if panel.has_shared_terms else 1):
        net = panel.replace(y=panel.y - shared, common=panel.common[:, :0], time_effects=False)
        members = [panel.per_row(labels == group) for group in range(labels.max() + 1)]
        searches = [DateSearch(net.keep(rows)) for rows in members]
        dates = [
            search.chosen() if count is None else search.best(count)
            for search, count in zip(searches, n_breaks)
        ]
        is_settled = found is not None and dates == found.dates
        x = np.hstack(
            [regime_columns(panel, own) * rows[:, None] for own, rows in zip(dates, members)]
        )
        found = Breaks(labels, dates, searches, LeastSquares(panel.replace(x=x)))
        shared = found.shared
        if is_settled:
            break
    assert found is not None
    return found


def grouped_breaks(
    panel: Panel, asked: Asked, n_breaks: Callable[[int], list[int | None]]
) -> tuple[Breaks, Grouping]:
    """The mixture counts the groups, from own slopes between the pooled breaks.

    Those breaks include every group's, unless some cancel, so the longest regime is also cut in
    two. Dates and labels are then fitted in turns.
    """
    everyone = np.zeros(panel.n_entities, np.int64)
    pooled = at_labels(panel, everyone, [None], single_group(LeastSquares(panel)).shared(panel))
    room = int(panel.lengths.mean() // (_ROWS_PER_SLOPE * panel.x.shape[1])) - 1
    cuts = (
        pooled.dates[0] if len(pooled.dates[0]) <= room else pooled.searches[0].best(max(room, 0))
    )
    if len(cuts) < min(room, 2):
        edges = [0, *cuts, len(panel.periods)]
        longest = int(np.argmax(np.diff(edges)))
        cuts = sorted({*cuts, (edges[longest] + edges[longest + 1]) // 2})
    errors = panel.y - pooled.predictors(panel)[0]
    own = panel.replace(
        y=errors, x=regime_columns(panel, cuts), common=panel.common[:, :0], time_effects=False
    )
    grouping, modelled = group_rows(own, asked)
    labels, within = grouping.labels, Within(modelled)
    counts = n_breaks(int(labels.max()) + 1)
    found = pooled if counts == [None] else at_labels(panel, labels, counts, pooled.shared)
    for _ in range(_ROUNDS if asked.known is None and labels.any() else 0):
        squares = (
            within.remove(*(panel.y - predictor for predictor in found.predictors(panel))) ** 2
        )
        labels = np.add.reduceat(squares, panel.starts[:-1]).argmin(axis=1)
        if np.array_equal(labels, found.labels) or len(np.unique(labels)) < len(counts):
            break
        found = at_labels(panel, labels, counts, found.shared)
    order = size_ranking(found.labels)
    if (np.diff(order) < 0).any():
        found = at_labels(panel, np.argsort(order)[found.labels], counts, found.shared)
    reordered = {
        name: getattr(grouping, name)[:, order]
        for name in ("probabilities", "log_densities", "t_ratios")
    }
    return found, replace(grouping, labels=found.labels, **reordered)
