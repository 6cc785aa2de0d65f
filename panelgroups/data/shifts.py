"""Columns that the user built as lags, leads or changes of others, known by their values.

Everything is compared in changes from one period to the next, so that no entity's level can make
two columns look alike.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel

DEEPEST_SHIFT = 5
_ROWS = 2000  # enough to tell a copy from a close relative
_MIN_ROWS = 12  # on fewer, two series can agree by chance


@dataclass(frozen=True)
class Match:
    """For each pair of columns, how well one is a multiple of something built from the other."""

    unexplained: Array  # (targets, sources): the share of the target's sum of squares left over
    factors: Array  # (targets, sources)


@dataclass(frozen=True)
class Series:
    """Columns of a panel, (rows, columns), that can be read some periods away."""

    panel: Panel
    values: Array

    @cached_property
    def _rows(self) -> Array:
        """Runs of consecutive rows, spread evenly over the panel."""
        count = len(self.values)
        run = 97
        rows = np.arange(count)
        return rows[rows // run % max(count // _ROWS, 1) == 0]

    def shifted(self, lag: int) -> Array:
        """The sampled rows' values ``lag`` periods earlier; NaN where the entity has none."""
        panel = self.panel
        rows = self._rows
        others = np.clip(rows - lag, 0, len(self.values) - 1)
        entity, other = (np.searchsorted(panel.starts, at, "right") for at in (rows, others))
        exists = (entity == other) & (panel.time[rows] - panel.time[others] == lag)
        return np.where(exists[:, None], self.values[others], np.nan)

    def change(self, lag: int = 0, span: int = 1) -> Array:
        """``L^lag (1 - L^span)`` of the columns."""
        return self.shifted(lag) - self.shifted(lag + span)

    def second_change(self, lag: int = 0, span: int = 1) -> Array:
        """The change of ``change(lag, span)``."""
        return self.change(lag, span) - self.change(lag + 1, span)


def match(targets: Array, sources: Array) -> Match:
    """Regress each target on each source, over the rows that have both."""
    rows = ~np.isnan(targets).any(axis=1) & ~np.isnan(sources).any(axis=1)
    shape = (targets.shape[1], sources.shape[1])
    if rows.sum() < _MIN_ROWS:
        return Match(np.ones(shape), np.zeros(shape))
    targets = _without_drift(targets[rows])
    sources = _without_drift(sources[rows])
    products = targets.T @ sources
    left, right = (np.sum(part**2, axis=0) for part in (targets, sources))
    factors = products / np.where(right > 0, right, np.inf)
    return Match(1 - factors * products / np.where(left > 0, left, np.inf)[:, None], factors)


def _without_drift(changes: Array) -> Array:
    """Centred; zero where a column only repeats one step, or is one event that proves nothing."""
    centred = changes - changes.mean(axis=0)
    varies = np.sum(centred**2, axis=0) > 1e-12 * np.sum(changes**2, axis=0)
    return centred * (varies & (np.count_nonzero(changes, axis=0) > 3))
