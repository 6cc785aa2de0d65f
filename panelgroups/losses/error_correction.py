"""The concentrated Gaussian likelihood of an error-correction model (Huang, chapter 3).

Entity ``i`` has changes ``alpha_i (left - B right)_{t-1}`` plus its own short-run terms. Given
``alpha_i`` and the errors' covariance, the loss is a GLS quadratic in ``B``, flattened by row.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._linalg import apply, block_grams, invert, solve, sum_by
from panelgroups._optimize import Anderson
from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.losses.base import Loss
from panelgroups.losses.components import Grid, principal_components
from panelgroups.losses.fits import once_per_partition
from panelgroups.losses.inflation import inflation_of, score_sums
from panelgroups.losses.integrated import invariant_curvature
from panelgroups.losses.values import Coordinates, GroupFit, Influence, Misfit, Tuning
from panelgroups.solvers.problem import Quadratic

_MOST_STEPS = 200
_AUTOCORRELATED = 0.15  # it makes the long-run variance a third larger than the model says


def _turned(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


@dataclass(frozen=True)
class Adjustment:
    """Per entity."""

    vectors: Array  # variable by relation
    alpha: Array
    covariance: Array


def common_shocks(panel: Panel, count: int) -> Array:
    """Series by period: the residuals of unrestricted autoregressions, plus the factors' part."""
    assert panel.system is not None
    changes, levels = np.hsplit(panel.system, 2)
    size, shape = changes.shape[1], (panel.n_entities, int(panel.lengths[0]), -1)
    changes = changes / np.std(changes, axis=0)
    regressors = np.hstack([np.ones((panel.n_rows, int(panel.entity_effects))), panel.own, levels])
    basis = Within(panel.replace(own=regressors, entity_effects=False)).basis.reshape(shape)
    changes = changes.reshape(shape)
    errors = changes - basis @ (_turned(basis) @ changes)
    unexplained = errors
    for _ in range(30 if count else 0):
        factors = principal_components(_turned(errors).reshape(panel.n_entities * size, -1), count)
        net = factors - basis @ (_turned(basis) @ factors)
        loadings = invert(_turned(net) @ net).matrix @ (_turned(net) @ unexplained)
        errors = unexplained + (factors - net) @ loadings
    return _turned(errors).reshape(panel.n_entities * size, -1)


class ErrorCorrection(Loss):
    """``s00``, ``s01`` and ``s11`` are Johansen's moments of changes (0) and levels (1)."""

    def __init__(
        self, panel: Panel, rank: int, n_factors: int, factors: Array | None = None
    ) -> None:
        super().__init__(panel)
        assert panel.system is not None
        self.rank, self.size, self.n_factors = rank, panel.system.shape[1] // 2, n_factors
        self._given_factors, self.lengths = factors, panel.lengths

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
    def _grams(self) -> Array:
        return block_grams(self.data, self.panel.starts)

    @property
    def s00(self) -> Array:
        return self._grams[:, : self.size, : self.size]

    @property
    def s01(self) -> Array:
        return self._grams[:, : self.size, self.size :]

    @property
    def s11(self) -> Array:
        return self._grams[:, self.size :, self.size :]

    def on(self, panel: Panel) -> "ErrorCorrection":
        return ErrorCorrection(panel, self.rank, self.n_factors)

    def vectors(self, coefs: Array) -> Array:
        """Cointegrating vectors ``(I, -B)'`` for rows of flattened coefficients."""
        identity = np.broadcast_to(np.eye(self.rank), (len(coefs), self.rank, self.rank))
        return np.concatenate(
            [identity, -_turned(coefs.reshape(len(coefs), self.rank, -1))], axis=1
        )

    def adjustment(self, vectors: Array) -> Adjustment:
        cross = self.s01 @ vectors
        spread = _turned(vectors) @ self.s11 @ vectors
        if self.rank == 1:
            alpha = cross / np.where(spread > 0, spread, np.inf)
        else:
            alpha = cross @ invert(spread).matrix
        return Adjustment(
            vectors, alpha, (self.s00 - alpha @ _turned(cross)) / self.lengths[:, None, None]
        )

    def at(self, grouped: GroupFit) -> Adjustment:
        return self.adjustment(self.vectors(grouped.centers)[grouped.labels])

    def entity_losses(self, fit: Adjustment) -> Array:
        return self.lengths * np.linalg.slogdet(fit.covariance)[1]

    @cached_property
    def _johansen(self) -> Adjustment:
        """Each entity's reduced-rank regression, in a normalisation that cannot blow up."""
        whiten = np.linalg.inv(np.linalg.cholesky(self.s11))
        explained = (
            whiten @ _turned(self.s01) @ invert(self.s00).matrix @ self.s01 @ _turned(whiten)
        )
        vectors = _turned(whiten) @ np.linalg.eigh(explained)[1][:, :, -self.rank :]
        fit = self.adjustment(vectors)
        return Adjustment(vectors, fit.alpha @ _turned(vectors[:, : self.rank]), fit.covariance)

    def _normal_equations(self, fit: Adjustment) -> tuple[Array, Array]:
        rank, weighted = self.rank, _turned(np.linalg.solve(fit.covariance, fit.alpha))
        precision = weighted @ fit.alpha
        hessians = np.einsum("iab,icd->iacbd", precision, self.s11[:, rank:, rank:])
        sides = precision @ self.s11[:, :rank, rank:] - weighted @ self.s01[:, :, rank:]
        count = sides[0].size
        return hessians.reshape(-1, count, count), sides.reshape(-1, count)

    def _climb(self, members: Array) -> tuple[Array, Array, bool]:
        """One group's coefficients, which are determined, and whether they converged.

        GLS given the adjustment and the adjustment given the coefficients, in turns.
        """
        part, units, mixer = self._among(members), self.coordinates.basis.diagonal(), Anderson()
        fit, point, image, least = part._johansen, None, np.zeros(0), np.inf
        for _ in range(_MOST_STEPS):
            hessian, side = (terms.sum(axis=0) for terms in part._normal_equations(fit))
            image = solve(hessian, side)
            if (
                converged := point is not None
                and (image - point) @ hessian @ (image - point) < 1e-12
            ):
                break
            point = image if point is None else units * mixer.propose(point / units, image / units)
            fit = part.adjustment(self.vectors(point[None]))
            if not (value := part.entity_losses(fit).sum()) < least + 1e-9:
                mixer.forget()
                fit = part.adjustment(self.vectors((point := image)[None]))
                value = part.entity_losses(fit).sum()
            least = value
        return image, invert(hessian).identified, bool(converged)

    def _among(self, members: Array) -> "ErrorCorrection":
        """The moments of the marked entities, without their rows."""
        part, own = copy(self), self._johansen
        part.lengths = self.lengths[members]
        johansen = Adjustment(own.vectors[members], own.alpha[members], own.covariance[members])
        vars(part).update(_grams=self._grams[members], _johansen=johansen)
        return part

    @once_per_partition
    def fit_groups(self, labels: Array) -> GroupFit:
        groups = [self._climb(labels == k) for k in range(labels.max() + 1)]
        centers, identified, converged = map(np.array, zip(*groups))
        fit = self.adjustment(self.vectors(centers)[labels])
        nothing, objective = np.zeros(0), float(self.entity_losses(fit).sum())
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
        spreads = np.sqrt(np.einsum("ijj->j", self.s00) / self.panel.n_rows)
        units = np.outer(spreads[: self.rank], 1 / spreads[self.rank :]).ravel()
        return Coordinates(np.zeros(len(units)), np.diag(units))

    def _problem(self, fit: Adjustment) -> Quadratic:
        (hessians, sides), basis = self._normal_equations(fit), self.coordinates.basis
        curvature = invariant_curvature(
            self.panel, basis @ hessians @ basis / self.panel.mean_length, np.ones(len(sides))
        )
        return Quadratic(curvature, sides @ basis / self.panel.mean_length)

    @cached_property
    def start(self) -> Quadratic:
        return self._problem(self._johansen)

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
            [loss.entity_losses(loss.adjustment(v[None])) for v in self.vectors(grouped.centers)]
        )

    def misfit(self, grouped: GroupFit) -> Misfit:
        return Misfit(*[grouped.objective / self.panel.n_rows] * 3)

    def residuals(self, fit: Adjustment) -> Array:
        impact = fit.alpha @ _turned(fit.vectors)
        return self.data[:, : self.size] - apply(
            self.panel.per_row(impact), self.data[:, self.size :]
        )

    def index(self, grouped: GroupFit) -> Array:
        return self.panel.y - self.residuals(self.at(grouped))[:, 0]

    def problems(self, grouped: GroupFit) -> list[str]:
        """Autocorrelation in the entities' own fits, which no wrong grouping can cause."""
        panel, fit = self.panel, self.adjustment(self._johansen.vectors)
        errors = self.residuals(fit) / panel.per_row(np.sqrt(np.einsum("ijj->ij", fit.covariance)))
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
        vectors = self._johansen.vectors
        normalised = vectors[:, self.rank :] @ np.linalg.pinv(vectors[:, : self.rank], 1e-300)
        return -_turned(normalised).reshape(len(vectors), -1)

    def _score_sums(self, pilot: GroupFit | None) -> Array:
        fit = self.adjustment(self._johansen.vectors) if pilot is None else self.at(pilot)
        errors = self.residuals(fit) / self.panel.per_row(
            np.sqrt(np.einsum("ijj->ij", fit.covariance))
        )
        return score_sums(self.panel, self.data[:, self.size + self.rank :], errors[:, 0])

    @cached_property
    def inflation(self) -> float:
        """Fitting so many short-run terms per entity inflates likelihood ratios further."""
        length = self.panel.mean_length
        spare = max(length - self.within.ranks.mean() - 2 * self.size, 1)
        return length / spare * inflation_of(self, self._score_sums, False)

    def _observed_information(self, grouped: GroupFit) -> Array:
        """Curvature with the adjustment refitted, which is less than with it held fixed."""

        def gradient(coefs: Array) -> Array:
            hessians, sides = self._normal_equations(self.adjustment(self.vectors(coefs)))
            return apply(hessians, coefs) - sides

        coefs, steps = (
            grouped.centers[grouped.labels],
            1e-3 * self.coordinates.basis / self.panel.mean_length,
        )
        slopes = [(gradient(coefs + s) - gradient(coefs - s)) / (2 * s.sum()) for s in steps]
        information = np.stack(slopes, axis=1)
        return (information + _turned(information)) / 2

    def influence(self, grouped: GroupFit) -> Iterator[Influence]:
        panel, fit, rank = self.panel, self.at(grouped), self.rank
        # What the equilibrium errors explain of the regressors goes to estimate the adjustment.
        explained = (
            self.s11 @ fit.vectors @ invert(_turned(fit.vectors) @ self.s11 @ fit.vectors).matrix
        )
        net = (np.eye(self.size) - explained @ _turned(fit.vectors))[:, rank:]
        spare = (
            np.maximum(panel.lengths - self.within.ranks - rank - self.size - 1, 1) / panel.lengths
        )
        weighted = _turned(np.linalg.solve(fit.covariance, fit.alpha))
        count, information = grouped.centers.shape[1], self._observed_information(grouped)
        bread = invert(sum_by(information, grouped.labels, grouped.n_groups)).matrix
        meat = sum_by(information / spare[:, None, None], grouped.labels, grouped.n_groups)
        errors = apply(panel.per_row(weighted), self.residuals(fit))
        regressors = apply(panel.per_row(net), self.data[:, self.size :])
        scores = -(errors[:, :, None] * regressors[:, None, :]).reshape(panel.n_rows, count)
        for k in range(grouped.n_groups):
            rows, members = np.flatnonzero(panel.per_row(grouped.labels) == k), grouped.labels == k
            yield Influence(
                rows,
                k * count + np.arange(count),
                scores[rows] @ bread[k],
                np.ones(len(rows)),
                count,
                int((self.within.ranks + rank)[members].sum()),
                model_based=bread[k] @ meat[k] @ bread[k],
            )
