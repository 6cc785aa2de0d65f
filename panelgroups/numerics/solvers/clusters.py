"""The fusion problem on clusters, and the check that they are the right ones.

Flows within each cluster have to balance its members without exceeding the weights. That is the
optimality condition of the full problem, and a cluster that fails it is taken apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel
from panelgroups.numerics.linalg import apply, sum_by
from panelgroups.numerics.solvers.graph import Graph
from panelgroups.numerics.solvers.lagrangian import Lagrangian
from panelgroups.numerics.solvers.laplacian import potentials

_REROUTINGS = 12


@dataclass(frozen=True)
class State:
    labels: Array
    coefs: Array
    flows: Array


def solve_merged(full: Lagrangian, state: State, tol: float, max_iter: int) -> tuple[State, bool]:
    """The optimum, with a label for each set of fused nodes, and whether it converged.

    The flows of ``state`` are overwritten. They are only a start, whatever they hold.
    """
    while True:
        labels = state.labels
        graph, where = full.graph.contract(labels)
        coefs = cluster_means(state.coefs, labels)
        flows = _gather(where, state.flows, graph.weights, graph.heads, graph.tails, coefs)
        hessians = sum_by(full.hessians, labels, graph.n_nodes)
        small = Lagrangian(hessians, sum_by(full.linear, labels, graph.n_nodes), graph)
        coefs, flows, converged = small.newton(coefs, flows, 0.01, tol, max_iter)
        demands = 2 * (full.linear - apply(full.hessians, coefs[labels]))
        edges = (full.graph.runs, full.graph.heads, full.graph.tails, full.graph.weights)
        inside = _scatter(where, flows, graph.weights, *edges, state.flows, demands)
        state = State(labels, coefs[labels], state.flows)
        finer = _balance(full.graph, state, inside, demands)
        if finer is labels:
            fused = graph.components(graph.gaps(coefs) <= 10 * tol)[labels]
            first = np.unique(fused, return_index=True)[1]
            return replace(state, labels=np.argsort(np.argsort(first))[fused]), converged
        state = replace(state, labels=finer)


def _balance(graph: Graph, state: State, inside: Array, demands: Array) -> Array:
    """Reroute the flows within clusters in place. Where that fails, return finer labels."""
    labels = state.labels
    excess = np.inf
    for _ in range(_REROUTINGS):
        if len(inside) == 0:
            return labels
        part = graph.part(inside)
        gradient = _null_direction(inside, graph.weights, state.flows)
        values = potentials(part, gradient, demands, labels)
        over = _reroute(
            inside, part.heads, part.tails, part.weights, gradient, values, state.flows, demands
        )
        if not over.any():
            return labels
        torn = np.zeros(labels.max() + 1, bool)
        torn[labels[part.heads[over]]] = True
        inside = inside[torn[labels[part.heads]]]
        before = excess
        excess = np.abs(demands).sum()
        if excess > 0.7 * before:
            break
    # The cut that is too weak runs along the edges that are nearly full.
    roomy = _null_direction(inside, graph.weights, state.flows) > 0.1 * graph.weights[inside]
    pieces = _components_of(graph, inside[roomy])
    if len(np.unique(pieces[torn[labels]])) == torn.sum():
        pieces = np.arange(len(labels))
    return np.unique(np.where(torn[labels], len(torn) + pieces, labels), return_inverse=True)[1]


def _components_of(graph: Graph, edges: Array) -> Array:
    joined = np.zeros(len(graph.heads), bool)
    joined[edges] = True
    return graph.components(joined)


def cluster_means(values: Array, labels: Array) -> Array:
    sizes = np.bincount(labels)
    return sum_by(values, labels, len(sizes)) / sizes[:, None]


@kernel
def _gather(
    where: Array, flows: Array, weights: Array, heads: Array, tails: Array, coefs: Array
) -> Array:
    """Flows between clusters; a pair that is clearly apart carries its full weight."""
    totals = np.empty((len(flows), len(weights)))
    close = np.zeros(len(weights) + 1, np.bool_)
    for edge in range(len(weights)):
        square = 0.0
        for j in range(len(flows)):
            totals[j, edge] = coefs[heads[edge], j] - coefs[tails[edge], j]
            square += totals[j, edge] ** 2
        close[edge + 1] = square <= 1e-6
        scale = 0.0 if close[edge + 1] else weights[edge] / np.sqrt(square)
        for j in range(len(flows)):
            totals[j, edge] *= scale
    for edge in range(len(where) if close.any() else 0):
        if close[np.uint32(abs(where[edge]))]:
            for j in range(len(flows)):
                totals[j, abs(where[edge]) - 1] += np.sign(where[edge]) * flows[j, edge]
    return totals


@kernel
def _scatter(
    where: Array,
    totals: Array,
    total_weights: Array,
    runs: Array,
    heads: Array,
    tails: Array,
    weights: Array,
    flows: Array,
    demands: Array,
) -> Array:
    """Share each flow between clusters among their members' edges by weight, in place.

    All flows are taken off the nodes' ``demands``. Returns the edges within clusters.
    """
    middle = len(total_weights)
    left = demands.T.copy()
    rates = np.zeros(2 * middle + 1)  # flow per weight, by signed edge
    for j in range(len(flows)):
        for edge in range(middle):
            rates[middle + edge + 1] = totals[j, edge] / total_weights[edge]
            rates[middle - edge - 1] = -rates[middle + edge + 1]
        for run in range(len(runs) - 1):
            first = runs[run]
            tail = tails[runs[run]]
            total = 0.0
            for at in range(runs[run + 1] - first):
                flow = 0.0 if where[first + at] else flows[j, first + at]
                flow += weights[first + at] * rates[np.uint32(middle + where[first + at])]
                flows[j, first + at] = flow
                left[j, tail + at] += flow
                total += flow
            left[j, heads[first]] -= total
        for row in range(len(demands)):
            demands[row, j] = left[j, row]
    inside = np.empty(len(where) + 1, np.uint32)
    found = np.uint64(0)
    for edge in range(len(where)):
        inside[found] = edge
        found += np.uint64(where[edge] == 0)
    return inside[:found]


@kernel
def _null_direction(edges: Array, weights: Array, flows: Array) -> Array:
    gradient = np.empty(len(edges))
    for at, edge in enumerate(edges):
        square = 0.0
        for j in range(len(flows)):
            square += flows[j, edge] ** 2
        gradient[at] = max(weights[edge] - np.sqrt(square), 0.01 * weights[edge])
    return gradient


@kernel
def _reroute(
    edges: Array,
    heads: Array,
    tails: Array,
    weights: Array,
    gradient: Array,
    values: Array,
    flows: Array,
    demands: Array,
) -> Array:
    """Add the potentials' flow. An edge that overflows is marked and hands some back."""
    over = np.zeros(len(edges), np.bool_)
    demands[:] = 0.0
    for at, edge in enumerate(edges):
        square = 0.0
        for j in range(len(flows)):
            flows[j, edge] += gradient[at] * (values[heads[at], j] - values[tails[at], j])
            square += flows[j, edge] ** 2
        if square > weights[at] ** 2:
            over[at] = True
            for j in range(len(flows)):
                excess = flows[j, edge] * (1 - 0.98 * weights[at] / np.sqrt(square))
                flows[j, edge] -= excess
                demands[heads[at], j] += excess
                demands[tails[at], j] -= excess
    return over
