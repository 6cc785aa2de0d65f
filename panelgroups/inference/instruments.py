"""Diagnostics of one group's instruments."""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.inference.covariance.small_sample import FEW_CLUSTERS
from panelgroups.losses.arellano_bond import EffectsByGMM, pooled_gmm
from panelgroups.losses.fits import single_group
from panelgroups.numerics.linalg import invert
from panelgroups.numerics.sandwich import sandwich

WEAK = 10.0


@dataclass(frozen=True)
class InstrumentTests:
    j: float
    df: int
    f_stats: Array  # by endogenous regressor
    partial_r2: Array


def instrument_tests(panel: Panel, weighting: str | None) -> InstrumentTests:
    """Hansen's J and first-stage strength, with the whole panel as one group."""
    loss = pooled_gmm(panel, weighting)
    labels = np.zeros(panel.n_units, np.int64)
    if isinstance(loss, EffectsByGMM):
        loss = loss.with_dummies
    system = loss.system(labels)
    residuals = loss.fit_residuals(single_group(loss))
    columns = loss.data
    if system.stacking is not None:
        columns = loss.stacked(system, np.zeros(panel.n_rows), np.eye(len(system.grams[0])))
    moments = columns[:, system.z].T @ residuals
    j = moments @ loss.weight_matrices(system, labels)[0] @ moments
    if loss.too_few_clusters and panel.clusters is not None:
        j = np.nan
    if weighting is None:
        j /= max(np.mean(residuals**2), 1e-300)
    rank = invert(system.block(system.z, system.z), system.reference[:, system.z]).rank[0]
    df = int(rank - loss.loadings(system, labels)[1].rank[0])

    exogenous = columns[:, np.intersect1d(system.x, system.z)]
    endogenous, excluded = (
        residuals_on(columns[:, [c for c in ours if c not in theirs]], exogenous)
        for ours, theirs in ((system.x, system.z), (system.z, system.x))
    )
    clusters = panel.cluster_codes()
    if min(len(np.unique(code)) for code in clusters) < (
        FEW_CLUSTERS if panel.clusters is None else 2
    ):
        clusters = [np.arange(panel.n_rows)]
    f_stats, partial_r2 = np.transpose(
        [
            instrument_strength(endogenous, at, excluded, clusters)
            for at in range(endogenous.shape[1])
        ]
    )
    return InstrumentTests(float(j) if df > 0 else np.nan, df, f_stats, partial_r2)


def residuals_on(values: Array, regressors: Array) -> Array:
    return values - regressors @ (
        invert(regressors.T @ regressors).matrix @ (regressors.T @ values)
    )


def instrument_strength(
    endogenous: Array, at: int, excluded: Array, clusters: list[Array]
) -> tuple[float, float]:
    """The effective F of Montiel Olea and Pflueger (2013), and the partial R-squared.

    As in Sanderson and Windmeijer (2016), what the other endogenous regressors already claim
    of the instruments does not count.
    """
    target = endogenous[:, at]
    others = np.delete(endogenous, at, axis=1)
    claimed = others - residuals_on(others, excluded)
    target = target - others @ (invert(claimed.T @ claimed).matrix @ (claimed.T @ target))
    inverse = invert(excluded.T @ excluded)
    errors = residuals_on(target, excluded)
    explained = target @ target - errors @ errors
    residual_df = (inverse.rank - others.shape[1]) / max(inverse.rank, 1)
    noise = np.vdot(inverse.matrix, sandwich(excluded * errors[:, None], clusters)) * residual_df
    return explained / max(noise, 1e-300), explained / max(target @ target, 1e-300)
