"""The mixture whose loadings on the shared terms stay with Dask's workers.

Each move of the shared terms then costs two passes. So EM holds them while it climbs, and moves
them only when it has arrived.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from panelgroups._typing import Array
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.own_estimates import OwnEstimates, OwnMixture
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.losses.fits import Recent
from panelgroups.losses.pieces import Pieces

# A move is exact but for the change in the units' probabilities, so the next one gains this many
# times less.
_SHRINKING = 100


@dataclass(frozen=True, kw_only=True)
class EstimatesInPieces(OwnEstimates):
    """``shared`` has no unit's loadings."""

    # In the shared columns' own coordinates, which spares each pass a product for every unit.
    basis: Array  # (shared columns, the solver's coordinates)
    moves: Callable[[Array], Array]  # from the columns' coefficients to (units, p)
    plain_problems: Pieces  # each is the mixture of its own units, with their loadings
    problems: Pieces  # the same in the solver's coordinates
    held: Recent[OwnEstimates] = field(default_factory=lambda: Recent(1))

    def _held_at(self, shared: Array) -> OwnEstimates:
        scores = self.scores
        if shared.any():
            scores = scores - self.moves(self.basis @ shared)
        return OwnEstimates(
            self.roots, scores, self.ranks, self.variance_dfs, self.axes, None, self.residuals
        )

    def holding(self, shared: Array) -> OwnEstimates:
        return self.held.get(shared.tobytes(), partial(self._held_at, shared))

    def shared_sums(self, params: Parameters, weights: Array) -> tuple[Array, ...]:
        basis = self.basis
        plain = replace(params, shared=basis @ params.shared)
        mixed, gram, side = self.plain_problems.total(partial(_shared_sums, plain), weights)
        return mixed @ basis, basis.T @ gram @ basis, side @ basis


class MixtureInPieces(Mixture[OwnEstimates]):
    def run_em(
        self, posterior: Posterior, tolerance: float, max_rounds: int
    ) -> tuple[Posterior, bool]:
        """Until a move of the shared terms is so small that the next would gain less than
        ``tolerance``.
        """
        held = self.with_shared_held()
        posterior, converged = held.run_em(posterior, tolerance, max_rounds)
        for _ in range(max_rounds if converged else 0):
            moved = self.m_step(posterior)
            gain = self._expected_gain(moved.shared - posterior.params.shared)
            if gain < tolerance:
                return posterior, True
            posterior, converged = held.run_em(self.e_step(moved), tolerance, max_rounds)
            if not converged or gain < _SHRINKING * tolerance:
                return posterior, converged
        return posterior, False

    def with_shared_held(self) -> OwnMixture:
        return Mixture(replace(self.components, holds_shared=True), self.latent)

    def _expected_gain(self, step: Array) -> float:
        """The shared terms' coordinates have a curvature of about one for each unit."""
        return len(self.components.ranks) * float(np.sum(step**2)) / 2


def _shared_sums(params: Parameters, problem: OwnMixture, weights: Array) -> tuple[Array, ...]:
    return problem.components.shared_sums(params, weights)
