"""A class for each ``cov_type`` that takes the groups as given.

The estimation error is the sum of the rows' scores ``s_it``, so each covariance is a sum of their
products. They differ in which products they keep.
"""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.lags import runs
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.parameters import Parameters
from panelgroups.exceptions import FewClustersWarning, PanelDataError, warn
from panelgroups.inference.bootstrap import Draws
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.scores import Scores, Window, count_clusters
from panelgroups.inference.covariance.small_sample import (
    ENOUGH_CLUSTERS,
    FEW_CLUSTERS,
    small_sample,
)
from panelgroups.inference.long_run import Residuals
from panelgroups.losses.dependence import lag_window, smooth, weights_for
from panelgroups.losses.values import Influence

_FAR_BEYOND = 10  # times the periods: such a bandwidth leaves under a tenth of the variance


@dataclass(frozen=True)
class Covariance:
    matrix: Array
    description: str
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # about too few clusters
    df: Array | None = None  # by parameter, where any is not normal
    draws: Draws | None = None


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
    a single cluster add up to zero, so it gets HAC errors if it is one entity, and otherwise none.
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
        if panel.unclassifiable is not None:  # their scores say nothing about a slope
            counts = count_clusters(panel, np.where(panel.unclassifiable, -1, labels), self.codes)
        layout = Parameters.of(panel, len(counts))
        sizes = np.bincount(labels[panel.unit], panel.active[panel.unit])
        slopes, common = layout.split(np.arange(layout.size))
        coarser = min(self.codes, key=lambda code: len(np.unique(code)), default=None)
        totals, design = scores.by_cluster(coarser)
        n_clusters = np.empty(layout.size)
        n_clusters[slopes] = np.array(counts)[:, None]
        n_clusters[common] = np.count_nonzero(design[:, common], axis=0)
        if isinstance(scores, RowScores) and scores.shift is not None:
            n_clusters[:] = 0  # the jackknife has no convention to match, so it is always corrected
        factors, df = small_sample(totals, design, n_clusters)
        factors[slopes[alone]] = 1.0
        df[slopes[alone]] = np.inf
        matrix = matrix * np.outer(factors, factors)
        notes = list[str]()
        warnings = list[str]()
        for k in (k for k, count in enumerate(counts) if count < ENOUGH_CLUSTERS and count != 1):
            message = (
                f"Group {k + 1} has only {counts[k]} clusters, so its errors are corrected for "
                "leverage and its tests use the t distribution."
            )
            (warnings if counts[k] < FEW_CLUSTERS else notes).append(message)
        for k in alone.tolist():
            if sizes[k] == 1:
                notes.append(f"Group {k + 1} is a single cluster, so its errors are HAC.")
                continue
            matrix[slopes[k]] = matrix[:, slopes[k]] = np.nan
            warnings.append(
                f"Group {k + 1} is a single cluster of {sizes[k]:.0f} entities, so it has no "
                "clustered errors. cov_type='driscoll-kraay' is valid there, given many periods."
            )
        return Covariance(
            matrix,
            f"clustered by {self.by or 'entity'}",
            tuple(notes),
            tuple(warnings),
            df if np.isfinite(df).any() else None,
        )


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
        return self.of_totals(scores.by_period())

    def of_totals(self, totals: Array) -> Covariance:
        """From the scores' sums, period by parameter."""
        count = len(totals)
        rule = np.floor(4 * (count / 100) ** (2 / 9))
        bandwidth = float(rule if self.bandwidth is None else self.bandwidth)
        weights = weights_for(self.kernel, bandwidth, count)
        matrix = totals.T @ smooth(totals, np.arange(count), np.array([0, count]), weights)
        return Covariance(matrix, _described("Driscoll-Kraay", self, [bandwidth]))


def check_period_bandwidth(bandwidth: float, n_periods: int) -> None:
    """The periods' sums add up to zero, so a kernel that spans them all leaves no variance."""
    message = (
        f"bandwidth={bandwidth:g} is beyond the data's {n_periods} periods, and shrinks the errors "
        "towards zero. Use a smaller one, or the default."
    )
    if bandwidth > _FAR_BEYOND * n_periods:
        raise PanelDataError(message)
    if bandwidth > n_periods:
        warn(message, FewClustersWarning)


@dataclass(frozen=True)
class LongRun(Window):
    """``sum_i omega_i D_i'R D_i``, with each entity's long-run error variance ``omega_i``."""

    debiased: bool = True
    name = "long-run"

    def estimate(self, scores: Scores, panel: Panel, labels: Array) -> Covariance:
        assert isinstance(scores, RowScores)
        bandwidths = []

        def block(piece: Influence) -> Array:
            time = panel.time[piece.rows]
            starts = runs(panel.entity[piece.rows])
            errors = np.ascontiguousarray(piece.residuals)
            basis = np.empty((len(time), 0))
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
