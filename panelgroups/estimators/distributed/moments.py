"""A panel of which only each entity's moments are at hand."""

from dataclasses import dataclass, field, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.basis import FAR, Basis
from panelgroups.data.panel.sample import Sample
from panelgroups.losses.least_squares import LeastSquares

MOMENTS = ("grams", "ranks", "sums")


def _none() -> Array:
    return np.zeros(0)


@dataclass(frozen=True)
class MomentPanel(Panel):
    """The arrays by row are empty. The others have a row per entity."""

    grams: Array = field(default_factory=_none)
    ranks: Array = field(default_factory=_none)
    sums: Array = field(default_factory=_none)  # of the weighted columns, then of the weights

    def resample(self, units: Array) -> "MomentPanel":
        names = (*MOMENTS, "unclassifiable", "variances", "variance_dfs")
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


def centring(panel: MomentPanel) -> Basis | None:
    """For columns so far from zero that their squares lose digits, if a constant takes it back."""
    if panel.entity_effects or panel.differenced or not (panel.intercept or panel.time_effects):
        return None
    sums = panel.sums.sum(axis=0)
    means = sums[:-1] / sums[-1]
    variances = np.einsum("ijj->j", panel.grams) / sums[-1] - means**2
    is_far = means**2 > FAR**2 * variances
    level = np.zeros(panel.x.shape[1])
    if panel.intercept:
        level[0] = 1.0
        is_far[0] = False
    else:  # a shared constant cannot take a group's mean back
        is_far[: len(level)] = False
    if not is_far.any():
        return None
    means = np.where(is_far, means, 0.0)
    return Basis(np.eye(len(means) - 1), means[:-1], float(means[-1]), level)
