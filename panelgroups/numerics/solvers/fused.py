"""Pairwise adaptive group fused Lasso (Mehrabani, 2023).

Minimises ``sum_i loss_i(b_i) + penalty / N * sum_{i<j} w_ij |b_i - b_j|``. Units that have
fused are solved as one node; see ``clusters``.
"""

import statistics
from dataclasses import replace

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.linalg import apply, invert, sum_by
from panelgroups.numerics.solvers.clusters import State, cluster_means, solve_merged
from panelgroups.numerics.solvers.graph import all_pairs, nearest_pairs
from panelgroups.numerics.solvers.lagrangian import Lagrangian
from panelgroups.numerics.solvers.laplacian import potentials
from panelgroups.numerics.solvers.problem import Partition, Quadratic

_PILOT_UNITS = 80
_ADMM_RADIUS = 0.01
_ADMM_ITERATIONS = 10


class Fusion:
    """The adaptive weights of one problem, which serve every penalty and nearby problem."""

    def __init__(
        self, problem: Quadratic, kappa: float = 2.0, neighbors: int | None = None
    ) -> None:
        self.problem = problem
        self.kappa = kappa
        self.neighbors = neighbors
        self.order = problem.canonical_order  # so that no tie is broken by a label
        own = problem.own[self.order] - problem.pooled
        lengths = np.sqrt((own * own).sum(axis=1)).tolist()
        self.length = statistics.median([length for length in lengths if length] or [1.0])
        self.curvature = float(np.einsum("ijj->", problem.hessians)) / own.size
        self.own = own / self.length
        pairs = all_pairs(len(own)) if neighbors is None else nearest_pairs(self.own, neighbors)
        gaps = np.maximum(pairs.gaps(self.own), 1e-100 ** (1 / max(kappa, 1)))
        scale = self.length ** (1 + kappa) * self.curvature * len(own)
        self.graph = replace(pairs, weights=(1 / gaps) ** kappa / scale)

    def _scaled(self, problem: Quadratic) -> tuple[Array, Array]:
        linear = problem.linear - problem.hessians @ self.problem.pooled
        return (
            problem.hessians[self.order] / self.curvature,
            linear[self.order] / (self.curvature * self.length),
        )

    def fusing_penalty(self) -> float:
        """A penalty at which everyone fuses: the congestion of a flow that balances them all."""
        demands = 2 * self._scaled(self.problem)[1]
        graph = self.graph
        if len(graph.weights) == 0:
            return 1.0
        conductances = weights = np.minimum(graph.weights, 1e7 * np.median(graph.weights))
        least = np.inf
        for _ in range(4):  # steering the flow off congested edges tightens the bound
            values = potentials(graph, conductances, demands, np.zeros(graph.n_nodes, int))
            congestion = graph.gaps(values) * conductances / weights
            least = min(least, congestion.max())
            if least == 0:
                return 1.0
            conductances = conductances / np.maximum(congestion / congestion.max(), 0.3)
        return float(1.01 * least)

    def grid(self, count: int = 50) -> Array:
        """Log-spaced penalties, from many clusters up to one."""
        top = self.fusing_penalty()
        pilot = self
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
        weights = penalty * self.graph.weights
        graph = replace(self.graph, weights=np.clip(weights, 1e-100, cap, out=weights))
        full = Lagrangian(hessians, linear, graph)
        if previous is not None and isinstance(previous.state, State):
            state = previous.state
        else:
            state = _explore(full, self.own, tol)
        state, converged = solve_merged(full, state, tol, max_iter)
        clusters = state.labels
        centers = cluster_means(state.coefs, clusters)
        labels = np.empty_like(clusters)
        labels[self.order] = clusters
        state = State(clusters, centers[clusters], state.flows)
        centers = self.problem.pooled + self.length * centers

        def charge(coefs: Array) -> float:
            gaps = graph.gaps(coefs[self.order])
            return float(graph.weights @ gaps * self.curvature * self.length)

        return Partition(labels, centers, converged, centers[labels], charge, state)


def _explore(full: Lagrangian, own: Array, tol: float) -> State:
    """A first guess of the clusters, from the units' own estimates.

    Only edges that are at most half full join: a cluster too many costs little, while one that has
    to be taken apart costs another round.
    """
    coefs, flows = full.admm(own, _ADMM_RADIUS, tol, _ADMM_ITERATIONS)
    roomy = np.einsum("je,je->e", flows, flows) < (0.5 * full.graph.weights) ** 2
    return State(full.graph.components(roomy), coefs, flows)


def dissolve_small(problem: Quadratic, partition: Partition, least: int) -> Partition:
    """Hand the members of clusters below ``least`` to the best fitting other."""
    labels = partition.labels.copy()
    count = len(partition.centers)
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
        alive = np.flatnonzero(sizes)
        moving = np.flatnonzero(sizes[labels] == 0)
        # The penalty has drawn the centres together, so the comparison uses refitted ones.
        gradient = (sum_by(problem.linear, labels, count) - apply(totals, partition.centers))[alive]
        centers = partition.centers[alive] + apply(invert(totals[alive]).matrix, gradient)
        labels[moving] = alive[problem.take(moving).losses(centers).argmin(axis=1)]
