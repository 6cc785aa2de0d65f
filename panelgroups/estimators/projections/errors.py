"""The covariance of local projections' responses, and its degrees of freedom."""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.projections.regressions import Influences
from panelgroups.losses.dependence import smooth, weights_for
from panelgroups.numerics.linalg import sum_by
from panelgroups.numerics.sandwich import few_clusters, sandwich


@dataclass(frozen=True)
class ProjectionErrors:
    """Arrays have a value for each group and horizon in turn."""

    cov: Array
    entity_df: Array  # were the errors clustered by entity; see ``few_clusters``
    period_df: Array  # and by period


def projection_errors(
    panel: Panel, influences: Influences, kind: str, bandwidth: int | None
) -> ProjectionErrors:
    """The clustered covariance and Driscoll and Kraay's have no small-sample factor.

    The second has Bartlett's kernel with, by default, the fourth root of each horizon's periods as
    its lags. "two-way" adds the two, less what both count (Thompson, 2011). No variance then falls
    below either's, nor below that of the periods' sums alone, each corrected for leverage. A shock
    that entities share is one short time series, for which Almuzara and Sancibrian (2024) advise
    that last one, and in which kernels understate the variance (Herbst and Johannsen, 2024).
    """
    scores = influences.scores.reshape(panel.n_rows, -1)
    design = influences.weights.reshape(panel.n_rows, -1) ** 2
    by_entity = np.add.reduceat(scores, panel.starts[:-1])
    by_period = sum_by(scores, panel.period, len(panel.periods))
    entity_factors, entity_df = few_clusters(by_entity, np.add.reduceat(design, panel.starts[:-1]))
    period_factors, period_df = few_clusters(
        by_period, sum_by(design, panel.period, len(panel.periods))
    )
    clustered = sandwich(by_entity)
    if kind == "cluster":
        return ProjectionErrors(clustered, entity_df, period_df)
    lags = (np.count_nonzero(by_period, axis=0) ** 0.25 + 1e-9).astype(int)
    if bandwidth is not None:
        lags[:] = bandwidth

    def long_run(values: Array, time: Array, starts: Array, depth: int) -> Array:
        weights = weights_for("bartlett", depth, int(np.ptp(time)))
        return values.T @ smooth(np.ascontiguousarray(values), time, starts, weights)

    ends = np.array([0, len(by_period)])
    by_depth = {depth: long_run(by_period, panel.periods, ends, depth) for depth in np.unique(lags)}
    variances = np.array([by_depth[depth][at, at] for at, depth in enumerate(lags)])
    shared = _with_variances(by_depth[lags.max()], variances)
    if kind == "driscoll-kraay":
        return ProjectionErrors(shared, entity_df, period_df)
    both = clustered + shared - long_run(scores, panel.time, panel.starts, lags.max())
    rivals = [
        both.diagonal(),
        clustered.diagonal() * np.nan_to_num(entity_factors) ** 2,
        np.maximum(variances, np.sum(by_period**2, axis=0)) * np.nan_to_num(period_factors) ** 2,
    ]
    cov = _with_variances(clustered + shared, np.max(rivals, axis=0))
    return ProjectionErrors(cov, entity_df, period_df)


def _with_variances(matrix: Array, variances: Array) -> Array:
    factors = np.sqrt(variances / np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    return matrix * np.outer(factors, factors)
