r"""The likelihood of the long run, with all that is an entity's own concentrated out.

With ``xi = y(-1) - theta'x``, an entity's residual sum of squares is ``s - (xi'Dy)^2 / xi'xi``,
where every column is net of its short-run terms (Pesaran, Shin and Smith, 1999).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.linalg import invert

_TRIED = 100  # entities' own estimates at which the likelihood is evaluated, for the starts
_CLIMBED = 16  # the best of those
_STEPS = 100
_HALVINGS = 30
_SETTLED = 1e-13  # expected gain of a step, per row


class Adjustments(NamedTuple):
    """Arrays are (long runs, entities), and then regressors."""

    speeds: Array
    variances: Array  # of the errors, by maximum likelihood
    log_likelihoods: Array
    scores: Array
    gap_squares: Array  # xi'xi
    gap_sides: Array  # x'xi


class OwnRegressions(NamedTuple):
    """Of the change on the levels, entity by entity."""

    speeds: Array
    effects: Array  # (entities, regressors)
    squares: Array
    is_identified: Array  # (entities, regressors)

    @property
    def long_run(self) -> Array:
        """NaN where the entity's data do not determine it."""
        speeds = np.where(self.speeds != 0, self.speeds, np.nan)
        return np.where(self.is_identified, -self.effects / speeds[:, None], np.nan)


@dataclass(frozen=True)
class Profile:
    grams: Array  # (entities, k + 2, k + 2): of the regressors, the previous level and the change
    lengths: Array
    dfs: Array  # the rows, less the short-run terms and the speed

    @property
    def size(self) -> int:
        return self.grams.shape[1] - 2

    def of_entities(self, kept: Array) -> "Profile":
        return Profile(self.grams[kept], self.lengths[kept], self.dfs[kept])

    @cached_property
    def own(self) -> OwnRegressions:
        sides = self.grams[:, :-1, -1]
        inverse = invert(self.grams[:, :-1, :-1])
        coefs = np.einsum("iab,ib->ia", inverse.matrix, sides)
        squares = self.grams[:, -1, -1] - np.sum(coefs * sides, axis=1)
        is_identified = inverse.identified[:, :-1] & inverse.identified[:, -1:]
        return OwnRegressions(coefs[:, -1], coefs[:, :-1], squares, is_identified)

    def at(self, long_runs: Array) -> Adjustments:
        """``long_runs`` is (long runs, regressors)."""
        weights = np.column_stack([-long_runs, np.ones(len(long_runs))])
        with_gap = np.tensordot(weights, self.grams[:, :-1], (1, 1))
        gap_squares = np.maximum(np.einsum("sia,sa->si", with_gap[:, :, :-1], weights), 1e-300)
        speeds = with_gap[:, :, -1] / gap_squares
        squares = self.grams[:, -1, -1] - speeds * with_gap[:, :, -1]
        variances = np.maximum(squares, 1e-14 * self.grams[:, -1, -1] + 1e-300) / self.lengths
        gap_sides = with_gap[:, :, :-2]
        error_sides = self.grams[:, :-2, -1] - speeds[:, :, None] * gap_sides
        return Adjustments(
            speeds,
            variances,
            -self.lengths / 2 * (np.log(2 * np.pi * variances) + 1),
            -(speeds / variances)[:, :, None] * error_sides,
            gap_squares,
            gap_sides,
        )

    def information(self, found: Adjustments, weights: Array) -> Array:
        """By long run, the published ``sum_i w_i phi_i^2 / s_i^2 X_i'M_i X_i``."""
        scales = weights * found.speeds**2 / found.variances
        total = np.tensordot(scales, self.grams[:, :-2, :-2], 1)
        return total - _outer_sums(scales / found.gap_squares, found.gap_sides, found.gap_sides)

    def curvature(self, found: Adjustments, weights: Array) -> Array:
        """By long run, minus the Hessian of the weighted log-likelihood."""
        error_sides = self.grams[:, :-2, -1] - found.speeds[:, :, None] * found.gap_sides
        scales = weights / found.variances / found.gap_squares
        across = _outer_sums(scales * found.speeds, error_sides, found.gap_sides)
        return (
            self.information(found, weights)
            + across
            + across.swapaxes(1, 2)
            - _outer_sums(scales, error_sides, error_sides)
            - _outer_sums(2 * weights / self.lengths, found.scores, found.scores)
        )

    def climbed(self, starts: Array, weights: Array) -> tuple[Array, Array, Array]:
        """Newton's method from each start, with a row of weights for each.

        Returns the long runs, their log-likelihoods and a mark on those that converged.
        """
        long_runs = starts.copy()
        values = np.zeros(len(starts))
        is_settled = np.zeros(len(starts), bool)
        moving = np.arange(len(starts))
        for _ in range(_STEPS):
            found = self.at(long_runs[moving])
            own = weights[moving]
            values[moving] = np.sum(own * found.log_likelihoods, axis=1)
            slopes = np.einsum("si,sia->sa", own, found.scores)
            steps = _ascent(self.curvature(found, own), slopes)
            is_done = np.sum(steps * slopes, axis=1) <= _SETTLED * (own @ self.lengths)
            is_settled[moving[is_done]] = True
            long_runs[moving[is_done]] += steps[is_done]
            moving, steps = moving[~is_done], steps[~is_done]
            trying = moving
            for _ in range(_HALVINGS):
                if not len(trying):
                    break
                trials = long_runs[trying] + steps
                reached = np.sum(weights[trying] * self.at(trials).log_likelihoods, axis=1)
                is_better = reached > values[trying]
                long_runs[trying[is_better]] = trials[is_better]
                trying, steps = trying[~is_better], steps[~is_better] / 2
            is_settled[trying] = True  # no step gains more than rounding
            moving = np.setdiff1d(moving, trying)
            if not len(moving):
                break
        return long_runs, values, is_settled

    def best(self) -> tuple[Array, bool]:
        """The highest maximum from own estimates and their centres, and whether it converged."""
        pooled = Profile(self.grams.sum(axis=0)[None], self.lengths[:1], self.dfs[:1])
        starts = np.nan_to_num(pooled.own.long_run)
        own = np.where(np.isnan(self.own.long_run), starts, self.own.long_run)
        tried = own[np.lexsort(own.T)][:: -(-len(own) // _TRIED)]
        order = np.argsort(-self.at(tried).log_likelihoods.sum(axis=1), kind="stable")
        starts = np.vstack(
            [starts, np.median(own, axis=0), own.mean(axis=0), tried[order[:_CLIMBED]]]
        )
        long_runs, values, is_settled = self.climbed(starts, np.ones((len(starts), len(own))))
        best = np.argmax(values)
        return long_runs[best], bool(is_settled[values > values[best] - 1e-6].any())


def _outer_sums(weights: Array, left: Array, right: Array) -> Array:
    return (left * weights[:, :, None]).swapaxes(1, 2) @ right


def _ascent(curvatures: Array, slopes: Array) -> Array:
    """Newton's steps, with the sizes of the eigenvalues, so that each leads uphill."""
    scales = np.sqrt(np.abs(np.einsum("saa->sa", curvatures)) + 1e-300)
    sizes, axes = np.linalg.eigh(curvatures / scales[:, None] / scales[:, :, None])
    along = np.einsum("sab,sa->sb", axes, slopes / scales) / np.maximum(np.abs(sizes), 1e-12)
    return np.einsum("sab,sb->sa", axes, along) / scales
