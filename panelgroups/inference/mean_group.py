"""The mean of the entities' own least-squares slopes (Pesaran and Smith, 1995)."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import apply, invert, sum_by
from panelgroups.numerics.sandwich import sandwich


def mean_group(panel: Panel) -> tuple[Array, GroupFit, Array]:
    """Entity by slope, NaN where undetermined; their mean as one group; its covariance.

    Shared terms are estimated with a free slope for every entity. An entity then adds
    ``(b_i - mean) / N`` to the error, and its residuals move the mean through the shared terms.
    """
    labels = np.zeros(panel.n_units, np.int64)
    panel = panel.replace(unit=np.arange(panel.n_entities), unclassifiable=None).without_noise()
    own = LeastSquares(panel)
    common = np.zeros(0)
    effects = np.zeros(0)
    if panel.has_shared_terms:
        rest = LeastSquares(panel.with_own(panel.x).replace(x=panel.x[:, :0]))
        fit = rest.fit_groups(np.zeros(panel.n_units, np.int64))
        common = fit.common
        effects = fit.effects
        if not fit.identified.all():
            raise PanelDataError(
                "Once every entity has its own slopes, the data do not determine the common terms. "
                "Leave them out, or make them group-specific."
            )
    inverse = invert(own.hessians)
    usable = np.asarray(inverse.identified.all(axis=1))
    slopes = apply(inverse.matrix, own.right_sides(common, effects))
    if (count := int(usable.sum())) < 2:
        raise PanelDataError(
            "The mean group needs two or more entities whose own rows determine all their slopes. "
            "Use fewer regressors, or make some common."
        )
    mean = slopes[usable].mean(axis=0)
    totals = np.pad((slopes - mean) * usable[:, None] / count, ((0, 0), (0, len(common))))
    if panel.has_shared_terms:
        weights = apply(panel.per_row(inverse.matrix * usable[:, None, None]), own.data[:, own.x])
        directions = _through_shared(own, rest, weights / count)
        totals += sum_by(directions * rest.fit_residuals(fit)[:, None], panel.entity, len(totals))
    cov = sandwich(totals) * (count / (count - 1))
    grouped = GroupFit(labels, mean[None], common, effects, np.nan, np.ones(len(cov), bool))
    return np.where(usable[:, None], slopes, np.nan), grouped, cov


def _through_shared(own: LeastSquares, rest: LeastSquares, weights: Array) -> Array:
    """Row by parameter: the move per unit of error, for a mean of ``weights'(y - shared terms)``.

    With ``S`` the shared columns and ``R`` what the slopes leave of them, it is
    ``-R (R'R)^-1 S' weights`` for the mean. Dummies and common columns are solved in turn.
    """
    columns = rest.data[:, rest.w]
    along = np.zeros(weights.shape)
    net = columns
    if rest.shared is not None:
        net = rest.shared.remove(columns)
        along = rest.within.remove(
            rest.shared.dummies @ rest.shared.solve(rest.shared.weighted.T @ weights)
        )
    of_common = net @ invert(net.T @ net).matrix
    along = along + of_common @ (own.data[:, own.w].T @ weights - columns.T @ along)
    return np.hstack([-along, of_common])
