"""The augmented Lagrangian of the fusion problem, and two ways to iterate on it.

The problem is ``sum_i b_i'H_i b_i - 2 c_i'b_i + sum_e weight_e |d_e|`` subject to
``d_e = b_head - b_tail``. The multiplier of an edge is its *flow*, at most its weight in length.
Each edge has its own step, its weight over a common *radius*, because adaptive weights span many
orders of magnitude. ADMM finds the clusters cheaply but crawls next to a fusion; there Newton
steps on the same Lagrangian finish. Both stop on the primal and dual residuals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelgroups._jit import kernel, unrolled
from panelgroups._linalg import apply
from panelgroups._typing import Array
from panelgroups.solvers.graph import Graph

_RELAXATION = 1.6


@dataclass(frozen=True)
class Lagrangian:
    """Coefficients and the mean curvature of a unit are of order one."""

    hessians: Array
    linear: Array
    graph: Graph

    @cached_property
    def _curvatures(self) -> Array:
        return np.maximum(np.einsum("ijj->i", self.hessians), 1.0)[:, None]

    def admm(
        self, coefs: Array, flows: Array, radius: float, tol: float, max_iter: int
    ) -> tuple[Array, Array]:
        """The coefficients and the fused edges; ``flows`` is updated in place."""
        graph, size = self.graph, coefs.shape[1]
        differences = coefs.take(graph.heads, axis=0) - coefs.take(graph.tails, axis=0)
        steps = np.minimum(graph.weights / (graph.gaps(coefs) + radius), 1e4)
        solve = graph.factor(
            2 * self.hessians + 1e-9 * np.eye(size),
            np.outer(steps, np.eye(size)).reshape(-1, size, size),
        )
        edges = (graph.heads, graph.tails, graph.weights, steps, unrolled(size))
        pull = _admm_update(*edges, coefs, differences, flows)[0]
        for _ in range(max_iter):
            coefs = solve((2 * self.linear + pull).ravel()).reshape(coefs.shape)
            pull, primal, dual = _admm_update(*edges, coefs, differences, flows)
            if primal <= tol and dual <= tol:
                break
        return coefs, np.asarray(~differences.any(axis=1))

    def newton(
        self, coefs: Array, flows: Array, radius: float, tol: float, max_iter: int
    ) -> tuple[Array, Array, bool]:
        """The method of multipliers: coefficients, flows, and whether the residuals met ``tol``."""
        graph, size = self.graph, coefs.shape[1]
        blocks, updated = np.empty((len(flows), size, size)), np.empty(flows.shape)
        identity, flows = np.eye(size), flows.copy()

        def slope(at: Array) -> tuple[Array, float]:
            force, primal = _forces(
                graph.heads,
                graph.tails,
                graph.weights,
                radius,
                unrolled(size),
                at,
                flows,
                updated,
                blocks,
            )
            return force + 2 * (apply(self.hessians, at) - self.linear), primal

        gradient, primal = slope(coefs)
        for _ in range(max_iter):
            dual = np.abs(gradient / self._curvatures).max()
            if max(primal, dual) <= tol:
                return coefs, updated, True
            if dual <= max(primal, tol):
                flows[:], radius = updated, max(radius / 5, tol)
                gradient, primal = slope(coefs)
                dual = np.abs(gradient / self._curvatures).max()
            damping = np.clip(dual / 10, 1e-6, 0.1) * identity
            move = -graph.factor(2 * self.hessians + damping, blocks)(gradient.ravel())
            move = move.reshape(coefs.shape)
            # The line search follows the derivative, which keeps its digits near the optimum.
            start = float(np.vdot(gradient, move))
            low, high, length = (0.0, start), (1.0, 0.0), 1.0
            for _ in range(30):
                trial = coefs + length * move
                gradient, primal = slope(trial)
                rate = float(np.vdot(gradient, move))
                if abs(rate) <= -0.3 * start or (rate < 0 and length == 1):
                    break
                low, high = (low, (length, rate)) if rate > 0 else ((length, rate), high)
                share = min(max(low[1] / (low[1] - high[1]), 0.2), 0.8)
                length = low[0] + share * (high[0] - low[0])
            coefs = trial
        return coefs, updated, False


@kernel
def _admm_update(
    heads: Array,
    tails: Array,
    weights: Array,
    steps: Array,
    width: tuple[int, ...],
    coefs: Array,
    differences: Array,
    flows: Array,
) -> tuple[Array, float, float]:
    """Update differences and flows; return their pull on the nodes and the two residuals."""
    size = len(width) if len(width) else coefs.shape[1]
    pull, target = np.zeros(coefs.shape), np.empty(size)
    primal = dual = 0.0
    for edge in range(len(heads)):
        head, tail, step = heads[edge], tails[edge], steps[edge]
        square = 0.0
        for j in range(size):
            gap = coefs[head, j] - coefs[tail, j]
            relaxed = _RELAXATION * gap + (1 - _RELAXATION) * differences[edge, j]
            target[j] = flows[edge, j] + step * relaxed
            square += target[j] ** 2
        kept = weights[edge] / np.sqrt(square) if square > weights[edge] ** 2 else 1.0
        beyond = (1 - kept) / step
        for j in range(size):
            flows[edge, j], difference = kept * target[j], beyond * target[j]
            primal = max(primal, abs(coefs[head, j] - coefs[tail, j] - difference))
            dual = max(dual, step * abs(difference - differences[edge, j]))
            differences[edge, j] = difference
            pull[head, j] += step * difference - flows[edge, j]
            pull[tail, j] -= step * difference - flows[edge, j]
    return pull, primal, dual


@kernel
def _forces(
    heads: Array,
    tails: Array,
    weights: Array,
    radius: float,
    width: tuple[int, ...],
    coefs: Array,
    flows: Array,
    updated: Array,
    blocks: Array,
) -> tuple[Array, float]:
    """With the differences minimised out: gradient, primal residual, next flows and curvature."""
    size = len(width) if len(width) else coefs.shape[1]
    force, target, primal = np.zeros(coefs.shape), np.empty(size), 0.0
    for edge in range(len(heads)):
        head, tail, step = heads[edge], tails[edge], min(weights[edge] / radius, 1e7)
        square = 0.0
        for j in range(size):
            target[j] = flows[edge, j] + step * (coefs[head, j] - coefs[tail, j])
            square += target[j] ** 2
        kept, radial = 1.0, 0.0
        if square > weights[edge] ** 2:
            kept = weights[edge] / np.sqrt(square)
            radial = step * kept / square
        change = 0.0
        for j in range(size):
            flow = kept * target[j]
            change = max(change, abs(flow - flows[edge, j]))
            updated[edge, j] = flow
            force[head, j] += flow
            force[tail, j] -= flow
            for k in range(size):
                blocks[edge, j, k] = -radial * target[j] * target[k]
            blocks[edge, j, j] += step * kept
        if change > primal * step:
            primal = change / step
    return force, primal
