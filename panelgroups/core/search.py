"""The search over the number of groups."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array
from panelgroups.grouping.criteria import Candidate

MAX_GROUPS = 20
PATIENCE = 2  # counts in a row without a better criterion that end the open search


@dataclass(frozen=True)
class Search:
    candidates: tuple[Candidate, ...]
    criterion: str
    inflation: float
    counts: tuple[int, ...] | None  # the user's, or None for the open search
    variance_df: float = np.inf  # of the distribution of the units' error variances

    def best(self, criterion: str | None = None, among: Sequence[int] | None = None) -> int:
        """Position of the least criterion; ties go to fewer groups, then to the earlier row.

        A candidate that did not converge is chosen only if none did.
        """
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
        eligible = [at for at in eligible if self.candidates[at].converged] or eligible
        values = {at: getattr(self.candidates[at], criterion or self.criterion) for at in eligible}
        least = min(values.values())
        ties = [at for at in eligible if values[at] <= least + 1e-11]
        return min(ties, key=lambda at: self.candidates[at].n_groups)

    def passed_over(self, position: int) -> list[int]:
        """Counts at which nothing converged, but something looked better than that candidate."""
        least = getattr(self.candidates[position], self.criterion)
        sound = {item.n_groups for item in self.candidates if item.converged}
        better = {
            item.n_groups
            for item in self.candidates
            if getattr(item, self.criterion) < least - 1e-11
        }
        return sorted(count for count in better - sound if count in (self.counts or better))

    def is_at_edge(self, position: int, n_units: int) -> bool:
        """Whether a count that was not searched might have beaten that candidate's."""
        chosen = self.candidates[position].n_groups
        counts = self.counts
        if counts is None:
            return chosen == MAX_GROUPS == max(item.n_groups for item in self.candidates)
        return len(counts) > 1 and (1 < chosen == counts[0] or chosen == counts[-1] < n_units)


def search_counts(
    fit_count: Callable[[int], list[Candidate]],
    counts: Sequence[int] | None,
    criterion: str,
    n_units: int,
    resolution: float = 0.0,
    patience: int = PATIENCE,
) -> list[Candidate]:
    """Candidates for the given counts, or upward from one until the criterion has turned.

    Candidates with and without a spread must each have turned. A spread stands in well for many
    groups on a line, until there are enough groups to beat it. A gain below ``resolution``, the
    precision to which the candidates' criteria are known, is no reason to go on.
    """
    if counts is not None:
        return [candidate for count in counts for candidate in fit_count(count)]
    candidates: list[Candidate] = []
    least = {False: np.inf, True: np.inf}  # by whether there is a spread
    last_gain = 0
    for count in range(1, min(n_units, MAX_GROUPS) + 1):
        for candidate in fit_count(count):
            candidates.append(candidate)
            value = getattr(candidate, criterion)
            if value < least[candidate.has_spread] - resolution:
                last_gain = count
            least[candidate.has_spread] = min(least[candidate.has_spread], value)
        if count - last_gain >= patience:
            break
    return candidates


def lone_entities(sizes: Array) -> str | None:
    """A warning, if most of the groups that a criterion chose have one member."""
    n_alone = int(np.sum(sizes == 1))
    if len(sizes) < 3 or 2 * n_alone <= len(sizes):
        return None
    return (
        f"{n_alone} of the {len(sizes)} groups have a single member. Such entities each have "
        "coefficients of their own, which is no evidence of groups."
    )
