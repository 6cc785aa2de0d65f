"""The order and the names of a grouped model's parameters."""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Names


@dataclass(frozen=True)
class Parameters:
    """The first group's slopes, then the next group's, and last the common coefficients."""

    n_groups: int
    n_slopes: int
    n_common: int

    @classmethod
    def of(cls, panel: Panel, n_groups: int) -> "Parameters":
        return cls(n_groups, panel.x.shape[1], panel.common.shape[1])

    @property
    def n_grouped(self) -> int:
        return self.n_groups * self.n_slopes

    @property
    def size(self) -> int:
        return self.n_grouped + self.n_common

    def split(self, values: Array) -> tuple[Array, Array]:
        """Group by slope, and the common part."""
        return values[: self.n_grouped].reshape(self.n_groups, self.n_slopes), values[
            self.n_grouped :
        ]

    def positions(self, groups: Array | int) -> Array:
        """Of some groups' slopes, in the order given, and then of the common coefficients."""
        slopes, common = self.split(np.arange(self.size))
        return np.append(slopes[groups], common)

    def curves(self, names: Names) -> list[Array]:
        """The positions of each curve in each group; a common curve's are listed for each."""
        columns = [*names.grouped, *names.common]
        return [
            self.positions(k)[[columns.index(column) for column in curve.columns]]
            for curve in names.curves
            for k in range(self.n_groups)
        ]
