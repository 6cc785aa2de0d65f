"""Each entity's error-correction equation, and the choice of its lags."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.estimators.pmg.likelihood import Profile
from panelgroups.numerics.linalg import invert

CRITERIA = ("bic", "aic")
_MOST_CHOICES = 500  # of orders; with more, an entity's regressors all get the same
_ABSORBED = 1e-20  # of a column's sum of squares, below which what is left of it is rounding


@dataclass(frozen=True)
class ErrorCorrection:
    """``Dy = phi (y(-1) - theta'x) + short-run terms + own terms``."""

    panel: Panel
    levels: Array  # among the columns of ``x``: the regressors, and last the previous outcome
    short: Array  # the other columns
    is_used: Array  # (entities, those)

    @property
    def change(self) -> Array:
        return self.panel.y - self.panel.x[:, self.levels[-1]]

    @cached_property
    def within(self) -> Within:
        """With the short-run terms last among each entity's own."""
        panel = self.panel
        return Within(panel.with_own(panel.x[:, self.short] * panel.per_row(self.is_used)))

    @cached_property
    def profile(self) -> Profile:
        lengths = self.panel.lengths
        grams = _grams(self.within, self.panel.x[:, self.levels], self.change)
        return Profile(grams, lengths, lengths - self.within.ranks - 1)

    def on_rows(self, rows: Array) -> "ErrorCorrection":
        """Every entity must keep some."""
        return replace(self, panel=self.panel.keep(rows))

    def own_coefficients(self, long_runs: Array, speeds: Array) -> Array:
        """(entities, terms): the intercept, any trend and means, and the short-run terms."""
        panel = self.panel
        x = panel.x[:, self.levels]
        gaps = x[:, -1] - np.sum(x[:, :-1] * panel.per_row(long_runs), axis=1)
        return self.within.coefficients(self.change - panel.per_row(speeds) * gaps)

    def slopes(self, long_runs: Array, speeds: Array) -> Array:
        """(entities, columns of ``x``): of the equation in levels."""
        found = np.empty((len(speeds), self.panel.x.shape[1]))
        found[:, self.levels] = np.column_stack([-speeds[:, None] * long_runs, 1 + speeds])
        own = self.own_coefficients(long_runs, speeds)
        found[:, self.short] = own[:, own.shape[1] - len(self.short) :]
        return found


def _grams(within: Within, *blocks: Array) -> Array:
    """(entities, columns, columns): net of the entities' own terms."""
    first = within.panel.starts[:-1]
    net = within.remove(*blocks)
    grams = np.stack([np.add.reduceat(net * column[:, None], first) for column in net.T], axis=1)
    is_left = np.einsum("iaa->ia", grams) > _ABSORBED * np.add.reduceat(
        np.column_stack(blocks) ** 2, first
    )
    return grams * is_left[:, None] * is_left[:, :, None]


def chosen_lags(full: ErrorCorrection, needs: Array, most: list[int], criterion: str) -> Array:
    """(entities, variables): the orders with the least criterion in each one's own regression.

    ``needs`` has each short-run column's variable, and the order that brings it.
    """
    panel = full.panel
    grams = _grams(Within(panel), panel.x, full.change)
    of_outcome = range(1, most[0] + 1)
    of_regressor = range(most[1] + 1)
    count = len(most) - 1
    if len(of_outcome) * len(of_regressor) ** count <= _MOST_CHOICES:
        choices = np.array(list(product(of_outcome, *[of_regressor] * count)))
    else:
        choices = np.array([(p, *[q] * count) for p, q in product(of_outcome, of_regressor)])
    price = np.log(panel.lengths) if criterion == "bic" else 2.0
    values = []
    for orders in choices:
        at = np.append(full.levels, full.short[orders[needs[:, 0]] >= needs[:, 1]])
        sides = grams[:, at, -1]
        inverse = invert(grams[:, at[:, None], at]).matrix
        squares = grams[:, -1, -1] - np.einsum("ia,iab,ib->i", sides, inverse, sides)
        values.append(panel.lengths * np.log(squares) + price * len(at))
    return choices[np.argmin(values, axis=0)]
