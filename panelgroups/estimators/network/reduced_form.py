"""The reduced form ``h = (I - lambda G)^-1 (X beta + G X delta)`` and its derivatives."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from panelgroups._typing import Array
from panelgroups.estimators.network.links import Links
from panelgroups.exceptions import PanelDataError

_MAX_NODES_TO_FACTOR = 500  # in larger random networks the factors fill in
_MAX_NODES_FOR_EXACT_TRACE = 2000
_PROBES = 16
_COLUMNS_PER_BATCH = 100


def solve_iteratively(operator: linalg.LinearOperator, side: Array) -> Array:
    size = np.linalg.norm(side)
    if size == 0:
        return side
    scale = side / size
    with np.errstate(all="ignore"):  # a breakdown shows in the residual
        found = linalg.bicgstab(operator, scale, rtol=1e-12, maxiter=300)[0]
    if not np.linalg.norm(operator @ found - scale) < 1e-10:
        found, failed = linalg.lgmres(operator, scale, rtol=1e-10, maxiter=2000)
        if failed:
            raise PanelDataError("The peer effects are too close to one for outcomes to settle.")
    return found * size


_LARGEST_PEER_EFFECT = 0.999  # the multiplier explodes at one
_LARGEST_RATIO = 1000.0  # of two strengths; beyond it one class of links is as good as absent


def bounds(n_strengths: int) -> Array:
    """The largest sizes of lambda and of the log strengths."""
    return np.append(_LARGEST_PEER_EFFECT, np.full(n_strengths, np.log(_LARGEST_RATIO)))


def is_at_bound(point: Array) -> Array:
    return np.abs(point) > 0.999 * bounds(len(point) - 1)


class Multiplier:
    """``G`` and ``(I - lambda G)^-1`` at ``point``: lambda, then log strengths from the second."""

    def __init__(
        self, links: Links, point: Array, max_to_factor: int = _MAX_NODES_TO_FACTOR
    ) -> None:
        self.links = links
        self.peer = float(point[0])
        self.shares = links.row_normalised(np.exp(np.append(0.0, point[1:])))
        self.system = sparse.eye_array(links.n_nodes, format="csr") - self.peer * self.shares
        self._lu = None
        if links.n_nodes <= max_to_factor:
            self._lu = linalg.splu(self.system.tocsc(), permc_spec="MMD_AT_PLUS_A")

    def solve(self, sides: Array, transposed: bool = False) -> Array:
        if self._lu is not None:
            return self._lu.solve(sides, "T" if transposed else "N")
        operator = linalg.aslinearoperator(self.system.T if transposed else self.system)
        return np.column_stack([solve_iteratively(operator, side) for side in sides.T])

    @cached_property
    def changes(self) -> list[sparse.csr_array]:
        """The derivative of ``G`` by each free log strength."""
        links = self.links
        shares = self.shares.data
        found = []
        for code in range(1, len(links.classes)):
            own = links.code == code
            of_class = np.bincount(links.source, shares * own)[links.source]
            found.append(links.matrix(shares * (own - of_class)))
        return found

    def regressors(self, x: Array, intercept: bool) -> Array:
        """The columns whose coefficients in the reduced form are beta and delta."""
        return self.solve(np.hstack([x, self.shares @ x[:, int(intercept) :]]))

    def sensitivities(self, mean: Array, context: Array) -> Array:
        """Derivatives of the mean by the point, where ``context`` is ``X delta``."""
        passed_on = self.peer * mean + context
        columns = [self.shares @ mean, *(change @ passed_on for change in self.changes)]
        return self.solve(np.column_stack(columns))

    def echo(self, vectors: Array) -> Array:
        """The sum over the columns of ``v'(I - lambda G)^-1 G v``, then its gradient."""
        right = self.solve(self.shares @ vectors)
        left = self.solve(vectors, transposed=True)
        moved = [self.shares @ right, *(c @ (self.peer * right + vectors) for c in self.changes)]
        return np.array([np.vdot(vectors, right), *(np.vdot(left, part) for part in moved)])


def average_echoes(links: Links, point: Array, seed: int) -> tuple[Array, Array]:
    """Mean diagonal entry and mean row sum of ``(I - lambda G)^-1 G``, each with its gradient."""
    size = links.n_nodes
    at = Multiplier(links, point, _MAX_NODES_FOR_EXACT_TRACE)
    total = at.echo(np.ones((size, 1))) / size
    if size <= _MAX_NODES_FOR_EXACT_TRACE:
        batches = range(0, size, _COLUMNS_PER_BATCH)
        return np.sum(
            [at.echo(np.eye(size, _COLUMNS_PER_BATCH, -k)) for k in batches], 0
        ) / size, total
    # Hutchinson's estimate, with the series' two leading terms replaced by their exact values.
    probes = np.random.default_rng(seed).choice([-1.0, 1.0], (size, _PROBES)) / np.sqrt(_PROBES)
    trace = at.echo(probes)
    once = at.shares @ probes
    trace[0] -= np.vdot(probes, once + at.peer * (at.shares @ once))
    trace[0] += at.peer * (at.shares * at.shares.T).sum()
    return trace / size, total
