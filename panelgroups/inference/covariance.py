"""Sandwich covariances of the refit, given the groups."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from panelgroups._dependence import lag_window, runs, smooth, weights_for
from panelgroups._linalg import cluster_terms, sum_by
from panelgroups._typing import Array
from panelgroups.inference.long_run import Residuals
from panelgroups.losses.base import Influence
from panelgroups.panel.arrays import Panel

FEW_CLUSTERS = 5


@dataclass(frozen=True)
class Covariance:
    matrix: Array
    bandwidths: tuple[float, ...] = ()
    n_clusters: tuple[int, ...] = ()  # by group


@dataclass(frozen=True)
class Sandwich:
    """A choice of covariance. ``clusters`` holds codes by row; entities if empty."""

    kind: str
    clusters: Sequence[Array] = ()
    kernel: str = "bartlett"
    bandwidth: float | None = None
    debiased: bool = True  # for "long-run"

    def estimate(
        self, pieces: Iterable[Influence], panel: Panel, labels: Array, size: int
    ) -> Covariance:
        matrix, bandwidths = np.zeros((size, size)), []
        codes, signs = self._codes(panel)
        totals = [np.zeros((int(code.max()) + 1, size)) for code in codes]
        n_clusters = self.count_clusters(panel, labels)
        alone = np.flatnonzero(np.array(n_clusters) == 1)
        for piece in pieces:
            if len(piece.columns) == 0:
                continue
            block = np.ix_(piece.columns, piece.columns)
            factor = self._small_sample(piece, panel, len(alone) > 0)
            if self.kind == "unadjusted":
                matrix[block] = _unadjusted(piece, factor)
                continue
            if self.kind == "long-run":
                matrix[block], bandwidth = self._long_run(piece, panel)
                bandwidths.append(bandwidth)
                continue
            scores = piece.directions * (piece.residuals * np.sqrt(factor))[:, None]
            if self.kind == "robust":
                matrix[block] = scores.T @ scores
                continue
            rows = piece.rows
            serial = np.full(len(rows), self.kind == "hac")
            if len(alone):
                serial = np.isin(panel.per_row(panel.members(labels))[rows], alone)
            if serial.any():
                part, bandwidth = self._hac(scores[serial], panel, rows[serial])
                matrix[block] += part
                bandwidths.append(bandwidth)
                scores, rows = scores[~serial], rows[~serial]
            for code, total in zip(codes, totals):
                total[:, piece.columns] += sum_by(scores, code[rows], len(total))
        if self.kind == "driscoll-kraay":
            matrix, bandwidth = self.over_time(*totals)
            bandwidths.append(bandwidth)
        else:
            for sign, total in zip(signs, totals):
                matrix += sign * total.T @ total
        return Covariance((matrix + matrix.T) / 2, tuple(bandwidths), n_clusters)

    def _codes(self, panel: Panel) -> tuple[list[Array], list[int]]:
        """The sets of rows whose scores are summed, and the sign of each set's part."""
        if self.kind == "driscoll-kraay":
            return [panel.period], [1]
        if self.kind != "cluster":
            return [], []
        return cluster_terms(self.clusters or [panel.entity])

    def count_clusters(
        self, panel: Panel, labels: Array, classified: bool = False
    ) -> tuple[int, ...]:
        """By group; with ``classified``, never counting idle units."""
        if self.kind != "cluster":
            return ()
        members = np.where(panel.active, labels, -1) if classified else panel.members(labels)
        if not self.clusters:
            return tuple(np.bincount(members[panel.unit] + 1)[1:].tolist())
        groups = (panel.per_row(members == k) for k in range(int(labels.max()) + 1))
        return tuple(min(len(np.unique(code[rows])) for code in self.clusters) for rows in groups)

    def _small_sample(self, piece: Influence, panel: Panel, any_alone: bool) -> float:
        """``n / (n - coefficients - effects)``, counted as linearmodels' PanelOLS does."""
        used = piece.n_coefs + piece.n_time_terms + piece.n_entity_terms
        if len(piece.rows) <= used:
            return np.nan
        if not piece.debiased:
            return 1.0
        clustered = self.kind == "cluster" and not (
            any_alone and self._is_one_cluster(piece, panel)
        )
        if clustered and piece.n_time_terms == 0 and self._nests_entities(panel):
            used -= piece.n_entity_terms
        return len(piece.rows) / (len(piece.rows) - used)

    def _nests_entities(self, panel: Panel) -> bool:
        first = panel.starts[:-1]
        return all(
            np.array_equal(np.repeat(code[first], panel.lengths), code) for code in self.clusters
        )

    def _is_one_cluster(self, piece: Influence, panel: Panel) -> bool:
        return any(np.ptp(code[piece.rows]) == 0 for code in self.clusters or [panel.entity])

    def over_time(self, totals: Array) -> tuple[Array, float]:
        """Driscoll and Kraay's covariance from the scores' sums by period, and its bandwidth."""
        count = len(totals)
        rule = np.floor(4 * (count / 100) ** (2 / 9))
        bandwidth = float(rule if self.bandwidth is None else self.bandwidth)
        weights = weights_for(self.kernel, bandwidth, count)
        return totals.T @ smooth(totals, np.arange(count), np.array([0, count]), weights), bandwidth

    def _hac(self, scores: Array, panel: Panel, rows: Array) -> tuple[Array, float]:
        time, starts = panel.time[rows], runs(panel.entity[rows])
        weights, bandwidth = lag_window(self.kernel, self.bandwidth, scores, time, starts, True)
        return scores.T @ smooth(scores, time, starts, weights), bandwidth

    def _long_run(self, piece: Influence, panel: Panel) -> tuple[Array, float]:
        time, starts = panel.time[piece.rows], runs(panel.entity[piece.rows])
        errors, basis = np.ascontiguousarray(piece.residuals), np.empty((len(time), 0))
        if self.debiased and piece.projected is not None:
            basis = np.ascontiguousarray(piece.projected)
        weights, bandwidth = lag_window(
            self.kernel, self.bandwidth, errors[:, None], time, starts, True
        )
        residuals = Residuals(errors, basis, time, starts)
        rho = residuals.persistence() if self.debiased and self.bandwidth is None else 0.0
        return residuals.covariance(piece.directions, weights, rho), bandwidth


def _unadjusted(piece: Influence, factor: float) -> Array:
    if piece.model_based is not None:
        return piece.model_based
    return piece.directions.T @ piece.directions * np.mean(piece.residuals**2) * factor
