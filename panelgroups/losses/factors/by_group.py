"""Least squares in which each group has factors of its own (Ando and Bai, 2016)."""

from dataclasses import replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.base import Loss
from panelgroups.losses.factors.common import FactorModel
from panelgroups.losses.fits import once_per_partition
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.solvers.subspaces import Subspaces


class GroupFactorModel(FactorModel):
    """A fit's ``factors`` are (groups, periods, factors). Starts come from common factors."""

    def on(self, panel: Panel) -> Loss:
        return GroupFactorModel(self._linear(panel), self.count)

    def extract(self, errors: Array, labels: Array | None = None) -> Array:
        if labels is None:
            return super().extract(errors)
        group = labels[self.panel.unit]
        common = super().extract
        return np.array([common(errors[group == k]) for k in range(labels.max() + 1)])

    def _too_small(self, labels: Array) -> Array:
        return np.bincount(labels[self.panel.unit]) <= self.count

    @once_per_partition
    def fit_groups(self, labels: Array) -> GroupFit:
        fit = self.iterate(self.extract(self.own_errors, labels), labels, None)
        lost = np.repeat(self._too_small(labels), fit.centers.shape[1])
        return replace(fit, identified=fit.identified & ~np.pad(lost, (0, len(fit.common))))

    def warnings(self, grouped: GroupFit) -> list[str]:
        return [
            f"Group {k + 1} has no more members than factors, which fit it exactly. Use fewer "
            "groups or factors."
            for k in np.flatnonzero(self._too_small(grouped.labels))
        ]

    def unit_losses(self, grouped: GroupFit) -> Array:
        assert grouped.factors is not None
        everyone = np.ones(self.panel.n_units, np.int64)
        return np.transpose(
            [
                self.given(paths).unit_squares(replace(grouped, labels=k * everyone))
                for k, paths in enumerate(grouped.factors)
            ]
        )

    def subspaces(self) -> Subspaces:
        """The classifier's problem, with the shared terms held where own slopes put them."""
        plain = self.plain
        nobody = np.zeros((self.panel.n_units, len(plain.x)))
        outcome = plain.residuals(nobody, *self._first.shared_start)
        regressors = self.grid.wide(plain.data[:, plain.x])
        return Subspaces(regressors, self.grid.wide(outcome), self.panel.unit, self.count)
