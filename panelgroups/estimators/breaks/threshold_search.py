"""The least-squares thresholds of one group (Hansen, 1999).

A threshold is held as a date: the least rank of the regime above it. Ranks are too many for the
moments of all pairs, so only those with a threshold that is held are formed.
"""

from functools import cached_property
from itertools import combinations

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import SharedEffects
from panelgroups.estimators.breaks.date_search import DateSearch, from_each_place
from panelgroups.exceptions import PanelDataError
from panelgroups.numerics.linalg import sum_by

_ROUNDS = 20  # of moving each threshold in turn; each lowers the sum of squares


class ThresholdSearch(DateSearch):
    """``shortest`` is a share of the group's rows or, from one on, their number."""

    def __init__(self, panel: Panel, is_member: Array, shortest: float) -> None:
        self._crosses: dict[int, Array] = {}
        self._best: dict[int, list[int]] = {0: []}
        super().__init__(panel, is_member, shortest)
        counts = np.bincount(panel.place[self._rows], minlength=panel.n_places)
        self._rows_below = np.append(0, np.cumsum(counts))
        least = np.ceil(shortest * counts.sum() - 1e-9) if shortest < 1 else shortest
        self._least_rows = max(int(least), panel.x.shape[1] + 1)

    @property
    def _open(self) -> Array:
        """So that each threshold is a value that the group has."""
        return self._seen[:-1] + 1

    @property
    def most_breaks(self) -> int:
        return max(min(int(self._rows_below[-1]) // self._least_rows, len(self._seen)) - 1, 0)

    def next_seen(self, dates: Array) -> Array:
        """The least rank that the group has above each threshold."""
        return self._seen[np.searchsorted(self._seen, dates)]

    def are_apart(self, sets: Array) -> Array:
        below = self._rows_below[np.sort(sets, axis=1)]
        sizes = np.diff(below, axis=1, prepend=0, append=self._rows_below[-1])
        return np.asarray((sizes >= self._least_rows).all(axis=1))

    @cached_property
    def _diagonal(self) -> Array:
        """(ranks, slopes, slopes): ``Z'MZ``, with ``Z`` the regressors from each rank on.

        An entity's own terms ``B`` take ``c'c`` from it, with ``c = B'Z``. As a row joins ``Z`` it
        adds ``d`` to ``c``, and so ``d'c + c'd - d'd`` to that loss.
        """
        panel = self.panel
        within = self._rest.within
        size = panel.x.shape[1]
        order = np.lexsort([-panel.place, panel.entity])
        x = within.weigh([panel.x])[order]
        added = within.basis[order][:, :, None] * x[:, None]
        running = np.cumsum(added, axis=0)
        running -= np.repeat((running - added)[panel.starts[:-1]], panel.lengths, axis=0)
        half = np.einsum("rki,rkj->rij", added, running - added / 2)
        by_row = x[:, :, None] * x[:, None] - half - half.swapaxes(1, 2)
        by_rank = sum_by(by_row.reshape(len(x), -1), panel.place[order], panel.n_places)
        left, right = (
            from_each_place(part.reshape(len(part), panel.n_places, size), 1)
            for part in self._rest.shared_fit(SharedEffects(self._by_place, within))
        )
        own = from_each_place(by_rank, 0).reshape(-1, size, size)
        return own - np.einsum("mri,mrj->rij", left, right)

    def _cross(self, date: int) -> Array:
        """(ranks, slopes, slopes): ``Z'MZ`` between each rank and ``date``."""
        if date not in self._crosses:
            x = self.panel.x
            sides = self.sides(x * (self.panel.place >= date)[:, None])
            self._crosses[date] = sides.reshape(-1, x.shape[1], x.shape[1])
        return self._crosses[date]

    def _grams(self, firsts: Array) -> Array:
        """Only the last column of ``firsts`` may have many values."""
        n_sets, count = firsts.shape
        size = self.panel.x.shape[1]
        grams = np.empty((n_sets, count, size, count, size))
        for at in range(count):
            grams[:, at, :, at] = self._diagonal[firsts[:, at]]
        for held, other in combinations(range(count), 2):
            for date in np.unique(firsts[:, held]).tolist():
                sets = firsts[:, held] == date
                grams[sets, other, :, held] = self._cross(date)[firsts[sets, other]]
            grams[:, held, :, other] = grams[:, other, :, held].swapaxes(1, 2)
        return grams.reshape(n_sets, count * size, count * size)

    def has_room(self, count: int) -> bool:
        """Whether a regime of the best fit with one threshold fewer can be split."""
        return not count or (
            self.has_room(count - 1) and len(self.with_one_more(self.best(count - 1))) > 0
        )

    def best(self, count: int, most_sets: int = 0) -> list[int]:
        """Thresholds are added one by one, and each is moved in turn until none moves."""
        if count not in self._best:
            if count > self.most_breaks or not self.has_room(count):
                raise PanelDataError(
                    f"A group has too few rows or distinct values for n_thresholds={count}. Ask "
                    "for fewer thresholds or groups, or trim less."
                )
            dates = self._least(self.with_one_more(self.best(count - 1)))
            for _ in range(_ROUNDS if count > 1 else 0):
                before = dates
                for _ in range(count):
                    dates = self._least(self.with_one_more(dates[1:]))
                if dates == before:
                    break
            self._best[count] = sorted(dates)
        return self._best[count]

    def likelihood_ratios(
        self, dates: list[int], date: int, is_robust: bool
    ) -> tuple[Array, Array]:
        """The places of one threshold with the others held, and ``(S - S_min) / noise`` at each."""
        sets = self.with_one_more([other for other in dates if other != date])
        squares = self.squares(sets)
        if is_robust:
            noise = self.noise(dates, date)
        else:
            noise = max(squares.min(), 1e-300) / self.residual_df(len(dates))
        return sets[:, -1], (squares - squares.min()) / noise
