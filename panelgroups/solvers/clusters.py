"""The fusion problem on clusters, and the check that they are the right ones.

Flows within each cluster have to balance its members without exceeding the weights. That is the
optimality condition of the full problem, and a cluster that fails it is taken apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._jit import kernel
from panelgroups._linalg import apply, sum_by
from panelgroups._typing import Array
from panelgroups.solvers.graph import Graph
from panelgroups.solvers.lagrangian import Lagrangian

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
        edges = (full.graph.weights, full.graph.heads, full.graph.tails)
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
    labels, excess = state.labels, np.inf
    for _ in range(_REROUTINGS):
        if len(inside) == 0:
            return labels
        part = Graph(graph.n_nodes, graph.heads[inside], graph.tails[inside], graph.weights[inside])
        slack = _slack(inside, graph.weights, state.flows)
        potentials = np.ascontiguousarray(part.potentials(slack, demands, labels))
        over = _reroute(
            inside, part.heads, part.tails, part.weights, slack, potentials, state.flows, demands
        )
        if not over.any():
            return labels
        torn = np.zeros(labels.max() + 1, bool)
        torn[labels[part.heads[over]]] = True
        inside = inside[torn[labels[part.heads]]]
        before, excess = excess, np.abs(demands).sum()
        if excess > 0.7 * before:
            break
    # The cut that is too weak runs along the edges that are nearly full.
    roomy = _slack(inside, graph.weights, state.flows) > 0.1 * graph.weights[inside]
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
    totals, close = np.empty((len(weights), flows.shape[1])), np.zeros(len(weights) + 1, np.bool_)
    for edge in range(len(weights)):
        square = 0.0
        for j in range(flows.shape[1]):
            totals[edge, j] = coefs[heads[edge], j] - coefs[tails[edge], j]
            square += totals[edge, j] ** 2
        close[edge + 1] = square <= 1e-6
        for j in range(flows.shape[1]):
            totals[edge, j] *= 0.0 if close[edge + 1] else weights[edge] / np.sqrt(square)
    for edge in range(len(where)):
        if close[abs(where[edge])]:
            for j in range(flows.shape[1]):
                totals[abs(where[edge]) - 1, j] += np.sign(where[edge]) * flows[edge, j]
    return totals


@kernel
def _scatter(
    where: Array,
    totals: Array,
    total_weights: Array,
    weights: Array,
    heads: Array,
    tails: Array,
    flows: Array,
    demands: Array,
) -> Array:
    """Share each flow between clusters among their members' edges by weight, in place.

    All flows are taken off the nodes' ``demands``. Returns the edges within clusters.
    """
    inside, found = np.empty(len(where), np.int64), 0
    for edge in range(len(where)):
        if where[edge]:
            merged = np.uint32(abs(where[edge]) - 1)
            share = np.sign(where[edge]) * weights[edge] / total_weights[merged]
            for j in range(flows.shape[1]):
                flows[edge, j] = share * totals[merged, j]
        else:
            inside[found], found = edge, found + 1
        for j in range(flows.shape[1]):
            demands[heads[edge], j] -= flows[edge, j]
            demands[tails[edge], j] += flows[edge, j]
    return inside[:found]


@kernel
def _slack(edges: Array, weights: Array, flows: Array) -> Array:
    slack = np.empty(len(edges))
    for at, edge in enumerate(edges):
        square = 0.0
        for j in range(flows.shape[1]):
            square += flows[edge, j] ** 2
        slack[at] = max(weights[edge] - np.sqrt(square), 0.01 * weights[edge])
    return slack


@kernel
def _reroute(
    edges: Array,
    heads: Array,
    tails: Array,
    weights: Array,
    slack: Array,
    potentials: Array,
    flows: Array,
    demands: Array,
) -> Array:
    """Add the potentials' flow. An edge that overflows is marked and hands some back."""
    over = np.zeros(len(edges), np.bool_)
    demands[:] = 0.0
    for at, edge in enumerate(edges):
        square = 0.0
        for j in range(flows.shape[1]):
            flows[edge, j] += slack[at] * (potentials[heads[at], j] - potentials[tails[at], j])
            square += flows[edge, j] ** 2
        if square > weights[at] ** 2:
            over[at] = True
            for j in range(flows.shape[1]):
                excess = flows[edge, j] * (1 - 0.98 * weights[at] / np.sqrt(square))
                flows[edge, j] -= excess
                demands[heads[at], j] += excess
                demands[tails[at], j] -= excess
    return over
