"""The regression at given groups and dates, in the form that every other regression has."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.breaks.date_search import regime_columns
from panelgroups.estimators.by_mixture.copies import Copies
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.kinds import Clustered, Covariance, Sandwich
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit


@dataclass(frozen=True)
class Regimes:
    """Each group's columns are its regimes', and zeros where another group has more."""

    panel: Panel
    dates: list[list[int]]
    copies: Copies
    has_level: bool  # as the last column, whose first regime the entity effects hold

    @property
    def _widths(self) -> Array:
        return np.array([len(own) + 1 for own in self.dates]) * self.panel.x.shape[1]

    @cached_property
    def loss(self) -> LeastSquares:
        panel = self.copies.of(self.panel)
        x = np.zeros((panel.n_rows, self._widths.max()))
        for group, (dates, width) in enumerate(zip(self.dates, self._widths)):
            rows = panel.per_row(self.copies.labels == group)
            x[rows, :width] = regime_columns(panel, dates)[rows]
        if self.has_level:
            x[:, self.panel.x.shape[1] - 1] = 0.0
        return LeastSquares(panel.replace(x=x))

    @cached_property
    def fit(self) -> GroupFit:
        return self.loss.fit_groups(self.copies.labels)

    @property
    def _is_reported(self) -> Array:
        is_used = np.arange(self._widths.max()) < self._widths[:, None]
        if self.has_level:
            is_used[:, self.panel.x.shape[1] - 1] = False
        return np.append(is_used, np.ones(self.panel.common.shape[1], bool))

    @property
    def params(self) -> Array:
        return self.fit.params(self._widths.max())[self._is_reported]

    def covariance(self, kind: Sandwich) -> Covariance:
        """Any clusters are codes on the rows of the panel. An entity's copies are in one."""
        copies = self.copies
        if isinstance(kind, Clustered) and copies.chances is not None:
            rows = copies.rows(self.panel)
            kind = replace(
                kind, codes=tuple(codes[rows] for codes in kind.codes or [self.panel.entity])
            )
        found = kind.estimate(RowScores(self.loss, self.fit), self.loss.panel, copies.labels)
        kept = self._is_reported
        matrix = found.matrix[np.ix_(kept, kept)]
        if copies.chances is not None:
            widening = copies.widening(self.loss.unit_scores(self.fit)[:, kept])
            matrix *= np.outer(widening, widening)
        return replace(found, matrix=matrix, df=None if found.df is None else found.df[kept])
