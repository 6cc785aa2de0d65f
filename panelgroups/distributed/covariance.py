"""Sandwich covariances as sums over the pieces of a Dask frame."""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._dependence import automatic_bandwidth, lag_moments, smooth, weights_for
from panelgroups._linalg import sum_by
from panelgroups._typing import Array
from panelgroups.distributed.moments import MomentLeastSquares, columns_and_residuals
from panelgroups.inference.covariance import Covariance, Sandwich
from panelgroups.inference.moments import Bread, bread_for, group_sizes
from panelgroups.losses.base import Pooled
from panelgroups.panel.sample import Sample


@dataclass(frozen=True)
class _Sums:
    """The workers' task."""

    kind: str
    bread: Bread
    serial: Array  # marks the groups that get HAC errors
    periods: Array
    lag_weights: tuple[Array, ...] = ()  # by block

    def _scores(self, sample: Sample, labels: Array, contrasts: Array) -> tuple[Array, Array]:
        data, residuals = columns_and_residuals(sample, contrasts)
        scores, group = (
            np.empty((len(data), self.bread.loadings.shape[2])),
            sample.panel.per_row(labels),
        )
        if self.kind == "unadjusted":
            residuals = np.ones(len(data))
        for k, loadings in enumerate(self.bread.loadings):
            scores[group == k] = data[group == k] @ loadings * residuals[group == k, None]
        return scores, group

    def autocovariances(self, sample: Sample, labels: Array, contrasts: Array) -> Array:
        panel, scores = sample.panel, self._scores(sample, labels, contrasts)[0]
        moments = np.swapaxes(lag_moments(scores, panel.time, panel.starts), 0, 1)
        return sum_by(
            moments[self.serial[labels]],
            self.bread.block[labels[self.serial[labels]]],
            len(self.serial),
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
            rows = self.serial[group] & (self.bread.block[group] == block)
            starts = np.append(0, np.cumsum(panel.lengths[rows[panel.starts[:-1]]]))
            matrix += scores[rows].T @ smooth(scores[rows], panel.time[rows], starts, weights)
        return matrix


def second_pass(sandwich: Sandwich, loss: MomentLeastSquares, pooled: Pooled) -> Covariance:
    """The same as ``sandwich.estimate`` on the rows."""
    panel, labels, kind = loss.panel, pooled.labels, sandwich.kind
    bread, contrasts = bread_for(kind, loss, pooled), loss.pooled_contrasts(pooled)
    serial = (kind == "hac") | ((kind == "cluster") & (np.array(group_sizes(panel, labels)) == 1))
    sums, bandwidths = _Sums(kind, bread, serial, panel.periods), []
    if serial.any():
        if sandwich.bandwidth is None:
            moments = np.sum(loss.visit(sums.autocovariances, labels, contrasts), axis=0)
        weights = [np.ones(1)] * len(serial)
        for block in np.unique(bread.block[serial]):
            inside = (panel.members(labels) >= 0) | (loss.depends_on_fit and kind == "hac")
            lengths = panel.lengths[(serial & (bread.block == block))[labels] & inside]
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
    n_clusters = group_sizes(panel, labels) if sandwich.kind == "cluster" else ()
    return Covariance(bread.finish(matrix), tuple(bandwidths), n_clusters)
