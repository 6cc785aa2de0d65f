"""The likelihood of a mixture of the units' own estimates, and its maximum by EM.

In group ``g``, ``scores_i - loadings_i c`` is t with centre ``roots_i b_g`` and scale matrix
``I + roots_i S roots_i'``. ``c`` holds whatever all groups share, and ``S`` is the spread of the
coefficients around their centre. Arrays over groups and units have the groups first.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from panelgroups._linalg import apply
from panelgroups._typing import Array
from panelgroups.noise.spread import marginal_grams, spread_moments

_NORMAL = 1e12  # degrees of freedom at which the t density is the normal one to rounding


@dataclass(frozen=True)
class Parameters:
    centers: Array  # (groups, p)
    logits: Array  # (groups, traits)
    root: Array  # symmetric, with ``S = axes root root axes'``; empty without a spread
    shared: Array

    @cached_property
    def flat(self) -> Array:
        return np.concatenate([part.ravel() for part in self._parts])

    @property
    def _parts(self) -> tuple[Array, ...]:
        return self.centers, self.logits, self.root, self.shared

    def at(self, flat: Array) -> "Parameters":
        parts = []
        first = 0
        for part in self._parts:
            parts.append(flat[first : (first := first + part.size)].reshape(part.shape))
        return Parameters(*parts)

    def of_groups(self, groups: Array) -> "Parameters":
        return replace(self, centers=self.centers[groups], logits=self.logits[groups])


@dataclass(frozen=True)
class Shared:
    """The units' residuals add ``linear'c - c'gram c / 2`` to the log-likelihood."""

    loadings: Array  # (units, p, m)
    gram: Array
    linear: Array


@dataclass(frozen=True)
class Posterior:
    params: Parameters
    value: float  # the log-likelihood, less the problem's ``constant``
    shares: Array  # one column for all units, unless they have traits
    probabilities: Array
    weights: Array  # those times the expected precision of the unit's noise
    grams: Array  # of the roots and the scores, given the spread and the shared terms


@dataclass(frozen=True)
class Problem:
    roots: Array  # (units, p, p)
    scores: Array  # (units, p)
    ranks: Array
    variance_dfs: Array
    axes: Array  # (p, s), orthonormal: the directions in which there can be a spread
    traits: Array | None = None  # (units, traits), starting with ones
    allowed: Array | None = None  # marks the groups that each unit can be in
    shared: Shared | None = None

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

    def take(self, units: Array) -> "Problem":
        traits = None if self.traits is None else self.traits[units]
        roots = self.roots[units]
        scores = self.scores[units]
        return Problem(
            roots, scores, self.ranks[units], self.variance_dfs[units], self.axes, traits
        )

    def holding(self, shared: Array) -> "Problem":
        if self.shared is None:
            return self
        return replace(self, scores=self.scores - self.shared.loadings @ shared, shared=None)

    def _marginal(self, root: Array, shared: Array) -> tuple[Array, float]:
        grams = self.holding(shared).grams
        if not root.size:
            return grams, 0.0
        grams, volumes = marginal_grams(grams, self.axes @ root)
        return grams, float(volumes.sum())

    def log_shares(self, logits: Array) -> Array:
        index = logits if self.traits is None else logits @ self.traits.T
        index = index - index.max(axis=0)
        return index - np.log(np.exp(index).sum(axis=0))

    def log_kernels(self, grams: Array, centers: Array) -> Array:
        """Centre by unit: the log density, up to a constant for each unit."""
        distances = np.maximum(_distances(grams, centers), 0.0)
        tails = self._tails
        return -distances / 2 if tails is None else -tails[1] * np.log1p(distances * tails[0])

    def e_step(self, params: Parameters) -> Posterior:
        grams, volume = self._marginal(params.root, params.shared)
        distances = _distances(grams, params.centers)
        log_shares = self.log_shares(params.logits)
        tails = self._tails
        if tails is None:
            joint = log_shares - distances / 2
        else:
            distances = np.maximum(distances * tails[0], 0.0)
            joint = log_shares - tails[1] * np.log1p(distances)
        if self.allowed is not None:
            joint[~self.allowed] = -np.inf
        most = joint.max(axis=0)
        probabilities = np.exp(joint - most)
        totals = probabilities.sum(axis=0)
        probabilities /= totals
        value = float((most + np.log(totals)).sum()) - volume
        if self.shared is not None:
            value += (self.shared.linear - self.shared.gram @ params.shared / 2) @ params.shared
        weights = (
            probabilities
            if tails is None
            else probabilities * (2 * tails[0] * tails[1]) / (1 + distances)
        )
        return Posterior(params, value, np.exp(log_shares), probabilities, weights, grams)

    def m_step(self, posterior: Posterior) -> Parameters:
        """Raise the expected complete log-likelihood: in the coefficients, then in the spread."""
        params = posterior.params
        grams = posterior.grams
        root = posterior.params.root
        centers, shared = self.coefficients(params, posterior.weights, grams)
        if root.size:
            if self.shared is not None:
                grams = self._marginal(root, shared)[0]
            total, outer = (
                self.axes.T @ m @ self.axes
                for m in spread_moments(grams, centers, posterior.weights)
            )
            root = _next_root(root, total, outer)
        return Parameters(centers, self._next_logits(posterior), root, shared)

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

    def coefficients(
        self, params: Parameters, weights: Array, grams: Array | None = None
    ) -> tuple[Array, Array]:
        """Weighted least squares for the centres and the shared terms, as a step from ``params``."""
        grams = self._marginal(params.root, params.shared)[0] if grams is None else grams
        sums = (weights @ grams.reshape(len(grams), -1)).reshape(len(weights), *grams.shape[1:])
        hessians = sums[:, :-1, :-1]
        gradient = sums[:, :-1, -1:] - hessians @ params.centers[:, :, None]
        hessians = _ridged(hessians)
        if self.shared is None:
            return params.centers + np.linalg.solve(hessians, gradient)[:, :, 0], params.shared
        roots, scores, loadings = self.whitened(params)
        flat = loadings.reshape(-1, len(params.shared))
        totals = weights.sum(axis=0)
        errors = totals[:, None] * scores - apply(roots, weights.T @ params.centers)
        mixed = np.array(
            [(roots * w[:, None, None]).reshape(len(flat), -1).T @ flat for w in weights]
        )
        solved = np.linalg.solve(hessians, np.concatenate([gradient, mixed], axis=2))
        explained = mixed.reshape(-1, flat.shape[1]).T @ solved.reshape(-1, solved.shape[2])
        gram = self.shared.gram + (flat.T * np.repeat(totals, len(self.axes))) @ flat
        side = self.shared.linear - self.shared.gram @ params.shared + errors.ravel() @ flat
        step = np.linalg.solve(_ridged(gram) - explained[:, 1:], side - explained[:, 0])
        return params.centers + solved[:, :, 0] - solved[:, :, 1:] @ step, params.shared + step

    def _next_logits(self, posterior: Posterior) -> Array:
        """The mean probabilities, or with traits a damped Newton step of the multinomial logit."""
        if self.traits is None:
            return np.log(
                posterior.probabilities.sum(axis=1, keepdims=True) / len(self.ranks) + 1e-300
            )
        logits = posterior.params.logits
        wanted = posterior.probabilities
        if len(logits) == 1:
            return logits
        slope = (wanted - posterior.shares)[1:] @ self.traits
        step = np.zeros(logits.shape)
        information = _ridged(logit_information(posterior.shares, self.traits))
        step[1:] = np.linalg.solve(information, slope.ravel()).reshape(slope.shape)
        before = np.vdot(wanted, self.log_shares(logits))
        for _ in range(40):
            if np.vdot(wanted, self.log_shares(logits + step)) >= before:
                return logits + step
            step /= 2
        return logits

    def run_em(
        self, posterior: Posterior, tolerance: float, max_rounds: int
    ) -> tuple[Posterior, bool]:
        """EM, extrapolated as by Varadhan and Roland (2008) wherever that does better.

        Also says whether a round has gained less than ``tolerance``.
        """
        longest = 4.0
        for _ in range(max_rounds):
            first = self.e_step(self.m_step(posterior))
            second = self.m_step(first)
            start = posterior.params.flat
            change = first.params.flat - start
            bend = second.flat - first.params.flat - change
            length = min(np.sqrt(change @ change / (bend @ bend + 1e-300)), longest)
            best = None
            if length > 1:
                leap = self.e_step(second.at(start + 2 * length * change + length**2 * bend))
                best = self.e_step(self.m_step(leap))
            if best is None or not best.value >= first.value:
                best = self.e_step(second)
                longest = max(longest / 4, 4.0)
            elif length == longest:
                longest *= 4
            if not best.value - posterior.value >= tolerance:
                return (best if best.value >= posterior.value else posterior), True
            posterior = best
        return posterior, False


def _distances(grams: Array, centers: Array) -> Array:
    """Centre by unit: ``|scores_i - roots_i b|^2``."""
    contrasts = np.hstack([centers, np.full((len(centers), 1), -1.0)])
    outer = (contrasts[:, :, None] * contrasts[:, None, :]).reshape(len(contrasts), -1)
    return outer @ grams.reshape(len(grams), -1).T


def logit_information(shares: Array, traits: Array) -> Array:
    """Of a multinomial logit whose base is the first group."""
    products = shares[1:].T[:, :, None] * traits[:, None, :]
    information = -np.tensordot(products, products, (0, 0))
    for group in range(len(information)):
        information[group, :, group] += products[:, group].T @ traits
    return information.reshape(products[0].size, -1)


def _ridged(matrices: Array) -> Array:
    """A step that these solve for still climbs, and leaves alone what is undetermined."""
    sizes = np.einsum("...jj->...", matrices)[..., None, None]
    return matrices + (1e-12 * sizes + 1e-100) * np.eye(matrices.shape[-1])


def symmetric_root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0.0)) @ vectors.T


def _next_root(root: Array, total: Array, outer: Array) -> Array:
    """Zhou, Hu, Zhou and Lange's (2019) minorisation: ``new total new = old outer old``."""
    values, vectors = np.linalg.eigh(total)
    lengths = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    left = (vectors * lengths).T @ root @ root
    inverse = vectors / lengths
    return symmetric_root(inverse @ symmetric_root(left @ outer @ left.T) @ inverse.T)
