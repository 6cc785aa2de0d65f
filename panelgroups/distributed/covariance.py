"""Sandwich covariances as sums over the pieces of a Dask frame."""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._dependence import automatic_bandwidth, lag_moments, smooth, weights_for
from panelgroups._linalg import sum_by
from panelgroups._typing import Array
from panelgroups.distributed.moments import MomentLeastSquares, columns_and_residuals
from panelgroups.inference.covariance import Covariance, Sandwich
from panelgroups.losses.base import Pooled
from panelgroups.panel.sample import Sample


@dataclass(frozen=True)
class _Sums:
    """The workers' task. A *block* is a regression: one per group, or one if they share terms."""

    kind: str
    loadings: Array  # group, data column, parameter
    block: Array  # of each group
    factors: Array  # by block, for small samples
    serial: Array  # marks the groups that get HAC errors
    periods: Array
    lag_weights: tuple[Array, ...] = ()  # by block

    def _scores(self, sample: Sample, labels: Array, contrasts: Array) -> tuple[Array, Array]:
        data, residuals = columns_and_residuals(sample, contrasts)
        scores, group = np.empty((len(data), self.loadings.shape[2])), sample.panel.per_row(labels)
        if self.kind == "unadjusted":
            residuals = np.ones(len(data))
        for k, loadings in enumerate(self.loadings * np.sqrt(self.factors[self.block, None, None])):
            scores[group == k] = data[group == k] @ loadings * residuals[group == k, None]
        return scores, group

    def autocovariances(self, sample: Sample, labels: Array, contrasts: Array) -> Array:
        panel, scores = sample.panel, self._scores(sample, labels, contrasts)[0]
        moments = np.swapaxes(lag_moments(scores, panel.time, panel.starts), 0, 1)
        return sum_by(
            moments[self.serial[labels]], self.block[labels[self.serial[labels]]], len(self.factors)
        )

    def __call__(self, sample: Sample, labels: Array, contrasts: Array) -> Array:
        panel, (scores, group) = sample.panel, self._scores(sample, labels, contrasts)
        if self.kind == "driscoll-kraay":
            return sum_by(scores, np.searchsorted(self.periods, panel.time), len(self.periods))
        totals = scores[~self.serial[group]]
        if self.kind == "cluster":
            totals = np.add.reduceat(scores, panel.starts[:-1])[~self.serial[labels]]
        matrix = totals.T @ totals
        for block, weights in enumerate(self.lag_weights):
            rows = self.serial[group] & (self.block[group] == block)
            starts = np.append(0, np.cumsum(panel.lengths[rows[panel.starts[:-1]]]))
            matrix += scores[rows].T @ smooth(scores[rows], panel.time[rows], starts, weights)
        return matrix


def second_pass(sandwich: Sandwich, loss: MomentLeastSquares, pooled: Pooled) -> Covariance:
    """The same as ``sandwich.estimate`` on the rows."""
    panel, labels = loss.panel, pooled.labels
    sums, contrasts = (
        _task(sandwich.kind, loss, pooled),
        loss.contrasts(pooled.centers[labels], pooled.common),
    )
    undefined = np.zeros(sums.loadings.shape[2], bool)
    for k in np.flatnonzero(np.isnan(sums.factors[sums.block])):
        undefined |= sums.loadings[k].any(axis=0)
    sums, bandwidths = replace(sums, factors=np.nan_to_num(sums.factors)), []
    if sums.serial.any():
        if sandwich.bandwidth is None:
            moments = np.sum(loss.visit(sums.autocovariances, labels, contrasts), axis=0)
        weights = [np.ones(1)] * len(sums.factors)
        for block in np.unique(sums.block[sums.serial]):
            lengths = panel.lengths[(sums.serial & (sums.block == block))[labels]]
            bandwidths.append(
                automatic_bandwidth(sandwich.kernel, moments[block], lengths.sum(), lengths.max())
                if sandwich.bandwidth is None
                else sandwich.bandwidth
            )
            weights[block] = weights_for(
                sandwich.kernel, bandwidths[-1], int(np.ptp(panel.periods))
            )
        sums = replace(sums, lag_weights=tuple(weights))
    matrix = np.sum(loss.visit(sums, labels, contrasts), axis=0)
    if sandwich.kind == "driscoll-kraay":
        matrix, bandwidth = sandwich.over_time(matrix)
        bandwidths.append(bandwidth)
    matrix[undefined] = matrix[:, undefined] = np.nan
    n_clusters = tuple(np.bincount(labels).tolist()) if sandwich.kind == "cluster" else ()
    return Covariance((matrix + matrix.T) / 2, tuple(bandwidths), n_clusters)


def _task(kind: str, loss: MomentLeastSquares, pooled: Pooled) -> _Sums:
    panel, labels, count = loss.panel, pooled.labels, pooled.n_groups
    system = loss.system(labels)
    loadings, inverse = loss.loadings(system, labels)
    block = np.arange(count) * (system.stacking is None)
    if system.stacking is None:
        loadings = np.einsum("kcp,kl->kclp", loadings, np.eye(count)).reshape(
            *loadings.shape[:2], -1
        )
    else:
        loadings = system.stacking @ loadings[0]
    n_rows, n_own, n_entities = (
        np.bincount(block[labels], w) for w in (panel.lengths, loss.ranks, None)
    )
    spare = np.where(n_rows > inverse.rank + n_own, n_rows - inverse.rank - n_own, np.nan)
    factors = n_rows / (spare + n_own * (kind == "cluster") * (n_entities > 1))
    if kind == "unadjusted":
        contrasts = loss.contrasts(pooled.centers[labels], pooled.common)
        squares = np.einsum("ij,ijk,ik->i", contrasts, loss.grams, contrasts)
        factors *= np.bincount(block[labels], np.maximum(squares, 0)) / n_rows
    serial = (kind == "hac") | ((kind == "cluster") & (np.bincount(labels) == 1))
    return _Sums(kind, loadings, block, factors, serial, panel.periods)
