"""Principal components of series that may have holes."""

import numpy as np
from scipy import linalg

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.numerics.linalg import apply, invert

_FILLS = 30  # they bring the sum of squares far closer to its least than a factor's charge


def principal_components(values: Array, count: int) -> Array:
    """Period by factor from series by period: mean squares of one, loadings mostly positive."""
    if len(values) < count:
        values = np.pad(values, ((0, count - len(values)), (0, 0)))
    tall = values.shape[0] >= values.shape[1]
    gram = values.T @ values if tall else values @ values.T
    top = [len(gram) - count, len(gram) - 1]
    vectors = linalg.eigh(gram, subset_by_index=top, check_finite=False)[1][:, ::-1]
    factors = vectors if tall else np.linalg.qr(values.T @ vectors)[0]
    signs = np.where((values @ factors).sum(axis=0) < 0, -1.0, 1.0)
    return factors * signs * np.sqrt(len(factors))


def regression_on(factors: Array, values: Array, seen: Array) -> Array:
    """(series, factors): least squares of each row of ``values`` in the cells marked ``seen``."""
    count = factors.shape[1]
    grams = seen @ (factors[:, :, None] * factors[:, None, :]).reshape(len(factors), -1)
    return apply(invert(grams.reshape(-1, count, count)).matrix, (values * seen) @ factors)


def best_factors(values: Array, seen: Array, count: int) -> Array:
    """(periods, factors) that fit the marked cells; ``values`` is zero in the others."""
    if not count:
        return np.zeros((values.shape[1], 0))
    factors = principal_components(values, count)
    for _ in range(0 if seen.all() else _FILLS):
        factors = regression_on(regression_on(factors, values, seen), values.T, seen.T)
    return factors


def without_components(values: Array, seen: Array, count: int) -> Array:
    """What the best ``count`` factors leave of the marked cells; zero in the others."""
    values = values * seen
    if not count:
        return values
    factors = best_factors(values, seen, count)
    return (values - regression_on(factors, values, seen) @ factors.T) * seen


class Grid:
    """A panel's rows as cells of a table of its entities by the periods that it has."""

    def __init__(self, panel: Panel) -> None:
        self.n_periods = len(panel.periods)
        self.present, column = np.unique(panel.period, return_inverse=True)
        self.shape = (panel.n_entities, len(self.present))
        self.cells = panel.entity * self.shape[1] + column
        self.is_full = len(self.cells) == np.prod(self.shape)
        self.seen = self.wide(np.ones(panel.n_rows)) > 0
        self.follows = np.diff(panel.periods[self.present]) == 1  # marks all periods but the first

    def wide(self, values: Array) -> Array:
        """Entity by period, and then any further axes, with zeros in the holes."""
        if not self.is_full:
            table = np.zeros((self.shape[0] * self.shape[1], *values.shape[1:]))
            table[self.cells], values = values, table
        return values.reshape(*self.shape, *values.shape[1:])

    def long(self, table: Array) -> Array:
        return table.reshape(-1, *table.shape[2:])[self.cells]

    def by_period(self, factors: Array) -> Array:
        """Factors for all the periods of the sample, with zeros in those that the panel lacks."""
        every = np.zeros((self.n_periods, factors.shape[1]))
        every[self.present] = factors
        return every
