"""Each unit's own estimate as if its errors were standard, and the form that all such take.

Everything is in square-root form, so that a unit may determine only some directions: given its
coefficients ``b``, unit ``i``'s ``scores`` are ``roots b`` plus standard t noise in ``ranks``
dimensions with ``variance_dfs`` degrees of freedom.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.losses.fits import once_per_loss, pilot_fit, single_group
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.variances import (
    over_median,
)
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import RANK_TOLERANCE, apply

_MAX_LEVERAGE = 1000.0
_SLOPE_VARIANCES = np.logspace(-2, 6, 65)  # over that of a typical own estimate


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
def noise_fit(loss: LinearLoss) -> GroupFit:
    """A fit whose residuals measure the errors, where the units' own regressions are too short.

    A pilot with several groups would not do: choosing a group takes much of a short unit's noise.
    With slopes that vary by ``r`` times the error variance, a score whose root has length ``l`` has
    ``1 + r l^2`` times that variance. Each unit's slopes move from the pooled ones just so far that
    the score left has the errors' variance.
    """
    if loss.own_fits_are_wild or loss.panel.time_effects == "group":
        return pilot_fit(loss)
    standard = standard_estimates(loss)
    information = np.sum(standard.roots**2, axis=2)  # (units, p)
    n_contrasts = loss.panel.n_rows - loss.ranks.sum()
    own_squares = max(float(standard.squares.sum()), 0.0)

    def deviance(ratio: float) -> float:
        factors = 1 + ratio * information
        squares = own_squares + np.sum(standard.scores**2 / factors)
        return float(n_contrasts * np.log(squares + 1e-300) + np.log(factors).sum())

    ratio = min(_SLOPE_VARIANCES, key=deviance)
    if deviance(0.0) - deviance(ratio) < np.log(max(loss.panel.n_units, 2)):
        ratio = 0.0
    taken = standard.scores * (1 - 1 / np.sqrt(1 + ratio * information))
    centers = standard.origin + np.einsum("ijk,ij->ik", standard.plain, taken)
    return replace(standard.own, centers=centers)
