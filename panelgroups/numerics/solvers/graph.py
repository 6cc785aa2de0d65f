"""The pairs that the fusion penalty joins."""

from dataclasses import dataclass

import numpy as np
from scipy import spatial

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel

FEW_NODES = 150  # below this, one dense system on all nodes is the quickest


@dataclass(frozen=True)
class Graph:
    """Edges from ``heads`` to ``tails``, each pair at most once and with head below tail."""

    n_nodes: int
    heads: Array
    tails: Array
    weights: Array
    # Where each run of edges with one head and consecutive tails starts, then their count. Loops
    # along a run vectorise.
    runs: Array

    @classmethod
    def of(cls, n_nodes: int, heads: Array, tails: Array, weights: Array) -> "Graph":
        return cls(n_nodes, heads, tails, weights, _runs(heads, tails))

    @property
    def is_dense(self) -> bool:
        return self.n_nodes < FEW_NODES or 40 * len(self.heads) > self.n_nodes**2

    def gaps(self, values: Array) -> Array:
        """The distance that each edge spans."""
        return _gaps(self.heads, self.tails, values)

    def part(self, edges: Array) -> "Graph":
        """All the nodes, and some of the edges."""
        arrays = (values.take(edges) for values in (self.heads, self.tails, self.weights))
        return Graph.of(self.n_nodes, *arrays)

    def components(self, joined: Array) -> Array:
        """Labels of the parts that the marked edges connect, numbered by first node."""
        return _components(self.heads, self.tails, joined, self.n_nodes)

    def contract(self, labels: Array) -> tuple["Graph", Array]:
        """One node per label. Also each old edge's new one, from 1, signed; 0 inside a label."""
        count = int(labels.max()) + 1
        if 2 * len(self.heads) == self.n_nodes * (self.n_nodes - 1):
            graph = all_pairs(count)
            edges = (self.runs, self.heads, self.tails, self.weights)
            return graph, _contract_all_pairs(*edges, labels, count, graph.weights)
        heads, tails, weights, where = _contract(
            self.heads, self.tails, self.weights, labels, count
        )
        return Graph.of(count, heads, tails, weights), where


def all_pairs(count: int) -> Graph:
    ends = np.empty((2, count * (count - 1) // 2), np.uint32)
    _fill_pairs(ends, count)
    heads, tails = ends
    return Graph.of(count, heads, tails, np.ones(len(heads)))


def nearest_pairs(points: Array, neighbors: int) -> Graph:
    """Each point with its nearest ones, and further pairs until everything is connected."""
    count = len(points)
    nearest = spatial.KDTree(points).query(points, min(neighbors + 1, count))[1].reshape(count, -1)
    heads = np.repeat(np.arange(count), nearest.shape[1])
    tails = nearest.ravel()
    while (labels := _components(heads, tails, np.ones(len(heads), bool), count)).any():
        bridges = []
        for bit in range(int(labels.max()).bit_length()):  # two parts differ in some bit
            for side in (0, 1):
                inside = (labels >> bit) % 2 == side
                here = np.flatnonzero(inside)
                there = np.flatnonzero(~inside)
                distances, closest = spatial.KDTree(points[there]).query(points[here])
                bridges.append(np.stack([distances, here, there[closest]]))
        found = np.hstack(bridges)
        ends = found[1:, np.argsort(found[0], kind="stable")].astype(np.int64)
        shortest = np.unique(labels[ends[0]], return_index=True)[1]
        heads = np.append(heads, ends[0, shortest])
        tails = np.append(tails, ends[1, shortest])
    keys = np.unique((np.minimum(heads, tails) * count + np.maximum(heads, tails))[heads != tails])
    lower, higher = np.divmod(keys, count)
    return Graph.of(count, lower.astype(np.uint32), higher.astype(np.uint32), np.ones(len(keys)))


@kernel
def _fill_pairs(ends: Array, count: int) -> None:
    """As ``np.triu_indices``, whose overhead shows in a small problem's solve."""
    edge = 0
    for head in range(count):
        for tail in range(head + 1, count):
            ends[0, edge] = head
            ends[1, edge] = tail
            edge += 1


@kernel
def _runs(heads: Array, tails: Array) -> Array:
    starts, found = np.empty(len(heads) + 1, np.uint64), 0  # unsigned indices never wrap around
    for edge in range(len(heads)):
        if edge == 0 or heads[edge] != heads[edge - 1] or tails[edge] != tails[edge - 1] + 1:
            starts[found] = edge
            found = found + 1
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
def _components(heads: Array, tails: Array, joined: Array, count: int) -> Array:
    parent = np.arange(count)
    for edge in range(len(heads)):
        if joined[edge]:
            first = np.int64(heads[edge])
            second = np.int64(tails[edge])
            while parent[first] != parent[second]:
                if parent[first] < parent[second]:
                    first, second = second, first
                above = parent[first]
                parent[first] = parent[second]
                first = above
    labels = np.empty(count, np.int64)
    found = 0
    for node in range(count):
        labels[node] = found if parent[node] == node else labels[parent[node]]
        found += parent[node] == node
    return labels


@kernel
def _contract(
    heads: Array, tails: Array, weights: Array, labels: Array, count: int
) -> tuple[Array, Array, Array, Array]:
    slots = 2 * min(len(heads), count * count) + 1  # an open-addressing table of the new pairs
    table = np.zeros(slots, np.int32)
    where = np.zeros(len(heads), np.int32)
    lows = np.empty(slots // 2, np.uint32)
    highs = np.empty(slots // 2, np.uint32)
    totals = np.zeros(slots // 2)
    found = 0
    for edge in range(len(heads)):
        head = labels[heads[edge]]
        tail = labels[tails[edge]]
        if head == tail:
            continue
        low = min(head, tail)
        high = max(head, tail)
        slot = low * count + high
        if count * count > slots:
            slot = (low * 2654435761 + high * 40503) % slots
        while table[slot] and (lows[table[slot] - 1] != low or highs[table[slot] - 1] != high):
            slot = (slot + 1) % slots
        if not table[slot]:
            lows[found] = low
            highs[found] = high
            found += 1
            table[slot] = found
        totals[table[slot] - 1] += weights[edge]
        where[edge] = table[slot] if head < tail else -table[slot]
    return lows[:found], highs[:found], totals[:found], where


@kernel
def _contract_all_pairs(
    runs: Array,
    heads: Array,
    tails: Array,
    weights: Array,
    labels: Array,
    count: int,
    totals: Array,
) -> Array:
    """Fill in ``totals``, the weights of all pairs of labels, and return each edge's new one."""
    by_label = np.zeros((count, len(labels)))
    numbers = np.zeros((count, count), np.int32)
    found = 0
    for low in range(count):
        for high in range(low + 1, count):
            found += 1
            numbers[low, high] = found
            numbers[high, low] = -found
    where = np.empty(len(heads), np.int32)
    codes = labels.astype(np.uint32)
    for run in range(len(runs) - 1):
        first = runs[run]
        own = codes[heads[runs[run]]]
        tail = tails[runs[run]]
        for at in range(runs[run + 1] - first):
            by_label[own, tail + at] += weights[first + at]
        for at in range(runs[run + 1] - first):
            where[first + at] = numbers[own, codes[tail + at]]
    totals[:] = 0.0
    for label in range(count):
        for node in range(len(labels)):
            if label != codes[node]:
                totals[abs(numbers[label, codes[node]]) - 1] += by_label[label, node]
    return where
