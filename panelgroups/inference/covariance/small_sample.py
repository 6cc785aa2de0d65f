"""The one rule for errors that rest on few clusters."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.linalg import sum_by
from panelgroups.numerics.sandwich import few_clusters

FEW_CLUSTERS = 5  # with fewer, a variance is so uncertain that the user is warned
ENOUGH_CLUSTERS = 10  # from here on, t intervals without a correction for leverage cover 93%
NORMAL_FROM = 30  # clusters, from which normal ones cover 92%


def small_sample(totals: Array, design: Array, n_clusters: Array) -> tuple[Array, Array]:
    """By parameter, a factor on its error and its degrees of freedom; see ``few_clusters``.

    ``totals`` and ``design`` are (clusters, parameters), and ``n_clusters`` counts those of each
    parameter's group. A parameter is *thin* if a few of many clusters carry it, as they do a rare
    dummy's. Its test then uses the t distribution too.
    """
    factors, df = few_clusters(totals, design)
    is_thin = (df < ENOUGH_CLUSTERS - 1) & (df < (n_clusters - 1) / 2) & design.any(axis=0)
    return (
        np.where(n_clusters < ENOUGH_CLUSTERS, factors, 1.0),
        np.where((n_clusters < NORMAL_FROM) | is_thin, df, np.inf),
    )


def small_sample_of_mixture(members: Array, clusters: Array, n_groups: int) -> tuple[Array, Array]:
    """The same by group and, last, for common parameters, with members that all count alike.

    ``members`` has each unit's group or -1, and ``clusters`` its cluster.
    """
    sizes = np.bincount(members[members >= 0], minlength=n_groups)
    if clusters.max() + 1 == len(clusters) and sizes.min() >= NORMAL_FROM:  # many lone units
        return np.ones(n_groups + 1), np.full(n_groups + 1, np.inf)
    is_member = np.column_stack([members[:, None] == np.arange(n_groups), members >= 0])
    design = sum_by(1.0 * is_member, clusters, int(clusters.max()) + 1)
    counts = np.count_nonzero(design, axis=0)
    factors, df = small_sample(np.sqrt(design), design, counts)
    return np.where(counts > 1, factors, 1.0), np.where(counts > 1, df, np.inf)
