"""Exact removal of entity-specific terms and of effects shared by all entities."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.whitening import Whitening
from panelgroups.exceptions import DataRemoved
from panelgroups.numerics.jit import kernel, stands_in_for
from panelgroups.numerics.linalg import longest_run, run_of_row, run_sums, side_by_side
from panelgroups.numerics.memory import require_memory

# What is left of a column after projection counts as rounding below this share of its length.
_ROUNDING = 1e-12


class Within:
    """Weights and whitens the rows, and projects out each entity's intercept and own columns."""

    def __init__(self, panel: Panel) -> None:
        if len(panel.y) != panel.n_rows:  # the kernels would read beyond the arrays
            raise DataRemoved()
        self.panel = panel
        weights = panel.weights
        if panel.variances is not None:
            weights = np.repeat(1 / panel.variances, panel.lengths) * (
                1 if weights is None else weights
            )
        self.root_weights = None if weights is None else np.sqrt(weights)
        rho = panel.persistence
        self.whitening = None if rho is None else Whitening(rho, panel.time, panel.starts)
        self._means_only = panel.entity_effects and rho is None and not panel.own.shape[1]

    @cached_property
    def _own(self) -> tuple[Array, Array]:
        constant = np.broadcast_to(1.0, (self.panel.n_rows, int(self.panel.entity_effects)))
        basis = self.weigh([constant, self.panel.own])
        return basis, _orthonormalise(basis, self.panel.starts)

    @property
    def basis(self) -> Array:
        """What is projected out, in columns that are orthonormal within each entity."""
        return self._own[0]

    @property
    def ranks(self) -> Array:
        if not self._means_only:
            return self._own[1]
        if self.root_weights is None:
            return np.ones(self.panel.n_entities, np.int64)
        return 1 * np.logical_or.reduceat(self.root_weights > 0, self.panel.starts[:-1])

    def leverage(self, rows: slice) -> Array:
        """Of the rows of some whole entities, in the regression on what is projected out."""
        if self._means_only and self.root_weights is None:
            first, last = np.searchsorted(self.panel.starts, rows.indices(self.panel.n_rows)[:2])
            lengths = self.panel.lengths[first:last]
            return np.repeat(1 / lengths, lengths)
        return np.einsum("ij,ij->i", self.basis[rows], self.basis[rows])

    def weigh(self, blocks: Sequence[Array]) -> Array:
        values = side_by_side(blocks)
        if self.root_weights is not None:
            values *= self.root_weights[:, None]
        if self.whitening is not None:
            self.whitening.apply(values)
        return values

    @property
    def constant(self) -> Array:
        """A column of ones, weighted and whitened."""
        return self.weigh([np.ones(self.panel.n_rows)])[:, 0]

    def remove(self, *blocks: Array) -> Array:
        """The blocks side by side, times root weights, less their entity-level fit."""
        if not self._means_only:
            _project_out(values := self.weigh(blocks), self.basis, self.panel.starts)
            return values
        # The usual case needs no basis, which is as long as the data.
        values = side_by_side(blocks)
        roots = np.zeros(0) if self.root_weights is None else self.root_weights
        _demean(values, roots, self.panel.starts)
        return values

    def unweigh(self, values: Array) -> Array:
        if self.whitening is not None:
            values = self.whitening.undo(values)
        return values if self.root_weights is None else values / self.root_weights

    def coefficients(self, values: Array) -> Array:
        """Each entity's intercept and own coefficients in a regression of ``values``."""
        panel = self.panel
        first = self.panel.starts[:-1]
        constant = np.broadcast_to(1.0, (panel.n_rows, int(panel.entity_effects)))
        columns = self.weigh([constant, panel.own, values])
        size = self.basis.shape[1]
        if size == 0:
            return np.zeros((panel.n_entities, 0))
        # Solving in the orthonormal basis keeps the digits that normal equations would lose.
        products = [np.add.reduceat(column[:, None] * columns, first) for column in self.basis.T]
        triangle = np.triu(np.stack(products, axis=1))
        entity, redundant = np.nonzero(np.add.reduceat(self.basis**2, first) == 0)
        triangle[entity, redundant, redundant] = 1.0
        return np.linalg.solve(triangle[:, :, :size], triangle[:, :, size:])[:, :, 0]


class DummySystem:
    """Regression on dummies whose effects all groups share, from their Gram matrix."""

    def __init__(self, gram: Array, squares: Array) -> None:
        """``gram`` is after the within transform, and ``squares`` its diagonal before."""
        self.gram = gram
        self.squares = squares

    @cached_property
    def lengths(self) -> Array:
        """``squares``, but 1 for an unused level."""
        return np.where(self.squares > 0, self.squares, 1.0)

    @cached_property
    def _factor(self) -> tuple[Array, Array]:
        """Cholesky factor of a largest independent set of dummies, and that set."""
        root = np.sqrt(self.lengths)
        scaled = self.gram / np.outer(root, root)
        factor, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=1e-10, lower=1)
        kept = pivots[: rank if scaled.diagonal().max() > 1e-10 else 0] - 1
        return np.tril(factor[: len(kept), : len(kept)]) * root[kept, None], kept

    @property
    def rank(self) -> int:
        return len(self._factor[1])

    def whiten(self, moments: Array) -> Array:
        """Coordinates, in an orthonormal basis of the dummies, from a row per dummy."""
        factor, kept = self._factor
        return linalg.solve_triangular(factor, moments[kept], lower=True, check_finite=False)

    def solve(self, moments: Array) -> Array:
        """Regression coefficients on the dummies; redundant ones get zero."""
        factor, kept = self._factor
        effects = np.zeros(moments.shape)
        effects[kept] = linalg.cho_solve((factor, True), moments[kept], check_finite=False)
        return effects


class SharedEffects(DummySystem):
    """The same with the dummies' rows at hand."""

    def __init__(self, dummies: sparse.csr_array, within: Within) -> None:
        size = dummies.shape[1]
        require_memory(
            32.0 * size**2,
            f"Absorbing {size:,} levels",
            "Absorb a coarser category, or make the one with most levels the entity.",
        )
        self.dummies = dummies
        self.within = within
        self.weighted = dummies
        if within.root_weights is not None:
            self.weighted = sparse.diags_array(within.root_weights) @ dummies
        if within.whitening is not None:
            self.weighted = within.whitening.applied_to(self.weighted)

    @cached_property
    def squares(self) -> Array:  # type: ignore[override]
        return self.weighted.power(2).sum(axis=0)

    def moments(self, values: Array, starts: Array) -> sparse.csr_array:
        """Products with the dummies: a row per run of rows and column of ``values``."""
        n_rows, width = values.shape
        first = np.repeat(np.arange(len(starts) - 1) * width, np.diff(starts))
        spread = sparse.csr_array(
            (
                values.ravel(),
                (first[:, None] + np.arange(width)).ravel(),
                np.arange(n_rows + 1) * width,
            ),
            (n_rows, (len(starts) - 1) * width),
        )
        return (spread.T @ self.weighted).tocsr()

    @cached_property
    def gram(self) -> Array:  # type: ignore[override]
        """Of the dummies after the within transform."""
        explained = self.moments(self.within.basis, self.within.panel.starts)
        return (self.weighted.T @ self.weighted).toarray() - cross(explained, explained)

    def remove(self, values: Array) -> Array:
        """Residuals on the dummies of columns that have had the within transform."""
        return values - self.within.remove(self.dummies @ self.solve(self.weighted.T @ values))


def cross(left: sparse.csr_array, right: sparse.csr_array) -> Array:
    """``left' right``, through dense products where the matrices are mostly filled."""
    if 4 * left.nnz > left.shape[0] * left.shape[1]:
        return left.toarray().T @ right.toarray()
    return (left.T @ right).toarray()


@kernel
def _sweep(values: Array, column: int, basis: Array, width: int, start: int, stop: int) -> float:
    """Project one entity's column off the basis; return the squared length that is left."""
    before = 0.0
    for row in range(start, stop):
        before += values[row, column] ** 2
    after = before
    for _ in range(2):
        for k in range(width):
            loading = 0.0
            for row in range(start, stop):
                loading += basis[row, k] * values[row, column]
            after = 0.0
            for row in range(start, stop):
                values[row, column] -= loading * basis[row, k]
                after += values[row, column] ** 2
        if after > 1e-3 * before:  # otherwise a second pass repairs the cancellation
            break
    if after > _ROUNDING**2 * before:
        return after
    for row in range(start, stop):
        values[row, column] = 0.0
    return 0.0


@kernel
def _orthonormalise(basis: Array, starts: Array) -> Array:
    ranks = np.zeros(len(starts) - 1, np.int64)
    for entity in range(len(ranks)):
        for column in range(basis.shape[1]):
            length = _sweep(basis, column, basis, column, starts[entity], starts[entity + 1])
            if length > 0:
                ranks[entity] += 1
                scale = 1 / np.sqrt(length)
                for row in range(starts[entity], starts[entity + 1]):
                    basis[row, column] *= scale
    return ranks


@kernel
def _project_out(values: Array, basis: Array, starts: Array) -> None:
    for entity in range(len(starts) - 1):
        for column in range(values.shape[1]):
            _sweep(values, column, basis, basis.shape[1], starts[entity], starts[entity + 1])


def _sweep_all(column: Array, basis: Array, starts: Array) -> Array:
    """``_sweep`` for all entities at once, always with its second pass."""
    entity = run_of_row(starts)

    def totals(values: Array) -> Array:
        return np.bincount(entity, values, len(starts) - 1)

    before = totals(column**2)
    for direction in [*basis.T, *basis.T]:
        column -= totals(direction * column)[entity] * direction
    after = totals(column**2)
    is_left = after > _ROUNDING**2 * before
    column[~is_left[entity]] = 0.0
    return np.where(is_left, after, 0.0)


@stands_in_for(_orthonormalise)
def _orthonormalise_in_numpy(basis: Array, starts: Array) -> Array:
    ranks = np.zeros(len(starts) - 1, np.int64)
    for at, column in enumerate(basis.T):
        squares = _sweep_all(column, basis[:, :at], starts)
        ranks[squares > 0] += 1
        column /= np.sqrt(np.where(squares > 0, squares, 1.0))[run_of_row(starts)]
    return ranks


@stands_in_for(_project_out)
def _project_out_in_numpy(values: Array, basis: Array, starts: Array) -> None:
    for column in values.T:
        _sweep_all(column, basis, starts)


@kernel
def _demean(values: Array, roots: Array, starts: Array) -> None:
    """Take out each entity's weighted means, then multiply by ``roots``, unless that is empty."""
    weights = np.ones(longest_run(starts))
    for entity in range(len(starts) - 1):
        start = np.uint64(starts[entity])  # which spares the test for a negative index
        count = np.uint64(starts[entity + 1] - starts[entity])
        if len(roots):
            for at in range(count):
                weights[at] = roots[start + at] ** 2
        total = 0.0
        for at in range(count):
            total += weights[at]
        for column in range(values.shape[1]):
            before = after = mean = 0.0
            for at in range(count):
                before += weights[at] * values[start + at, column] ** 2
                mean += weights[at] * values[start + at, column]
            for _ in range(2):  # the second pass repairs any cancellation
                shift = mean / max(total, 1e-300)
                mean = 0.0
                after = 0.0
                for at in range(count):
                    values[start + at, column] -= shift
                    mean += weights[at] * values[start + at, column]
                    after += weights[at] * values[start + at, column] ** 2
                if after > 1e-3 * before:
                    break
            is_zero = after <= _ROUNDING**2 * before
            if is_zero or len(roots) > 0:
                for at in range(count):
                    values[start + at, column] *= 0.0 if is_zero else roots[start + at]


@stands_in_for(_demean)
def _demean_in_numpy(values: Array, roots: Array, starts: Array) -> None:
    rows = slice(starts[0], starts[-1])
    starts = starts - starts[0]
    own = values[rows]
    scales = roots[rows, None] if len(roots) else np.ones((len(own), 1))
    weights = scales**2
    entity = run_of_row(starts)
    before = run_sums(weights * own**2, starts)
    totals = np.maximum(run_sums(weights, starts), 1e-300)
    for _ in range(2):
        own -= (run_sums(weights * own, starts) / totals)[entity]
    is_zero = run_sums(weights * own**2, starts) <= _ROUNDING**2 * before
    own *= np.where(is_zero[entity], 0.0, scales)
