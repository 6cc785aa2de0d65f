"""Linear systems on the pairs that the fusion penalty joins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, cg, splu

from panelgroups._typing import Array
from panelgroups.numerics.jit import inlined, kernel
from panelgroups.numerics.solvers.graph import FEW_NODES, Graph

Solve = Callable[[Array], Array]
_MANY_UNKNOWNS = 400  # below this a dense factor is quicker than any iteration
_STIFF, _STIFF_PER_NODE = 1.0, 25  # an edge's curvature beside its nodes' own; more fill the factor
_STEP_ERROR = 1e-2


@dataclass(frozen=True)
class Laplacian:
    """A matrix per node, plus ``firm_e I - bend_e f_e f_e'`` on the difference along each edge.

    ``diagonal`` is (nodes, p, p), ``firm`` and ``bend`` are (edges,), and the ``flows`` f are
    (p, edges). Unknowns are ordered by node.
    """

    graph: Graph
    diagonal: Array
    firm: Array
    bend: Array
    flows: Array

    @classmethod
    def plain(cls, graph: Graph, diagonal: Array, firm: Array) -> "Laplacian":
        """With a number per node and per edge."""
        return cls(graph, diagonal.reshape(-1, 1, 1), firm, np.empty(0), np.empty((1, 0)))

    @property
    def _arrays(self) -> tuple[Array, ...]:
        return self.graph.heads, self.graph.tails, self.diagonal, self.firm, self.bend, self.flows

    def factor(self) -> Solve:
        if self.graph.is_dense:
            return _cholesky_solver(_upper(*self._arrays))
        if len(self.flows) == 1 and len(self.bend):  # on a line, a full edge has no curvature left
            return self._part(np.flatnonzero(self.bend == 0), self.diagonal).sparse_factor()
        return self.sparse_factor()

    def _part(self, edges: Array, diagonal: Array) -> "Laplacian":
        arrays = (values.take(edges, axis=-1) for values in (self.firm, self.bend, self.flows))
        return Laplacian(self.graph.part(edges), diagonal, *arrays)

    def sparse_factor(self) -> Solve:
        matrix = sparse.csc_array(_columns(*self._arrays))
        # Single columns, because these factors have no dense blocks worth gathering.
        tuning = {"relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}
        return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, **tuning).solve

    def newton_step(self, gradient: Array) -> Array:
        """``factor()(gradient)``; in a large dense graph, to a few digits.

        There a few edges are stiff, and their factor preconditions conjugate gradients.
        """
        graph = self.graph
        if not graph.is_dense or gradient.size < _MANY_UNKNOWNS:
            return self.factor()(gradient)
        stiff, totals = _stiff_edges(graph.runs, *self._arrays)
        if len(stiff) > _STIFF_PER_NODE * graph.n_nodes:
            return self.factor()(gradient)
        solve = self._part(stiff, totals).sparse_factor()
        system, guide = (
            LinearOperator((gradient.size,) * 2, product, dtype=float)
            for product in (partial(_product, graph.runs, *self._arrays), solve)
        )
        return cg(system, gradient, rtol=_STEP_ERROR, maxiter=30, M=guide)[0]


def potentials(graph: Graph, conductances: Array, demands: Array, labels: Array) -> Array:
    """Node values whose differences times the conductances meet the demands in each label."""
    totals, ground = _grounding(graph.heads, graph.tails, conductances, labels)
    if not graph.is_dense or graph.n_nodes < FEW_NODES:
        return np.ascontiguousarray(Laplacian.plain(graph, ground, conductances).factor()(demands))
    # No edge leaves its label, so each label has a system of its own.
    order = np.argsort(labels, kind="stable")
    ends = np.cumsum(np.bincount(labels))
    flat, offsets = _upper_by_label(graph.heads, graph.tails, conductances, totals + ground, labels)
    values = demands / ground[:, None]
    for label in np.flatnonzero(np.diff(offsets) > 1):
        nodes = order[ends[label - 1] if label else 0 : ends[label]]
        upper = flat[offsets[label] : offsets[label + 1]].reshape(len(nodes), -1)
        values[nodes] = _cholesky_solver(upper)(demands[nodes])
    return values


def _cholesky_solver(upper: Array) -> Solve:
    factor = linalg.lapack.dpotrf(upper.T, lower=1, overwrite_a=1, clean=0)[0]

    def solve(sides: Array) -> Array:
        if sides.ndim > 1:
            return linalg.lapack.dpotrs(factor, sides, lower=1)[0]
        # For one vector this is several times faster than the routine for many.
        half = linalg.blas.dtrsv(factor, sides, lower=1)
        return linalg.blas.dtrsv(factor, half, lower=1, trans=1, overwrite_x=1)

    return solve


@kernel
def _grounding(
    heads: Array, tails: Array, conductances: Array, labels: Array
) -> tuple[Array, Array]:
    """Each node's total conductance, and one to the ground that fixes each label's first node."""
    totals = np.zeros(len(labels))
    seen = np.zeros(len(labels), np.bool_)
    pending = 0.0
    for edge in range(len(heads)):
        totals[tails[edge]] += conductances[edge]
        pending += conductances[edge]
        if edge + 1 == len(heads) or heads[edge + 1] != heads[edge]:
            totals[heads[edge]] = totals[heads[edge]] + pending
            pending = 0.0
    ground = np.ones(len(labels))
    for node, label in enumerate(labels):
        if totals[node] > 0:
            ground[node] = totals[node] * (1e-15 if seen[label] else 1.0)
        seen[label] = True
    return totals, ground


@inlined
def _entry(firm: Array, bend: Array, flows: Array, edge: int, j: int, k: int) -> float:
    entry = firm[edge] if j == k else 0.0
    return entry - bend[edge] * flows[j, edge] * flows[k, edge] if len(bend) else entry


@kernel
def _upper(
    heads: Array, tails: Array, diagonal: Array, firm: Array, bend: Array, flows: Array
) -> Array:
    """The upper triangle of the dense matrix."""
    count, size = diagonal.shape[:2]
    matrix = np.zeros((count * size, count * size))
    totals = diagonal.copy()
    for j in range(size):
        for k in range(size):
            for edge in range(len(heads)):
                head = heads[edge]
                tail = tails[edge]
                entry = _entry(firm, bend, flows, edge, j, k)
                totals[head, j, k] += entry
                totals[tail, j, k] += entry
                matrix[head * size + j, tail * size + k] = -entry
            for node in range(count):
                matrix[node * size + j, node * size + k] = totals[node, j, k]
    return matrix


@kernel
def _columns(
    heads: Array, tails: Array, diagonal: Array, firm: Array, bend: Array, flows: Array
) -> tuple[Array, Array, Array]:
    """The whole matrix in compressed columns: entries, their rows, and where each column starts."""
    count, size = diagonal.shape[:2]
    above = np.zeros(count, np.int64)
    blocks = np.ones(count, np.int64)
    for edge in range(len(heads)):
        above[tails[edge]] += 1
        blocks[tails[edge]] += 1
        blocks[heads[edge]] += 1
    starts = np.zeros(count * size + 1, np.int32)
    for column in range(count * size):
        starts[column + 1] = starts[column] + size * blocks[column // size]
    entries = np.empty(starts[-1])
    rows = np.empty(starts[-1], np.int32)
    for j in range(size):
        for k in range(size):
            totals = diagonal[:, j, k].copy()
            high = np.zeros(count, np.int64)
            low = above + 1
            for edge in range(len(heads)):
                head = heads[edge]
                tail = tails[edge]
                entry = _entry(firm, bend, flows, edge, j, k)
                for node, other, filled in ((head, tail, low), (tail, head, high)):
                    at = starts[node * size + k] + filled[node] * size + j
                    entries[at] = -entry
                    rows[at] = other * size + j
                    filled[node] += 1
                    totals[node] += entry
            for own in range(count):
                at = starts[own * size + k] + above[own] * size + j
                entries[at] = totals[own]
                rows[at] = own * size + j
    return entries, rows, starts


@kernel
def _upper_by_label(
    heads: Array, tails: Array, conductances: Array, diagonal: Array, labels: Array
) -> tuple[Array, Array]:
    """Each label's upper triangle, one after the other, and where each starts."""
    sizes = np.zeros(labels.max() + 1, np.int64)
    place = np.empty(len(labels), np.uint64)
    for node, label in enumerate(labels):
        place[node] = sizes[label]
        sizes[label] += 1
    offsets = np.zeros(len(sizes) + 1, np.int64)
    for label in range(len(sizes)):
        offsets[label + 1] = offsets[label] + sizes[label] ** 2
    flat = np.zeros(offsets[-1])
    row = np.empty(len(labels), np.uint64)
    for node, label in enumerate(labels):
        row[node] = offsets[label] + np.int64(place[node]) * sizes[label]
        flat[row[node] + place[node]] = diagonal[node]
    for edge in range(len(heads)):
        flat[row[heads[edge]] + place[tails[edge]]] = -conductances[edge]
    return flat, offsets


@kernel
def _stiff_edges(
    runs: Array,
    heads: Array,
    tails: Array,
    diagonal: Array,
    firm: Array,
    bend: Array,
    flows: Array,
) -> tuple[Array, Array]:
    """Those edges, and the diagonal with the other edges' traces added."""
    count, size = diagonal.shape[:2]
    limits = np.zeros(count)
    loose = np.zeros(count)
    totals = diagonal.copy()
    for node in range(count):
        for j in range(size):
            limits[node] += _STIFF * diagonal[node, j, j]
    is_stiff = np.empty(len(heads), np.bool_)
    for run in range(len(runs) - 1):
        first = runs[run]
        head = heads[runs[run]]
        tail = tails[runs[run]]
        total = 0.0
        limit = limits[head]
        for at in range(runs[run + 1] - first):
            trace = firm[first + at] * (size - 1.0 if bend[first + at] > 0 else size)
            stiff = (trace > limit) | (trace > limits[tail + at])
            is_stiff[first + at] = stiff
            trace = 0.0 if stiff else trace
            loose[tail + at] += trace
            total += trace
        loose[head] += total
    for node in range(count):
        for j in range(size):
            totals[node, j, j] += loose[node] / size
    return np.flatnonzero(is_stiff), totals


@kernel
def _product(
    runs: Array,
    heads: Array,
    tails: Array,
    diagonal: Array,
    firm: Array,
    bend: Array,
    flows: Array,
    vector: Array,
) -> Array:
    count, size = diagonal.shape[:2]
    values = vector.reshape(count, size).T.copy()
    out = np.zeros((size, count))
    for node in range(count):
        for j in range(size):
            for k in range(size):
                out[j, node] += diagonal[node, j, k] * values[k, node]
    along = np.empty(count)
    for run in range(len(runs) - 1):
        first = runs[run]
        head = heads[runs[run]]
        tail = tails[runs[run]]
        length = runs[run + 1] - first
        along[:length] = 0.0
        for j in range(size):
            own = values[j, head]
            for at in range(length):
                along[at] += bend[first + at] * flows[j, first + at] * (own - values[j, tail + at])
        for j in range(size):
            own = values[j, head]
            total = 0.0
            for at in range(length):
                force = firm[first + at] * (own - values[j, tail + at])
                force -= along[at] * flows[j, first + at]
                out[j, tail + at] -= force
                total += force
            out[j, head] += total
    return out.T.copy().ravel()
