"""Errors and bias correction for the mixture, whose units are in no group for certain."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._linalg import apply, clustered_products, invert
from panelgroups._typing import Array
from panelgroups.inference.bias import early_rows
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.mixture import MixtureFit, MixtureFrame
from panelgroups.losses.unit_estimates import (
    modelled_freedom,
    standard_estimates,
    standard_estimates_in,
)
from panelgroups.solvers.mixture import Point, Posterior

_STEP = 1e-5  # for differences of the scores, in standard errors of a mean unit's estimate
_OUT_OF_REACH = 0.05  # of a combination's length; rounding and drained information stay below it
_LEAST_ROOM = 0.05  # of one less a unit's leverage on its group's centre


@dataclass(frozen=True)
class Information:
    """Scores and curvature at a maximum, over the parameters that ``free`` maps to all."""

    frame: MixtureFrame
    top: Posterior

    @cached_property
    def free(self) -> Array:
        """The first group's logits are the base, and the spread's root is symmetric."""
        point = self.top.point
        identity = np.eye(point.flat.size)
        place = point.at(np.arange(point.flat.size))
        upper = np.triu_indices(len(point.root))
        roots = identity[:, place.root[upper]] + identity[:, place.root.T[upper]]
        others = np.concatenate([place.centers.ravel(), place.logits[1:].ravel(), place.shared])
        return np.hstack([identity[:, others], roots])

    def scores(self, now: Posterior, corrected: bool = False) -> Array:
        """Unit by parameter, without what the units' residuals say of the shared terms.

        ``corrected`` divides a unit's score for a centre by one less its leverage there, which
        is what leaving it out would show.
        """
        problem, point, count = self.frame.problem, now.point, len(now.grams)
        precisions = now.grams[:, :-1, :-1]
        slack = now.grams[:, :-1, -1] - np.moveaxis(precisions @ point.centers.T, 2, 0)
        centers = now.weights[:, :, None] * slack
        roots = np.zeros((count, 0))
        if point.root.size:
            slope = (
                problem.axes.T
                @ (np.einsum("gij,gik->ijk", centers, slack) - precisions)
                @ problem.axes
            )
            roots = (slope @ point.root).reshape(count, -1)
        if corrected:
            centers = np.array([_left_out(precisions, *pair) for pair in zip(now.weights, centers)])
        traits = np.ones((count, 1)) if problem.traits is None else problem.traits
        logits = (now.probabilities - now.shares).T[:, :, None] * traits[:, None, :]
        shared = np.zeros((count, 0))
        if problem.shared is not None:
            whitened, scores, loadings = problem.whitened(point)
            errors = now.weights.sum(axis=0)[:, None] * scores - apply(
                whitened, now.weights.T @ point.centers
            )
            shared = np.einsum("ij,ijm->im", errors, loadings)
        parts = [
            np.swapaxes(centers, 0, 1).reshape(count, -1),
            logits.reshape(count, -1),
            roots,
            shared,
        ]
        return np.hstack(parts)

    @cached_property
    def _curvature(self) -> Array:
        """Minus the Hessian in the free parameters, from differences of the scores."""
        problem, point = self.frame.problem, self.top.point

        def slope(move: Array) -> Array:
            return self.scores(problem.expect(point.at(point.flat + move))).sum(axis=0)

        columns = np.transpose([slope(-_STEP * move) - slope(_STEP * move) for move in self.free.T])
        if problem.shared is not None:
            size = len(point.shared)
            columns[-size:] += 2 * _STEP * problem.shared.gram @ self.free[-size:]
        curvature = self.free.T @ columns / (2 * _STEP)
        return (curvature + curvature.T) / 2

    @cached_property
    def _free_inverse(self) -> Array:
        floor = 1e-6 * len(self.top.grams)  # information that has drained below this counts as none
        return invert(self._curvature, np.maximum(self._curvature.diagonal(), floor) * 1e4).matrix

    @cached_property
    def inverse(self) -> Array:
        """Of minus the Hessian, for all parameters; zero in directions that it leaves open."""
        return self.free @ self._free_inverse @ self.free.T

    def is_undetermined(self, combinations: Array) -> Array:
        """Marks the rows of ``combinations``, over all parameters, that reach those directions."""
        rows = combinations @ self.free
        missed = rows - rows @ self._free_inverse @ self._curvature
        return np.linalg.norm(missed, axis=1) > _OUT_OF_REACH * np.linalg.norm(rows, axis=1)

    def influence(self) -> Array:
        """Unit by parameter: what each adds to the error of the estimates."""
        scores, shared = self.scores(self.top, corrected=True), self.top.point.shared
        if len(shared):
            scores[:, -len(shared) :] += self.frame.residual_scores(shared)
        return scores @ self.inverse

    def covariance(self, clusters: Sequence[Array] | None) -> Array:
        """The sandwich over clusters of units, or for None the inverse information."""
        return self.inverse if clusters is None else clustered_products(self.influence(), clusters)

    @cached_property
    def to_reported(self) -> tuple[Array, Array]:
        """The maps from all parameters to the slopes and common coefficients, and to the logits."""
        point, panel = self.top.point, self.frame.loss.panel
        place, identity = point.at(np.arange(point.flat.size)), np.eye(point.flat.size)
        slopes = self.frame.estimates.basis[: panel.x.shape[1]] @ identity[place.centers]
        common = self.frame.shared_basis[: panel.common.shape[1]] @ identity[place.shared]
        logits = self.frame.trait_basis @ (identity[place.logits[1:]] - identity[place.logits[0]])
        return np.vstack([*slopes, common]), logits.reshape(-1, len(identity))


def _left_out(precisions: Array, weights: Array, scores: Array) -> Array:
    """``H (H - w_i P_i)^-1 s_i``, with ``H`` the sum of all ``w_i P_i``."""
    own = precisions * weights[:, None, None]
    total = own.sum(axis=0) + 1e-12 * np.eye(own.shape[1])
    return np.linalg.solve(total - (1 - _LEAST_ROOM) * own, scores[:, :, None])[:, :, 0] @ total


def shrunken(frame: MixtureFrame, now: Posterior) -> Array:
    """Each unit's expected coefficients: ``sum_g p_ig (b_g + S (V_i + S)^-1 (b_i - b_g))``."""
    coefs = now.probabilities.T @ now.point.centers
    if now.point.root.size:
        factor = frame.problem.axes @ now.point.root
        coefs = (
            coefs
            + (now.grams[:, :-1, -1] - apply(now.grams[:, :-1, :-1], coefs)) @ factor @ factor.T
        )
    return frame.estimates.to_data(coefs)


def _held_influence(frame: MixtureFrame, point: Point, weights: Array) -> Array:
    """Unit by slope: the error of the centres, were the units' weights in the groups known."""
    centers, shared = frame.problem.coefficients(point, weights)
    grams, parts = frame.problem.expect(replace(point, centers=centers, shared=shared)).grams, []
    for center, weight in zip(centers, weights):
        inverse = invert(np.tensordot(weight, grams[:, :-1, :-1], 1)).matrix
        slack = weight[:, None] * (grams[:, :-1, -1] - grams[:, :-1, :-1] @ center)
        parts.append(slack @ inverse @ frame.estimates.basis[: frame.loss.panel.x.shape[1]].T)
    return np.hstack(parts)


def jackknife_shift(frame: MixtureFrame, now: Posterior) -> Array:
    """Unit by slope: what the jackknife adds to the error of the centres."""
    shift, early = _held_influence(frame, now.point, now.weights), early_rows(frame.loss.panel)
    for rows in filter(np.any, (early, ~early)):
        half, point, present = _half(frame, now, rows)
        shift[present] -= _held_influence(half, point, now.weights[:, present]) / 2
    return shift


def _half(frame: MixtureFrame, now: Posterior, rows: Array) -> tuple[MixtureFrame, Point, Array]:
    """The frame of some rows, the estimate in it, and a mark on the units that have any."""
    panel = frame.loss.panel
    loss = frame.loss.on(panel.keep(rows))
    half, present = (
        MixtureFrame(loss, standard_estimates(loss)),
        np.add.reduceat(rows, panel.unit_starts[:-1], dtype=int) > 0,
    )
    return half, half.from_data(frame.to_data(now.point, 0.0, 0.0, 0)), present


def half_panel_params(frame: MixtureFrame, now: Posterior, rows: Array) -> Array:
    """The reported parameters from some rows, with every unit's weights in the groups held."""
    panel, (half, point, present) = frame.loss.panel, _half(frame, now, rows)
    centers, shared = half.problem.coefficients(point, now.weights[:, present])
    fit = half.to_data(replace(point, centers=centers, shared=shared), 0.0, 0.0, 0)
    return np.append(fit.centers[:, : panel.x.shape[1]], fit.common)


def new_probabilities(fitted: MixtureFrame, loss: Loss, fit: MixtureFit) -> Array:
    """Group by unit, for the units of another loss, which has nothing shared."""
    assert isinstance(loss, LeastSquares)
    estimates = standard_estimates_in(
        loss, fitted.estimates.origin, fitted.estimates.basis, fitted.estimates.dual
    )
    panel = loss.panel
    if panel.freedom is not None:
        estimates = replace(estimates, freedom=modelled_freedom(panel))
    if fitted.estimates.excess is not None:
        estimates = estimates.with_excess(fitted.estimates.excess)
    frame = MixtureFrame(loss, estimates)
    probabilities = frame.problem.expect(frame.from_data(fit)).probabilities
    return np.where(estimates.ranks > 0, probabilities, 1 / len(probabilities))
