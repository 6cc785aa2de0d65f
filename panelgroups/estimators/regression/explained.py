"""How much a fit explains of what the effects leave."""

from collections.abc import Callable

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.losses.least_squares import LeastSquares


def effects_only(fit: RegressionFit) -> Panel:
    """The panel without its regressors."""
    panel = fit.plan.refit_loss.panel.without_noise()
    grouped = fit.estimate.grouped
    return panel.with_factors(grouped.factors, grouped.labels).replace(
        x=panel.x[:, : int(panel.intercept)],
        common=panel.common[:, :0],
        instruments=None,
        endogenous=None,
    )


def net_of_effects(fit: RegressionFit, values: Array) -> Array:
    """Weighted residuals of a least-squares fit of the effects alone."""
    loss = LeastSquares(effects_only(fit).replace(y=values))
    return loss.fit_residuals(loss.fit_groups(fit.estimate.grouped.labels))


def totals(fit: RegressionFit, values: Array, by_row: bool = True) -> Array:
    """Over everything, then over each group's members."""
    panel = fit.sample.panel
    members = panel.members(fit.estimate.grouped.labels)
    by_group = np.bincount((panel.per_row(members) if by_row else members) + 1, values)
    return np.append(values.sum(), by_group[1:])


def unexplained_share(fit: RegressionFit, index: Callable[[], Array]) -> Array:
    """One less the within R-squared: of the whole fit, then of each group.

    ``index`` gives the fitted predictor by row, and is called only where that is needed.
    """
    loss = fit.plan.refit_loss
    grouped = fit.estimate.grouped
    if isinstance(loss, LeastSquares) and _has_only_entity_terms(fit):
        # The loss's own columns are already net of those, so no copy of the data is needed.
        left = loss.unit_squares(grouped)
        total = loss.grams[:, loss.y, loss.y]
        left = totals(fit, left, by_row=False)
        total = totals(fit, total, by_row=False)
    else:
        total = totals(fit, net_of_effects(fit, fit.sample.panel.y) ** 2)
        left = totals(fit, net_of_effects(fit, fit.sample.panel.y - index()) ** 2)
    return left / np.where(total > 0, total, np.nan)


def _has_only_entity_terms(fit: RegressionFit) -> bool:
    panel = fit.plan.refit_loss.panel
    parts = (panel.absorbed, panel.offset, panel.variances, panel.persistence)
    others = panel.intercept or panel.time_effects or fit.estimate.grouped.factors is not None
    return panel.y is fit.sample.panel.y and not others and all(p is None for p in parts)
