"""Scores from the rows, through the loss's influence."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.lags import runs
from panelgroups.inference.covariance.from_moments import MomentScores, moments_suffice
from panelgroups.inference.covariance.scores import Window
from panelgroups.losses.base import Loss
from panelgroups.losses.dependence import lag_window, smooth
from panelgroups.losses.values import GroupFit, Influence
from panelgroups.numerics.linalg import sum_by
from panelgroups.numerics.sandwich import cluster_terms, residual_df_factor, sandwich


@dataclass(frozen=True)
class RowScores:
    loss: Loss
    grouped: GroupFit
    shift: Array | None = None  # row by parameter: what a bias correction adds to the scores

    def pieces(self) -> Iterator[Influence]:
        return (piece for piece in self.loss.influence(self.grouped) if len(piece.columns))

    def assembled(self, block: Callable[[Influence], Array]) -> Array:
        """The matrix with a block for each piece's parameters."""
        matrix = np.zeros((self._size, self._size))
        for piece in self.pieces():
            matrix[np.ix_(piece.columns, piece.columns)] = block(piece)
        return matrix

    @property
    def _size(self) -> int:
        return len(self.grouped.reported(self.loss.panel.x.shape[1]))

    def factor(self, piece: Influence, codes: Sequence[Array] | None = None) -> float:
        """``codes`` are those of the clusters, where errors are clustered."""
        panel = self.loss.panel
        nested = codes is not None and piece.n_time_terms == 0
        if nested and not codes:  # several entities, unless the rows are all one's
            nested = bool(np.ptp(np.searchsorted(panel.starts, piece.rows[[0, -1]], "right")))
        for code in codes if nested and codes else ():
            nested &= np.array_equal(np.repeat(code[panel.starts[:-1]], panel.lengths), code)
            nested &= bool(np.ptp(code[piece.rows]))
        n_shared = piece.n_coefs + piece.n_time_terms
        factor = residual_df_factor(len(piece.rows), n_shared, piece.n_entity_terms, nested)
        return factor if piece.debiased or np.isnan(factor) else 1.0

    def _scores(self, piece: Influence, codes: Sequence[Array] | None = None) -> Array:
        root = np.sqrt(self.factor(piece, codes))
        scores = piece.directions * (piece.residuals * root)[:, None]
        return (
            scores
            if self.shift is None
            else scores + root * self.shift[np.ix_(piece.rows, piece.columns)]
        )

    def _in(self, groups: Array, rows: Array) -> Array:
        panel = self.loss.panel
        return np.isin(panel.per_row(panel.members(self.grouped.labels))[rows], groups)

    def by_row(self) -> Array:
        """Row by parameter, without any small-sample factor."""
        scores = np.zeros((self.loss.panel.n_rows, self._size))
        for piece in self.pieces():
            scores[np.ix_(piece.rows, piece.columns)] = piece.directions * piece.residuals[:, None]
        return scores

    def independent(self) -> Array:
        return self.assembled(lambda piece: sandwich(self._scores(piece)))

    def model_based(self) -> Array:
        def block(piece: Influence) -> Array:
            if piece.model_based is not None:
                return piece.model_based
            variance = np.mean(piece.residuals**2) * self.factor(piece)
            return piece.directions.T @ piece.directions * variance

        return self.assembled(block)

    def _totals(
        self, codes: Sequence[Array], clusters: Sequence[Array] | None, skipped: Array
    ) -> list[Array]:
        totals = [np.zeros((int(code.max()) + 1, self._size)) for code in codes]
        for piece in self.pieces():
            kept = ~self._in(skipped, piece.rows) if len(skipped) else slice(None)
            scores = self._scores(piece, clusters)[kept]
            for code, total in zip(codes, totals):
                total[:, piece.columns] += sum_by(scores, code[piece.rows[kept]], len(total))
        return totals

    def clustered(self, codes: Sequence[Array], skipped: Array) -> Array:
        if (
            self.shift is None
            and not (codes or len(skipped))
            and moments_suffice(self.loss, self.grouped)
        ):
            return MomentScores.of(self.loss, self.grouped).by_entity(skipped)
        partitions, signs = cluster_terms(codes or [self.loss.panel.entity])
        totals = self._totals(partitions, codes, skipped)
        return np.sum([sign * sandwich(total) for sign, total in zip(signs, totals)], axis=0)

    def by_cluster(self, codes: Array | None) -> tuple[Array, Array]:
        if codes is None and self.shift is None and moments_suffice(self.loss, self.grouped):
            return MomentScores.of(self.loss, self.grouped).by_cluster()
        codes = self.loss.panel.entity if codes is None else codes
        totals, design = np.zeros((2, int(codes.max()) + 1, self._size))
        for piece in self.pieces():
            own = codes[piece.rows]
            totals[:, piece.columns] += sum_by(self._scores(piece, [codes]), own, len(totals))
            design[:, piece.columns] += sum_by(piece.directions**2, own, len(design))
        return totals, design

    def by_period(self) -> Array:
        return self._totals([self.loss.panel.period], None, np.zeros(0))[0]

    def serial(
        self, window: Window, groups: Array | None, codes: Sequence[Array] | None = None
    ) -> tuple[Array, list[float]]:
        panel = self.loss.panel
        bandwidths = []

        def block(piece: Influence) -> Array:
            kept = slice(None) if groups is None else self._in(groups, piece.rows)
            scores = self._scores(piece, codes)[kept]
            rows = piece.rows[kept]
            if len(rows) == 0:
                return scores.T @ scores
            time = panel.time[rows]
            starts = runs(panel.entity[rows])
            weights, width = lag_window(window.kernel, window.bandwidth, scores, time, starts, True)
            bandwidths.append(width)
            return scores.T @ smooth(scores, time, starts, weights)

        return self.assembled(block), bandwidths
