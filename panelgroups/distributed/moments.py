"""A panel of which only each entity's moments are at hand."""

from dataclasses import dataclass, field, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.losses.least_squares import LeastSquares


def _none() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class MomentPanel(Panel):
    """The arrays by row are empty. The others have a row per entity."""

    grams: Array = field(default_factory=_none)
    ranks: Array = field(default_factory=_none)
    sums: Array = field(default_factory=_none)  # of the weighted columns, then of the weights

    def resample(self, units: Array) -> "MomentPanel":
        names = ("grams", "ranks", "sums", "unclassifiable", "variances", "variance_dfs")
        taken = {n: getattr(self, n)[units] for n in names if getattr(self, n) is not None}
        starts = np.append(0, np.cumsum(self.lengths[units]))
        return replace(self, **taken, starts=starts, unit=np.arange(len(units)))

    def outcome_variation(self) -> Array:
        return self.grams[:, -1, -1]


class MomentSample(Sample):
    def _rows_of(self, entities: Array) -> Sample:
        return replace(self, panel=self.panel.resample(np.flatnonzero(entities)))


def moments_of(loss: LeastSquares) -> dict[str, Array]:
    constant = loss.within.constant[:, None]
    sums = np.add.reduceat(np.hstack([loss.data, constant]) * constant, loss.panel.starts[:-1])
    return {"grams": loss.grams, "ranks": loss.ranks, "sums": sums}
