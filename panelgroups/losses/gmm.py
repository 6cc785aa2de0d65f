"""The generalised method of moments, with a weight matrix for each unit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.fits import pilot_fit
from panelgroups.losses.inflation import score_sums
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss, System
from panelgroups.losses.values import Deviance, GroupFit, Influence
from panelgroups.numerics.linalg import Inverse, apply, invert, sum_by
from panelgroups.numerics.sandwich import sandwich

_ROWS_PER_INSTRUMENT = 3  # with as many instruments as rows, a unit's GMM is least squares


class GMM(LinearLoss):
    """Unit ``i`` pays ``u'Z (Z'Z)^-1 Z'u``; groups are refitted by pooled GMM.

    ``weighting`` is None for two-stage least squares, or how a second step estimates the
    variance of the moments: "cluster" or "robust".
    """

    own_fits_are_wild = True  # a unit's own instrumental estimate has no finite variance

    def __init__(self, panel: Panel, scaled: bool = True, weighting: str | None = None) -> None:
        super().__init__(panel, scaled)
        self.weighting = weighting
        self.too_few_clusters = False  # for the latest weights, which are then only robust
        self._weighted_by: list[list[Array]] = []  # and their clusters, by system

    def on(self, panel: Panel) -> LinearLoss:
        if panel.instruments is None:  # only effects are left to fit
            return LeastSquares(panel, self.scaled)
        return type(self)(panel, self.scaled, self.weighting)

    @cached_property
    def _unit_weights(self) -> Array:
        grams = self.grams[:, self.z[:, None], self.z]
        if (ranks := self.panel.lag_ranks) is None:
            return invert(grams).matrix
        ranks = np.append(np.zeros(len(self.z) - len(ranks)), ranks)
        place = np.argsort(np.argsort(ranks, kind="stable"))
        room = np.maximum(np.diff(self.panel.unit_starts) // _ROWS_PER_INSTRUMENT, len(self.x))
        used = (ranks <= 1) | (place < room[:, None])
        return invert(grams * used[:, :, None] * used[:, None, :]).matrix

    @cached_property
    def projections(self) -> Array:
        """(units, p, instruments): ``X_i'Z_i (Z_i'Z_i)^-1``."""
        return self.grams[:, self.x[:, None], self.z] @ self._unit_weights

    def loadings(self, system: System, labels: Array) -> tuple[Array, Inverse]:
        return self._solve(system, self.weight_matrices(system, labels))

    def _solve(self, system: System, weights: Array) -> tuple[Array, Inverse]:
        """``W Z'X (X'Z W Z'X)^-1`` in the instruments' rows, for each system's weights ``W``."""
        moments = system.block(system.z, system.x)
        directions = weights @ moments
        gram = np.swapaxes(moments, 1, 2) @ directions
        # Instruments that explain nothing leave only rounding beside the regressor's own length.
        inverse = invert(gram, system.reference[:, system.x] if self.weighting is None else None)
        loadings = np.zeros((*system.grams.shape[:2], len(system.x)))
        loadings[:, system.z] = directions @ inverse.matrix
        return loadings, inverse

    def by_system(self, system: System, labels: Array) -> Iterator[tuple[Array, Array]]:
        """Each system's rows, and its columns on them."""
        group = self.panel.per_row(labels)
        if system.stacking is not None:
            yield np.arange(len(group)), self.stacked(system, group, np.eye(len(system.grams[0])))
            return
        for k in range(len(system.grams)):
            yield np.flatnonzero(group == k), self.data[group == k]

    def first_variances(self, system: System, labels: Array) -> Array:
        """Of the moments, in the first step, for errors of variance one."""
        return system.block(system.z, system.z)

    def weight_matrices(self, system: System, labels: Array) -> Array:
        """(systems, instruments, instruments): ``(Z'Z)^-1``, or in a second step the inverse
        variance of the moments ``Z'u`` at the first step's residuals.
        """
        first = invert(self.first_variances(system, labels), system.reference[:, system.z])
        if self.weighting is None:
            return first.matrix
        residuals = self.fit_residuals(self._one_step.fit_groups(labels))
        clusters = self.panel.cluster_codes()
        matrices = []
        self.too_few_clusters = False
        self._weighted_by = []
        for k, (rows, columns) in enumerate(self.by_system(system, labels)):
            scores = columns[:, system.z] * residuals[rows, None]
            rank = first.rank[k]
            self._weighted_by.append([np.arange(len(rows))])
            reference = (scores**2).sum(axis=0) * (first.matrix[k].diagonal() > 0)
            inverse = invert(scores.T @ scores, reference)
            if self.weighting == "cluster":
                codes = [code[rows] for code in clusters]
                clustered = invert(sandwich(scores, codes), reference)
                if clustered.rank >= rank and min(len(np.unique(code)) for code in codes) > rank:
                    inverse = clustered
                    self._weighted_by[k] = codes
                else:
                    self.too_few_clusters = True
            matrices.append(inverse.matrix)
        return np.array(matrices)

    @cached_property
    def _one_step(self) -> "GMM":
        return type(self)(self.panel, self.scaled)

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        return (replace(piece, debiased=False) for piece in super().influence(grouped))

    def warnings(self, grouped: GroupFit) -> list[str]:
        if self.weighting != "cluster":
            return []
        self.weight_matrices(self.system(grouped.labels), grouped.labels)
        if not self.too_few_clusters:
            return []
        return [
            "A group has too few clusters for its instruments, so the second step's weights and "
            "Hansen's J ignore the clustering. Use gmm_steps=1, or fewer instruments."
        ]

    def _distance(self, grouped: GroupFit) -> float:
        """The sum of the units' criteria."""
        moments = self.moments_with(grouped.common, grouped.effects)
        moments = (moments - apply(self.grams[:, :, self.x], grouped.centers[grouped.labels]))[
            :, self.z
        ]
        return float(np.vdot(moments, apply(self._unit_weights, moments)))

    @cached_property
    def _unexplained(self) -> float:
        """What no instrument explains of the errors; it gives the criterion its scale."""
        return max(
            pilot_fit(self).objective - self._distance(pilot_fit(self)),
            1e-12 * pilot_fit(self).objective,
        )

    def deviance(self, grouped: GroupFit) -> Deviance:
        # The sum of squares would reward estimates that drift towards least squares.
        distance = (self._unexplained + self._distance(grouped)) / self.panel.n_rows
        return replace(super().deviance(grouped), icl=float(np.log(distance)))

    def score_sums(self, pilot: GroupFit | None) -> Array:
        n_slopes = self.panel.x.shape[1]
        total = self.grams.sum(axis=0)
        first_stage = invert(total[np.ix_(self.z, self.z)]).matrix @ total[self.z, :n_slopes]
        residuals = self.fit_residuals(pilot or pilot_fit(self))
        return score_sums(self.panel, self.data[:, self.z] @ first_stage, residuals)

    def sign_flips(self, grouped: GroupFit) -> Callable[[Array], Panel]:
        """First-stage residuals flip with the errors, which keeps the regressors endogenous."""
        panel, marked = self.panel, np.flatnonzero(self.panel.endogenous)  # type: ignore[arg-type]
        exogenous = np.append(self.z, self.w)
        total = sum_by(self.grams, grouped.labels, grouped.n_groups)[:, exogenous]
        slopes = invert(total[:, :, exogenous]).matrix @ total[:, :, marked]
        group = panel.per_row(grouped.labels)
        first_stage = self.data[:, marked]
        for k in range(grouped.n_groups):
            first_stage[group == k] -= self.data[group == k][:, exogenous] @ slopes[k]
        first_stage = np.transpose(self.within.unweigh(first_stage.T))
        errors = panel.y - self.index(grouped)
        errors += np.einsum("ij,ij->i", first_stage, grouped.centers[group][:, marked])

        def flip(signs: Array) -> Panel:
            change = panel.per_row(signs) - 1
            x = panel.x.copy()
            x[:, marked] += change[:, None] * first_stage
            return panel.replace(y=panel.y + change * errors, x=x)

        return flip
