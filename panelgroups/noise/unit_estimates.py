"""Each unit's own estimate with an honest variance, which is all that its data say of its group.

Everything is in square-root form, so that a unit may determine only some directions: given its
coefficients ``b``, unit ``i``'s ``scores`` are ``roots b`` plus standard t noise in ``ranks``
dimensions with ``variance_dfs`` degrees of freedom.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from panelgroups._dependence import has_smooth_regressors, serial_inflation
from panelgroups._linalg import RANK_TOLERANCE, apply, pieces
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.fits import once_per_loss, pilot_fit, single_group
from panelgroups.losses.inflation import score_sums
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.values import GroupFit
from panelgroups.noise.heteroskedasticity import excess_sums, nest_squares, pooled_excess
from panelgroups.noise.persistence import own_fit_inflation
from panelgroups.noise.variances import (
    MIN_RESIDUAL_DF,
    OwnFits,
    over_median,
    regressor_sizes,
    shrunk_variances,
)

# Entities differ in persistence, which one filter for all cannot show. After whitening, a variance
# therefore counts as known to no better than about 45%.
_WHITENED_DF = 10.0
_MAX_LEVERAGE = 1000.0
PERSISTENT = 1.3  # independent errors stay below this; beyond it the exact factor is worked out


@dataclass(frozen=True)
class UnitEstimates:
    """Coefficients ``b`` stand for ``origin + basis b``; the mean unit's Gram matrix is ``I``."""

    origin: Array
    basis: Array  # (columns, p)
    dual: Array  # (p, columns), with ``dual basis = I``
    own: GroupFit  # with a group for each unit, and the shared terms that ``scores`` are net of
    plain: Array  # (units, p, columns): from moments to scores, were all errors standard
    maps: Array  # the same with the true variances
    roots: Array  # (units, p, p)
    scores: Array  # (units, p)
    ranks: Array
    variance_dfs: Array
    squares: Array  # of the residuals of ``own``
    log_volume: float = 0.0  # of ``maps`` beside ``plain``
    excess: Array | None = None  # where variance moves with the regressors; see ``pooled_excess``
    excess_doubt: float = 0.0  # the variance of the log of its size
    serial: float = 1.0  # how much persistence adds to the variances; it is not in ``maps``
    variance_df: float = np.inf  # of the variances' distribution, where it was estimated here
    is_plain: bool = True  # whether one variance serves every row

    @cached_property
    def grams(self) -> Array:
        """(units, p + 1, p + 1), of the roots and the scores."""
        system = np.concatenate([self.roots, self.scores[:, :, None]], axis=2)
        return np.swapaxes(system, 1, 2) @ system

    @property
    def axes(self) -> Array:
        """(units, p, p): the directions that a unit determines, as rows; the others are zero."""
        lengths = np.linalg.norm(self.roots, axis=2, keepdims=True)
        return self.roots / np.where(lengths > 0, lengths, 1.0)

    def from_data(self, coefs: Array) -> Array:
        return (coefs - self.origin) @ self.dual.T

    def to_data(self, coefs: Array) -> Array:
        return self.origin + coefs @ self.basis.T

    def _mapped(self, factors: Array, log_volume: float) -> "UnitEstimates":
        return replace(
            self,
            maps=factors @ self.maps,
            roots=factors @ self.roots,
            scores=apply(factors, self.scores),
            log_volume=self.log_volume + log_volume,
        )

    def with_variances(self, variances: Array, variance_dfs: Array) -> "UnitEstimates":
        is_plain = self.is_plain and bool(np.isinf(variance_dfs).all())
        found = replace(self, variance_dfs=variance_dfs, is_plain=is_plain)
        if (variances == 1).all():  # the large arrays need no copy
            return found
        factors = 1 / np.sqrt(variances)[:, None, None]
        return replace(
            found,
            maps=self.maps * factors,
            roots=self.roots * factors,
            scores=self.scores * factors[:, 0],
            log_volume=self.log_volume - float(self.ranks @ np.log(variances)) / 2,
        )

    def with_excess(self, excess: Array) -> "UnitEstimates":
        """Variance ``H^-1/2 excess H^-1/2``."""
        identity = np.eye(len(excess))
        axes = self.axes
        if np.array_equal(excess, identity):
            return self
        factors = np.linalg.cholesky(
            identity + axes @ (excess - identity) @ np.swapaxes(axes, 1, 2)
        )
        volume = float(np.log(np.einsum("ijj->ij", factors)).sum())
        return replace(self._mapped(np.linalg.inv(factors), -volume), excess=excess, is_plain=False)


def _pooled_frame(hessians: Array) -> tuple[Array, Array]:
    """A basis in which the mean matrix is the identity, without what no unit determines.

    No unit counts for more than ``_MAX_LEVERAGE`` typical ones, or the others would have almost
    no information in that basis.
    """
    diagonals = np.einsum("ijj->ij", hessians)
    excess = np.ones(len(hessians))
    for squares in diagonals.T:
        excess = np.maximum(excess, over_median(squares) / _MAX_LEVERAGE)
    mean = (hessians / excess[:, None, None]).mean(axis=0)
    lengths = np.sqrt(np.where(mean.diagonal() > 0, mean.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(mean / np.outer(lengths, lengths))
    kept = values > RANK_TOLERANCE
    roots = np.sqrt(values[kept])
    vectors = vectors[:, kept]
    return vectors / roots / lengths[:, None], (vectors * roots * lengths[:, None]).T


@once_per_loss
def standard_estimates(loss: LinearLoss) -> UnitEstimates:
    """As if the loss's weighted errors were independent and standard."""
    return standard_estimates_in(loss, single_group(loss).centers[0], *_pooled_frame(loss.hessians))


def standard_estimates_in(
    loss: LinearLoss, origin: Array, basis: Array, dual: Array
) -> UnitEstimates:
    panel = loss.panel
    pooled = single_group(loss)
    common, effects = loss.shared_start
    values, vectors = np.linalg.eigh(basis.T @ loss.hessians @ basis)
    kept = values > 10 * RANK_TOLERANCE * values[:, -1:]
    axes = np.swapaxes(vectors, 1, 2) * kept[:, :, None]
    lengths = np.sqrt(np.where(kept, values, 1.0))
    inverse_roots = axes / lengths[:, :, None]
    maps = inverse_roots @ basis.T
    scores = apply(maps, loss.right_sides(common, effects) - loss.hessians @ origin)
    centers = origin + np.einsum("ijk,ij->ik", maps, scores)
    own = replace(
        pooled, labels=np.arange(panel.n_units), centers=centers, common=common, effects=effects
    )
    return UnitEstimates(
        origin,
        basis,
        dual,
        own,
        maps,
        maps,
        axes * lengths[:, :, None],
        scores,
        kept.sum(axis=1),
        np.full(panel.n_units, np.inf),
        loss.unit_squares(own),
    )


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
        fit = pilot_fit(loss)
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
        fit = pilot_fit(loss)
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
