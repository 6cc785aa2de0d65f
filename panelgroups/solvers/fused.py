"""Pairwise adaptive group fused Lasso (Mehrabani, 2023).

Minimises ``sum_i loss_i(b_i) + penalty / N * sum_{i<j} w_ij |b_i - b_j|``. Units that have
fused are solved as one node. Flows within each cluster then have to balance its members without
exceeding the weights; that is the optimality condition of the full problem, and a cluster that
fails it is taken apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from panelgroups._jit import kernel
from panelgroups._linalg import apply, invert, sum_by
from panelgroups._typing import Array
from panelgroups.solvers.graph import Graph, all_pairs, nearest_pairs
from panelgroups.solvers.lagrangian import Lagrangian
from panelgroups.solvers.problem import Partition, Quadratic

_PILOT_UNITS = 80
_REROUTINGS = 12
_ADMM_RADIUS, _ADMM_ITERATIONS = 0.01, 8


@dataclass(frozen=True)
class _State:
    labels: Array
    coefs: Array
    flows: Array


class Fusion:
    """The adaptive weights of one problem, which serve every penalty and nearby problem."""

    def __init__(
        self, problem: Quadratic, kappa: float = 2.0, neighbors: int | None = None
    ) -> None:
        self.problem, self.kappa, self.neighbors = problem, kappa, neighbors
        self.order = problem.canonical_order  # so that no tie is broken by a label
        own = problem.own[self.order] - problem.pooled
        lengths = np.linalg.norm(own, axis=1)
        self.length = float(np.median(lengths[lengths > 0])) if lengths.any() else 1.0
        self.curvature = float(np.einsum("ijj->", problem.hessians)) / own.size
        self.own = own / self.length
        pairs = all_pairs(len(own)) if neighbors is None else nearest_pairs(self.own, neighbors)
        gaps = np.maximum(pairs.gaps(self.own), 1e-100 ** (1 / max(kappa, 1)))
        unit = self.length ** (1 + kappa) * self.curvature * len(own)
        self.graph = replace(pairs, weights=gaps**-kappa / unit)

    def _scaled(self, problem: Quadratic) -> tuple[Array, Array]:
        linear = problem.linear - problem.hessians @ self.problem.pooled
        return (
            problem.hessians[self.order] / self.curvature,
            linear[self.order] / (self.curvature * self.length),
        )

    def fusing_penalty(self) -> float:
        """A penalty at which everyone fuses: the congestion of a flow that balances them all."""
        demands, graph = 2 * self._scaled(self.problem)[1], self.graph
        if len(graph.weights) == 0:
            return 1.0
        conductances = weights = np.minimum(graph.weights, 1e7 * np.median(graph.weights))
        least = np.inf
        for _ in range(4):  # steering the flow off congested edges tightens the bound
            potentials = graph.potentials(conductances, demands, np.zeros(graph.n_nodes))
            congestion = graph.gaps(potentials) * conductances / weights
            least = min(least, congestion.max())
            if least == 0:
                return 1.0
            conductances = conductances / np.maximum(congestion / congestion.max(), 0.3)
        return float(1.01 * least)

    def grid(self, count: int = 50) -> Array:
        """Log-spaced penalties, from many clusters up to one."""
        top, pilot = self.fusing_penalty(), self
        low = top / 30
        if self.neighbors is None and self.graph.n_nodes > _PILOT_UNITS:
            # With all pairs the path barely depends on N, so a few units can find its start.
            picks = np.linspace(0, self.graph.n_nodes - 1, _PILOT_UNITS).astype(int)
            pilot = Fusion(self.problem.take(self.order[picks]), self.kappa)
        enough = min(_PILOT_UNITS, len(np.unique(pilot.own, axis=0))) / 3
        for _ in range(20):
            if len(pilot.solve(pilot.problem, low, tol=1e-3).centers) >= enough:
                break
            low /= 3
        return np.geomspace(low, top, count)

    def solve(
        self,
        problem: Quadratic,
        penalty: float,
        previous: Partition | None = None,
        tol: float = 1e-6,
        max_iter: int = 500,
    ) -> Partition:
        hessians, linear = self._scaled(problem)
        # No flow can exceed the sum of all forces, so this cap stands in for infinite weights.
        cap = 100 * (np.abs(linear).sum() + len(linear))
        graph = replace(self.graph, weights=np.clip(penalty * self.graph.weights, 1e-100, cap))
        full = Lagrangian(hessians, linear, graph)
        if previous is not None and isinstance(previous.state, _State):
            state = previous.state
        else:
            flows = np.zeros((len(graph.weights), linear.shape[1]))
            state = _State(np.arange(len(linear)), self.own, flows)
            state = _explore(full, state, tol)
        state, converged = _finish(full, state, tol, max_iter)
        clusters = graph.components(graph.gaps(state.coefs) <= 10 * tol)
        centers = sum_by(state.coefs, clusters, clusters.max() + 1) / np.bincount(clusters)[:, None]
        labels = np.empty_like(clusters)
        labels[self.order] = clusters
        state = _State(clusters, centers[clusters], state.flows)
        centers = self.problem.pooled + self.length * centers

        def charge(coefs: Array) -> float:
            gaps = graph.gaps(coefs[self.order])
            return float(graph.weights @ gaps * self.curvature * self.length)

        return Partition(labels, centers, converged, centers[labels], charge, state)


def _merged(full: Lagrangian, state: _State) -> tuple[Lagrangian, Array, Array, Array]:
    """The problem on clusters, its coefficients and flows, and where each edge went."""
    graph, where = full.graph.contract(state.labels)
    hessians, linear, coefs = (
        sum_by(values, state.labels, graph.n_nodes)
        for values in (full.hessians, full.linear, state.coefs)
    )
    coefs /= np.bincount(state.labels)[:, None]
    flows = _gather(
        where, state.flows, graph.weights, graph.heads, graph.tails, coefs, graph.gaps(coefs)
    )
    return Lagrangian(hessians, linear, graph), coefs, flows, where


def _explore(full: Lagrangian, state: _State, tol: float) -> _State:
    """A first guess of the clusters, from the units' own estimates."""
    coefs, fused = full.admm(state.coefs, state.flows, _ADMM_RADIUS, tol, _ADMM_ITERATIONS)
    return _State(full.graph.components(fused), coefs, state.flows)


def _finish(full: Lagrangian, state: _State, tol: float, max_iter: int) -> tuple[_State, bool]:
    while True:
        small, coefs, flows, where = _merged(full, state)
        coefs, flows, converged = small.newton(coefs, flows, 0.01, tol, max_iter)
        flows = _scatter(where, flows, small.graph.weights, full.graph.weights, state.flows)
        state = _State(state.labels, coefs[state.labels], flows)
        labels = _balance(full, state, np.flatnonzero(where == 0))
        if labels is state.labels:
            return state, converged
        state = replace(state, labels=labels)


def _balance(full: Lagrangian, state: _State, inside: Array) -> Array:
    """Reroute the flows within clusters in place. Where that fails, return finer labels."""
    graph, labels = full.graph, state.labels
    demands = 2 * (full.linear - apply(full.hessians, state.coefs))
    _subtract_flows(graph.heads, graph.tails, state.flows, demands)
    excess = np.inf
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


@kernel
def _gather(
    where: Array,
    flows: Array,
    weights: Array,
    heads: Array,
    tails: Array,
    coefs: Array,
    gaps: Array,
) -> Array:
    """Flows between clusters; a pair that is clearly apart carries its full weight."""
    totals = np.zeros((len(weights), flows.shape[1]))
    for edge in range(len(where)):
        if where[edge]:
            for j in range(flows.shape[1]):
                totals[abs(where[edge]) - 1, j] += np.sign(where[edge]) * flows[edge, j]
    for edge, gap in enumerate(gaps):
        if gap > 1e-3:
            for j in range(flows.shape[1]):
                totals[edge, j] = (
                    weights[edge] * (coefs[heads[edge], j] - coefs[tails[edge], j]) / gap
                )
    return totals


@kernel
def _scatter(
    where: Array, totals: Array, total_weights: Array, weights: Array, flows: Array
) -> Array:
    """Flows between clusters, shared out among their members' edges by weight."""
    flows = flows.copy()
    for edge in range(len(where)):
        if where[edge]:
            merged = abs(where[edge]) - 1
            share = np.sign(where[edge]) * weights[edge] / total_weights[merged]
            for j in range(flows.shape[1]):
                flows[edge, j] = share * totals[merged, j]
    return flows


@kernel
def _subtract_flows(heads: Array, tails: Array, flows: Array, demands: Array) -> None:
    for edge in range(len(heads)):
        for j in range(flows.shape[1]):
            demands[heads[edge], j] -= flows[edge, j]
            demands[tails[edge], j] += flows[edge, j]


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


def dissolve_small(problem: Quadratic, partition: Partition, least: int) -> Partition:
    """Hand the members of clusters below ``least`` to the best fitting other."""
    labels, count = partition.labels.copy(), len(partition.centers)
    while True:
        sizes = np.bincount(labels, minlength=count)
        small = np.flatnonzero((sizes > 0) & (sizes < least))
        if len(small) == 0:
            centers = partition.centers[sizes > 0]
            return replace(partition, labels=(np.cumsum(sizes > 0) - 1)[labels], centers=centers)
        totals = sum_by(problem.hessians, labels, count)
        if sizes.max() < least:  # with none to join, the larger half get a chance to grow
            small = small[np.argsort(sizes[small], kind="stable")[: (len(small) + 1) // 2]]
        sizes[small] = 0
        alive, moving = np.flatnonzero(sizes), np.flatnonzero(sizes[labels] == 0)
        # The penalty has drawn the centres together, so the comparison uses refitted ones.
        slack = (sum_by(problem.linear, labels, count) - apply(totals, partition.centers))[alive]
        centers = partition.centers[alive] + apply(invert(totals[alive]).matrix, slack)
        labels[moving] = alive[problem.take(moving).losses(centers).argmin(axis=1)]
