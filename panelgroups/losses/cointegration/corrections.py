"""Refits of a cointegrating relation that remove the bias of least squares."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.losses.base import Loss
from panelgroups.losses.dependence import lag_window, one_sided, smooth
from panelgroups.losses.factors.common import FactorModel
from panelgroups.losses.fits import held_at, once_per_partition
from panelgroups.losses.integrated import Integrated
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.values import GroupFit, Influence
from panelgroups.numerics.linalg import apply, invert, sum_by

_MIN_LEFT = 0.2  # of a long-run covariance; scaling up from less would only amplify noise
_RUNAWAY = 3.0  # times the least sum of squares; a correction of order 1/T adds far less


@dataclass(frozen=True)
class LongRunMethod:
    name: str
    leads: int = 0
    lags: int = 0
    kernel: str = "bartlett"
    bandwidth: float | None = None
    trend: bool = False
    n_integrated: int = 0  # factors, which come first
    has_given_shifts: bool = False  # or the leads and lags follow from the number of periods

    def __call__(self, loss: Loss) -> Loss:
        if isinstance(loss, FactorModel):
            return CorrectedFactorModel(loss, self)
        # A noise model only classifies: the corrections are derived for unfiltered levels.
        panel = loss.panel.without_noise()
        if self.name == "ols":
            return loss if loss.panel.variances is None else loss.on(panel)
        return (DynamicOLS if self.name == "dols" else FullyModified)(panel, self)

    def needed(self, panel: Panel, cut: int = 0) -> tuple[Array, int]:
        """The usable rows with ``cut`` fewer leads and lags, and how many an entity must have."""
        leads = max(self.leads - cut, 0)
        lags = max(self.lags - cut, 0)
        width = panel.x.shape[1] + panel.common.shape[1] - panel.intercept
        terms = panel.entity_effects + panel.own.shape[1] + width * (leads + lags + 1)
        return panel.surrounded(lags + 1, leads), terms + 1

    def cuts(self, panel: Panel) -> Array:
        """By entity: how many leads, and as many lags, it is too short for."""
        cuts = np.zeros(panel.n_entities, np.int64)
        for cut in range(max(self.leads, self.lags)):
            usable, needed = self.needed(panel, cut)
            cuts += (cuts == cut) & (np.add.reduceat(usable, panel.starts[:-1], dtype=int) < needed)
        return cuts

    def used(self, panel: Panel) -> Array:
        """Marks the rows that have their entity's leads and lags."""
        cuts = np.repeat(self.cuts(panel), panel.lengths)
        return np.any(
            [self.needed(panel, cut)[0] & (cuts == cut) for cut in np.unique(cuts)], axis=0
        )


class _Corrected(Integrated):
    """Estimates come from some of the rows; residuals are those of the long-run relation."""

    def __init__(self, panel: Panel, method: LongRunMethod) -> None:
        super().__init__(panel)
        self.method = method
        self.used = method.used(panel)
        self.rows = np.flatnonzero(self.used)

    def _placed(self, regression: Integrated, grouped: GroupFit) -> Iterator[Influence]:
        return (
            replace(piece, rows=self.rows[piece.rows]) for piece in regression.influence(grouped)
        )

    def _at(self, fit: GroupFit, params: Array) -> GroupFit:
        """The fit on all the rows, with the effects and the sum of squares that go with it."""
        return held_at(LeastSquares(self.panel), fit, params)


class DynamicOLS(_Corrected):
    @cached_property
    def _regression(self) -> Integrated:
        panel = self.panel
        levels = np.hstack([panel.x[:, int(panel.intercept) :], panel.common])
        cuts = np.repeat(self.method.cuts(panel), panel.lengths)[self.rows]
        changes = []
        for shift in range(-self.method.lags, self.method.leads + 1):
            has = abs(shift) <= np.maximum(
                (self.method.lags if shift < 0 else self.method.leads) - cuts, 0
            )
            rows = self.rows + shift * has
            changes.append((levels[rows] - levels[rows - 1]) * has[:, None])
        return Integrated(panel.keep(self.used).with_own(np.hstack(changes)))

    def fit_groups(self, labels: Array) -> GroupFit:
        fit = self._regression.fit_groups(labels)
        return self._at(fit, fit.params(self.panel.x.shape[1]))

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        return self._placed(self._regression, self._regression.fit_groups(grouped.labels))


class FullyModified(_Corrected):
    """Phillips and Hansen's (1990) corrections, with long-run covariances summed by group.

    The method "bc" leaves the outcome alone and subtracts the whole bias instead.
    """

    n_factors = 0  # they are the last of the entities' own columns

    @cached_property
    def _innovations(self) -> Array:
        """Changes of the detrended regressors, then of the integrated factors."""
        panel = self.panel
        first_factor = self.panel.own.shape[1] - self.n_factors
        trend = panel.time[:, None][:, : int(self.method.trend)].astype(float)
        detrended = LeastSquares(panel.replace(own=trend))
        levels = np.ascontiguousarray(detrended.data[:, : self.y])
        if detrended.shared is not None:
            levels = detrended.shared.remove(levels)
        levels = np.hstack([levels, panel.own[:, first_factor:][:, : self.method.n_integrated]])
        return levels[self.rows] - levels[self.rows - 1]

    def _modified(self, first: GroupFit) -> tuple[Integrated, Array]:
        """The regression on the modified outcome, and the bias left in each entity's moments."""
        panel = self.panel.keep(self.used)
        method = self.method
        series = np.column_stack([self.fit_residuals(first)[self.rows], self._innovations])
        weights = lag_window(method.kernel, method.bandwidth, series, panel.time, panel.starts)[0]
        forward, same = (
            one_sided(series, panel.time, panel.starts, w) for w in (weights, weights[:1])
        )
        both = forward + np.swapaxes(forward, 1, 2) - same
        regression = Integrated(panel)
        basis = regression.within.basis
        first_rows = panel.starts[:-1]
        if self.n_factors:  # fitting smooth factors takes much of the errors' low frequencies
            lost = (basis * smooth(basis, panel.time, panel.starts, weights)).sum(axis=1)
            left = np.maximum(1 - np.add.reduceat(lost, first_rows) / panel.lengths, _MIN_LEFT)[
                :, None
            ]
            left_at_once = 1 - (regression.within.ranks / panel.lengths)[:, None]
            forward[:, 0] = (forward[:, 0] - both[:, 0] / 2) / left_at_once + both[:, 0] / left / 2
            both[:, 0] /= left
        if method.name == "bc":
            # Projecting on smooth columns passes part of each error to earlier regressors.
            overlap = (np.add.reduceat(basis, first_rows) ** 2).sum(axis=1)
            share = (overlap + regression.within.ranks) / 2 / panel.lengths
            return regression, forward[:, 0, 1:] - share[:, None] * both[:, 0, 1:]
        group = first.labels[panel.unit]
        totals = sum_by(both, group, first.n_groups)
        slopes = apply(invert(totals[:, 1:, 1:]).matrix, totals[:, 0, 1:])[group]
        y = panel.y - np.einsum("ij,ij->i", self._innovations, slopes[panel.entity])
        bias = forward[:, 0, 1:] - np.einsum("ij,ijk->ik", slopes, forward[:, 1:, 1:])
        return Integrated(panel.replace(y=y)), bias

    def step(self, first: GroupFit) -> GroupFit:
        """The estimate, with long-run covariances from the residuals of ``first``."""
        regression, bias = self._modified(first)
        fit = regression.fit_groups(first.labels)
        n_slopes = self.panel.x.shape[1]
        by_group = sum_by(bias, first.labels[self.panel.unit], first.n_groups)
        total = np.append(by_group[:, :n_slopes], by_group[:, self.w].sum(axis=0))
        params = fit.params(n_slopes)
        for piece in regression.influence(fit):
            params[piece.columns] -= piece.directions.T @ (piece.directions @ total[piece.columns])
        return self._at(fit, params)

    def fit_groups(self, labels: Array) -> GroupFit:
        return self.step(super().fit_groups(labels))

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        regression = self._modified(super().fit_groups(grouped.labels))[0]
        return self._placed(
            regression, held_at(regression, grouped, grouped.params(self.panel.x.shape[1]))
        )


class CorrectedFactorModel(FactorModel):
    """One correction at the least-squares factors or, for "cup", both updated until they agree."""

    def __init__(self, uncorrected: FactorModel, method: LongRunMethod) -> None:
        super().__init__(uncorrected.plain, uncorrected.count, True)
        self.uncorrected = uncorrected
        self.method = method

    def _corrected(self, panel: Panel) -> FullyModified:
        loss = FullyModified(panel, self.method)
        loss.n_factors = self.count
        return loss

    def step(self, given: LinearLoss, labels: Array, previous: GroupFit | None) -> GroupFit:
        assert previous is not None
        return self._corrected(given.panel).step(previous)

    @once_per_partition
    def _fit(self, labels: Array) -> tuple[GroupFit, bool]:
        """The fit, and whether updating failed, so that it is corrected once instead."""
        first = self.uncorrected.fit_groups(labels)
        assert first.factors is not None
        if updates := self.method.name == "cup":
            fit = self.iterate(first.factors, labels, first, _RUNAWAY * first.objective)
            if fit.converged:
                return fit, False
        fit = self.step(self.at(first), labels, first)
        return replace(fit, factors=first.factors, converged=first.converged), updates

    def fit_groups(self, labels: Array) -> GroupFit:
        return self._fit(labels)[0]

    def warnings(self, grouped: GroupFit) -> list[str]:
        message = (
            "Continuous updating did not settle, so these estimates are corrected once, as with "
            "method='fm'. The errors may be integrated, or the factors too many: see "
            "test_cointegration()."
        )
        return [message] if self._fit(grouped.labels)[1] else []

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        yield self.net_of_loadings(
            list(self._corrected(self.panel.with_factors(grouped.factors)).influence(grouped)),
            grouped,
        )
