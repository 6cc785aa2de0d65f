"""Errors and bias correction for the mixture, whose units are in no group for certain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.own_estimates import OwnMixture
from panelgroups.grouping.mixture.reparametrisation import MixtureFit, Reparametrisation
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.inference.bias import early_rows
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.standard_estimates import standard_estimates, standard_estimates_in
from panelgroups.losses.noise.unit_estimates import modelled_dfs
from panelgroups.numerics.linalg import apply, invert
from panelgroups.numerics.sandwich import sandwich

_STEP = 1e-5  # for differences of the scores, in standard errors of a mean unit's estimate
_OUT_OF_REACH = 0.05  # of a combination's length; rounding and drained information stay below it
_MIN_ROOM = 0.05  # of one less a unit's leverage on its group's centre


def unit_scores(problem: OwnMixture, posterior: Posterior, left_out: Array | None = None) -> Array:
    """Unit by parameter, without what the units' residuals say of the shared terms.

    ``left_out`` has each group's total of ``w_i P_i``. With it, a unit's score for a centre is
    divided by one less its leverage there, which is what leaving it out would show.
    """
    components = problem.components
    params = posterior.params
    grams = posterior.densities.statistics
    count = len(grams)
    precisions = grams[:, :-1, :-1]
    gradient = grams[:, :-1, -1] - np.moveaxis(precisions @ params.centers.T, 2, 0)
    centers = posterior.weights[:, :, None] * gradient
    roots = np.zeros((count, 0))
    if params.root.size:
        excess = np.einsum("gij,gik->ijk", centers, gradient) - precisions
        roots = (components.axes.T @ excess @ components.axes @ params.root).reshape(count, -1)
    if left_out is not None:
        by_group = zip(left_out, posterior.weights, centers)
        centers = np.array([_left_out(precisions, *parts) for parts in by_group])
    shared = np.zeros((count, 0))
    if components.shared is not None:
        whitened, own, loadings = components.whitened(params)
        expected = apply(whitened, posterior.weights.T @ params.centers)
        errors = posterior.weights.sum(axis=0)[:, None] * own - expected
        shared = np.einsum("ij,ijm->im", errors, loadings)
    parts = [
        np.swapaxes(centers, 0, 1).reshape(count, -1),
        problem.latent.scores(posterior).reshape(count, -1),
        roots,
        shared,
        components.variance_scores(posterior),
    ]
    return np.hstack(parts)


def scores_by_group(problem: OwnMixture, posterior: Posterior) -> Array:
    """(groups, units, parameters): a unit's scores for the centres, shares and spread, were it
    known to be in a group. What all groups share is estimated far better, and left out.
    """
    components = replace(problem.components, shared=None, residuals=None)
    found = []
    for group in np.eye(len(posterior.responsibilities)):
        certain = np.broadcast_to(group[:, None], posterior.responsibilities.shape)
        found.append(
            unit_scores(
                Mixture(components, problem.latent), replace(posterior, responsibilities=certain)
            )
        )
    return np.array(found)


def _differences(function: Callable[[Parameters], Array], params: Parameters, free: Array) -> Array:
    """Minus the derivatives of a function, with a column for each of the ``free`` directions."""
    columns = [
        function(params.at(params.flat - step)) - function(params.at(params.flat + step))
        for step in _STEP * free.T
    ]
    return np.transpose(columns) / (2 * _STEP)


def _score_differences(params: Parameters, free: Array, problem: OwnMixture) -> tuple[Array]:
    """The shared terms may be many, but reach a unit only through its few own scores."""

    def total(moved: Parameters) -> Array:
        return unit_scores(problem, problem.e_step(moved)).sum(axis=0)

    components = problem.components
    if components.shared is None:
        return (_differences(total, params, free),)

    def by_unit(step: Array) -> Array:
        moved = replace(problem, components=replace(components, scores=components.scores + step))
        return unit_scores(moved, moved.e_step(params))

    in_shared = free[params.at(np.arange(params.flat.size)).shared]
    is_shared = in_shared.any(axis=0)
    columns = np.zeros(free.shape)
    columns[:, ~is_shared] = _differences(total, params, free[:, ~is_shared])
    loadings = np.swapaxes(components.shared.loadings, 0, 1)
    for step, own in zip(_STEP * np.eye(len(loadings)), loadings):
        columns += (by_unit(step) - by_unit(-step)).T @ own @ in_shared / (2 * _STEP)
    return (columns,)


def _combined_scores(
    params: Parameters, totals: Array, combinations: Array, problem: OwnMixture
) -> Array:
    return unit_scores(problem, problem.e_step(params), totals) @ combinations


@dataclass(frozen=True)
class Information:
    """Scores and curvature at a maximum, over the parameters that ``free`` maps to all."""

    coordinates: Reparametrisation
    maximum: Posterior

    @cached_property
    def free(self) -> Array:
        """The first group's logits are the base, and the spread's root is symmetric."""
        params = self.maximum.params
        identity = np.eye(params.flat.size)
        place = params.at(np.arange(params.flat.size))
        upper = np.triu_indices(len(params.root))
        roots = identity[:, place.root[upper]] + identity[:, place.root.T[upper]]
        others = np.concatenate(
            [place.centers.ravel(), place.logits[1:].ravel(), place.shared, place.log_variance]
        )
        return np.hstack([identity[:, others], roots])

    @cached_property
    def _curvature(self) -> Array:
        """Minus the Hessian in the free parameters, from differences of the scores."""
        params = self.maximum.params
        (columns,) = self.coordinates.problems.total(partial(_score_differences, params, self.free))
        components = self.coordinates.problem.components
        of_residuals = _differences(components.residual_gradient, params, self.free)
        columns[len(columns) - len(of_residuals) :] += of_residuals
        curvature = self.free.T @ columns
        return (curvature + curvature.T) / 2

    @cached_property
    def _free_inverse(self) -> Array:
        floor = 1e-6 * len(
            self.maximum.densities.statistics
        )  # information that has drained below this counts as none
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

    @cached_property
    def influence(self) -> list[Array]:
        """What each unit adds to the errors of the two sets of parameters in ``to_reported``."""
        coordinates = self.coordinates
        params = self.maximum.params
        place = params.at(np.arange(params.flat.size))
        combinations = self.inverse @ np.vstack(self.to_reported).T
        totals = np.tensordot(self.maximum.weights, self.maximum.densities.statistics, 1)[
            :, :-1, :-1
        ]
        found = coordinates.problems.by_unit(
            partial(_combined_scores, params, totals, combinations)
        )
        if len(params.shared):
            found += (
                coordinates.residual_scores(params.shared, combinations[place.shared])
                / params.variance
            )
        if params.log_variance.size:
            squares = coordinates.estimates.squares / params.variance / 2
            # Those squares are from before the shared terms moved, so the scores are centred again.
            mean = (
                coordinates.problem.components.variance_scores(self.maximum)[:, 0] + squares
            ).mean()
            found += np.outer(squares - mean, combinations[-1])
        return np.hsplit(found, [len(self.to_reported[0])])

    def logit_covariance(self, clusters: Sequence[Array] | None) -> Array:
        """The sandwich over clusters of units, or for None from the inverse information."""
        if clusters is None:
            return self.to_reported[1] @ self.inverse @ self.to_reported[1].T
        return sandwich(self.influence[1], clusters)

    @cached_property
    def to_reported(self) -> tuple[Array, Array]:
        """The maps from all parameters to the slopes and common coefficients, and to the logits."""
        params = self.maximum.params
        panel = self.coordinates.loss.panel
        place = params.at(np.arange(params.flat.size))
        identity = np.eye(params.flat.size)
        slopes = self.coordinates.estimates.basis[: panel.x.shape[1]] @ identity[place.centers]
        common = self.coordinates.shared_basis[: panel.common.shape[1]] @ identity[place.shared]
        logits = self.coordinates.trait_basis @ (
            identity[place.logits[1:]] - identity[place.logits[0]]
        )
        return np.vstack([*slopes, common]), logits.reshape(-1, len(identity))


def _left_out(precisions: Array, total: Array, weights: Array, scores: Array) -> Array:
    """``H (H - w_i P_i)^-1 s_i``, with ``H`` the ``total`` of all ``w_i P_i``."""
    own = precisions * weights[:, None, None]
    total = total + 1e-12 * np.eye(len(total))
    return np.linalg.solve(total - (1 - _MIN_ROOM) * own, scores[:, :, None])[:, :, 0] @ total


def shrunken(coordinates: Reparametrisation, posterior: Posterior) -> Array:
    """Each unit's expected coefficients: ``sum_g p_ig (b_g + S (V_i + S)^-1 (b_i - b_g))``."""
    coefs = posterior.responsibilities.T @ posterior.params.centers
    if posterior.params.root.size:
        factor = coordinates.problem.components.axes @ posterior.params.root
        coefs = (
            coefs
            + (
                posterior.densities.statistics[:, :-1, -1]
                - apply(posterior.densities.statistics[:, :-1, :-1], coefs)
            )
            @ factor
            @ factor.T
        )
    return coordinates.estimates.to_data(coefs)


def _held_influence(coordinates: Reparametrisation, params: Parameters, weights: Array) -> Array:
    """Unit by slope: the error of the centres, were the units' weights in the groups known."""
    centers, shared = coordinates.problem.components.coefficients(params, weights)
    grams = coordinates.problem.e_step(
        replace(params, centers=centers, shared=shared)
    ).densities.statistics
    parts = []
    for center, weight in zip(centers, weights):
        inverse = invert(np.tensordot(weight, grams[:, :-1, :-1], 1)).matrix
        gradient = weight[:, None] * (grams[:, :-1, -1] - grams[:, :-1, :-1] @ center)
        parts.append(
            gradient @ inverse @ coordinates.estimates.basis[: coordinates.loss.panel.x.shape[1]].T
        )
    return np.hstack(parts)


def jackknife_shift(coordinates: Reparametrisation, posterior: Posterior) -> Array:
    """Unit by slope: what the jackknife adds to the error of the centres."""
    shift = _held_influence(coordinates, posterior.params, posterior.weights)
    early = early_rows(coordinates.loss.panel)
    for rows in filter(np.any, (early, ~early)):
        half, params, present = _half(coordinates, posterior, rows)
        shift[present] -= _held_influence(half, params, posterior.weights[:, present]) / 2
    return shift


def _half(
    coordinates: Reparametrisation, posterior: Posterior, rows: Array
) -> tuple[Reparametrisation, Parameters, Array]:
    """The frame of some rows, the estimate in it, and a mark on the units that have any."""
    panel = coordinates.loss.panel
    loss = coordinates.loss.on(panel.keep(rows))
    half = Reparametrisation(loss, standard_estimates(loss))
    present = np.add.reduceat(rows, panel.unit_starts[:-1], dtype=int) > 0
    held = replace(posterior.params, log_variance=np.zeros(0))  # its spread is relative already
    return half, half.from_data(coordinates.to_data(held, 0.0, 0.0, 0)), present


def half_panel_params(coordinates: Reparametrisation, posterior: Posterior, rows: Array) -> Array:
    """The reported parameters from some rows, with every unit's weights in the groups held."""
    panel = coordinates.loss.panel
    half, params, present = _half(coordinates, posterior, rows)
    centers, shared = half.problem.components.coefficients(
        params, posterior.weights[:, present] * posterior.params.variance
    )
    fit = half.to_data(replace(params, centers=centers, shared=shared), 0.0, 0.0, 0)
    return np.append(fit.centers[:, : panel.x.shape[1]], fit.common)


def new_probabilities(fitted: Reparametrisation, loss: Loss, fit: MixtureFit) -> Array:
    """Group by unit, for the units of another loss, which has nothing shared."""
    assert isinstance(loss, LeastSquares)
    estimates = standard_estimates_in(
        loss, fitted.estimates.origin, fitted.estimates.basis, fitted.estimates.dual
    )
    panel = loss.panel
    if panel.variance_dfs is not None:
        estimates = replace(estimates, variance_dfs=modelled_dfs(panel))
    if fitted.estimates.excess is not None:
        estimates = estimates.with_excess(fitted.estimates.excess)
    coordinates = Reparametrisation(loss, estimates, None, fitted.estimates_variance)
    probabilities = coordinates.problem.e_step(coordinates.from_data(fit)).responsibilities
    return np.where(estimates.ranks > 0, probabilities, 1 / len(probabilities))


def shrunken_covariance(coordinates: Reparametrisation, posterior: Posterior) -> Array:
    """(units, p, p): ``S - S (V_i + S)^-1 S``, plus the variance of the groups' expectations."""
    size = posterior.params.centers.shape[1]
    spread = np.zeros((size, size))
    if posterior.params.root.size:
        factor = coordinates.problem.components.axes @ posterior.params.root
        spread = factor @ factor.T
    left = np.eye(size) - spread @ posterior.densities.statistics[:, :-1, :-1]
    chances = posterior.responsibilities
    gaps = posterior.params.centers[:, None] - chances.T @ posterior.params.centers
    between = np.einsum("gi,gia,gib->iab", chances, gaps, gaps)
    cov = left @ spread + left @ between @ np.swapaxes(left, 1, 2)
    to_data = coordinates.estimates.to_data
    matrix = to_data(np.eye(size)) - to_data(np.zeros((1, size)))
    return matrix.T @ cov @ matrix
