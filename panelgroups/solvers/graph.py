"""The pairs that the fusion penalty joins, and linear systems on them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse, spatial
from scipy.sparse.linalg import LinearOperator, cg, splu

from panelgroups._jit import inlined, kernel
from panelgroups._linalg import sum_by
from panelgroups._typing import Array

Solve = Callable[[Array], Array]
_MANY_UNKNOWNS = 500  # below this a dense factor is quicker than any iteration
_STIFF, _STIFF_PER_NODE = 1.0, 25  # an edge's curvature beside its nodes' own; more fill the factor
_STEP_ERROR = 1e-2


@dataclass(frozen=True)
class Graph:
    """Edges from ``heads`` to ``tails``, each pair at most once and with head below tail."""

    n_nodes: int
    heads: Array
    tails: Array
    weights: Array

    @property
    def is_dense(self) -> bool:
        return self.n_nodes < 150 or 40 * len(self.heads) > self.n_nodes**2

    def gaps(self, values: Array) -> Array:
        """The distance that each edge spans."""
        return _gaps(self.heads, self.tails, values)

    def runs(self) -> Array:
        """Where each run of edges with one head and consecutive tails starts, then their count."""
        return _runs(self.heads, self.tails)

    def components(self, joined: Array) -> Array:
        """Labels of the parts that the marked edges connect, numbered by first node."""
        return _components(self.heads, self.tails, joined, self.n_nodes)

    def contract(self, labels: Array) -> tuple["Graph", Array]:
        """One node per label. Also each old edge's new one, from 1, signed; 0 inside a label."""
        count = int(labels.max()) + 1
        heads, tails, weights, where = _contract(
            self.heads, self.tails, self.weights, labels, count
        )
        return Graph(count, heads, tails, weights), where

    def factor(self, diagonal: Array, blocks: Array) -> Solve:
        """Solver for a Laplacian with a matrix or a number per edge, plus a matrix per node."""
        size = diagonal.shape[1]
        if self.is_dense:
            flat = blocks.reshape(len(blocks), size**2 if blocks.ndim > 1 else 1)
            return _cholesky_solver(_assemble(self.heads, self.tails, diagonal, flat))
        return self.sparse_factor(diagonal, blocks)

    def newton_step(self, diagonal: Array, blocks: Array, gradient: Array) -> Array:
        """``factor(diagonal, blocks)(gradient)``; in a large dense graph, to a few digits.

        There a few edges are stiff, and their factor preconditions conjugate gradients.
        """
        if not self.is_dense or gradient.size < _MANY_UNKNOWNS:
            return self.factor(diagonal, blocks)(gradient)
        stiff, totals = _stiff_edges(self.heads, self.tails, diagonal, blocks)
        if len(stiff) > _STIFF_PER_NODE * self.n_nodes:
            return self.factor(diagonal, blocks)(gradient)
        part = Graph(self.n_nodes, self.heads[stiff], self.tails[stiff], self.weights[stiff])
        shape, product = (
            (gradient.size,) * 2,
            partial(_product, self.heads, self.tails, diagonal, blocks),
        )
        system, guide = (
            LinearOperator(shape, f, dtype=float)
            for f in (product, part.sparse_factor(totals, blocks[stiff]))
        )
        return cg(system, gradient, rtol=_STEP_ERROR, maxiter=30, M=guide)[0]

    def sparse_factor(self, diagonal: Array, blocks: Array) -> Solve:
        size = diagonal.shape[1]
        if blocks.ndim == 1:
            blocks = blocks[:, None, None] * np.eye(size)
        nodes = np.arange(self.n_nodes)
        for ends in (self.heads, self.tails):
            diagonal = diagonal + sum_by(blocks, ends, self.n_nodes)
        used = blocks.any(axis=(1, 2))
        heads, tails, blocks = self.heads[used], self.tails[used], blocks[used]
        rows = (
            np.concatenate([nodes, heads, tails])[:, None, None] * size + np.arange(size)[:, None]
        )
        columns = np.concatenate([nodes, tails, heads])[:, None, None] * size + np.arange(size)
        rows, columns = np.broadcast_arrays(rows, columns)
        entries = np.concatenate([diagonal, -blocks, -blocks]).ravel()
        matrix = sparse.csc_array((entries, (rows.ravel(), columns.ravel())))
        options = {"SymmetricMode": True}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve

    def potentials(self, conductances: Array, demands: Array, labels: Array) -> Array:
        """Node values whose differences times the conductances meet the demands in each label."""
        ground = _grounding(self.heads, self.tails, conductances, labels)
        if not self.is_dense or self.n_nodes < 150:
            return self.factor(ground[:, None, None], conductances)(demands)
        # No edge leaves its label, so each label has a system of its own.
        order, ends = np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))
        flat, offsets = _assemble_apart(self.heads, self.tails, conductances, ground, labels)
        potentials = demands / ground[:, None]
        for label in np.flatnonzero(np.diff(offsets) > 1):
            nodes = order[ends[label - 1] if label else 0 : ends[label]]
            upper = flat[offsets[label] : offsets[label + 1]].reshape(len(nodes), -1)
            potentials[nodes] = _cholesky_solver(upper)(demands[nodes])
        return potentials


def _cholesky_solver(upper: Array) -> Solve:
    factor = linalg.lapack.dpotrf(upper.T, lower=1, overwrite_a=1, clean=0)[0]

    def solve(sides: Array) -> Array:
        if sides.ndim > 1:
            return linalg.lapack.dpotrs(factor, sides, lower=1)[0]
        # For one vector this is several times faster than the routine for many.
        half = linalg.blas.dtrsv(factor, sides, lower=1)
        return linalg.blas.dtrsv(factor, half, lower=1, trans=1, overwrite_x=1)

    return solve


def all_pairs(count: int) -> Graph:
    heads, tails = _pairs(count)
    return Graph(count, heads, tails, np.ones(len(heads)))


def nearest_pairs(points: Array, neighbors: int) -> Graph:
    """Each point with its nearest ones, and further pairs until everything is connected."""
    count = len(points)
    nearest = spatial.KDTree(points).query(points, min(neighbors + 1, count))[1].reshape(count, -1)
    heads, tails = np.repeat(np.arange(count), nearest.shape[1]), nearest.ravel()
    while (labels := _components(heads, tails, np.ones(len(heads), bool), count)).any():
        bridges = []
        for bit in range(int(labels.max()).bit_length()):  # two parts differ in some bit
            for side in (0, 1):
                inside = (labels >> bit) % 2 == side
                here, there = np.flatnonzero(inside), np.flatnonzero(~inside)
                distances, closest = spatial.KDTree(points[there]).query(points[here])
                bridges.append(np.stack([distances, here, there[closest]]))
        found = np.hstack(bridges)
        ends = found[1:, np.argsort(found[0], kind="stable")].astype(np.int64)
        shortest = np.unique(labels[ends[0]], return_index=True)[1]
        heads, tails = np.append(heads, ends[0, shortest]), np.append(tails, ends[1, shortest])
    keys = np.unique((np.minimum(heads, tails) * count + np.maximum(heads, tails))[heads != tails])
    lower, higher = np.divmod(keys, count)
    return Graph(count, lower.astype(np.uint32), higher.astype(np.uint32), np.ones(len(keys)))


@kernel
def _pairs(count: int) -> tuple[Array, Array]:
    """As ``np.triu_indices``, whose overhead shows in a small problem's solve."""
    ends, edge = np.empty((2, count * (count - 1) // 2), np.uint32), 0
    for head in range(count):
        for tail in range(head + 1, count):
            ends[0, edge], ends[1, edge] = head, tail
            edge += 1
    return ends[0], ends[1]


@kernel
def _runs(heads: Array, tails: Array) -> Array:
    starts, found = np.empty(len(heads) + 1, np.uint64), 0  # unsigned indices never wrap around
    for edge in range(len(heads)):
        if edge == 0 or heads[edge] != heads[edge - 1] or tails[edge] != tails[edge - 1] + 1:
            starts[found], found = edge, found + 1
    starts[found] = len(heads)
    return starts[: found + 1]


@kernel
def _gaps(heads: Array, tails: Array, values: Array) -> Array:
    gaps = np.empty(len(heads))
    for edge in range(len(heads)):
        square = 0.0
        for j in range(values.shape[1]):
            square += (values[heads[edge], j] - values[tails[edge], j]) ** 2
        gaps[edge] = np.sqrt(square)
    return gaps


@kernel
def _grounding(heads: Array, tails: Array, conductances: Array, labels: Array) -> Array:
    """Conductances to the ground, which fix the potential of each label's first node."""
    totals, seen = np.zeros(len(labels)), np.zeros(len(labels), np.bool_)
    for edge in range(len(heads)):
        totals[heads[edge]] += conductances[edge]
        totals[tails[edge]] += conductances[edge]
    for node, label in enumerate(labels):
        totals[node] = totals[node] * (1e-15 if seen[label] else 1.0) if totals[node] > 0 else 1.0
        seen[label] = True
    return totals


@kernel
def _components(heads: Array, tails: Array, joined: Array, count: int) -> Array:
    parent = np.arange(count)
    for edge in range(len(heads)):
        if joined[edge]:
            first, second = np.int64(heads[edge]), np.int64(tails[edge])
            while parent[first] != parent[second]:
                if parent[first] < parent[second]:
                    first, second = second, first
                above = parent[first]
                parent[first] = parent[second]
                first = above
    labels, found = np.empty(count, np.int64), 0
    for node in range(count):
        labels[node] = found if parent[node] == node else labels[parent[node]]
        found += parent[node] == node
    return labels


@kernel
def _contract(
    heads: Array, tails: Array, weights: Array, labels: Array, count: int
) -> tuple[Array, Array, Array, Array]:
    slots = 2 * min(len(heads), count * count) + 1  # an open-addressing table of the new pairs
    table, where = np.zeros(slots, np.int32), np.zeros(len(heads), np.int32)
    lows, highs = np.empty(slots // 2, np.uint32), np.empty(slots // 2, np.uint32)
    totals, found = np.zeros(slots // 2), 0
    for edge in range(len(heads)):
        head, tail = labels[heads[edge]], labels[tails[edge]]
        if head == tail:
            continue
        low, high = min(head, tail), max(head, tail)
        slot = low * count + high
        if count * count > slots:
            slot = (low * 2654435761 + high * 40503) % slots
        while table[slot] and (lows[table[slot] - 1] != low or highs[table[slot] - 1] != high):
            slot = (slot + 1) % slots
        if not table[slot]:
            lows[found], highs[found] = low, high
            found += 1
            table[slot] = found
        totals[table[slot] - 1] += weights[edge]
        where[edge] = table[slot] if head < tail else -table[slot]
    return lows[:found], highs[:found], totals[:found], where


@kernel
def _assemble(heads: Array, tails: Array, diagonal: Array, blocks: Array) -> Array:
    """The upper triangle. An edge's block is flattened, or is a multiple of the identity."""
    count, size = diagonal.shape[:2]
    matrix, totals = np.zeros((count * size, count * size)), diagonal.copy()
    for j in range(size):
        for k in range(size):
            if blocks.shape[1] > 1 or j == k:
                column = j * size + k if blocks.shape[1] > 1 else 0
                for edge in range(len(heads)):
                    head, tail, entry = heads[edge], tails[edge], blocks[edge, column]
                    totals[head, j, k] += entry
                    totals[tail, j, k] += entry
                    matrix[head * size + j, tail * size + k] = -entry
            for node in range(count):
                matrix[node * size + j, node * size + k] = totals[node, j, k]
    return matrix


@kernel
def _assemble_apart(
    heads: Array, tails: Array, conductances: Array, ground: Array, labels: Array
) -> tuple[Array, Array]:
    """Each label's upper triangle, one after the other, and where each starts."""
    sizes, place = np.zeros(labels.max() + 1, np.int64), np.empty(len(labels), np.int64)
    for node, label in enumerate(labels):
        place[node] = sizes[label]
        sizes[label] += 1
    offsets, totals = np.zeros(len(sizes) + 1, np.int64), ground.copy()
    for label in range(len(sizes)):
        offsets[label + 1] = offsets[label] + sizes[label] ** 2
    flat, row = np.zeros(offsets[-1]), np.empty(len(labels), np.int64)
    for node, label in enumerate(labels):
        row[node] = offsets[label] + place[node] * sizes[label]
    for edge in range(len(heads)):
        flat[row[heads[edge]] + place[tails[edge]]] = -conductances[edge]
        totals[heads[edge]] += conductances[edge]
        totals[tails[edge]] += conductances[edge]
    for node in range(len(labels)):
        flat[row[node] + place[node]] = totals[node]
    return flat, offsets


@kernel
def _stiff_edges(heads: Array, tails: Array, diagonal: Array, blocks: Array) -> tuple[Array, Array]:
    """Those edges, and the diagonal with the other edges' traces added."""
    count, size = diagonal.shape[:2]
    own, loose, totals = np.zeros(count), np.zeros(count), diagonal.copy()
    for node in range(count):
        for j in range(size):
            own[node] += diagonal[node, j, j]
    stiff, found = np.empty(len(heads), np.int64), 0
    for edge in range(len(heads)):
        trace = 0.0
        for j in range(size):
            trace += blocks[edge, j, j]
        if trace > _STIFF * min(own[heads[edge]], own[tails[edge]]):
            stiff[found], found = edge, found + 1
        else:
            loose[heads[edge]] += trace
            loose[tails[edge]] += trace
    for node in range(count):
        for j in range(size):
            totals[node, j, j] += loose[node] / size
    return stiff[:found], totals


@inlined
def _add_product(
    heads: Array, tails: Array, blocks: Array, values: Array, size: int, out: Array
) -> None:
    for edge in range(len(heads)):
        head, tail = heads[edge], tails[edge]
        for j in range(size):
            force = 0.0
            for k in range(size):
                force += blocks[edge, j, k] * (values[head, k] - values[tail, k])
            out[head, j] += force
            out[tail, j] -= force


@kernel
def _product(heads: Array, tails: Array, diagonal: Array, blocks: Array, vector: Array) -> Array:
    count, size = diagonal.shape[:2]
    values, out = vector.reshape(count, size), np.zeros((count, size))
    for node in range(count):
        for j in range(size):
            for k in range(size):
                out[node, j] += diagonal[node, j, k] * values[node, k]
    if size == 2:  # a constant lets the compiler unroll
        _add_product(heads, tails, blocks, values, 2, out)
    else:
        _add_product(heads, tails, blocks, values, size, out)
    return out.ravel()
