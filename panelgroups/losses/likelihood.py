"""Minus twice the profile log-likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.base import Loss
from panelgroups.losses.families import Family, Objective, Poisson
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.score import ScoreEquations
from panelgroups.losses.smooth import DRAINED, SmoothLoss
from panelgroups.losses.values import Coordinates, GroupFit, Influence, Tuning
from panelgroups.numerics.linalg import retained, sum_by
from panelgroups.numerics.solvers.problem import Quadratic

_NEARLY_DRAINED = 0.05  # a logit slope of ten per standard deviation leaves about this much
_SHORT = 12  # rows a unit; with fewer, over 1% of series separate on a regressor of pure noise


class Likelihood(SmoothLoss):
    """A smooth loss whose objective is a distribution, so that its bias can be expanded."""

    objective: Family

    def _equations(self, grouped: GroupFit) -> ScoreEquations:
        step = LeastSquares(self._working(self.point_of(grouped)), False)
        return ScoreEquations(
            self.panel, self.objective, grouped, self.index(grouped), self.weights, step
        )

    @cached_property
    def regression(self) -> Loss:
        """Binary rows are weighted by their scores' variance, as in Fisher's scoring."""
        if self.objective.outcome_has_units:
            return super().regression
        point = self.point_of(single_group(self))
        other = self.objective.derivatives(1 - self.panel.y, point.index, point.scale)
        expected = replace(point.at, curvature=-point.at.score * other.score)
        return LeastSquares(self._working(replace(point, at=expected)))

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        return self._equations(grouped).influence()

    def bias(self, grouped: GroupFit) -> Array:
        return self._equations(grouped).bias(len(grouped.reported(self.panel.x.shape[1])))

    @cached_property
    def inflation(self) -> float:
        """Counts may be overdispersed, by Pearson's statistic over its degrees of freedom."""
        if not isinstance(self.objective, Poisson):
            return super().inflation
        residuals = self._pilot_scores()[1]
        n_effects = self._plain.within.ranks.sum()
        return (
            float(residuals @ residuals / max(self.panel.n_rows - n_effects, 1)) * super().inflation
        )

    def separated(self, grouped: GroupFit) -> Array:
        """Marks the rows that are fitted perfectly, because their predictor runs to infinity."""
        at_bound = self.objective.bound(self.panel.y) != 0
        return at_bound & (self.point_of(grouped).at.curvature < DRAINED * self._first.at.curvature)

    def warnings(self, grouped: GroupFit) -> list[str]:
        """Separation: coefficients that the design determines, but the likelihood no longer
        does.
        """
        lost = self._flat.fit_groups(grouped.labels).identified & ~grouped.identified
        n_slopes = self.panel.x.shape[1]
        by_group = (
            lost[: grouped.centers.size].reshape(grouped.centers.shape)[:, :n_slopes].any(axis=1)
        )
        places = [f"group {k + 1}" for k in np.flatnonzero(by_group)]
        if lost[grouped.centers.size :].any():
            places.append("the common terms")
        nearly = ~self._keeps(grouped, _NEARLY_DRAINED)[:, :n_slopes].all(axis=1) & ~by_group
        return [
            f"Separation in {place}: the regressors predict some outcomes perfectly, so the "
            "likelihood has no maximum. Use fewer groups, or leave the regressor out."
            for place in places
        ] + [
            f"Group {k + 1} is nearly separated: its regressors predict almost all its outcomes, "
            "so its coefficients are too large and their errors unreliable. Use fewer groups."
            for k in np.flatnonzero(nearly)
        ]

    def _keeps(self, grouped: GroupFit, share: float) -> Array:
        """Group by coefficient: whether that share of the first step's information is left."""
        step = LeastSquares(self._working(self.point_of(grouped)), False)
        now, first = (
            sum_by(part.hessians, grouped.labels, grouped.n_groups) for part in (step, self._flat)
        )
        return retained(now, first, share) | self.objective.outcome_has_units


class ShortBinary(Likelihood):
    """In short series the likelihood sorts entities by whether they separate, and which way.

    The classifiers therefore work on the scores at the pooled fit.
    """

    @cached_property
    def surrogate(self) -> Loss:
        return self.regression

    @cached_property
    def coordinates(self) -> Coordinates:
        return self.surrogate.coordinates

    @cached_property
    def start(self) -> Quadratic:
        return self.surrogate.start

    @cached_property
    def tuning(self) -> Tuning:
        paper = Likelihood(self.panel, self.objective).tuning
        return replace(self.surrogate.tuning, paper_rho=paper.paper_rho)

    def around(self, grouped: GroupFit) -> Quadratic:
        return self.surrogate.around(grouped)


def binary_loss(panel: Panel, objective: Objective, scaled: bool) -> Loss:
    is_short = scaled and panel.mean_length < _SHORT
    return (ShortBinary if is_short else Likelihood)(panel, objective, scaled)
