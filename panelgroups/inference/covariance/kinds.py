"""A class for each ``cov_type`` that takes the groups as given.

The estimation error is the sum of the rows' scores ``s_it``, so each covariance is a sum of their
products. They differ in which products they keep.
"""

from dataclasses import dataclass

import numpy as np

from panelgroups._dependence import lag_window, runs, smooth, weights_for
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.scores import Scores, Window, count_clusters
from panelgroups.inference.long_run import Residuals
from panelgroups.losses.values import Influence

FEW_CLUSTERS = 5  # with fewer, clustered intervals cover far less than they claim


@dataclass(frozen=True)
class Covariance:
    matrix: Array
    description: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # about too few clusters


@dataclass(frozen=True)
class Unadjusted:
    """``sigma^2 (X'X)^-1``, or the inverse information."""

    name = "unadjusted"

    def estimate(self, scores: Scores, panel: Panel, labels: Array) -> Covariance:
        return Covariance(scores.model_based(), self.name)


@dataclass(frozen=True)
class Robust:
    """``sum_it s_it s_it'`` (White, 1980)."""

    name = "robust"

    def estimate(self, scores: Scores, panel: Panel, labels: Array) -> Covariance:
        return Covariance(scores.independent(), self.name)


@dataclass(frozen=True)
class Clustered:
    """``sum_c S_c S_c'`` over the clusters' sums; for two ways, both less their intersections.

    ``codes`` are by row, and entities are the clusters without them. The scores of a group that is
    a single cluster add up to zero, so it gets HAC errors.
    """

    codes: tuple[Array, ...] = ()
    by: str | None = None  # what the user called them
    name = "cluster"

    def estimate(self, scores: Scores, panel: Panel, labels: Array) -> Covariance:
        counts = count_clusters(panel, panel.members(labels), self.codes)
        alone = np.flatnonzero(np.array(counts) == 1)
        matrix = scores.clustered(self.codes, alone)
        if len(alone):
            matrix = matrix + scores.serial(Window(), alone, self.codes)[0]
        if panel.idle is not None:  # their scores say nothing about a slope
            counts = count_clusters(panel, np.where(panel.idle, -1, labels), self.codes)
        notes = tuple(f"Group {k + 1} is a single cluster, so its errors are HAC." for k in alone)
        warnings = tuple(
            f"Group {k + 1} has only {count} clusters, too few for reliable clustered errors. "
            "Consider cov_type='hac'."
            for k, count in enumerate(counts)
            if count < FEW_CLUSTERS and k not in alone
        )
        return Covariance(matrix, f"clustered by {self.by or 'entity'}", notes, warnings)


@dataclass(frozen=True)
class HAC(Window):
    """``sum_i sum_{t,u} k(t - u) s_it s_iu'``, by default with Andrews' (1991) bandwidth."""

    name = "hac"

    def estimate(self, scores: Scores, panel: Panel, labels: Array) -> Covariance:
        matrix, bandwidths = scores.serial(self, None)
        return Covariance(matrix, _described("HAC", self, bandwidths))


@dataclass(frozen=True)
class DriscollKraay(Window):
    """``sum_{t,u} k(t - u) S_t S_u'`` over the periods' sums (Driscoll and Kraay, 1998).

    The default bandwidth is Newey and West's, ``floor(4 (T / 100)^(2/9))``.
    """

    name = "driscoll-kraay"

    def estimate(self, scores: Scores, panel: Panel, labels: Array) -> Covariance:
        count = len(totals := scores.by_period())
        rule = np.floor(4 * (count / 100) ** (2 / 9))
        bandwidth = float(rule if self.bandwidth is None else self.bandwidth)
        weights = weights_for(self.kernel, bandwidth, count)
        matrix = totals.T @ smooth(totals, np.arange(count), np.array([0, count]), weights)
        return Covariance(matrix, _described("Driscoll-Kraay", self, [bandwidth]))


@dataclass(frozen=True)
class LongRun(Window):
    """``sum_i omega_i D_i'R D_i``, with each entity's long-run error variance ``omega_i``."""

    debiased: bool = True
    name = "long-run"

    def estimate(self, scores: Scores, panel: Panel, labels: Array) -> Covariance:
        assert isinstance(scores, RowScores)
        bandwidths = []

        def block(piece: Influence) -> Array:
            time, starts = panel.time[piece.rows], runs(panel.entity[piece.rows])
            errors, basis = np.ascontiguousarray(piece.residuals), np.empty((len(time), 0))
            if self.debiased and piece.projected is not None:
                basis = np.ascontiguousarray(piece.projected)
            weights, width = lag_window(
                self.kernel, self.bandwidth, errors[:, None], time, starts, True
            )
            bandwidths.append(width)
            residuals = Residuals(errors, basis, time, starts)
            rho = residuals.persistence() if self.debiased and self.bandwidth is None else 0.0
            return residuals.covariance(piece.directions, weights, rho)

        matrix = scores.assembled(block)
        return Covariance(matrix, _described("long-run variances", self, bandwidths))


Sandwich = Unadjusted | Robust | Clustered | HAC | DriscollKraay | LongRun


def _described(name: str, window: Window, bandwidths: list[float]) -> str:
    if not bandwidths:
        return name
    span = dict.fromkeys(f"{extreme(bandwidths):.3g}" for extreme in (min, max))
    return f"{name} ({window.kernel}, {'-'.join(span)})"
