"""What a sandwich needs of the scores, wherever they come from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel


class Scores(Protocol):
    """Sums of products of the rows' scores ``s_t``, which add up to the estimation error.

    Each is a parameter-by-parameter matrix that includes the small-sample factor.
    """

    def independent(self) -> Array:
        """``sum_t s_t s_t'``."""

    def model_based(self) -> Array:
        """Its expectation if the model is exactly right."""

    def clustered(self, codes: Sequence[Array], skipped: Array) -> Array:
        """Of the clusters' sums, by default entities', without the groups in ``skipped``."""

    def by_cluster(self, codes: Array | None) -> tuple[Array, Array]:
        """Cluster by parameter: the sums of the scores, and each cluster's part of the design."""

    def serial(
        self, window: "Window", groups: Array | None, codes: Sequence[Array] | None = None
    ) -> tuple[Array, list[float]]:
        """``sum_{t,u} k(t - u) s_t s_u'`` within the entities of some or all groups; bandwidths.

        ``codes`` are given where this completes a clustered sum, whose factor it then shares.
        """

    def by_period(self) -> Array:
        """Period by parameter: the sums of the scores."""


@dataclass(frozen=True)
class Window:
    """A kernel over lags. Without a bandwidth, a rule chooses one."""

    kernel: str = "bartlett"
    bandwidth: float | None = None


def count_clusters(panel: Panel, members: Array, codes: Sequence[Array]) -> tuple[int, ...]:
    """By group, where ``members`` has each unit's group or -1. Of two ways, the one with fewer."""
    if not codes:
        return tuple(np.bincount(members[panel.unit] + 1)[1:].tolist())
    groups = (panel.per_row(members == k) for k in range(int(members.max()) + 1))
    return tuple(min(len(np.unique(code[rows])) for code in codes) for rows in groups)
