"""The slope homogeneity test of Pesaran and Yamagata (2008)."""

import numpy as np

from panelgroups._linalg import apply, invert
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares


def dispersion_test(loss: LeastSquares) -> tuple[float, float, int]:
    """Delta, its small-sample version, and the number of units that they use."""
    panel, pooled, n_slopes = loss.panel, single_group(loss), loss.panel.x.shape[1]
    residuals = loss.fit_residuals(pooled)
    first = panel.unit_starts[:-1]
    spare = np.diff(panel.unit_starts) - np.bincount(panel.unit, loss.within.ranks)
    variances = np.add.reduceat(residuals**2, first) / np.maximum(spare, 1)
    hessians = loss.hessians[:, :n_slopes, :n_slopes]
    inverse = invert(hessians)
    usable = (inverse.rank > 0) & (spare > inverse.rank) & (variances > 0)
    if usable.sum() < 2:
        raise PanelDataError(
            "The homogeneity test needs group-specific slopes, and two or more entities with "
            "more periods than coefficients."
        )
    scores = np.add.reduceat(loss.data[:, :n_slopes] * residuals[:, None], first)[usable]
    hessians, weights, rank = hessians[usable], 1 / variances[usable], inverse.rank[usable]
    shift = invert(np.tensordot(weights, hessians, 1)).matrix @ (weights @ scores)
    scores = scores - hessians @ shift  # now at the variance-weighted pooled estimate
    excess = weights * (scores * apply(inverse.matrix[usable], scores)).sum(axis=1) - rank
    exact = 2 * rank * (spare[usable] - rank) / (spare[usable] + 2)
    root = np.sqrt(usable.sum())
    return (
        float((excess / np.sqrt(2 * rank)).sum() / root),
        float((excess / np.sqrt(exact)).sum() / root),
        int(usable.sum()),
    )
