"""Columns that the user built as lags, leads or changes of others, known by their values.

Everything is compared in changes from one period to the next, so that no entity's level can make
two columns look alike.
"""

from dataclasses import dataclass, field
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
    _by_lag: dict[int, Array] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _rows(self) -> Array:
        """Runs of consecutive rows, spread evenly over the panel."""
        count = len(self.values)
        run = 97
        firsts = np.arange(0, count, run * max(count // _ROWS, 1))
        rows = (firsts[:, None] + np.arange(run)).ravel()
        return rows[rows < count]

    def shifted(self, lag: int) -> Array:
        """The sampled rows' values ``lag`` periods earlier; NaN where the entity has none."""
        if lag not in self._by_lag:
            others = self.panel.earlier(lag, self._rows)
            self._by_lag[lag] = np.where(others[:, None] >= 0, self.values[others], np.nan)
        return self._by_lag[lag]

    def change(self, lag: int = 0, span: int = 1) -> Array:
        """``L^lag (1 - L^span)`` of the columns."""
        return self.shifted(lag) - self.shifted(lag + span)

    def second_change(self, lag: int = 0, span: int = 1) -> Array:
        """The change of ``change(lag, span)``."""
        return self.change(lag, span) - self.change(lag + 1, span)


def match(targets: Array, sources: Array) -> Match:
    """Regress each target on each source, over the rows that have both."""
    # With columns first, the sums below run along memory, which is several times faster.
    columns = np.ascontiguousarray(np.vstack([targets.T, sources.T]))
    rows = ~np.isnan(columns).any(axis=0)
    shape = (targets.shape[1], sources.shape[1])
    if rows.sum() < _MIN_ROWS:
        return Match(np.ones(shape), np.zeros(shape))
    centred, squares = _without_drift(np.compress(rows, columns, axis=1))
    products = centred[: shape[0]] @ centred[shape[0] :].T
    left = squares[: shape[0], None]
    factors = products / squares[shape[0] :]
    return Match(1 - factors * products / left, factors)


def _without_drift(changes: Array) -> tuple[Array, Array]:
    """The changes, (columns, rows), centred, and each column's sum of squares.

    The sum is infinite, so that nothing matches, where a column only repeats one step or is one
    event that proves nothing.
    """
    count = changes.shape[1]
    drift = changes.mean(axis=1)
    centred = changes - drift[:, None]
    squares = np.einsum("ij,ij->i", centred, centred)
    varies = squares > 1e-12 * (squares + count * drift**2)
    events = np.count_nonzero(changes, axis=1)
    return centred, np.where(varies & (events > 3), squares, np.inf)
