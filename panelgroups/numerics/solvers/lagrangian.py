"""The augmented Lagrangian of the fusion problem, and two ways to iterate on it.

The problem is ``sum_i b_i'H_i b_i - 2 c_i'b_i + sum_e weight_e |d_e|`` subject to
``d_e = b_head - b_tail``. The multiplier of an edge is its *flow*, at most its weight in length.
Each edge has its own step, its weight over a common *radius*, because adaptive weights span many
orders of magnitude. ADMM finds the clusters cheaply but crawls next to a fusion; there Newton
steps on the same Lagrangian finish. Both stop on the primal and dual residuals.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import inlined, kernel
from panelgroups.numerics.solvers.graph import Graph
from panelgroups.numerics.solvers.laplacian import Laplacian

_RELAXATION = 1.6
_MAX_STEP = 1e7  # of an edge in Newton's method; a stiffer one would leave its system no digits


@dataclass(frozen=True)
class Lagrangian:
    """Coefficients and the mean curvature of a unit are of order one.

    Flows have a row per coefficient and a column per edge.
    """

    hessians: Array
    linear: Array
    graph: Graph

    def admm(self, coefs: Array, radius: float, tol: float, max_iter: int) -> tuple[Array, Array]:
        """Coefficients and flows, from a start at which nothing flows.

        Each loss is majorised by a multiple of the identity, so that one system on the nodes
        serves all coefficients.
        """
        graph = self.graph
        size = coefs.shape[1]
        steps = np.minimum(graph.weights / (graph.gaps(coefs) + radius), 1e4)
        bounds = 2 * np.abs(self.hessians).sum(axis=2).max(axis=1) + 1e-9
        solve = Laplacian.plain(graph, bounds, steps).factor()
        flows, stretches = np.zeros((2, size, len(steps)))
        edges = (graph.heads, graph.tails, graph.runs, graph.weights, steps, stretches, flows)
        update = partial(_admm_update, *edges, self.hessians, self.linear, bounds)
        pulled = update(1.0, coefs.T.copy())[0]
        for _ in range(max_iter):
            coefs = solve(pulled.T)
            pulled, primal, dual = update(_RELAXATION, np.ascontiguousarray(coefs.T))
            if primal <= tol and dual <= tol:
                break
        return coefs.copy(), flows

    def newton(
        self, coefs: Array, flows: Array, radius: float, tol: float, max_iter: int
    ) -> tuple[Array, Array, bool]:
        """The method of multipliers: coefficients, flows, and whether the residuals met ``tol``."""
        graph = self.graph
        coefs = coefs.copy()
        flows = flows.copy()
        updated = np.empty(flows.shape)
        firm, bend = np.empty((2, flows.shape[1]))
        diagonal = np.empty(self.hessians.shape)
        gradient, stay = np.zeros((2, coefs.size))
        edges = (graph.runs, graph.heads, graph.tails, graph.weights, flows, updated, firm, bend)
        descend = partial(_descend, *edges, self.hessians, self.linear, diagonal, gradient, coefs)
        curvature = Laplacian(graph, diagonal, firm, bend, updated)
        primal, dual = descend(radius, stay)
        for _ in range(max_iter):
            if primal <= tol and dual <= tol:
                return coefs, updated, True
            if dual <= max(30 * primal, tol):  # close enough to be worth new multipliers
                flows[:] = updated
                radius = max(radius / 3, tol)
                descend(radius, stay)
            primal, dual = descend(radius, curvature.newton_step(gradient))
        return coefs, updated, False


@kernel
def _admm_update(
    heads: Array,
    tails: Array,
    runs: Array,
    weights: Array,
    steps: Array,
    stretches: Array,
    flows: Array,
    hessians: Array,
    linear: Array,
    bounds: Array,
    relaxation: float,
    coefs: Array,
) -> tuple[Array, float, float]:
    """Update flows and stretches, which are differences times steps.

    Returns the next system's right-hand sides and the norms of the two residuals, both as forces.
    Arrays have a row per coefficient, so that the loops along a run of edges vectorise.
    """
    pulled = np.empty(coefs.shape)
    primal = 0.0
    dual = 0.0
    for node in range(len(linear)):
        for j in range(len(coefs)):
            pulled[j, node] = 2 * linear[node, j] + bounds[node] * coefs[j, node]
            for k in range(len(coefs)):
                pulled[j, node] -= 2 * hessians[node, j, k] * coefs[k, node]
    kept = np.zeros(len(heads))
    along = np.empty(len(heads))
    for j in range(len(coefs)):
        flow = flows[j]
        stretch = stretches[j]
        for run in range(len(runs) - 1):
            first = runs[run]
            tail = tails[runs[run]]
            own = coefs[j, heads[runs[run]]]
            for at in range(runs[run + 1] - first):
                along[first + at] = own - coefs[j, tail + at]
        for edge in range(len(heads)):
            change = steps[edge] * along[edge] - stretch[edge]
            primal += change**2
            flow[edge] += stretch[edge] + relaxation * change
            kept[edge] += flow[edge] ** 2
    for edge in range(len(heads)):
        kept[edge] = weights[edge] / np.sqrt(max(kept[edge], weights[edge] ** 2))
    for j in range(len(coefs)):
        flow = flows[j]
        stretch = stretches[j]
        for edge in range(len(heads)):
            beyond = (1 - kept[edge]) * flow[edge]
            dual += (beyond - stretch[edge]) ** 2
            flow[edge] = kept[edge] * flow[edge]
            stretch[edge] = beyond
            along[edge] = beyond - flow[edge]
        for run in range(len(runs) - 1):
            first = runs[run]
            tail = tails[runs[run]]
            total = 0.0
            for at in range(runs[run + 1] - first):
                pulled[j, tail + at] -= along[first + at]
                total += along[first + at]
            pulled[j, heads[first]] += total
    return pulled, np.sqrt(primal), np.sqrt(dual)


@kernel
def _descend(
    runs: Array,
    heads: Array,
    tails: Array,
    weights: Array,
    flows: Array,
    updated: Array,
    firm: Array,
    bend: Array,
    hessians: Array,
    linear: Array,
    diagonal: Array,
    gradient: Array,
    coefs: Array,
    radius: float,
    move: Array,
) -> tuple[float, float]:
    """Take some of ``move`` off the coefficients, and return the two residuals there.

    The next flows, the gradient and the damped curvature are filled in. The line search follows
    the derivative, which keeps its digits near the optimum.
    """
    size = coefs.shape[1]
    start = _rate(gradient, move)
    forces = gradient.reshape(coefs.shape)
    low = (0.0, start)
    high = (1.0, 0.0)
    length = 1.0
    taken = 0.0
    for _ in range(30):
        for node in range(len(coefs)):
            for j in range(size):
                coefs[node, j] -= (length - taken) * move[node * size + j]
            for j in range(size):
                forces[node, j] = -2 * linear[node, j]
                for k in range(size):
                    forces[node, j] += 2 * hessians[node, j, k] * coefs[node, k]
        _add_forces(runs, heads, tails, weights, radius, coefs, flows, updated, firm, bend, forces)
        rate = _rate(gradient, move)
        taken = length
        if abs(rate) <= -0.3 * start or (rate < 0 and length == 1):
            break
        low, high = (low, (length, rate)) if rate > 0 else ((length, rate), high)
        share = min(max(low[1] / (low[1] - high[1]), 0.2), 0.8)
        length = low[0] + share * (high[0] - low[0])
    dual = 0.0
    for node in range(len(coefs)):
        trace = 0.0
        for j in range(size):
            trace += hessians[node, j, j]
        for j in range(size):
            residual = abs(forces[node, j]) / max(trace, 1.0)
            if residual > dual or np.isnan(residual):
                dual = residual
    damping = min(max(dual / 10, 1e-6), 0.1)
    for node in range(len(coefs)):
        for j in range(size):
            for k in range(size):
                diagonal[node, j, k] = 2 * hessians[node, j, k] + damping * (j == k)
    return _primal_residual(weights, radius, flows, updated), dual


@inlined
def _rate(gradient: Array, move: Array) -> float:
    total = 0.0
    for at in range(len(move)):
        total -= gradient[at] * move[at]
    return total


@kernel
def _add_forces(
    runs: Array,
    heads: Array,
    tails: Array,
    weights: Array,
    radius: float,
    coefs: Array,
    flows: Array,
    updated: Array,
    firm: Array,
    bend: Array,
    forces: Array,
) -> None:
    """The edges' part of the gradient and the curvature, with the differences minimised out.

    An edge pulls with ``flow + step * difference``, cut to its weight in length.
    """
    values = coefs.T.copy()
    totals = forces.T.copy()
    kept = np.empty(len(coefs))
    for run in range(len(runs) - 1):
        first = runs[run]
        head = heads[runs[run]]
        tail = tails[runs[run]]
        length = runs[run + 1] - first
        for at in range(length):
            firm[first + at] = min(weights[first + at] / radius, _MAX_STEP)
            kept[at] = 1e-300
        for j in range(len(values)):
            own = values[j, head]
            for at in range(length):
                pull = flows[j, first + at] + firm[first + at] * (own - values[j, tail + at])
                updated[j, first + at] = pull
                kept[at] += pull * pull
        for at in range(length):
            weight = weights[first + at]
            kept[at] = share = min(weight / np.sqrt(kept[at]), 1.0)
            firm[first + at] *= share
            bend[first + at] = firm[first + at] / (weight * weight) if share < 1 else 0.0
        for j in range(len(values)):
            total = 0.0
            for at in range(length):
                updated[j, first + at] = force = kept[at] * updated[j, first + at]
                totals[j, tail + at] -= force
                total += force
            totals[j, head] += total
    for node in range(len(coefs)):
        for j in range(len(values)):
            forces[node, j] = totals[j, node]


@kernel
def _primal_residual(weights: Array, radius: float, flows: Array, updated: Array) -> float:
    """The largest change of a flow over its edge's step."""
    primal = 0.0
    for j in range(len(flows)):
        for edge in range(len(weights)):
            change = abs(updated[j, edge] - flows[j, edge])
            step = min(weights[edge] / radius, _MAX_STEP)
            if change > primal * step:
                primal = change / step
    return primal
