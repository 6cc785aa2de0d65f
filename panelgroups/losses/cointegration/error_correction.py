"""The concentrated Gaussian likelihood of an error-correction model (Huang, chapter 3).

Entity ``i`` has changes ``alpha_i (left - B right)_{t-1}`` plus its own short-run terms. Given
``alpha_i`` and the errors' covariance, the loss is a GLS quadratic in ``B``, flattened by row.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.losses.base import Loss
from panelgroups.losses.cointegration.reduced_rank import Adjustment, SystemMoments, turned
from panelgroups.losses.factors.components import Grid, principal_components
from panelgroups.losses.fits import once_per_partition
from panelgroups.losses.inflation import inflation_of, score_sums
from panelgroups.losses.integrated import invariant_curvature
from panelgroups.losses.values import Coordinates, Deviance, GroupFit, Influence, Tuning
from panelgroups.numerics.linalg import apply, block_grams, invert, sum_by
from panelgroups.numerics.solvers.problem import Quadratic

_AUTOCORRELATED = 0.15  # it makes the long-run variance a third larger than the model says


def common_shocks(panel: Panel, count: int) -> Array:
    """Series by period: the residuals of unrestricted autoregressions, plus the factors' part."""
    assert panel.system is not None
    changes, levels = np.hsplit(panel.system, 2)
    size = changes.shape[1]
    shape = (panel.n_entities, int(panel.lengths[0]), -1)
    changes = changes / np.std(changes, axis=0)
    regressors = np.hstack([np.ones((panel.n_rows, int(panel.entity_effects))), panel.own, levels])
    basis = Within(panel.replace(own=regressors, entity_effects=False)).basis.reshape(shape)
    changes = changes.reshape(shape)
    errors = changes - basis @ (turned(basis) @ changes)
    unexplained = errors
    for _ in range(30 if count else 0):
        factors = principal_components(turned(errors).reshape(panel.n_entities * size, -1), count)
        net = factors - basis @ (turned(basis) @ factors)
        loadings = invert(turned(net) @ net).matrix @ (turned(net) @ unexplained)
        errors = unexplained + (factors - net) @ loadings
    return turned(errors).reshape(panel.n_entities * size, -1)


class ErrorCorrection(Loss):
    """The factors, if any, are estimated once and then held."""

    def __init__(
        self, panel: Panel, rank: int, n_factors: int, factors: Array | None = None
    ) -> None:
        super().__init__(panel)
        assert panel.system is not None
        self.rank = rank
        self.size = panel.system.shape[1] // 2
        self.n_factors = n_factors
        self._given_factors = factors

    @cached_property
    def factors(self) -> Array | None:
        if self._given_factors is not None or not self.n_factors:
            return self._given_factors
        shocks = common_shocks(self.panel, self.n_factors)
        return Grid(self.panel).by_period(principal_components(shocks, self.n_factors))

    @cached_property
    def within(self) -> Within:
        return Within(self.panel.with_factors(self.factors))

    @cached_property
    def data(self) -> Array:
        """Row by variable: the changes, then the previous levels, less the short-run terms."""
        return self.within.remove(np.asarray(self.panel.system))

    @cached_property
    def moments(self) -> SystemMoments:
        return SystemMoments(
            block_grams(self.data, self.panel.starts), self.panel.lengths, self.rank
        )

    def on(self, panel: Panel) -> "ErrorCorrection":
        return ErrorCorrection(panel, self.rank, self.n_factors)

    def at(self, grouped: GroupFit) -> Adjustment:
        return self.moments.adjustment(self.moments.vectors(grouped.centers)[grouped.labels])

    @once_per_partition
    def fit_groups(self, labels: Array) -> GroupFit:
        groups = [
            self.moments.climb(labels == k, self.coordinates.basis.diagonal())
            for k in range(labels.max() + 1)
        ]
        centers, identified, converged = map(np.array, zip(*groups))
        fit = self.moments.adjustment(self.moments.vectors(centers)[labels])
        nothing = np.zeros(0)
        objective = float(self.moments.entity_losses(fit).sum())
        return GroupFit(
            labels,
            centers,
            nothing,
            nothing,
            objective,
            identified.ravel(),
            bool(converged.all()),
            factors=self.factors,
        )

    @cached_property
    def coordinates(self) -> Coordinates:
        spreads = np.sqrt(np.einsum("ijj->j", self.moments.s00) / self.panel.n_rows)
        units = np.outer(spreads[: self.rank], 1 / spreads[self.rank :]).ravel()
        return Coordinates(np.zeros(len(units)), np.diag(units))

    def _problem(self, fit: Adjustment) -> Quadratic:
        hessians, sides = self.moments.normal_equations(fit)
        basis = self.coordinates.basis
        curvature = invariant_curvature(
            self.panel, basis @ hessians @ basis / self.panel.mean_length, np.ones(len(sides))
        )
        return Quadratic(curvature, sides @ basis / self.panel.mean_length)

    @cached_property
    def start(self) -> Quadratic:
        return self._problem(self.moments.johansen)

    def around(self, grouped: GroupFit) -> Quadratic:
        return self._problem(self.at(grouped))

    @cached_property
    def tuning(self) -> Tuning:
        """A misplaced entity's adjustment shrinks and holds it there, hence the second start."""
        return replace(Tuning.integrated(self.panel), tries_kmeans=True)

    def unit_losses(self, grouped: GroupFit) -> Array:
        loss = self
        if grouped.factors is not vars(self).get("factors"):  # new entities extract none
            loss = ErrorCorrection(self.panel, self.rank, self.n_factors, grouped.factors)
        return np.transpose(
            [
                loss.moments.entity_losses(loss.moments.adjustment(v[None]))
                for v in self.moments.vectors(grouped.centers)
            ]
        )

    def deviance(self, grouped: GroupFit) -> Deviance:
        return Deviance(*[grouped.objective / self.panel.n_rows] * 3)

    def residuals(self, fit: Adjustment) -> Array:
        impact = fit.alpha @ turned(fit.vectors)
        return self.data[:, : self.size] - apply(
            self.panel.per_row(impact), self.data[:, self.size :]
        )

    def index(self, grouped: GroupFit) -> Array:
        return self.panel.y - self.residuals(self.at(grouped))[:, 0]

    def _scaled_residuals(self, grouped: GroupFit | None) -> Array:
        """Residuals over their entity's deviations; without a fit, of the entities' own."""
        moments = self.moments
        fit = moments.adjustment(moments.johansen.vectors) if grouped is None else self.at(grouped)
        deviations = np.sqrt(np.einsum("ijj->ij", fit.covariance))
        return self.residuals(fit) / self.panel.per_row(deviations)

    def warnings(self, grouped: GroupFit) -> list[str]:
        """Autocorrelation in the entities' own fits, which no wrong grouping can cause."""
        panel = self.panel
        errors = self._scaled_residuals(None)
        rows = np.flatnonzero(panel.surrounded(1))
        # Fitting a mean leaves about -1 / T in white noise.
        found = (errors[rows] * errors[rows - 1]).sum(axis=0) / max(
            len(rows), 1
        ) + panel.entity_effects / panel.mean_length
        worst = found[np.abs(found).argmax()]
        if abs(worst) < max(_AUTOCORRELATED, 4 / np.sqrt(max(len(rows), 1))):
            return []
        return [
            f"The residuals of an equation have an autocorrelation of {worst:.2f}, which biases "
            "the long-run coefficients and their errors. Pass lags='auto', or more lags."
        ]

    def own_estimates(self, grouped: GroupFit) -> Array:
        vectors = self.moments.johansen.vectors
        normalised = vectors[:, self.rank :] @ np.linalg.pinv(vectors[:, : self.rank], 1e-300)
        return -turned(normalised).reshape(len(vectors), -1)

    def _score_sums(self, pilot: GroupFit | None) -> Array:
        errors = self._scaled_residuals(pilot)
        return score_sums(self.panel, self.data[:, self.size + self.rank :], errors[:, 0])

    @cached_property
    def inflation(self) -> float:
        """Fitting so many short-run terms per entity inflates likelihood ratios further."""
        length = self.panel.mean_length
        residual_df = max(length - self.within.ranks.mean() - 2 * self.size, 1)
        return length / residual_df * inflation_of(self, self._score_sums, False)

    def _observed_information(self, grouped: GroupFit) -> Array:
        """Curvature with the adjustment refitted, which is less than with it held fixed."""

        def gradient(coefs: Array) -> Array:
            hessians, sides = self.moments.normal_equations(
                self.moments.adjustment(self.moments.vectors(coefs))
            )
            return apply(hessians, coefs) - sides

        coefs = grouped.centers[grouped.labels]
        steps = 1e-3 * self.coordinates.basis / self.panel.mean_length
        slopes = [(gradient(coefs + s) - gradient(coefs - s)) / (2 * s.sum()) for s in steps]
        information = np.stack(slopes, axis=1)
        return (information + turned(information)) / 2

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        panel = self.panel
        fit = self.at(grouped)
        rank = self.rank
        # What the equilibrium errors explain of the regressors goes to estimate the adjustment.
        explained = (
            self.moments.s11
            @ fit.vectors
            @ invert(turned(fit.vectors) @ self.moments.s11 @ fit.vectors).matrix
        )
        net = (np.eye(self.size) - explained @ turned(fit.vectors))[:, rank:]
        residual_df = (
            np.maximum(panel.lengths - self.within.ranks - rank - self.size - 1, 1) / panel.lengths
        )
        weighted = turned(np.linalg.solve(fit.covariance, fit.alpha))
        count = grouped.centers.shape[1]
        information = self._observed_information(grouped)
        bread = invert(sum_by(information, grouped.labels, grouped.n_groups)).matrix
        meat = sum_by(information / residual_df[:, None, None], grouped.labels, grouped.n_groups)
        errors = apply(panel.per_row(weighted), self.residuals(fit))
        regressors = apply(panel.per_row(net), self.data[:, self.size :])
        scores = -(errors[:, :, None] * regressors[:, None, :]).reshape(panel.n_rows, count)
        for k in range(grouped.n_groups):
            rows = np.flatnonzero(panel.per_row(grouped.labels) == k)
            members = grouped.labels == k
            yield Influence(
                rows,
                k * count + np.arange(count),
                scores[rows] @ bread[k],
                np.ones(len(rows)),
                count,
                int((self.within.ranks + rank)[members].sum()),
                model_based=bread[k] @ meat[k] @ bread[k],
            )
