"""Scores of a Dask frame: the workers sum them over their pieces."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from panelgroups._typing import Array
from panelgroups.estimators.distributed.least_squares import (
    MomentLeastSquares,
    row_scores,
    unlabelled,
)
from panelgroups.inference.covariance.from_moments import MomentScores, has_digits, row_directions
from panelgroups.inference.covariance.scores import Window
from panelgroups.losses.base import Loss
from panelgroups.losses.dependence import automatic_bandwidth, lag_moments, smooth, weights_for
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import sum_by

ScoresOf = Callable[[LeastSquares, Array], Array]  # from a piece and its labels, row by parameter


class DaskScores:
    """The same sums as from rows in memory."""

    def __init__(self, loss: Loss, grouped: GroupFit) -> None:
        assert isinstance(loss, MomentLeastSquares)
        self._loss = loss
        self._grouped = grouped
        self._moments = MomentScores.of(loss, grouped)

    def _sum(self, task: Callable[..., Array], loadings: Array, *by_entity: Array) -> Array:
        scores = partial(row_scores, loadings, unlabelled(self._grouped))
        parts = self._loss.by_rows(partial(task, scores), self._grouped.labels, *by_entity)
        return np.sum(parts, axis=0)

    def clustered(self, codes: Sequence[Array], skipped: Array) -> Array:
        if has_digits(self._loss, self._grouped) and self._loss.shared is None:
            return self._moments.by_entity(skipped)
        kept = ~np.isin(self._loss.panel.members(self._grouped.labels), skipped)
        return self._sum(_by_entity, self._moments.scaled(clustered=True), kept)

    def by_cluster(self, codes: Array | None) -> tuple[Array, Array]:
        if self._loss.shared is None:
            return self._moments.by_cluster()
        loadings = self._moments.scaled(clustered=True)
        task = partial(_totals_and_design, loadings, unlabelled(self._grouped))
        totals, design = np.hsplit(self._loss.by_units(task, self._grouped.labels), 2)
        return totals, design

    def independent(self) -> Array:
        return self._sum(_products, self._moments.scaled(clustered=False))

    def model_based(self) -> Array:
        moments = self._moments
        labels = self._grouped.labels
        squares = moments.block_sums(np.maximum(self._loss.unit_squares(self._grouped), 0))
        loadings = moments.scaled(False, squares / moments.block_sums(self._loss.panel.lengths))
        if self._loss.shared is not None:
            return np.sum(self._loss.by_rows(partial(_design, loadings), labels), axis=0)
        grams = sum_by(self._loss.grams, labels, len(loadings))
        return np.sum(np.swapaxes(loadings, 1, 2) @ grams @ loadings, axis=0)

    def by_period(self) -> Array:
        return self._sum(_by_period, self._moments.scaled(False))

    def serial(
        self, window: Window, groups: Array | None, codes: Sequence[Array] | None = None
    ) -> tuple[Array, list[float]]:
        panel = self._loss.panel
        moments = self._moments
        labels = self._grouped.labels
        chosen = moments.inside if groups is None else np.isin(panel.members(labels), groups)
        blocks = np.where(chosen, moments.block[labels], -1)
        loadings = moments.scaled(codes is not None)
        if window.bandwidth is None:
            sums = self._sum(partial(_autocovariances, len(loadings)), loadings, blocks)
        widths = []
        weights = {}
        for block in np.unique(blocks[chosen]):
            lengths = panel.lengths[blocks == block]
            widths.append(
                automatic_bandwidth(window.kernel, sums[block], lengths.sum(), lengths.max())
                if window.bandwidth is None
                else window.bandwidth
            )
            weights[block] = weights_for(window.kernel, widths[-1], int(np.ptp(panel.periods)))
        return self._sum(partial(_smoothed, weights), loadings, blocks), widths


def _design(loadings: Array, loss: LeastSquares, labels: Array) -> Array:
    directions = row_directions(loadings, loss, labels)
    return directions.T @ directions


def _totals_and_design(
    loadings: Array, grouped: GroupFit, loss: LeastSquares, labels: Array
) -> Array:
    parts = row_scores(loadings, grouped, loss, labels), row_directions(loadings, loss, labels) ** 2
    return np.add.reduceat(np.hstack(parts), loss.panel.starts[:-1])


def _products(scores_of: ScoresOf, loss: LeastSquares, labels: Array) -> Array:
    scores = scores_of(loss, labels)
    return scores.T @ scores


def _by_entity(scores_of: ScoresOf, loss: LeastSquares, labels: Array, kept: Array) -> Array:
    totals = np.add.reduceat(scores_of(loss, labels), loss.panel.starts[:-1])
    return totals[kept].T @ totals[kept]


def _by_period(scores_of: ScoresOf, loss: LeastSquares, labels: Array) -> Array:
    return sum_by(scores_of(loss, labels), loss.panel.period, len(loss.panel.periods))


def _autocovariances(
    count: int, scores_of: ScoresOf, loss: LeastSquares, labels: Array, blocks: Array
) -> Array:
    panel = loss.panel
    moments = np.swapaxes(lag_moments(scores_of(loss, labels), panel.time, panel.starts), 0, 1)
    return sum_by(moments[blocks >= 0], blocks[blocks >= 0], count)


def _smoothed(
    weights: dict[int, Array], scores_of: ScoresOf, loss: LeastSquares, labels: Array, blocks: Array
) -> Array:
    panel = loss.panel
    scores = scores_of(loss, labels)
    matrix = np.zeros((scores.shape[1],) * 2)
    for block, by_lag in weights.items():
        rows = panel.per_row(blocks == block)
        starts = np.append(0, np.cumsum(panel.lengths[blocks == block]))
        matrix += scores[rows].T @ smooth(scores[rows], panel.time[rows], starts, by_lag)
    return matrix
