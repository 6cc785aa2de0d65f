"""Information criteria and the search over the number of groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from panelgroups._dependence import noise_inflation
from panelgroups._typing import Array
from panelgroups.losses.base import Loss, Pooled, compact

LABEL_WEIGHT = 1.5
MOST_GROUPS = 20
PATIENCE = 2  # counts in a row without a better criterion that end the open search


@dataclass(frozen=True)
class Candidate:
    n_groups: int  # as asked for; some may have come out empty
    penalty: float
    labels: Array
    centers: Array  # the classifier's, in the data's units, for the groups that have members
    converged: bool
    icl: float
    paper: float
    coefs: Array | None = None  # each unit's penalised coefficients, on a fusion path

    @property
    def n_empty(self) -> int:
        return self.n_groups - len(self.centers)


@dataclass(frozen=True)
class Criteria:
    """Both criteria of a fit.

    ``paper`` takes a fit and its count of group coefficients. ``inflation`` is how many
    times more a split gains from noise than it would with independent errors.
    """

    loss: Loss
    paper: Callable[[Pooled, int], float]
    inflation: float

    def judge(
        self, pooled: Pooled, n_groups: int, penalty: float, centers: Array, converged: bool
    ) -> Candidate:
        panel = self.loss.panel
        n_coefs = n_groups * panel.n_grouped
        shares = np.bincount(pooled.labels[panel.active]) / panel.n_active
        charge = (n_coefs + len(pooled.common)) * np.log(panel.n_rows)
        charge -= LABEL_WEIGHT * panel.n_active * (shares @ np.log(shares))
        return Candidate(
            n_groups=n_groups,
            penalty=penalty,
            labels=pooled.labels.astype(np.int32),
            centers=centers,
            converged=bool(converged and pooled.converged),
            icl=float(self.loss.misfit(pooled) + self.inflation * charge / panel.n_rows),
            paper=float(self.paper(pooled, n_coefs)),
        )


@dataclass(frozen=True)
class Search:
    candidates: tuple[Candidate, ...]
    criterion: str
    inflation: float
    counts: tuple[int, ...] | None  # the user's, or None for the open search

    def best(self, criterion: str | None = None, among: Sequence[int] | None = None) -> int:
        """Position of the least criterion; ties go to fewer groups, then to the earlier row."""
        positions = among or [
            at
            for at, item in enumerate(self.candidates)
            if self.counts is None or item.n_groups in self.counts
        ]
        filled = {
            self.candidates[at].n_groups for at in positions if not self.candidates[at].n_empty
        }
        eligible = [
            at
            for at in positions
            if not (self.candidates[at].n_empty and self.candidates[at].n_groups in filled)
        ]
        values = {at: getattr(self.candidates[at], criterion or self.criterion) for at in eligible}
        least = min(values.values())
        ties = [at for at in eligible if values[at] <= least + 1e-11]
        return min(ties, key=lambda at: self.candidates[at].n_groups)


def search_counts(
    fit_count: Callable[[int], list[Candidate]],
    counts: Sequence[int] | None,
    criterion: str,
    n_units: int,
) -> list[Candidate]:
    """Candidates for the given counts, or upward from one until the criterion has turned."""
    if counts is not None:
        return [candidate for count in counts for candidate in fit_count(count)]
    candidates: list[Candidate] = []
    least, best_count = np.inf, 0
    for count in range(1, min(n_units, MOST_GROUPS) + 1):
        found = fit_count(count)
        candidates += found
        value = min(getattr(candidate, criterion) for candidate in found)
        if value < least:
            least, best_count = value, count
        elif count - best_count >= PATIENCE:
            break
    return candidates


def refine(loss: Loss, pooled: Pooled) -> tuple[Pooled, Array, bool]:
    """Move units to the group that fits them best and refit, until none moves.

    Also returns which of the original groups remain, and whether the moves came to rest.
    """
    remaining, seen = np.arange(pooled.n_groups), set()
    while (key := hash(pooled.labels.tobytes())) not in seen:
        seen.add(key)
        labels = loss.better_labels(pooled)
        if np.array_equal(labels, pooled.labels):
            return pooled, remaining, True
        remaining = remaining[np.unique(labels)]
        pooled = loss.pool(compact(labels))
    return pooled, remaining, False


def measure_inflation(loss: Loss) -> float:
    """Noise inflation, from residuals that no group structure contaminates."""
    panel, pilot = loss.panel, None
    spare = loss.mean_length - panel.own.shape[1] - panel.entity_effects - panel.n_grouped
    if spare < 3 or loss.needs_pilot:
        pilot = loss.pilot
    return loss.dispersion * noise_inflation(loss.noise_sums(pilot), panel, own_fit=pilot is None)
