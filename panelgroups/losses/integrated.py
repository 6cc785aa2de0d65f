"""Least squares on integrated regressors, with the scale-invariant penalty (Huang, chapter 1)."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit, Influence, Tuning
from panelgroups.numerics.linalg import apply, invert
from panelgroups.numerics.solvers.problem import Curvature

_RIDGE = 1e-4  # of the average unit's moments: too little to move a regular unit


def invariant_curvature(panel: Panel, matrices: Array, noise: Array) -> Curvature:
    """Distances in the metric of ``X'X / T^2``, which a ridge keeps invertible."""
    ridge = _RIDGE * np.einsum("ijj->j", matrices) / len(matrices) + 1e-200
    return Curvature(matrices, (matrices + np.diag(ridge)) / panel.mean_length, noise)


class Integrated(LeastSquares):
    """Least squares whose penalty measures each unit's distances by its own moments."""

    @cached_property
    def tuning(self) -> Tuning:
        """The C-Lasso splits a large group before it finds a small one, hence the second start."""
        return replace(Tuning.integrated(self.panel), tries_kmeans=self.scaled)

    def on(self, panel: Panel) -> LeastSquares:
        return Integrated(panel, self.scaled)

    def _measure_columns(self) -> tuple[Array, Array]:
        """A demeaned random walk has a variance of T / 6 times that of its steps."""
        means, spreads = super()._measure_columns()
        return means, spreads * np.sqrt(6 / self.panel.mean_length)

    def _measure_curvature(self) -> Curvature:
        moments = self.moments_with(*self.shared_start)[:, self.x]
        own = apply(invert(self.hessians).matrix, moments)
        squares = np.add.reduceat(
            self.residuals(own, *self.shared_start) ** 2, self.panel.unit_starts[:-1]
        )
        variances = squares / np.diff(self.panel.unit_starts) / self.outcome_scale**2
        floor = 1e-4 * variances.mean() + 1e-14 * (self.outcome_spread / self.outcome_scale) ** 2
        return invariant_curvature(
            self.panel, super()._measure_curvature().matrices, np.sqrt(np.maximum(variances, floor))
        )

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        for piece in super().influence(grouped):
            yield replace(piece, projected=self.within.basis[piece.rows])
