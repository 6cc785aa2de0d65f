"""Better conditioned columns with the same span, for regressors far from their origin."""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel

FAR = 1e3  # standard deviations from zero, at which squares have lost six digits


@dataclass(frozen=True)
class Basis:
    """The estimators see ``columns @ matrix - means`` and ``y - outcome``.

    The columns are the grouped ones, the common ones and any excluded instruments. A grouped
    column is only ever combined with grouped ones, so each group's model is unchanged. What the
    centring takes out returns through ``level``, the slopes that add up to a constant, or through
    the time effects if ``level`` is zero.
    """

    matrix: Array
    means: Array
    outcome: float
    level: Array
    as_offset: bool = False  # a censored outcome stays as it is

    def apply(self, panel: Panel) -> Panel:
        columns = _columns(panel)
        width = columns.shape[1]  # rows to predict come without instruments
        columns = columns @ self.matrix[:width, :width] - self.means[:width]
        return self._shifted(_with_columns(panel, columns), self.outcome)

    def restore(self, panel: Panel) -> Panel:
        columns = np.linalg.solve(self.matrix.T, (_columns(panel) + self.means).T).T
        return self._shifted(_with_columns(panel, columns), -self.outcome)

    def _shifted(self, panel: Panel, amount: float) -> Panel:
        if not self.as_offset:
            return panel.replace(y=panel.y - amount)
        offset = np.zeros(panel.n_rows) if panel.offset is None else panel.offset
        return panel.replace(offset=offset + amount)

    def parameter_map(self, n_groups: int, n_common: int) -> tuple[Array, Array]:
        """``M`` and ``c`` such that the user's parameters are ``M @ params + c``."""
        size = len(self.level)
        count = n_groups * len(self.level)
        single, shift = self._single_map(n_common)
        matrix = np.zeros((count + n_common,) * 2)
        matrix[:count, :count] = np.kron(np.eye(n_groups), single[:size, :size])
        matrix[:count, count:] = np.tile(single[:size, size:], (n_groups, 1))
        matrix[count:, count:] = single[size:, size:]
        return matrix, np.append(np.tile(shift[:size], n_groups), shift[size:])

    def _single_map(self, n_common: int) -> tuple[Array, Array]:
        level = np.append(self.level, np.zeros(n_common))
        width = len(level)
        return self.matrix[:width, :width] - np.outer(
            level, self.means[:width]
        ), level * self.outcome

    def to_user(self, slopes: Array, common: Array) -> tuple[Array, Array, Array]:
        """Rows of slopes and the common coefficients in the user's columns, and by row what is
        to be added to the time effects."""
        coefs = np.hstack([slopes, np.tile(common, (len(slopes), 1))])
        matrix, shift = self._single_map(len(common))
        ours = mapped(matrix, coefs.T).T + shift
        left = self.outcome - np.nan_to_num(coefs) @ self.means[: coefs.shape[1]]
        size = len(self.level)
        return ours[:, :size], ours[0, size:], left * (not self.level.any())


def mapped(matrix: Array, values: Array) -> Array:
    """``matrix @ values``, NaN only where a NaN has a weight."""
    touched = (matrix != 0) @ np.isnan(values)
    return np.where(touched, np.nan, matrix @ np.nan_to_num(values))


def _columns(panel: Panel) -> Array:
    excluded = [] if panel.instruments is None else [panel.instruments]
    return np.hstack([panel.x, panel.common, *excluded])


def _with_columns(panel: Panel, columns: Array) -> Panel:
    ends = np.cumsum([panel.x.shape[1], panel.common.shape[1]])
    x, common, excluded = map(np.ascontiguousarray, np.hsplit(columns, ends))
    return panel.replace(
        x=x, common=common, instruments=None if panel.instruments is None else excluded
    )
