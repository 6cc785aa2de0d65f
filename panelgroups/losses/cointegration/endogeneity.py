"""The regressors' changes, which go with the errors of a cointegrating relation.

Where entities differ in that correlation, their least-squares slopes differ by a bias of order
1/T. That is as large as their standard errors, and would pass for groups.
"""

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import OwnRegressions, holding

_MAX_SHIFTS = 2  # leads, and as many lags
_WORTH_FITTING = 2.0  # the mean F statistic at which terms improve a prediction (Mallows, 1973)
_MIN_RESIDUAL_DF_SHARE = 0.5  # of the rows must be left to measure the errors


def regressor_changes(panel: Panel, shifts: int) -> Array:
    """(rows, regressors times ``2 shifts + 1``): changes, with zero where none is observed."""
    levels = np.hstack([panel.x[:, int(panel.intercept) :], panel.common])
    blocks = []
    for shift in range(-shifts, shifts + 1):
        rows = np.flatnonzero(panel.surrounded(max(1 - shift, 0), max(shift, 0)))
        changes = np.zeros(levels.shape)
        changes[rows] = levels[rows + shift] - levels[rows + shift - 1]
        blocks.append(changes)
    return np.hstack(blocks)


def telling_changes(loss: LeastSquares) -> Array | None:
    """The changes with as many leads and lags as explain the entities' own residuals, if any do."""
    panel = loss.panel.without_noise()
    if panel.time_effects == "group":
        return None
    held = holding(panel, single_group(loss.on(panel)) if panel.has_shared_terms else None, True)
    shorter = OwnRegressions(held)
    chosen = None
    for shifts in range(_MAX_SHIFTS + 1):
        changes = regressor_changes(panel, shifts)
        longer = OwnRegressions(held.with_own(changes))
        if (
            longer.residual_df.sum() < _MIN_RESIDUAL_DF_SHARE * panel.n_rows
            or longer.residual_df.min() < 1
        ):
            break
        if _mean_f(shorter, longer) > _WORTH_FITTING:
            shorter = longer
            chosen = changes
    return chosen


def _mean_f(shorter: OwnRegressions, longer: OwnRegressions) -> float:
    """``sum_i spare_i ln(SSR_i / SSR'_i)`` over the terms added; about one if they are useless."""
    before = shorter.squares(None)
    after = longer.squares(None)
    usable = after > 0
    added = (shorter.residual_df - longer.residual_df)[usable].sum()
    return float(
        longer.residual_df[usable] @ np.log(before[usable] / after[usable]) / max(added, 1)
    )
