"""Minus twice the profile log-likelihood."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.losses.families import Family, Poisson
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.score import ScoreEquations
from panelgroups.losses.smooth import DRAINED, SmoothLoss
from panelgroups.losses.values import GroupFit, Influence


class Likelihood(SmoothLoss):
    """A smooth loss whose objective is a distribution, so that its bias can be expanded."""

    objective: Family

    def _equations(self, grouped: GroupFit) -> ScoreEquations:
        step = LeastSquares(self._working(self.point_of(grouped)), False)
        return ScoreEquations(
            self.panel, self.objective, grouped, self.index(grouped), self.weights, step
        )

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        return self._equations(grouped).influence()

    def bias(self, grouped: GroupFit) -> Array:
        return self._equations(grouped).bias(len(grouped.reported(self.panel.x.shape[1])))

    @cached_property
    def inflation(self) -> float:
        """Counts may be overdispersed, by Pearson's statistic over its degrees of freedom."""
        if not isinstance(self.objective, Poisson):
            return super().inflation
        residuals, n_effects = self._pilot_scores()[1], self._plain.within.ranks.sum()
        return (
            float(residuals @ residuals / max(self.panel.n_rows - n_effects, 1)) * super().inflation
        )

    def separated(self, grouped: GroupFit) -> Array:
        """Marks the rows that are fitted perfectly, because their predictor runs to infinity."""
        at_bound = self.objective.bound(self.panel.y) != 0
        return at_bound & (self.point_of(grouped).at.curvature < DRAINED * self._first.at.curvature)

    def problems(self, grouped: GroupFit) -> list[str]:
        """Separation: coefficients that the design determines, but the likelihood no longer
        does.
        """
        lost = self._flat.fit_groups(grouped.labels).identified & ~grouped.identified
        n_slopes = self.panel.x.shape[1]
        by_group = (
            lost[: grouped.centers.size].reshape(grouped.centers.shape)[:, :n_slopes].any(axis=1)
        )
        places = [f"group {k + 1}" for k in np.flatnonzero(by_group)]
        places += ["the common terms"] * bool(lost[grouped.centers.size :].any())
        return [
            f"Separation in {place}: the regressors predict some outcomes perfectly, so the "
            "likelihood has no maximum. Use fewer groups, or leave the regressor out."
            for place in places
        ]
