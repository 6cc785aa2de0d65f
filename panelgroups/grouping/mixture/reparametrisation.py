"""A least-squares loss as the mixture's problem, and the mixture's answer in the data's terms."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.grouping.criteria import Classification
from panelgroups.grouping.mixture.em import Parameters
from panelgroups.grouping.mixture.in_pieces import EstimatesInPieces, MixtureInPieces
from panelgroups.grouping.mixture.own_estimates import (
    OwnEstimates,
    OwnMixture,
    Shared,
    symmetric_root,
)
from panelgroups.grouping.mixture.shares import Mixture, Shares
from panelgroups.losses.dummy_products import with_effects
from panelgroups.losses.fits import once_per_loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import log_jacobian
from panelgroups.losses.noise.standard_estimates import UnitEstimates
from panelgroups.losses.pieces import Pieces, Whole
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import RANK_TOLERANCE, apply, pieces, sum_by
from panelgroups.numerics.memory import require_memory

_MAX_AXES = 3  # of a reduced spread; groups that span more directions than this are rare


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
    shape: str | None = None  # of a continuum that is not normal; ``llf`` and ``bic`` are its own
    variance: float = 1.0  # of the errors, over that of the own regressions
    n_starts: int = 1
    n_best_starts: int = 1  # of them reached this maximum
    smallest_share: float = np.nan

    def of_groups(self, groups: Array) -> "MixtureFit":
        return replace(self, centers=self.centers[groups], logits=self.logits[groups])


class _SharedFrame(NamedTuple):
    """The solver's coordinates for the common coefficients and the dummies' effects."""

    terms: Shared
    basis: Array  # (shared columns, coordinates)
    dual: Array  # (coordinates, shared columns)
    rank: int  # of the shared columns


def _without_idle_directions(frame: _SharedFrame, n_common: int) -> _SharedFrame:
    """Where a long panel has far more effects than its units have slopes.

    In a direction that moves no unit's estimate and no common coefficient, and in which the
    residuals have no gradient, the maximum is at zero whatever the groups are.
    """
    loadings = frame.terms.loadings
    size = len(frame.dual)
    if 2 * (loadings[:, :, :1].size + n_common + 1) > size:
        return frame
    reach = np.vstack([loadings.reshape(-1, size), frame.basis[:n_common], frame.terms.linear])
    axes = np.linalg.qr(reach.T)[0]
    terms = Shared(loadings @ axes, axes.T @ frame.terms.gram @ axes, frame.terms.linear @ axes)
    return _SharedFrame(terms, frame.basis @ axes, axes.T @ frame.dual, frame.rank)


@dataclass(frozen=True)
class Reparametrisation:
    """Coordinates in which every parameter of the mixture has about the same precision."""

    loss: LeastSquares
    estimates: UnitEstimates
    known: Array | None = None  # labels
    estimates_variance: bool = False  # with the other parameters, as full maximum likelihood does

    @property
    def _residuals(self) -> Array | None:
        if not self.estimates_variance:
            return None
        panel = self.loss.panel
        return np.column_stack(
            [self.estimates.squares, np.bincount(panel.unit, panel.lengths - self.loss.ranks)]
        )

    @cached_property
    def problem(self) -> OwnMixture:
        panel = self.loss.panel
        estimates = self.estimates
        allowed = None
        traits = None if panel.traits is None else self._traits @ self.trait_basis
        if self.known is not None:
            allowed = (self.known == np.arange(self.known.max() + 1)[:, None]) | ~panel.active
        shared = self._shared.terms if self.shared_basis.size else None
        by_unit = (estimates.roots, estimates.scores, estimates.ranks, estimates.variance_dfs)
        axes = self._slopes[0]
        if shared is None or self._products.is_local:
            return Mixture(
                OwnEstimates(*by_unit, axes, shared, self._residuals), Shares(traits, allowed)
            )
        optional = (self._residuals, traits, None if allowed is None else allowed.T)
        nothing = np.zeros((panel.n_units, 0))

        def problems(basis: Array | None) -> Pieces:
            loadings = self._products.derived(
                partial(_loadings, basis), self._with_common, estimates.maps
            )
            return loadings.derived(
                partial(_problem_of_piece, axes),
                *by_unit,
                *(nothing if part is None else part for part in optional),
            )

        components = EstimatesInPieces(
            *by_unit,
            axes,
            shared,
            self._residuals,
            basis=self.shared_basis,
            moves=self._moves,
            plain_problems=problems(None),
            problems=problems(self.shared_basis),
        )
        return MixtureInPieces(components, Shares(traits, allowed))

    def _moves(self, coefs: Array) -> Array:
        """(units, p): what these coefficients of the shared columns take from the units' scores."""
        with_common = self._with_common
        common, effects = np.split(coefs, [with_common.shape[2]])
        moments = self._products.by_unit(partial(with_effects, effects, self.loss.grams.shape[1]))
        return apply(self.estimates.maps, with_common @ common + moments[:, : len(self.loss.x)])

    @property
    def problems(self) -> Pieces:
        """The mixtures of the pieces' units, each with their loadings on the shared terms."""
        components = self.problem.components
        return (
            components.problems
            if isinstance(components, EstimatesInPieces)
            else Whole(self.problem)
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
        means = self._traits[:, 1:].mean(axis=0)
        spreads = self._traits[:, 1:].std(axis=0)
        basis = np.diag(1 / np.append(1.0, np.where(spreads > 0, spreads, 1.0)))
        basis[0, 1:] = -means * basis.diagonal()[1:]
        return basis

    # What the groups share: common coefficients, then the dummies' effects

    def residual_scores(self, shared: Array, combinations: Array) -> Array:
        """Unit by combination of the shared coordinates: the products with its own residuals."""
        loss = self.loss
        estimates = self.estimates
        common, effects = self._shared_terms(shared)
        gradient = loss.right_sides(common, effects) - loss.hessians @ estimates.origin
        coefs = estimates.origin + np.einsum(
            "ijk,ijl,il->ik", estimates.plain, estimates.plain, gradient
        )
        task = partial(_with_shared, common, effects, self.shared_basis @ combinations)
        return loss.by_units(task, coefs)

    @cached_property
    def _shared(self) -> _SharedFrame:
        loss = self.loss
        estimates = self.estimates
        total = self.loss.grams.sum(axis=0)
        own = estimates.own
        n_units = loss.panel.n_units
        gram = total[np.ix_(loss.w, loss.w)]
        side = total[loss.w, loss.y]
        lengths = gram.diagonal()
        if loss.shared is not None:
            size = len(loss.shared.lengths)
            if self._products.is_local:
                require_memory(
                    48.0 * n_units * len(loss.x) * size,
                    f"A mixture of {n_units:,} entities with {size:,} shared effects",
                    "Absorb a coarser category, or use classo or kmeans.",
                )
            between = loss.dummy_totals[:, np.append(loss.w, loss.y)]
            gram = np.block([[gram, between[:, :-1].T], [between[:, :-1], loss.shared.gram]])
            side = np.append(side, between[:, -1])
            lengths = np.append(lengths, loss.shared.lengths)
        root = np.sqrt(np.where(lengths > 0, lengths, 1.0))
        values, vectors = np.linalg.eigh(gram / np.outer(root, root))
        kept = values > 10 * RANK_TOLERANCE
        vectors = vectors[:, kept]
        sizes = np.sqrt(values[kept] / n_units)
        basis = vectors / sizes / root[:, None]
        dual = (vectors * sizes * root[:, None]).T
        side = side - gram @ np.append(own.common, own.effects)
        fitted, of_centers = self._products.total(
            partial(_fitted_by_own_slopes, basis), self._with_common, estimates.plain, own.centers
        )
        left = n_units * np.eye(len(sizes)) - fitted
        linear = (side - of_centers) @ basis
        if not self._products.is_local:
            return _SharedFrame(Shared(np.zeros((0, 0, 0)), left, linear), basis, dual, len(sizes))
        loadings = self._products.by_unit(
            partial(_loadings, basis), self._with_common, estimates.maps
        )
        found = _SharedFrame(Shared(loadings, left, linear), basis, dual, len(sizes))
        return _without_idle_directions(found, len(own.common))

    @property
    def _products(self) -> Pieces:
        return Whole(None) if self.loss.shared is None else self.loss.dummy_moments

    @property
    def _with_common(self) -> Array:
        """(units, grouped columns, common columns)."""
        return self.loss.grams[:, self.loss.x[:, None], self.loss.w]

    @property
    def shared_basis(self) -> Array:
        return self._shared.basis if self.loss.panel.has_shared_terms else np.zeros((0, 0))

    def _shared_terms(self, shared: Array) -> tuple[Array, Array]:
        own = self.estimates.own
        every = np.append(own.common, own.effects) + self.shared_basis @ shared
        return every[: len(own.common)], every[len(own.common) :]

    # Between the two

    @cached_property
    def _constant(self) -> float:
        """The log density of the own regressions' residuals, and all normalising constants."""
        panel = self.loss.panel
        estimates = self.estimates
        residual_df = panel.n_rows - self.loss.ranks.sum() - estimates.ranks.sum()
        residuals = -(residual_df * np.log(2 * np.pi) + estimates.squares.sum()) / 2
        jacobian = _total_log_jacobian(self.loss)
        return float(residuals + jacobian + estimates.log_volume + self.problem.components.constant)

    def _spread_terms(self, params: Parameters, value: float) -> float:
        """How many parameters BIC charges for the spread.

        Two groups lie on a line, and would beat a continuum on that line merely by costing less
        than a whole matrix. So a spread pays for its leading ``r`` axes only, which is
        ``r (2 s - r + 1) / 2`` plus the likelihood that the others add, with ``r`` at its best.

        Among several groups, so cheap a spread would hide a group that overlaps its neighbours, and
        it pays ``s (s + 1) / 2 + 1``. After whitening it stays cheap, since some scatter is then
        to be expected from the entities' different persistence.
        """
        size = len(params.root)
        price = np.log(max(self.loss.panel.n_active, 2))
        if len(params.centers) > 1 and self.loss.panel.persistence is None:
            return size * (size + 1) / 2 + 1
        values, vectors = np.linalg.eigh(params.root)
        counts = [size * (size + 1) / 2]
        for rank in range(1, min(size, _MAX_AXES + 1)):
            axes = np.argsort(np.abs(values))[-rank:]
            root = vectors[:, axes] * values[axes] @ vectors[:, axes].T
            lost = max(value - self.problem.e_step(replace(params, root=root)).log_likelihood, 0.0)
            counts.append(rank * (2 * size - rank + 1) / 2 + 2 * lost / price)
        return min(counts)

    def to_data(
        self, params: Parameters, value: float, log_gain: float, n_noise_terms: int
    ) -> MixtureFit:
        """``value`` is the solver's; the other two come from the noise model."""
        spread = None
        width = len(params.root)
        if width:
            factor = np.linalg.solve(self._slopes[1], params.root)
            spread = params.variance * factor @ factor.T
        count = (
            params.centers.size
            + params.logits[1:].size
            + (width and self._spread_terms(params, value))
        )
        if len(params.shared):
            count += self._shared.rank
        llf = value + self._constant + log_gain
        return MixtureFit(
            self.estimates.to_data(params.centers),
            *self._shared_terms(params.shared),
            params.logits @ self.trait_basis.T,
            spread,
            llf,
            float((count + n_noise_terms) * np.log(self.loss.panel.n_active) - 2 * llf),
            variance=params.variance,
        )

    def from_data(self, fit: MixtureFit) -> Parameters:
        own = self.estimates.own
        triangle = self._slopes[1]
        shared = np.append(fit.common - own.common, fit.effects - own.effects)
        return Parameters(
            self.estimates.from_data(fit.centers),
            np.linalg.solve(self.trait_basis, fit.logits.T).T,
            np.zeros((0, 0))
            if fit.spread is None
            else symmetric_root(triangle @ fit.spread @ triangle.T / fit.variance),
            self._shared.dual @ shared if len(shared) else shared,
            np.log([fit.variance] if self.estimates_variance else []),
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


def _shared_moments(
    products: sparse.csr_array | None, with_common: Array
) -> Iterator[tuple[slice, Array]]:
    """Some units at a time, with their moments: (units, grouped columns, shared terms)."""
    n_units, size, _ = with_common.shape
    if products is None:
        yield slice(None), with_common
        return
    width = products.shape[0] // n_units
    for units, rows, _ in pieces(np.arange(n_units + 1) * width):
        with_dummies = products[rows].toarray().reshape(-1, width, products.shape[1])
        yield units, np.concatenate([with_common[units], with_dummies[:, :size]], axis=2)


def _fitted_by_own_slopes(
    basis: Array,
    products: sparse.csr_array | None,
    with_common: Array,
    plain: Array,
    centers: Array,
) -> tuple[Array, Array]:
    """What the units' regressors explain of the shared coordinates' Gram matrix; and the shared
    columns' products with the units' fitted values.
    """
    gram = np.zeros((basis.shape[1],) * 2)
    side = np.zeros(len(basis))
    for units, moments in _shared_moments(products, with_common):
        side += np.tensordot(centers[units], moments, 2)
        fitted = (plain[units] @ moments).reshape(-1, len(basis)) @ basis
        gram += fitted.T @ fitted
    return gram, side


def _loadings(
    basis: Array | None, products: sparse.csr_array | None, with_common: Array, maps: Array
) -> Array:
    """(units, p, coordinates): how the units' scores move with the shared coordinates or, without
    a basis, with the shared columns' coefficients.
    """
    n_columns = with_common.shape[2] + (0 if products is None else products.shape[1])
    found = np.empty((*maps.shape[:2], n_columns if basis is None else basis.shape[1]))
    for units, moments in _shared_moments(products, with_common):
        mapped = (maps[units] @ moments).reshape(-1, n_columns)
        found[units] = (mapped if basis is None else mapped @ basis).reshape(found[units].shape)
    return found


def _problem_of_piece(
    axes: Array,
    loadings: Array,
    roots: Array,
    scores: Array,
    ranks: Array,
    variance_dfs: Array,
    residuals: Array,
    traits: Array,
    allowed: Array,
) -> OwnMixture:
    """The last three have a row for each unit, and no columns where the model lacks them."""
    size = loadings.shape[2]
    shared = Shared(loadings, np.zeros((size, size)), np.zeros(size))
    components = OwnEstimates(
        roots, scores, ranks, variance_dfs, axes, shared, residuals if residuals.size else None
    )
    shares = Shares(traits if traits.size else None, allowed.T if allowed.size else None)
    return Mixture(components, shares)


@once_per_loss
def _total_log_jacobian(loss: LeastSquares) -> float:
    return sum(loss.by_rows(_log_jacobian))


def _log_jacobian(loss: LeastSquares) -> float:
    return log_jacobian(loss.panel)


def _with_shared(
    common: Array, effects: Array, combinations: Array, loss: LeastSquares, coefs: Array
) -> Array:
    """Unit by combination of the common columns and dummies: its product with the residuals."""
    panel = loss.panel
    residuals = loss.residuals(coefs, common, effects)[:, None]
    unit = panel.per_row(np.arange(panel.n_units))
    parts = [sum_by(loss.data[:, loss.w] * residuals, unit, panel.n_units)]
    if loss.shared is not None:
        parts.append(loss.shared.moments(residuals, panel.unit_starts).toarray())
    return np.hstack(parts) @ combinations


def maximum_of(candidate: Classification) -> MixtureFit:
    assert isinstance(candidate.maximum, MixtureFit)
    return candidate.maximum
