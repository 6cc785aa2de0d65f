"""The nodes of an interaction model and who influences whom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator

from panelgroups._typing import Array
from panelgroups.estimators.network.links import Links
from panelgroups.estimators.network.nodes import Nodes, NodeSource
from panelgroups.estimators.network.reduced_form import solve_iteratively
from panelgroups.report.table import Row

PEER_TERMS = ["lambda_in", "lambda_out"]


@dataclass(frozen=True)
class Network:
    """``source`` is None once the data has been removed."""

    source: NodeSource | None
    nodes: Nodes
    links: Links

    @property
    def names(self) -> list[str]:
        context = [f"G:{name}" for name in self.nodes.slope_names]
        strengths = [f"strength[{name}]" for name in self.links.classes[1:]]
        return ["lambda", *self.nodes.names, *context, *strengths]


@dataclass(frozen=True)
class GroupedNodes:
    """Without ``links``, everyone in a group is linked."""

    source: NodeSource | None
    nodes: Nodes
    links: Links | None
    group: Array
    normalize: bool

    @property
    def names(self) -> list[str]:
        return [*PEER_TERMS, *self.nodes.names]

    @property
    def row_sums(self) -> Array:
        return self.peer_terms(np.ones((len(self.group), 1)))[0]

    def peer_terms(self, values: Array) -> tuple[Array, Array]:
        """Each column's mean or sum over the linked peers, and its mean outside the group."""
        links = self.links
        sizes = np.bincount(self.group)[self.group, None]
        sums = np.column_stack([np.bincount(self.group, v) for v in values.T])[self.group]
        outside = (values.sum(axis=0) - sums) / (len(values) - sizes)
        if links is None:
            return (sums - values) / (np.maximum(sizes - 1, 1) if self.normalize else 1), outside
        inside = links.row_normalised(np.ones(1)) if self.normalize else links.matrix(links.weight)
        return inside @ values, outside

    def equilibrium(self, params: Array, x: Array) -> Array:
        def net_of_peers(values: Array) -> Array:
            return values.ravel() - np.hstack(self.peer_terms(values.reshape(-1, 1))) @ params[:2]

        operator = LinearOperator((len(x), len(x)), net_of_peers, dtype=float)
        return solve_iteratively(operator, x @ params[2:])


@dataclass(frozen=True)
class PeerEstimate:
    params: Array
    cov: Array
    fitted: Array
    cov_type: str
    converged: bool
    notes: tuple[str, ...]
    seed: int = 0
    instruments: tuple[str, ...] = ()


@dataclass(frozen=True)
class PeerStatistics:
    """What the tables take from the nodes and links, kept where those are removed."""

    nobs: int
    ssr: float
    fact_rows: Sequence[Row]
    echoes: tuple[Array, Array] | None
