"""A least-squares loss as the mixture's problem, and the mixture's answer in the data's terms."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from panelgroups._linalg import RANK_TOLERANCE, pieces, sum_by
from panelgroups._memory import require_memory
from panelgroups._typing import Array
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise import log_jacobian
from panelgroups.losses.unit_estimates import UnitEstimates
from panelgroups.losses.values import GroupFit
from panelgroups.solvers.mixture import Point, Problem, Shared, symmetric_root

_MOST_AXES = 3  # of a reduced spread; groups that span more directions than this are rare


@dataclass(frozen=True)
class MixtureFit:
    """A maximum of the likelihood, in the data's units."""

    centers: Array
    common: Array
    effects: Array
    logits: Array  # group by constant and traits
    spread: Array | None  # slope by slope
    llf: float
    bic: float

    def of_groups(self, groups: Array) -> "MixtureFit":
        return replace(self, centers=self.centers[groups], logits=self.logits[groups])


@dataclass(frozen=True)
class MixtureFrame:
    """Coordinates in which every parameter of the mixture has about the same precision."""

    loss: LeastSquares
    estimates: UnitEstimates
    known: Array | None = None  # labels

    @cached_property
    def problem(self) -> Problem:
        panel, estimates, allowed = self.loss.panel, self.estimates, None
        traits = None if panel.traits is None else self._traits @ self.trait_basis
        if self.known is not None:
            allowed = (self.known == np.arange(self.known.max() + 1)[:, None]) | ~panel.active
        shared = self._shared[0] if self.shared_basis.size else None
        return Problem(
            estimates.roots,
            estimates.scores,
            estimates.ranks,
            estimates.freedom,
            self._slopes[0],
            traits,
            allowed,
            shared,
        )

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """Orthonormal axes of the slopes, and the map from the data's slopes to them."""
        axes, triangle = np.linalg.qr(self.estimates.dual[:, : self.loss.panel.x.shape[1]])
        return axes, triangle

    @cached_property
    def _traits(self) -> Array:
        panel = self.loss.panel
        columns = [] if panel.traits is None else [panel.traits[panel.unit_starts[:-1]]]
        return np.column_stack([np.ones(panel.n_units), *columns])

    @cached_property
    def trait_basis(self) -> Array:
        """From the constant and the traits to a constant and standardised traits."""
        means, spreads = self._traits[:, 1:].mean(axis=0), self._traits[:, 1:].std(axis=0)
        basis = np.diag(1 / np.append(1.0, np.where(spreads > 0, spreads, 1.0)))
        basis[0, 1:] = -means * basis.diagonal()[1:]
        return basis

    # What the groups share: common coefficients, then the dummies' effects

    def residual_scores(self, shared: Array) -> Array:
        """Unit by shared coordinate: the products with the residuals of its own regression."""
        loss, estimates = self.loss, self.estimates
        common, effects = self._shared_terms(shared)
        slack = loss.right_sides(common, effects) - loss.hessians @ estimates.origin
        coefs = estimates.origin + np.einsum(
            "ijk,ijl,il->ik", estimates.plain, estimates.plain, slack
        )
        return loss.by_units(partial(_with_shared, common, effects), coefs) @ self.shared_basis

    @cached_property
    def _shared(self) -> tuple[Shared, Array, Array]:
        """The solver's view of them, the basis of its coordinates, and that basis's dual."""
        loss, estimates, total = self.loss, self.estimates, self.loss.grams.sum(axis=0)
        own, n_units = estimates.own, loss.panel.n_units
        gram, side = total[np.ix_(loss.w, loss.w)], total[loss.w, loss.y]
        lengths = gram.diagonal()
        if loss.shared is not None:
            size = len(loss.shared.lengths)
            require_memory(
                48.0 * n_units * len(loss.x) * size,
                f"A mixture of {n_units:,} entities with {size:,} shared effects",
                "Absorb a coarser category, or use classo or kmeans.",
            )
            between = loss.dummy_totals[:, np.append(loss.w, loss.y)]
            gram = np.block([[gram, between[:, :-1].T], [between[:, :-1], loss.shared.gram]])
            side, lengths = np.append(side, between[:, -1]), np.append(lengths, loss.shared.lengths)
        root = np.sqrt(np.where(lengths > 0, lengths, 1.0))
        values, vectors = np.linalg.eigh(gram / np.outer(root, root))
        kept = values > 10 * RANK_TOLERANCE
        vectors, sizes = vectors[:, kept], np.sqrt(values[kept] / n_units)
        basis, dual = vectors / sizes / root[:, None], (vectors * sizes * root[:, None]).T
        side = side - gram @ np.append(own.common, own.effects)
        left, mapped = n_units * np.eye(len(sizes)), np.empty((*estimates.scores.shape, len(sizes)))
        for units, rows, _ in pieces(np.arange(n_units + 1) * loss.grams.shape[1]):
            moments = _shared_moments(loss, units, rows)
            side -= np.tensordot(own.centers[units], moments, 2)
            moments = moments @ basis
            fitted = (estimates.plain[units] @ moments).reshape(estimates.scores[units].size, -1)
            left -= fitted.T @ fitted
            mapped[units] = estimates.maps[units] @ moments
        return Shared(mapped, left, side @ basis), basis, dual

    @property
    def shared_basis(self) -> Array:
        return self._shared[1] if self.loss.panel.has_shared_terms else np.zeros((0, 0))

    def _shared_terms(self, shared: Array) -> tuple[Array, Array]:
        own = self.estimates.own
        every = np.append(own.common, own.effects) + self.shared_basis @ shared
        return every[: len(own.common)], every[len(own.common) :]

    # Between the two

    @cached_property
    def _constant(self) -> float:
        """The log density of the own regressions' residuals, and all normalising constants."""
        panel, estimates = self.loss.panel, self.estimates
        spare = panel.n_rows - self.loss.ranks.sum() - estimates.ranks.sum()
        residuals = -(spare * np.log(2 * np.pi) + estimates.squares.sum()) / 2
        jacobian = sum(self.loss.by_rows(_log_jacobian))
        return float(residuals + jacobian + estimates.log_volume + self.problem.constant)

    def _spread_terms(self, point: Point, value: float) -> float:
        """How many parameters BIC charges for the spread.

        Two groups lie on a line, and would beat a continuum on that line merely by costing less
        than a whole matrix. So a spread pays for its leading ``r`` axes only, which is
        ``r (2 s - r + 1) / 2`` plus the likelihood that the others add, with ``r`` at its best.

        Among several groups, so cheap a spread would hide a group that overlaps its neighbours, and
        it pays ``s (s + 1) / 2 + 1``. After whitening it stays cheap, since some scatter is then
        to be expected from the entities' different persistence.
        """
        size, price = len(point.root), np.log(max(self.loss.panel.n_active, 2))
        if len(point.centers) > 1 and self.loss.panel.persistence is None:
            return size * (size + 1) / 2 + 1
        values, vectors = np.linalg.eigh(point.root)
        counts = [size * (size + 1) / 2]
        for rank in range(1, min(size, _MOST_AXES + 1)):
            axes = np.argsort(np.abs(values))[-rank:]
            root = vectors[:, axes] * values[axes] @ vectors[:, axes].T
            lost = max(value - self.problem.expect(replace(point, root=root)).value, 0.0)
            counts.append(rank * (2 * size - rank + 1) / 2 + 2 * lost / price)
        return min(counts)

    def to_data(
        self, point: Point, value: float, log_gain: float, n_noise_terms: int
    ) -> MixtureFit:
        """``value`` is the solver's; the other two come from the noise model."""
        spread, width = None, len(point.root)
        if width:
            factor = np.linalg.solve(self._slopes[1], point.root)
            spread = factor @ factor.T
        count = (
            point.centers.size
            + point.logits[1:].size
            + (width and self._spread_terms(point, value))
        )
        llf = value + self._constant + log_gain
        return MixtureFit(
            self.estimates.to_data(point.centers),
            *self._shared_terms(point.shared),
            point.logits @ self.trait_basis.T,
            spread,
            llf,
            float(
                (count + len(point.shared) + n_noise_terms) * np.log(self.loss.panel.n_active)
                - 2 * llf
            ),
        )

    def from_data(self, fit: MixtureFit) -> Point:
        own, triangle = self.estimates.own, self._slopes[1]
        shared = np.append(fit.common - own.common, fit.effects - own.effects)
        return Point(
            self.estimates.from_data(fit.centers),
            np.linalg.solve(self.trait_basis, fit.logits.T).T,
            np.zeros((0, 0))
            if fit.spread is None
            else symmetric_root(triangle @ fit.spread @ triangle.T),
            self._shared[2] @ shared if len(shared) else shared,
        )

    def labels(self, probabilities: Array) -> Array:
        """The likeliest groups, from a group-by-unit array."""
        return self.loss.panel.placed(probabilities.argmax(axis=0))

    def grouped(self, fit: MixtureFit, labels: Array) -> GroupFit:
        """The mixture's coefficients with each unit in its likeliest group."""
        grouped = replace(
            self.loss.fit_groups(labels),
            centers=fit.centers,
            common=fit.common,
            effects=fit.effects,
        )
        return replace(grouped, objective=float(self.loss.unit_squares(grouped).sum()))


def _shared_moments(loss: LeastSquares, units: slice, rows: slice) -> Array:
    """(units, grouped columns, shared terms); ``rows`` are those units' in ``dummy_moments``."""
    grams = loss.grams[units]
    moments = grams[:, loss.x[:, None], loss.w]
    if loss.shared is None:
        return moments
    of_dummies = loss.dummy_moments[rows].toarray().reshape(*grams.shape[:2], -1)
    return np.concatenate([moments, of_dummies[:, loss.x]], axis=2)


def _log_jacobian(loss: LeastSquares) -> float:
    return log_jacobian(loss.panel)


def _with_shared(common: Array, effects: Array, loss: LeastSquares, coefs: Array) -> Array:
    """Unit by common column and dummy: their products with the residuals."""
    panel, residuals = loss.panel, loss.residuals(coefs, common, effects)[:, None]
    unit = panel.per_row(np.arange(panel.n_units))
    parts = [sum_by(loss.data[:, loss.w] * residuals, unit, panel.n_units)]
    if loss.shared is not None:
        parts.append(loss.shared.moments(residuals, panel.unit_starts).toarray())
    return np.hstack(parts)
