"""The sandwich covariance, and what corrects it in small samples.

A row's *influence* is its score times the bread, so that the influences add up to the estimates'
error. The rule that every model follows is ``small_sample`` in ``inference.covariance``.
"""

from collections.abc import Sequence

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.linalg import cross_codes, sum_by


def sandwich(influence: Array, clusters: Sequence[Array] = ()) -> Array:
    """``sum_c S_c S_c'`` over the clusters' sums of ``influence``, which is (rows, parameters).

    Without ``clusters`` each row is one. With two sets of codes it is the sum of both, less that
    of their intersections.
    """
    if clusters:
        partitions, signs = cluster_terms(clusters)
        totals = (sum_by(influence, codes, int(codes.max()) + 1) for codes in partitions)
        return np.sum([sign * total.T @ total for sign, total in zip(signs, totals)], axis=0)
    return influence.T @ influence


def cluster_terms(clusters: Sequence[Array]) -> tuple[list[Array], list[int]]:
    """The partitions of the rows in a one- or two-way clustered variance, with their signs."""
    if len(clusters) == 1:
        return list(clusters), [1]
    return [*clusters, cross_codes(*clusters)], [1, 1, -1]


def residual_df_factor(n_rows: int, n_shared: int, n_entity_terms: int, nested: bool) -> float:
    """``n / (n - coefficients - effects)``, counted as linearmodels' PanelOLS does.

    Entity effects do not count if they are ``nested``: the only effects, and within clusters.
    """
    if n_rows <= n_shared + n_entity_terms:
        return np.nan
    return n_rows / (n_rows - n_shared - (0 if nested else n_entity_terms))


def few_clusters(totals: Array, design: Array) -> tuple[Array, Array]:
    """By parameter, a factor on its error and degrees of freedom (Bell and McCaffrey, 2002).

    With ``h_c`` a cluster's share of the design, its sum is divided by ``sqrt(1 - h_c)``, and
    ``1 / df = sum_c h_c^2 + sum_{c != d} h_c^2 h_d^2 / ((1 - h_c) (1 - h_d))``. Equal clusters give
    ``sqrt(G / (G - 1))`` and ``G - 1``. A parameter that one cluster alone determines gets NaN.
    """
    shares = design / np.maximum(design.sum(axis=0), 1e-300)
    room = np.where(shares < 1 - 1e-8, 1 - shares, np.nan)
    factors = np.sqrt((totals**2 / room).sum(axis=0) / np.maximum((totals**2).sum(axis=0), 1e-300))
    ratios = shares**2 / room
    spread = (shares**2).sum(axis=0) + ratios.sum(axis=0) ** 2 - (ratios**2).sum(axis=0)
    return factors, np.nan_to_num(1 / np.clip(spread, 1e-9, 1.0), nan=1.0)


def masked(cov: Array, unknown: Array) -> Array:
    """The same matrix, which may be large, with NaN in the marked rows and columns."""
    cov[unknown] = np.nan
    cov[:, unknown] = np.nan
    return cov


def with_variances(matrix: Array, variances: Array) -> Array:
    """With the same correlations."""
    factors = np.sqrt(variances / np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    return matrix * np.outer(factors, factors)
