"""The weighted sum of squared residuals."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.base import Evidence
from panelgroups.losses.linear import LinearLoss, System
from panelgroups.losses.nickell import nickell_bias
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import Inverse, invert, sum_by
from panelgroups.numerics.solvers.problem import Coupling, Quadratic

Value = TypeVar("Value")


class LeastSquares(LinearLoss):
    """Unit ``i`` pays ``|y_i - X_i b - shared terms|^2``, weighted and net of its own terms."""

    def on(self, panel: Panel) -> "LeastSquares":
        return type(self)(panel, self.scaled)

    @cached_property
    def projections(self) -> None:
        return None

    def by_rows(self, function: Callable[..., Value], *by_unit: Array) -> list[Value]:
        """``function(loss, *by_unit)`` for each piece of the panel whose rows fit in memory."""
        return [function(self, *by_unit)]

    def by_units(self, function: Callable[..., Array], *by_unit: Array) -> Array:
        """The same for a function that returns a row for each unit; those rows, in order."""
        return function(self, *by_unit)

    def under(self, noise: Panel) -> "LeastSquares":
        """The loss with the variances and the persistence of ``noise``, on the same rows."""
        return self.on(noise)

    def unit_scores(self, grouped: GroupFit) -> Array:
        """Unit by parameter: what each adds to the error of the estimates."""
        panel = self.panel
        size = len(grouped.reported(self.panel.x.shape[1]))
        totals = np.zeros((panel.n_units, size))
        unit = panel.per_row(np.arange(panel.n_units))
        for piece in self.influence(grouped):
            scores = piece.directions * piece.residuals[:, None]
            totals[:, piece.columns] += sum_by(scores, unit[piece.rows], panel.n_units)
        return totals

    def loadings(self, system: System, labels: Array) -> tuple[Array, Inverse]:
        """``(X'X)^-1`` in the regressors' rows: (systems, columns, coefficients)."""
        inverse = invert(system.block(system.x, system.x), system.reference[:, system.x])
        loadings = np.zeros((*system.grams.shape[:2], len(system.x)))
        loadings[:, system.x] = inverse.matrix
        return loadings, inverse

    @cached_property
    def _coupled(self) -> tuple[Array, Array]:
        """The map that makes the common columns orthonormal, and their products with the others."""
        gram = self.total[np.ix_(self.w, self.w)]
        root = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        values, vectors = np.linalg.eigh(gram / np.outer(root, root))
        whiten = vectors / np.sqrt(np.where(values > 1e-11, values, np.inf)) / root[:, None]
        whiten /= self.outcome_scale * np.sqrt(self.panel.mean_length)
        cross = self.grams[:, : len(self.x), len(self.x) : self.y]
        return whiten, self.coordinates.basis.T @ cross @ whiten

    def problem(self, common: Array, effects: Array) -> Quadratic:
        problem = super().problem(common, effects)
        if len(self.w) == 0:
            return problem
        # Telling a classifier how the common coefficients respond lets it search jointly.
        total = self.total[self.w]
        whiten, cross = self._coupled
        gradient = total[:, self.y] - total[:, self.w] @ common
        gradient -= total[:, self.x] @ self.coordinates.origin
        if self.shared is not None:
            gradient -= effects @ self.dummy_totals[:, self.w]
        return replace(problem, coupling=Coupling(cross, gradient @ whiten))

    def bias(self, grouped: GroupFit) -> Array:
        """From covariances of today's error with later regressors (Su, Shi and Phillips, S2.1)."""
        bias = np.zeros(len(grouped.reported(self.panel.x.shape[1])))
        for piece in self.influence(grouped):
            bias[piece.columns] -= nickell_bias(
                piece.directions, piece.residuals, self.within.basis, self.panel, piece.rows
            )
        return bias

    def evidence(self, grouped: GroupFit) -> Evidence:
        """``e_g (e_g - e_h)`` and ``e_g^2 - e_h^2`` from the residuals under each group."""
        nobody = np.zeros((self.panel.n_units, len(self.x)))
        outcome = self.residuals(nobody, grouped.common, grouped.effects)
        residuals = outcome[:, None] - self.data[:, self.x] @ grouped.centers.T

        def against(group: int) -> tuple[Array, Array]:
            own = residuals[:, [group]]
            rivals = np.delete(residuals, group, axis=1)
            return own * (own - rivals), own**2 - rivals**2

        return against
