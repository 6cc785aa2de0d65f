"""Each unit's own estimate with an honest variance, which is all that its data say of its group."""

from dataclasses import replace
from functools import partial

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.dependence import has_smooth_regressors, serial_inflation
from panelgroups.losses.fits import once_per_loss
from panelgroups.losses.inflation import score_sums
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.heteroskedasticity import excess_sums, nest_squares, pooled_excess
from panelgroups.losses.noise.persistence import own_fit_inflation
from panelgroups.losses.noise.standard_estimates import UnitEstimates, noise_fit, standard_estimates
from panelgroups.losses.noise.variances import (
    MIN_RESIDUAL_DF,
    OwnFits,
    regressor_sizes,
    shrunk_variances,
)
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import pieces

# Entities differ in persistence, which one filter for all cannot show. After whitening, a variance
# therefore counts as known to no better than about 45%.
_WHITENED_DF = 10.0
PERSISTENT = 1.3  # independent errors stay below this; beyond it the exact factor is worked out


@once_per_loss
def unit_estimates(loss: LinearLoss) -> UnitEstimates:
    """With the variances of the panel's noise model, or else with ones estimated here."""
    panel = loss.panel
    standard = standard_estimates(loss)
    rows = np.bincount(panel.unit, panel.lengths - loss.ranks)
    fit = standard.own
    squares = standard.squares
    residual_df = rows - standard.ranks
    if not (own_fit := residual_df.mean() >= MIN_RESIDUAL_DF and not loss.own_fits_are_wild):
        fit = noise_fit(loss)
        squares = loss.unit_squares(fit)
        residual_df = rows
    squares = np.where(residual_df > 0, np.maximum(squares, 0.0), 0.0)
    fits = OwnFits(
        squares, residual_df, loss.grams[:, loss.y, loss.y], regressor_sizes(loss.hessians)
    )
    if panel.variance_dfs is None:
        errors = shrunk_variances(fits, True)
        variances = errors.variances
        variance_dfs = errors.variance_dfs
        standard = replace(standard, variance_df=errors.prior.df, is_plain=not errors.n_quiet)
    else:
        variances = np.ones(panel.n_units)
        variance_dfs = modelled_dfs(panel)
    if not isinstance(loss, LeastSquares):
        return replace(standard.with_variances(variances, variance_dfs), serial=loss.inflation)
    axes = standard.axes
    maps = np.swapaxes(axes, 1, 2) @ standard.plain
    visit = partial(_row_sums, own_fit, fit.common, fit.effects)
    sums = loss.by_rows(
        visit, fit.centers[fit.labels], maps, variances, squares / np.maximum(residual_df, 1)
    )
    lags, total, scatter = (np.sum(part, axis=0) for part in zip(*sums))
    serial = serial_inflation(lags, panel, own_fit)
    may_mislead = serial > PERSISTENT or has_smooth_regressors(lags, panel)
    if own_fit and may_mislead and panel.persistence is None and panel.time_effects != "group":
        serial = max(serial, own_fit_inflation(loss, maps))
        if serial > PERSISTENT:
            standard = replace(standard, is_plain=False)
    standard = replace(standard, serial=serial)
    if panel.n_units < panel.n_entities:
        return _by_nest(loss, standard, fit, own_fit, fits) or standard.with_variances(
            variances, variance_dfs
        )
    projectors = np.einsum("ijk,ijl->kl", axes, axes)
    found = standard.with_variances(variances, variance_dfs).with_excess(
        pooled_excess(total, scatter, projectors)
    )
    if found.excess is None:
        return found
    return replace(found, excess_doubt=scatter / np.trace(found.excess @ projectors) ** 2)


def modelled_dfs(panel: Panel) -> Array:
    """By unit, under a noise model."""
    variance_dfs = np.bincount(panel.unit, panel.variance_dfs)
    return variance_dfs if panel.persistence is None else np.minimum(variance_dfs, _WHITENED_DF)


def _row_sums(
    own_fit: bool,
    common: Array,
    effects: Array,
    loss: LeastSquares,
    coefs: Array,
    maps: Array,
    variances: Array,
    unshrunk: Array,
) -> tuple[Array, Array, float]:
    """The sums for ``serial_inflation`` and ``pooled_excess``, from studentised residuals."""
    panel = loss.panel
    residuals = loss.residuals(coefs, common, effects)
    ratios = unshrunk / variances
    total = np.zeros(maps.shape[1:2] * 2)
    scatter = 0.0
    for units, rows, starts in pieces(panel.unit_starts):
        residuals[rows] /= np.repeat(np.sqrt(variances[units]), np.diff(starts))
        if panel.time_effects != "group":  # there every row has a coefficient of its own
            by_row = loss.data[rows], residuals[rows], loss.within.leverage(rows)
            more, wider = excess_sums(*by_row, starts, maps[units], ratios[units], own_fit)
            total = total + more
            scatter = scatter + wider
    return score_sums(panel, loss.data[:, : panel.x.shape[1]], residuals), total, scatter


def _by_nest(
    loss: LeastSquares, standard: UnitEstimates, fit: GroupFit, own_fit: bool, fits: OwnFits
) -> UnitEstimates | None:
    """A nest's variance comes from its sums by period, since its entities may share shocks."""
    panel = loss.panel
    ranks = standard.ranks
    terms = panel.entity_effects + panel.own.shape[1]
    if own_fit and panel.lengths.mean() - terms - ranks.mean() < MIN_RESIDUAL_DF:
        fit = noise_fit(loss)
        own_fit = False
    squares, periods = nest_squares(
        panel, loss.data[:, loss.x], loss.fit_residuals(fit), standard.plain
    )
    residual_df = np.maximum(periods - terms - own_fit * ranks, 0) * (ranks > 0)
    if not residual_df.any():
        return None
    squares = squares * periods / np.maximum(ranks, 1) * (residual_df > 0)
    errors = shrunk_variances(replace(fits, squares=squares, residual_df=residual_df), True)
    return replace(standard.with_variances(errors.variances, errors.variance_dfs), is_plain=False)
