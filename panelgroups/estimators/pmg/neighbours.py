"""The estimators on either side of the pooled mean group: nothing pooled, and everything."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from panelgroups._typing import Array
from panelgroups.estimators.pmg.equation import ErrorCorrection
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.kinds import Clustered
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.numerics.sandwich import masked


class Estimates(NamedTuple):
    """By group: the long run, the speed and the short-run terms."""

    params: Array
    cov: Array
    df: Array


def means_by_group(values: Array, labels: Array) -> Estimates:
    """Of (entities, terms), with the errors ``sd / sqrt(N)``. A row with NaN is left out."""
    means, covs, dfs = [], [], []
    for group in range(labels.max() + 1):
        own = values[(labels == group) & ~np.isnan(values).any(axis=1)]
        count = len(own)
        mean = own.sum(axis=0) / (count or np.nan)
        means.append(mean)
        covs.append((own - mean).T @ (own - mean) / (count * (count - 1) or np.nan))
        dfs.append(np.full(len(mean), max(count - 1.0, 1)))
    return Estimates(np.concatenate(means), linalg.block_diag(*covs), np.concatenate(dfs))


def mean_group(equation: ErrorCorrection, labels: Array) -> Estimates:
    """Means of the entities' own estimates (Pesaran and Smith, 1995)."""
    own = equation.profile.own
    short = equation.slopes(np.nan_to_num(own.long_run), own.speeds)[:, equation.short]
    return means_by_group(np.column_stack([own.long_run, own.speeds, short]), labels)


def fixed_effects(equation: ErrorCorrection, labels: Array) -> Estimates:
    """Least squares with one set of slopes in a group, and the delta method for the long run."""
    columns = np.append(equation.levels, equation.short)
    panel = equation.panel.replace(y=equation.change, x=equation.panel.x[:, columns])
    loss = LeastSquares(panel)
    fit = loss.fit_groups(labels)
    found = Clustered((), "entity").estimate(RowScores(loss, fit), panel, labels)
    size = len(equation.levels) - 1
    params = fit.params(len(columns)).reshape(-1, len(columns)).copy()
    gradients = []
    for row in params:
        speed = row[size]
        row[:size] /= -speed
        gradient = np.eye(len(row))
        gradient[:size, : size + 1] = np.column_stack([np.eye(size), row[:size]]) / -speed
        gradients.append(gradient)
    gradient = np.nan_to_num(linalg.block_diag(*gradients))
    is_unknown = np.isnan(found.matrix.diagonal()) | np.isnan(params.ravel())
    cov = masked(gradient @ np.nan_to_num(found.matrix) @ gradient.T, is_unknown)
    return Estimates(
        params.ravel(), cov, np.full(params.size, np.inf) if found.df is None else found.df
    )


def hausman(gaps: Array, loose: Array, tight: Array) -> tuple[float, int]:
    """``d'(V_loose - V_tight)^+ d`` in the directions where that is positive, and their number."""
    scales = np.sqrt(tight.diagonal())
    ratios, axes = linalg.eigh(*(cov / np.outer(scales, scales) for cov in (loose, tight)))
    is_kept = ratios > 1
    along = (gaps / scales) @ axes[:, is_kept]
    return float(np.sum(along**2 / (ratios[is_kept] - 1))), int(is_kept.sum())
