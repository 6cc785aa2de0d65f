"""Small linear algebra that does not depend on units of measurement."""

import inspect
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from panelgroups._typing import Array
from panelgroups.numerics.jit import inlined, kernel, stands_in_for

CONSTANT = 1e-26  # of the outcome's square: a smaller variance is the rounding of its mean
RANK_TOLERANCE = 1e-11
_RUNS_PER_PIECE = 4096
_FEW_COLUMNS = 5
_WIDE = 16  # columns, from which loops along a row beat loops down the rows


@dataclass(frozen=True)
class Inverse:
    """A generalised inverse, and which coefficients the matrix determines."""

    matrix: Array
    identified: Array
    rank: Array


def invert(gram: Array, reference: Array | None = None) -> Inverse:
    """Invert positive semi-definite matrices, one or a stack.

    Rank is judged after dividing by ``reference``, the diagonal before anything was
    partialled out, so that what cancellation leaves behind counts as zero.
    """
    diagonal = np.einsum("...ii->...i", gram) if reference is None else reference
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    outer = scale[..., :, None] * scale[..., None, :]
    size = gram.shape[-1]
    if size >= _WIDE and gram.size == size**2:
        regular = _regular_inverse((gram * outer).reshape(size, size))
        if regular is not None:
            rank = np.full(gram.shape[:-2], size)
            return Inverse(regular * outer, np.ones(gram.shape[:-1], bool), rank)
    values, vectors = np.linalg.eigh(gram * outer)
    kept = values > RANK_TOLERANCE
    weighted = vectors / np.where(kept, values, np.inf)[..., None, :]
    in_null_space = (vectors**2 * ~kept[..., None, :]).sum(-1)
    matrix = weighted @ np.swapaxes(vectors, -1, -2) * outer
    return Inverse(matrix, in_null_space < 1e-8, kept.sum(-1))


def _regular_inverse(matrix: Array) -> Array | None:
    """By Cholesky's method; None unless its trace proves every eigenvalue far from zero."""
    factor, failed = lapack.dpotrf(matrix, lower=1, clean=1)
    if failed:
        return None
    root = lapack.dtrtri(factor, lower=1)[0]
    inverse = root.T @ root
    return inverse if np.trace(inverse) < 0.01 / RANK_TOLERANCE else None


def qr_triangle(columns: Array) -> Array:
    """``R`` with ``R'R = columns'columns``, without the loss of digits in that product."""
    return np.asarray(np.linalg.qr(columns, "r"))


def retained(gram: Array, base: Array, share: float) -> Array:
    """Marks the coefficients about which ``gram`` keeps that share of the information in ``base``,
    in every direction that involves them. Both are stacks of matrices."""
    diagonal = np.einsum("...ii->...i", base)
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    outer = scale[..., :, None] * scale[..., None, :]
    values, vectors = np.linalg.eigh(base * outer)
    known = values > RANK_TOLERANCE
    whiten = vectors / np.sqrt(np.where(known, values, np.inf))[..., None, :]
    relative = np.swapaxes(whiten, -1, -2) @ (gram * outer) @ whiten
    ratios, turns = np.linalg.eigh(relative + np.eye(base.shape[-1]) * ~known[..., None])
    squares = (whiten @ turns) ** 2
    drained = (squares * (ratios < share)[..., None, :]).sum(-1)
    return drained <= 1e-8 * squares.sum(-1)


def solve(gram: Array, side: Array) -> Array:
    """``invert(gram).matrix @ side`` for one matrix, and much sooner where it has full rank."""
    if len(side):
        factor, solution, failed = lapack.dposv(gram, side)
        if not failed and (factor.diagonal() ** 2 / gram.diagonal()).prod() > RANK_TOLERANCE * 10:
            return solution
    return invert(gram).matrix @ side


def apply(matrices: Array, vectors: Array) -> Array:
    """Matrix times vector, over any leading axes."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def side_by_side(blocks: Sequence[Array]) -> Array:
    """``np.column_stack`` in floats and by row. That is slow to copy blocks of a few columns."""
    columns = [column for block in blocks for column in np.atleast_2d(np.transpose(block))]
    if not 0 < len(columns) <= _FEW_COLUMNS:
        return np.ascontiguousarray(np.column_stack(blocks), dtype=float)
    values = np.empty((len(columns[0]), len(columns)))
    for at, column in enumerate(columns):
        values[:, at] = column
    return values


def sum_by(values: Array, codes: Array, count: int) -> Array:
    """Sums of the leading axis of ``values`` by code."""
    flat = np.ascontiguousarray(values, dtype=float).reshape(
        len(values), math.prod(values.shape[1:])
    )
    return _sum_by(flat, np.asarray(codes, dtype=np.int64), count).reshape(count, *values.shape[1:])


def size_ranking(labels: Array) -> Array:
    """The groups by decreasing size; ties go to the one with the first unit."""
    groups, first, sizes = np.unique(labels, return_index=True, return_counts=True)
    return groups[np.lexsort((first, -sizes))]


def cross_codes(first: Array, second: Array) -> Array:
    """Codes from zero for the pairs of two sets of codes, in sorted order."""
    pairs = first.astype(np.int64) * (int(second.max(initial=0)) + 1) + second
    return np.unique(pairs, return_inverse=True)[1].astype(np.int64, copy=False)


@inlined
def longest_run(starts: Array) -> int:
    longest = 0
    for run in range(len(starts) - 1):
        longest = max(longest, starts[run + 1] - starts[run])
    return longest


@kernel
def _sum_by(values: Array, codes: Array, count: int) -> Array:
    sums = np.zeros((count, values.shape[1]))
    for row in range(len(codes)):
        for column in range(values.shape[1]):
            sums[codes[row], column] += values[row, column]
    return sums


@stands_in_for(_sum_by)
def _sum_by_in_numpy(values: Array, codes: Array, count: int) -> Array:
    sums = np.zeros((count, values.shape[1]))
    np.add.at(sums, codes, values)
    return sums


def block_grams(values: Array, starts: Array) -> Array:
    """Cross-products of the columns within each run of rows."""
    if values.shape[1] > _WIDE:
        return _grams_along_rows(values, starts)
    return _grams_down_columns(values, starts)


@kernel
def _grams_along_rows(values: Array, starts: Array) -> Array:
    width = values.shape[1]
    grams = np.zeros((len(starts) - 1, width, width))
    for block in range(len(starts) - 1):
        for row in range(starts[block], starts[block + 1]):
            for j in range(width):
                entry = values[row, j]
                if entry != 0:
                    for k in range(width):
                        grams[block, j, k] += entry * values[row, k]
    return grams


@kernel
def _grams_down_columns(values: Array, starts: Array) -> Array:
    width = values.shape[1]
    grams = np.empty((len(starts) - 1, width, width))
    for block in range(len(starts) - 1):
        for j in range(width):
            for k in range(j + 1):
                total = 0.0
                for row in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
                    total += values[row, j] * values[row, k]
                grams[block, j, k] = total
                grams[block, k, j] = total
    return grams


@stands_in_for(_grams_along_rows)
@stands_in_for(_grams_down_columns)
def _grams_in_numpy(values: Array, starts: Array) -> Array:
    width = values.shape[1]
    grams = np.empty((len(starts) - 1, width, width))
    for column in range(width):
        grams[:, column] = run_sums(values * values[:, column, None], starts)
    return grams


def run_sums(values: Array, starts: Array) -> Array:
    """Of the rows in each run, which may have none."""
    sums = np.zeros((len(starts) - 1, *values.shape[1:]))
    is_filled = np.diff(starts) > 0
    sums[is_filled] = np.add.reduceat(values[: starts[-1]], starts[:-1][is_filled])
    return sums


def rows_by_position(starts: Array) -> Iterator[Array]:
    """The second row of every run that has one, then the third, and so on."""
    lengths = np.diff(starts)
    firsts = starts[:-1][np.argsort(-lengths, kind="stable")]
    n_reaching = len(lengths) - np.cumsum(np.bincount(lengths))
    for position in range(1, lengths.max(initial=0)):
        yield firsts[: n_reaching[position]] + position


def run_of_row(starts: Array) -> Array:
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def pieces(starts: Array) -> Iterator[tuple[slice, slice, Array]]:
    """Runs of rows, a few thousand at a time: the runs, their rows, and the starts among those.

    Work done piece by piece needs no temporary as long as the data.
    """
    for first in range(0, len(starts) - 1, _RUNS_PER_PIECE):
        own = starts[first : first + _RUNS_PER_PIECE + 1]
        yield slice(first, first + _RUNS_PER_PIECE), slice(own[0], own[-1]), own - own[0]


@kernel
def block_products(values: Array, starts: Array, weights: Array) -> Array:
    """Each row's leading columns times the weights of its run of rows."""
    products = np.zeros(len(values))
    for block in range(len(starts) - 1):
        for row in range(np.uint64(starts[block]), np.uint64(starts[block + 1])):
            total = 0.0
            for column in range(weights.shape[1]):
                total += values[row, column] * weights[block, column]
            products[row] = total
    return products


@stands_in_for(block_products)
def _block_products_in_numpy(values: Array, starts: Array, weights: Array) -> Array:
    products = np.zeros(len(values))
    rows = slice(starts[0], starts[-1])
    products[rows] = np.sum(values[rows, : weights.shape[1]] * weights[run_of_row(starts)], axis=1)
    return products


@kernel
def cholesky(matrix: Array, floor: float) -> None:
    """Overwrite the lower triangle with its factor, holding pivots above ``floor``."""
    size = len(matrix)
    for j in range(size):
        for i in range(j, size):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = np.sqrt(max(total, floor)) if i == j else total / matrix[j, j]


@stands_in_for(cholesky)
def _cholesky_by_lapack(matrix: Array, floor: float) -> None:
    factor, failed = lapack.dpotrf(matrix, lower=1, clean=0)
    if failed or factor.diagonal().min(initial=np.inf) ** 2 < floor:
        inspect.unwrap(cholesky)(matrix, floor)
    else:
        matrix[:] = factor


@kernel
def forward_solve(factor: Array, vector: Array) -> float:
    """Overwrite ``vector`` with ``factor^-1 vector`` and return its squared length."""
    length = 0.0
    for i in range(len(vector)):
        total = vector[i]
        for k in range(i):
            total -= factor[i, k] * vector[k]
        vector[i] = total / factor[i, i]
        length += vector[i] ** 2
    return length


@stands_in_for(forward_solve)
def _forward_solve_by_blas(factor: Array, vector: Array) -> float:
    if len(vector):
        vector[:] = blas.dtrsv(factor, vector, lower=1)
    return float(vector @ vector)


@kernel
def cholesky_solve(factor: Array, vector: Array) -> float:
    """Overwrite ``vector`` with the solution ``x`` and return ``x'vector``."""
    product = forward_solve(factor, vector)
    for i in range(len(vector) - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, len(vector)):
            total -= factor[k, i] * vector[k]
        vector[i] = total / factor[i, i]
    return product
