"""Corrections for the bias of order 1/T that estimated entity effects cause."""

from collections.abc import Callable

import numpy as np
from scipy import linalg

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.parameters import Parameters
from panelgroups.exceptions import Unsupported
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.losses.base import HasBias, Loss
from panelgroups.losses.fits import compact
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import invert

# How many times the estimate's variance the corrected one may have. Stationary regressors give 1,
# random walks 2 and a linear trend 4; a square in time gives 16.
_MAX_INFLATION = 6.0
_CLOSE = 0.7  # a correlation at which two parameters share half of their variance


def jackknife(
    loss: Loss, grouped: GroupFit, on_rows: Callable[[Array], Array] | None = None
) -> Array:
    """Twice the estimate less the mean of two halves (Dhaene and Jochmans, 2015).

    Each entity's first half is its first ``floor(T_i / 2)`` rows. A parameter that a half
    does not determine, or only extrapolates, comes back as NaN. ``on_rows`` estimates the
    parameters from the marked rows, where that is not the fit at the same labels.
    """
    panel = loss.panel
    n_slopes = loss.panel.x.shape[1]
    early = early_rows(panel)
    params = grouped.params(n_slopes)
    if not early.any():
        return np.full(len(params), np.nan)
    halves, variances = zip(*(_fit_part(loss, grouped, half) for half in (early, ~early)))
    if on_rows is not None:
        halves = tuple(on_rows(rows) + 0 * half for rows, half in zip((early, ~early), halves))
    whole = _design_variance(loss, grouped.labels)
    # The corrected estimate has a quarter of the halves' summed variances.
    doubtful = ~(sum(v.diagonal() for v in variances) / 4 <= _MAX_INFLATION * whole.diagonal())
    spreads = np.sqrt(whole.diagonal())
    # Correcting one of two closely correlated parameters would spoil their sum.
    doubtful |= (np.abs(whole) > _CLOSE * np.outer(spreads, spreads))[:, doubtful].any(axis=1)
    return np.where(doubtful, np.nan, 2 * params - (halves[0] + halves[1]) / 2)


def early_rows(panel: Panel) -> Array:
    return np.arange(panel.n_rows) < np.repeat(
        panel.starts[:-1] + panel.lengths // 2, panel.lengths
    )


def jackknife_shift(loss: Loss, grouped: GroupFit) -> Array:
    """Row by parameter: the full panel's score less half of that in the row's half.

    Added to the full panel's scores, it gives those of the jackknifed estimate.
    """
    panel = loss.panel
    shift = RowScores(loss, grouped).by_row()
    for rows in filter(np.any, (early_rows(panel), ~early_rows(panel))):
        labels = grouped.labels[np.add.reduceat(rows, panel.unit_starts[:-1], dtype=int) > 0]
        part = loss.on(panel.keep(rows))
        present = Parameters.of(panel, grouped.n_groups).positions(np.unique(labels))
        shift[np.ix_(rows, present)] -= (
            RowScores(part, part.fit_groups(compact(labels))).by_row() / 2
        )
    return np.nan_to_num(shift)


def _fit_part(loss: Loss, grouped: GroupFit, rows: Array) -> tuple[Array, Array]:
    """The parameters from some rows, and their variance per unit of the errors'."""
    n_slopes = loss.panel.x.shape[1]
    labels = grouped.labels[np.add.reduceat(rows, loss.panel.unit_starts[:-1], dtype=int) > 0]
    layout = Parameters.of(loss.panel, grouped.n_groups)
    present = layout.positions(np.unique(labels))
    part = loss.on(loss.panel.keep(rows))
    params = np.full(layout.size, np.nan)
    variance = np.zeros((layout.size,) * 2)
    params[present] = part.fit_groups(compact(labels)).params(n_slopes)
    variance[np.ix_(present, present)] = _design_variance(part, compact(labels))
    return params, variance


def _design_variance(loss: Loss, labels: Array) -> Array:
    """``(X'X)^-1`` for the reported parameters, with the effects partialled out."""
    panel = loss.panel
    count = int(labels.max()) + 1
    plain = loss if isinstance(loss, LinearLoss) else LeastSquares(panel)
    system = plain.system(labels)
    inverse = invert(system.block(system.x, system.x), system.reference[:, system.x]).matrix
    is_slope = np.tile(np.arange(panel.n_grouped) < panel.x.shape[1], count)
    reported = np.append(is_slope, np.ones(panel.common.shape[1], bool))
    return linalg.block_diag(*inverse)[np.ix_(reported, reported)]


def analytical(loss: Loss, grouped: GroupFit) -> Array:
    """The estimate less a plug-in estimate of its bias (Su, Shi and Phillips, supplement S2)."""
    if not isinstance(loss, HasBias):
        raise Unsupported(
            "The analytical correction is not supported for this loss; the jackknife is."
        )
    return grouped.params(loss.panel.x.shape[1]) - loss.bias(grouped)
