"""Scores of a Dask frame: the workers sum them over their pieces."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from panelgroups._dependence import automatic_bandwidth, lag_moments, smooth, weights_for
from panelgroups._linalg import sum_by
from panelgroups._typing import Array
from panelgroups.data.panel.sample import Sample
from panelgroups.distributed.least_squares import MomentLeastSquares, columns_and_residuals
from panelgroups.inference.covariance.from_moments import MomentScores, has_digits
from panelgroups.inference.covariance.scores import Window
from panelgroups.losses.base import Loss
from panelgroups.losses.values import GroupFit


class DaskScores:
    """The same sums as from rows in memory."""

    def __init__(self, loss: Loss, grouped: GroupFit) -> None:
        assert isinstance(loss, MomentLeastSquares)
        self._loss, self._grouped, self._moments = loss, grouped, MomentScores.of(loss, grouped)

    def _sum(self, task: Callable[..., Array], loadings: Array, *by_entity: Array) -> Array:
        contrasts = self._loss.fit_contrasts(self._grouped)
        parts = self._loss.visit(
            partial(task, loadings), self._grouped.labels, contrasts, *by_entity
        )
        return np.sum(parts, axis=0)

    def clustered(self, codes: Sequence[Array], skipped: Array) -> Array:
        if has_digits(self._loss, self._grouped):
            return self._moments.by_entity(skipped)
        kept = ~np.isin(self._loss.panel.members(self._grouped.labels), skipped)
        return self._sum(_by_entity, self._moments.scaled(clustered=True), kept)

    def by_cluster(self, codes: Array | None) -> tuple[Array, Array]:
        loadings, grams = (
            self._moments.scaled(clustered=True)[self._grouped.labels],
            self._loss.grams,
        )
        sums = np.einsum("ijk,ik,ijp->ip", grams, self._loss.fit_contrasts(self._grouped), loadings)
        return sums, np.einsum("ijp,ijp->ip", grams @ loadings, loadings)

    def independent(self) -> Array:
        return self._sum(_products, self._moments.scaled(clustered=False))

    def model_based(self) -> Array:
        moments, labels = self._moments, self._grouped.labels
        squares = moments.block_sums(np.maximum(self._loss.unit_squares(self._grouped), 0))
        loadings = moments.scaled(False, squares / moments.block_sums(self._loss.panel.lengths))
        grams = sum_by(self._loss.grams, labels, len(loadings))
        return np.sum(np.swapaxes(loadings, 1, 2) @ grams @ loadings, axis=0)

    def by_period(self) -> Array:
        return self._sum(partial(_by_period, self._loss.panel.periods), self._moments.scaled(False))

    def serial(
        self, window: Window, groups: Array | None, codes: Sequence[Array] | None = None
    ) -> tuple[Array, list[float]]:
        panel, moments, labels = self._loss.panel, self._moments, self._grouped.labels
        chosen = moments.inside if groups is None else np.isin(panel.members(labels), groups)
        blocks, loadings = (
            np.where(chosen, moments.block[labels], -1),
            moments.scaled(codes is not None),
        )
        if window.bandwidth is None:
            sums = self._sum(_autocovariances, loadings, blocks)
        widths, weights = [], {}
        for block in np.unique(blocks[chosen]):
            lengths = panel.lengths[blocks == block]
            widths.append(
                automatic_bandwidth(window.kernel, sums[block], lengths.sum(), lengths.max())
                if window.bandwidth is None
                else window.bandwidth
            )
            weights[block] = weights_for(window.kernel, widths[-1], int(np.ptp(panel.periods)))
        return self._sum(partial(_smoothed, weights), loadings, blocks), widths


def _scores(loadings: Array, sample: Sample, labels: Array, contrasts: Array) -> Array:
    """Row by parameter, for one piece."""
    data, residuals = columns_and_residuals(sample, contrasts)
    scores, group = np.empty((len(data), loadings.shape[2])), sample.panel.per_row(labels)
    for k, part in enumerate(loadings):
        scores[group == k] = data[group == k] @ part * residuals[group == k, None]
    return scores


def _products(loadings: Array, sample: Sample, labels: Array, contrasts: Array) -> Array:
    scores = _scores(loadings, sample, labels, contrasts)
    return scores.T @ scores


def _by_entity(
    loadings: Array, sample: Sample, labels: Array, contrasts: Array, kept: Array
) -> Array:
    totals = np.add.reduceat(_scores(loadings, sample, labels, contrasts), sample.panel.starts[:-1])
    return totals[kept].T @ totals[kept]


def _by_period(periods: Array, loadings: Array, sample: Sample, *fit: Array) -> Array:
    return sum_by(
        _scores(loadings, sample, *fit), np.searchsorted(periods, sample.panel.time), len(periods)
    )


def _autocovariances(
    loadings: Array, sample: Sample, labels: Array, contrasts: Array, blocks: Array
) -> Array:
    panel, scores = sample.panel, _scores(loadings, sample, labels, contrasts)
    moments = np.swapaxes(lag_moments(scores, panel.time, panel.starts), 0, 1)
    return sum_by(moments[blocks >= 0], blocks[blocks >= 0], len(loadings))


def _smoothed(
    weights: dict[int, Array],
    loadings: Array,
    sample: Sample,
    labels: Array,
    contrasts: Array,
    blocks: Array,
) -> Array:
    panel, scores = sample.panel, _scores(loadings, sample, labels, contrasts)
    matrix = np.zeros((scores.shape[1],) * 2)
    for block, by_lag in weights.items():
        rows = panel.per_row(blocks == block)
        starts = np.append(0, np.cumsum(panel.lengths[blocks == block]))
        matrix += scores[rows].T @ smooth(scores[rows], panel.time[rows], starts, by_lag)
    return matrix
