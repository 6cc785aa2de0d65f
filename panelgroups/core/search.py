"""The search over the number of groups."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.parallel import parallel_map, progress_bar

MAX_GROUPS = 20  # of the open search; beyond that, groups stand in for a continuum
TIE = 1e-11  # criteria that are as close are equal
PATIENCE = 2  # counts in a row without a better criterion that end the open search


class Candidate(Protocol):
    """One way to group the units, as a search compares it with others."""

    @property
    def n_groups(self) -> int:
        """As asked for; some may have come out empty."""

    @property
    def n_empty(self) -> int: ...

    @property
    def converged(self) -> bool: ...

    @property
    def has_spread(self) -> bool: ...

    @property
    def penalty(self) -> float: ...

    @property
    def figures(self) -> Mapping[str, Any]:
        """Its criteria, and whatever else a table of candidates shows, by column."""


@dataclass(frozen=True)
class Scored:
    """A candidate that is no more than its figures, and whatever its problem needs to solve it."""

    n_groups: int
    figures: Mapping[str, Any]
    solution: Any = None  # a file does not keep it
    n_empty: int = 0
    converged: bool = True
    penalty = np.nan

    @property
    def has_spread(self) -> bool:
        return bool(self.figures.get("spread"))


AnyCandidate = TypeVar("AnyCandidate", bound=Candidate)


@dataclass(frozen=True)
class Search(Generic[AnyCandidate]):
    candidates: tuple[AnyCandidate, ...]
    criterion: str
    counts: tuple[int, ...] | None  # the user's, or None for the open search

    tie: float = field(default=TIE, kw_only=True)

    @property
    def counts_tried(self) -> list[int]:
        return sorted({item.n_groups for item in self.candidates})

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
        values = {at: self.candidates[at].figures[criterion or self.criterion] for at in eligible}
        least = min(values.values())
        ties = [at for at in eligible if not values[at] > least + self.tie]
        return min(ties, key=lambda at: self.candidates[at].n_groups)

    def passed_over(self, position: int) -> list[int]:
        """Counts at which nothing converged, but something looked better than that candidate."""
        least = self.candidates[position].figures[self.criterion]
        sound = {item.n_groups for item in self.candidates if item.converged}
        better = {
            item.n_groups
            for item in self.candidates
            if item.figures[self.criterion] < least - self.tie
        }
        return sorted(count for count in better - sound if count in (self.counts or better))

    def is_at_edge(self, position: int, n_units: int) -> bool:
        """Whether a count that was not searched might have beaten that candidate's."""
        chosen = self.candidates[position].n_groups
        counts = self.counts
        if counts is None:
            return chosen == MAX_GROUPS == self.counts_tried[-1]
        return len(counts) > 1 and (1 < chosen == counts[0] or chosen == counts[-1] < n_units)


def search_counts(
    fit_count: Callable[[int], list[AnyCandidate]],
    counts: Sequence[int] | None,
    criterion: str,
    most: int,
    progress: bool | None,
    resolution: float = 0.0,
    patience: int = PATIENCE,
    n_jobs: int = 1,
) -> list[AnyCandidate]:
    """Candidates for the given counts, or upward from one until the criterion has turned.

    Candidates with and without a spread must each have turned. A spread stands in well for many
    groups on a line, until there are enough groups to beat it. A gain below ``resolution``, the
    precision to which the candidates' criteria are known, is no reason to go on.

    ``n_jobs`` is for counts that do not start from one another. Those that are sure to be needed
    run side by side.
    """
    candidates: list[AnyCandidate] = []
    least = {False: np.inf, True: np.inf}  # by whether there is a spread
    last_gain = 0
    waiting = list(counts or range(1, min(most, MAX_GROUPS) + 1))
    with progress_bar(progress, "group counts", None if counts is None else len(counts)) as bar:
        while due := [k for k in waiting if counts is not None or k <= last_gain + patience]:
            waiting = waiting[len(due) :]
            for count, found in zip(due, parallel_map(fit_count, due, n_jobs, bar)):
                for candidate in found:
                    candidates.append(candidate)
                    value = candidate.figures[criterion]
                    if value < least[candidate.has_spread] - resolution:
                        last_gain = count
                    least[candidate.has_spread] = min(least[candidate.has_spread], value)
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
