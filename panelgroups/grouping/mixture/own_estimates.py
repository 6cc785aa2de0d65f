"""Components whose data are the units' own estimates.

In group ``g``, ``scores_i - loadings_i c`` is t with centre ``roots_i b_g`` and scale matrix
``I + roots_i S roots_i'``. ``c`` holds whatever all groups share, and ``S`` is the spread of the
coefficients around their centre.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special
from scipy.linalg import lapack

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Densities, Parameters, Posterior
from panelgroups.grouping.mixture.shares import Mixture, ridged
from panelgroups.losses.noise.spread import marginal_grams, spread_moments
from panelgroups.numerics.linalg import apply

_NORMAL = 1e12  # degrees of freedom at which the t density is the normal one to rounding


@dataclass(frozen=True)
class Shared:
    """The units' residuals add ``linear'c - c'gram c / 2`` to the log-likelihood."""

    loadings: Array  # (units, p, m)
    gram: Array
    linear: Array


@dataclass(frozen=True)
class OwnEstimates:
    """The units' estimates in square-root form; see ``UnitEstimates``."""

    roots: Array  # (units, p, p)
    scores: Array  # (units, p)
    ranks: Array
    variance_dfs: Array
    axes: Array  # (p, s), orthonormal: the directions in which there can be a spread
    shared: Shared | None = None
    # Where the error variance is estimated too: (units, 2), each one's residual sum of squares and
    # its rows. The spread is then relative to that variance.
    residuals: Array | None = None
    holds_shared: bool = False  # whether the M-step leaves the shared terms as they are

    @cached_property
    def grams(self) -> Array:
        system = np.concatenate([self.roots, self.scores[:, :, None]], axis=2)
        return np.swapaxes(system, 1, 2) @ system

    @cached_property
    def _tails(self) -> tuple[Array, Array] | None:
        variance_dfs = np.minimum(self.variance_dfs, _NORMAL)
        return (
            None
            if (variance_dfs == _NORMAL).all()
            else (1 / variance_dfs, (variance_dfs + self.ranks) / 2)
        )

    @cached_property
    def constant(self) -> float:
        half = np.minimum(self.variance_dfs, _NORMAL) / 2
        ranks = self.ranks / 2
        some = ranks > 0
        rise = special.gammaln(ranks[some]) - special.betaln(half[some], ranks[some])
        return float(rise.sum() - ranks @ np.log(2 * np.pi * half))

    def take(self, units: Array) -> "OwnEstimates":
        parts = (self.roots, self.scores, self.ranks, self.variance_dfs)
        roots, scores, ranks, variance_dfs = (part[units] for part in parts)
        residuals = None if self.residuals is None else self.residuals[units]
        return OwnEstimates(roots, scores, ranks, variance_dfs, self.axes, None, residuals)

    def holding(self, shared: Array) -> "OwnEstimates":
        if self.shared is None:
            return self
        return replace(self, scores=self.scores - self.shared.loadings @ shared, shared=None)

    def _marginal(self, root: Array, shared: Array) -> tuple[Array, float]:
        grams = self.holding(shared).grams
        if not root.size:
            return grams, 0.0
        grams, volumes = marginal_grams(grams, self.axes @ root)
        return grams, float(volumes.sum())

    def log_kernels(self, grams: Array, centers: Array) -> Array:
        """Centre by unit: the log density, up to a constant for each unit."""
        distances = np.maximum(_distances(grams, centers), 0.0)
        tails = self._tails
        return -distances / 2 if tails is None else -tails[1] * np.log1p(distances * tails[0])

    def _gain(self, shared: Array) -> float:
        """Half of what the shared terms take from the own regressions' sum of squares."""
        if self.shared is None:
            return 0.0
        return float((self.shared.linear - self.shared.gram @ shared / 2) @ shared)

    def _squares(self, shared: Array) -> float:
        return float(np.asarray(self.residuals)[:, 0].sum()) - 2 * self._gain(shared)

    def residual_gradient(self, params: Parameters) -> Array:
        """Of the own regressions' residuals' log density, in the shared terms and the log
        variance.
        """
        shared = (
            np.zeros(0)
            if self.shared is None
            else self.shared.linear - self.shared.gram @ params.shared
        )
        by_variance = [self._squares(params.shared) / 2] if params.log_variance.size else []
        return np.append(shared, by_variance) / params.variance

    def variance_scores(self, posterior: Posterior) -> Array:
        """(units, 1 or 0): in the log variance, without the residuals' sums of squares."""
        if self.residuals is None:
            return np.zeros((len(self.ranks), 0))
        fitted = -np.sum(posterior.responsibilities * posterior.densities.log_prob, axis=0)
        return (fitted - self.residuals[:, 1] / 2)[:, None]

    def log_prob(self, params: Parameters) -> Densities:
        """The statistics are the marginal Gram matrices, (units, p + 1, p + 1)."""
        grams, volume = self._marginal(params.root, params.shared)
        distances = _distances(grams, params.centers)
        if params.log_variance.size:
            squares, n_rows = np.asarray(self.residuals).sum(axis=0)
            left = self._squares(params.shared) / params.variance + n_rows * params.log_variance[0]
            precisions = np.full(distances.shape, 1 / params.variance)
            return Densities(
                -distances * precisions / 2, (squares - left) / 2 - volume, grams, precisions
            )
        offset = -volume + self._gain(params.shared)
        if self._tails is None:
            return Densities(-distances / 2, offset, grams)
        inverse_df, power = self._tails
        distances = np.maximum(distances * inverse_df, 0.0)
        precisions = 2 * inverse_df * power / (1 + distances)
        return Densities(-power * np.log1p(distances), offset, grams, precisions)

    def m_step(self, posterior: Posterior) -> Parameters:
        """Raise the expected complete log-likelihood: in the coefficients, then in the spread."""
        params = posterior.params
        grams = posterior.densities.statistics
        root = posterior.params.root
        centers, shared = self.coefficients(params, posterior.weights * params.variance, grams)
        if root.size:
            if self.shared is not None:
                grams = self._marginal(root, shared)[0]
            total, outer = (
                self.axes.T @ m @ self.axes
                for m in spread_moments(grams, centers, posterior.weights)
            )
            root = _next_root(root, total, outer)
        params = replace(params, centers=centers, root=root, shared=shared)
        if self.residuals is None:
            return params
        distances = _distances(self._marginal(root, shared)[0], centers)
        squares = np.vdot(posterior.responsibilities, distances) + self._squares(shared)
        return replace(params, log_variance=np.log([squares / self.residuals[:, 1].sum()]))

    def whitened(self, params: Parameters) -> tuple[Array, Array, Array]:
        """Roots, scores and loadings for which the scale matrix is the identity."""
        assert self.shared is not None
        parts = (self.roots, self.holding(params.shared).scores[:, :, None], self.shared.loadings)
        if params.root.size:
            reach = self.roots @ (self.axes @ params.root)
            scales = np.eye(len(self.axes)) + reach @ np.swapaxes(reach, 1, 2)
            inverse = np.linalg.inv(np.linalg.cholesky(scales))
            return inverse @ parts[0], (inverse @ parts[1])[:, :, 0], inverse @ parts[2]
        return parts[0], parts[1][:, :, 0], parts[2]

    def shared_sums(self, params: Parameters, weights: Array) -> tuple[Array, ...]:
        """The loadings' weighted products with the roots by group, with themselves and with the
        errors.

        ``weights`` is (units, groups). All three add up over units.
        """
        roots, scores, loadings = self.whitened(params)
        flat = loadings.reshape(-1, len(params.shared))
        totals = weights.sum(axis=1)
        errors = totals[:, None] * scores - apply(roots, weights @ params.centers)
        mixed = [(roots * own[:, None, None]).reshape(len(flat), -1).T @ flat for own in weights.T]
        gram = (flat.T * np.repeat(totals, len(self.axes))) @ flat
        return np.array(mixed), gram, errors.ravel() @ flat

    def coefficients(
        self, params: Parameters, weights: Array, grams: Array | None = None
    ) -> tuple[Array, Array]:
        """Weighted least squares for the centres and the shared terms, as a step from
        ``params``.
        """
        grams = self._marginal(params.root, params.shared)[0] if grams is None else grams
        sums = (weights @ grams.reshape(len(grams), -1)).reshape(len(weights), *grams.shape[1:])
        hessians = sums[:, :-1, :-1]
        gradient = sums[:, :-1, -1:] - hessians @ params.centers[:, :, None]
        hessians = ridged(hessians)
        if self.shared is None or self.holds_shared:
            return params.centers + np.linalg.solve(hessians, gradient)[:, :, 0], params.shared
        mixed, own_gram, own_side = self.shared_sums(params, weights.T)
        solved = np.linalg.solve(hessians, np.concatenate([gradient, mixed], axis=2))
        explained = mixed.reshape(-1, len(params.shared)).T @ solved.reshape(-1, solved.shape[2])
        gram = self.shared.gram + own_gram
        side = self.shared.linear - self.shared.gram @ params.shared + own_side
        step = np.linalg.solve(ridged(gram) - explained[:, 1:], side - explained[:, 0])
        return params.centers + solved[:, :, 0] - solved[:, :, 1:] @ step, params.shared + step


OwnMixture = Mixture[OwnEstimates]


def holding(problem: OwnMixture, shared: Array) -> OwnMixture:
    """The mixture with the shared terms held at these values."""
    return Mixture(problem.components.holding(shared), problem.latent)


def _distances(grams: Array, centers: Array) -> Array:
    """Centre by unit: ``|scores_i - roots_i b|^2``."""
    contrasts = np.hstack([centers, np.full((len(centers), 1), -1.0)])
    outer = (contrasts[:, :, None] * contrasts[:, None, :]).reshape(len(contrasts), -1)
    return outer @ grams.reshape(len(grams), -1).T


def _eigen(matrix: Array) -> tuple[Array, Array]:
    """As ``np.linalg.eigh``, whose overhead would be a tenth of an EM step."""
    if not matrix.size:
        return np.zeros(0), matrix
    values, vectors, _ = lapack.dsyev(matrix, lower=1)
    return values, vectors


def symmetric_root(matrix: Array) -> Array:
    values, vectors = _eigen(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


def _next_root(root: Array, total: Array, outer: Array) -> Array:
    """Zhou, Hu, Zhou and Lange's (2019) minorisation: ``new total new = old outer old``."""
    values, vectors = _eigen(total)
    lengths = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    left = (vectors * lengths).T @ root @ root
    inverse = vectors / lengths
    return symmetric_root(inverse @ symmetric_root(left @ outer @ left.T) @ inverse.T)
