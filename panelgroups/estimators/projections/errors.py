"""The covariance of local projections' responses, and its degrees of freedom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.lags import runs
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.projections.regressions import Influences
from panelgroups.inference.covariance.small_sample import small_sample
from panelgroups.losses.dependence import smooth, weights_for
from panelgroups.numerics.linalg import sum_by
from panelgroups.numerics.sandwich import few_clusters, sandwich, with_variances


@dataclass(frozen=True)
class ProjectionErrors:
    """Arrays have a value for each group and horizon in turn."""

    cov: Array
    entity_df: Array  # were the errors clustered by entity; see ``few_clusters``
    period_df: Array  # and by period


def clustered_errors(
    influences: Influences, clusters: Sequence[Array], n_clusters: Array, df_factors: Array
) -> tuple[Array, Array]:
    """The covariance of any regression, and its degrees of freedom; arrays are by response."""
    scores = influences.scores.reshape(len(influences.scores), -1)
    design = influences.weights.reshape(scores.shape) ** 2
    coarser = min(clusters, key=np.max)
    totals, design = (sum_by(part, coarser, int(coarser.max()) + 1) for part in (scores, design))
    factors, df = small_sample(totals, design, n_clusters)
    factors = factors * np.sqrt(df_factors)
    return sandwich(scores, clusters) * np.outer(factors, factors), df


def projection_errors(
    panel: Panel, influences: Influences, kind: str, bandwidth: int | None, clusters: Array | None
) -> ProjectionErrors:
    """Driscoll and Kraay's covariance, or the "two-way" one. ``clusters`` are codes by entity.

    The first has Bartlett's kernel with, by default, the fourth root of each horizon's periods as
    its lags. The second adds the clustered one, less what both count (Thompson, 2011). No variance
    then falls below either's, nor below that of the periods' sums alone, each corrected for
    leverage. A shock that entities share is one short time series, for which Almuzara and
    Sancibrian (2024) advise that last one, and in which kernels understate the variance (Herbst
    and Johannsen, 2024).
    """
    scores = influences.scores.reshape(panel.n_rows, -1)
    design = influences.weights.reshape(panel.n_rows, -1) ** 2
    codes = panel.entity if clusters is None else clusters[panel.entity]
    by_entity = sum_by(scores, codes, int(codes.max()) + 1)
    by_period = sum_by(scores, panel.period, len(panel.periods))
    entity_factors, entity_df = few_clusters(by_entity, sum_by(design, codes, len(by_entity)))
    period_factors, period_df = few_clusters(
        by_period, sum_by(design, panel.period, len(panel.periods))
    )
    clustered = sandwich(by_entity)
    lags = (np.count_nonzero(by_period, axis=0) ** 0.25 + 1e-9).astype(int)
    if bandwidth is not None:
        lags[:] = bandwidth

    def long_run(values: Array, time: Array, starts: Array, depth: int) -> Array:
        weights = weights_for("bartlett", depth, int(np.ptp(time)))
        return values.T @ smooth(np.ascontiguousarray(values), time, starts, weights)

    ends = np.array([0, len(by_period)])
    by_depth = {depth: long_run(by_period, panel.periods, ends, depth) for depth in np.unique(lags)}
    variances = np.array([by_depth[depth][at, at] for at, depth in enumerate(lags)])
    shared = with_variances(by_depth[lags.max()], variances)
    if kind == "driscoll-kraay":
        return ProjectionErrors(shared, entity_df, period_df)
    time, starts = panel.time, panel.starts
    if clusters is not None:
        cells, place = np.unique(codes * len(by_period) + panel.period, return_inverse=True)
        scores = sum_by(scores, place, len(cells))
        time, starts = panel.periods[cells % len(by_period)], runs(cells // len(by_period))
    both = clustered + shared - long_run(scores, time, starts, lags.max())
    rivals = [
        both.diagonal(),
        clustered.diagonal() * np.nan_to_num(entity_factors) ** 2,
        np.maximum(variances, np.sum(by_period**2, axis=0)) * np.nan_to_num(period_factors) ** 2,
    ]
    cov = with_variances(clustered + shared, np.max(rivals, axis=0))
    return ProjectionErrors(cov, entity_df, period_df)
