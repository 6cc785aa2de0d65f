"""Least squares on integrated regressors, with the scale-invariant penalty (Huang, chapter 1)."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from panelgroups._linalg import apply, invert
from panelgroups._typing import Array
from panelgroups.losses.base import Evidence, Influence, Loss, Pooled
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.panel.arrays import Panel
from panelgroups.solvers.problem import Curvature


class IntegratedRules(Loss):
    """What all models of integrated series have in common."""

    @property
    def penalty_unit(self) -> float:
        return self.mean_length**0.25  # T^(-3/4), for a loss divided by T instead of its square

    @property
    def default_penalties(self) -> tuple[float, ...]:
        return (0.1, 0.4, 1.6)

    @property
    def paper_rho(self) -> float:
        shorter = max(min(self.panel.n_units, self.mean_length), 2)
        return float(np.log(shorter) / shorter / 3)

    def evidence(self, pooled: Pooled) -> Evidence:
        raise NotImplementedError(
            "Membership sets are not supported for integrated data: their theory needs "
            "stationary regressors. With cov_type='bootstrap', see bootstrap_shares."
        )

    def wild(self, pooled: Pooled) -> Callable[[Array], Panel]:
        raise ValueError(
            "The wild bootstrap is not supported for integrated data, because it would cut the "
            "errors' link to the regressors. Use cov_kwds={'method': 'pairs'}."
        )

    def invariant(self, matrices: Array, noise: Array) -> Curvature:
        """Distances in the metric of ``X'X / T^2``, which a ridge keeps invertible."""
        ridge = 1e-4 * np.einsum("ijj->j", matrices) / len(matrices) + 1e-200
        return Curvature(matrices, (matrices + np.diag(ridge)) / self.mean_length, noise)


class Integrated(IntegratedRules, LeastSquares):
    def on(self, panel: Panel) -> LeastSquares:
        return Integrated(panel, self.scaled)

    def _measure_columns(self) -> tuple[Array, Array]:
        """A demeaned random walk has a variance of T / 6 times that of its steps."""
        means, spreads = super()._measure_columns()
        return means, spreads * np.sqrt(6 / self.mean_length)

    def _measure_curvature(self) -> Curvature:
        moments = self.moments_with(*self.shared_start)[:, self.x]
        own = apply(invert(self.hessians).matrix, moments)
        squares = np.add.reduceat(
            self.residuals(own, *self.shared_start) ** 2, self.panel.unit_starts[:-1]
        )
        variances = squares / np.diff(self.panel.unit_starts) / self.outcome_unit**2
        floor = 1e-4 * variances.mean() + 1e-14 * (self.outcome_spread / self.outcome_unit) ** 2
        return self.invariant(
            super()._measure_curvature().matrices, np.sqrt(np.maximum(variances, floor))
        )

    def influence(self, pooled: Pooled) -> Iterator[Influence]:
        for piece in super().influence(pooled):
            yield replace(piece, projected=self.within.basis[piece.rows])
