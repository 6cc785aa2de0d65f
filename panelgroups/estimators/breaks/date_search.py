"""The least-squares dates of one group's breaks, and how many breaks there are.

A date is the position among the periods of a new regime's first. ``ThresholdSearch`` puts the
ranks of another variable in their place.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations, islice
from math import comb
from typing import Any

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.partialling import Partialling
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.instruments import residuals_on
from panelgroups.losses.dependence import serial_inflation
from panelgroups.losses.inflation import score_sums
from panelgroups.numerics.linalg import invert
from panelgroups.numerics.sandwich import sandwich

_MAX_BREAKS = 6  # that are chosen from the data
_MAX_GIVEN_BREAKS = 50  # the search's time grows with the fifth power of their number
_QUICK_SETS = 3000  # of dates, up to which every set is tried while the count is open
_ALL_SETS = 200_000  # and once it is settled
_BATCH_VALUES = 2**21  # in the Gram matrices that are solved at once
_FEW = 15  # entities; with fewer, their clustered scores alone are too noisy a guide
_OUTLIERS = 2  # rows, without which a break must still be there
_LIKELIHOOD_RATIO = 7.35  # the 95% point of that for a date (Bai, 1997; Hansen, 2000)


def regime_columns(panel: Panel, dates: list[int]) -> Array:
    """(rows, regimes times slopes)."""
    regime = np.searchsorted(dates, panel.place, "right")
    return np.hstack([panel.x * (regime == at)[:, None] for at in range(len(dates) + 1)])


def from_each_place(values: Array, axis: int) -> Array:
    return np.flip(np.cumsum(np.flip(values, axis), axis), axis)


class DateSearch:
    """From the moments of the group's regressors from each period on.

    The panel's effects and common columns are estimated jointly with the slopes, at every set of
    dates. Its ``x`` is zero in the rows of entities outside the group, which inform those alone.
    """

    def __init__(self, panel: Panel, is_member: Array, shortest: Any) -> None:
        """``is_member`` marks the group's entities. A regime has at least ``shortest`` periods."""
        self.shortest = shortest
        self.panel = panel
        self._is_member = is_member
        self._rows = panel.per_row(is_member)
        self._rest = Partialling(panel)
        n_rows, size = panel.x.shape
        columns = (panel.place[:, None] * size + np.arange(size)).ravel()
        self._by_place = sparse.csr_array(
            (panel.x.ravel(), columns, np.arange(n_rows + 1) * size),
            (n_rows, panel.n_places * size),
        )
        self._seen = np.unique(panel.place[self._rows])
        self._sides = self._sides_of_net(self._rest.residuals[:, None])[:, 0]
        # Above the rounding in those sums, so that a regime may leave a slope undetermined.
        self._ridge = 1e-11 * np.abs(self._grams(np.zeros((1, 1), np.int64))[0].diagonal())
        self._ridge += 1e-13 * np.sum(panel.x**2, axis=0) + 1e-300

    @cached_property
    def _gram(self) -> Array:
        """(periods times slopes) squared."""
        gram = self._rest.normal_equations(self._by_place)[0]
        by_period = gram.reshape((self.panel.n_places, self.panel.x.shape[1]) * 2)
        return from_each_place(from_each_place(by_period, 0), 2).reshape(gram.shape)

    def _grams(self, firsts: Array) -> Array:
        """(sets, columns, columns): of the regressors from each of a set's dates on."""
        at = self._places(firsts)
        return self._gram[at[:, :, None], at[:, None]]

    def _system(self, dates: Array) -> tuple[Array, Array]:
        """By set, the Gram matrix of the slopes and their steps, and their columns' positions."""
        firsts = np.column_stack([np.zeros(len(dates), np.int64), dates])
        ridge = np.diag(np.tile(self._ridge, firsts.shape[1]))
        return self._grams(firsts) + ridge, self._places(firsts)

    @property
    def _open(self) -> Array:
        """The possible dates."""
        return self._seen[1:]

    @property
    def most_breaks(self) -> int:
        return max(len(self._seen) // self.shortest - 1, 0)

    def has_room(self, count: int) -> bool:
        return count <= self.most_breaks

    def _places(self, dates: Array) -> Array:
        """(sets, dates times slopes): their columns among the moments."""
        size = self.panel.x.shape[1]
        return (dates[:, :, None] * size + np.arange(size)).reshape(len(dates), -1)

    def are_apart(self, sets: Array) -> Array:
        """Marks the sets of dates whose regimes are all long enough."""
        ranks = np.searchsorted(self._seen, np.sort(sets, axis=1))
        lengths = np.diff(ranks, axis=1, prepend=0, append=len(self._seen))
        return np.asarray((lengths >= self.shortest).all(axis=1))

    def residuals(self, dates: list[int]) -> Array:
        """Without any weights."""
        columns = self._rest.net(regime_columns(self.panel, dates))
        return self._rest.within.unweigh(residuals_on(self._rest.residuals, columns))

    def sides(self, outcomes: Array) -> Array:
        """(periods times slopes, outcomes): the moments of other outcomes, from each period on."""
        return self._sides_of_net(self._rest.net(outcomes))

    def _sides_of_net(self, net: Array) -> Array:
        sums = self._by_place.T @ self._rest.within.weigh([net])
        return from_each_place(sums.reshape(self.panel.n_places, -1), 0).reshape(sums.shape)

    def gains(self, held: list[int], sets: Array, sides: Array) -> Array:
        """(sets, outcomes): what further dates take from each one's sum of squares."""
        grams, at = self._system(
            np.hstack([np.tile(np.array(held, np.int64), (len(sets), 1)), sets])
        )
        old = (len(held) + 1) * self.panel.x.shape[1]
        through = grams[:, old:, :old] @ np.linalg.inv(grams[0, :old, :old])
        parts = sides[at[:, old:]] - np.tensordot(through, sides[at[0, :old]], 1)
        left = grams[:, old:, old:] - through @ grams[:, :old, old:]
        return np.einsum(
            "sjo,sjo->so", np.einsum("sjk,sko->sjo", np.linalg.inv(left), parts), parts
        )

    def residual_df(self, n_breaks: int) -> int:
        panel = self.panel
        n_effects = 0 if panel.dummies is None else panel.dummies.shape[1] - 1
        n_coefs = (n_breaks + 1) * panel.x.shape[1] + np.sum(panel.common.any(axis=0)) + n_effects
        return int(max(panel.n_rows - self._rest.within.ranks.sum() - n_coefs, 1))

    def dates_to_test(self, count: int, most_sets: int) -> Array:
        """Every set of dates or, if those are too many, all on a coarser grid."""
        step = 1
        while comb(len(self._open[::step]), count) > most_sets:
            step += 1
        sets = np.array(list(combinations(self._open[::step], count)), np.int64).reshape(-1, count)
        return sets[self.are_apart(sets)]

    def squares(self, dates: Array) -> Array:
        """For each row of ``dates``, the residual sum of squares."""
        grams, at = self._system(dates)
        sides = self._sides[at]
        coefs = np.linalg.solve(grams, sides[:, :, None])[:, :, 0]
        return self._rest.residuals @ self._rest.residuals - np.sum(coefs * sides, axis=1)

    def with_one_more(self, held: list[int]) -> Array:
        """The sets of dates with one more than ``held``, in their last column."""
        free = np.setdiff1d(self._open, held)
        sets = np.column_stack([np.tile(np.array(held, np.int64), (len(free), 1)), free])
        return sets[self.are_apart(sets)]

    def _room(self, count: int) -> int:
        """The places for that many dates, once each regime has its least length."""
        return len(self._seen) - (count + 1) * self.shortest + count

    def _every_set(self, count: int) -> Iterator[Array]:
        sets = combinations(range(self._room(count)), count)
        size = max(_BATCH_VALUES // ((count + 1) * self.panel.x.shape[1]) ** 2, 1)
        while batch := list(islice(sets, size)):
            yield self._seen[
                np.array(batch) + self.shortest + np.arange(count) * (self.shortest - 1)
            ]

    def _least(self, sets: Array) -> list[int]:
        return sets[self.squares(sets).argmin()].tolist()

    def best(self, count: int, most_sets: int = _ALL_SETS) -> list[int]:
        """Among all sets if they are few. Otherwise dates are added, and each is moved in turn."""
        if count > self.most_breaks:
            raise PanelDataError(
                f"There are too few periods for n_breaks={count}. Ask for fewer, or trim less."
            )
        if count > _MAX_GIVEN_BREAKS:
            raise ValueError(f"n_breaks can be at most {_MAX_GIVEN_BREAKS}, not {count}.")
        if not count:
            return []
        if comb(self._room(count), count) <= most_sets:
            return self._least(np.array([self._least(sets) for sets in self._every_set(count)]))
        sets = self.with_one_more(self.best(count - 1, most_sets))
        if not len(sets):  # no regime is long enough to split
            sets = self._seen[None, np.arange(1, count + 1) * len(self._seen) // (count + 1)]
        dates = self._least(sets)
        for _ in range(3 * count):
            dates = self._least(self.with_one_more(dates[1:]))
        return sorted(dates)

    def _step(self, dates: list[int], date: int) -> tuple[Array, Array]:
        """The columns of the fit without one of its breaks, and those that the break adds."""
        others = [other for other in dates if other != date]
        step = self.panel.x * (self.panel.place >= date)[:, None]
        return self._rest.net(regime_columns(self.panel, others)), self._rest.net(step)

    def _evidence(self, held: Array, step: Array) -> tuple[float, float]:
        """What ``step`` takes from the sum of squares beside ``held``, and the noise in that.

        The noise is the error variance, times what persistence and unequal errors add.
        """
        panel = self.panel
        y = self._rest.residuals
        reference = np.sum(step**2, axis=0)
        step = residuals_on(step, held)
        inverse = invert(step.T @ step, reference)
        before = residuals_on(y, held)
        errors = before - step @ (inverse.matrix @ (step.T @ before))
        count = int(self._is_member.sum())
        residual_df = max(self._rows.sum() - count - held.shape[1] - step.shape[1], 1)
        variance = np.sum(errors[self._rows] ** 2) / residual_df
        if count < _FEW:
            own = panel.keep(self._rows)
            sums = score_sums(own, step[self._rows], errors[self._rows])
            variance *= serial_inflation(sums, own, False)
        by_entity = np.add.reduceat(step * errors[:, None], panel.starts[:-1])
        clustered = np.vdot(inverse.matrix, sandwich(by_entity)) / max(int(inverse.rank), 1)
        clustered *= count / max(count - 1, 1)
        noise = max(variance, clustered, 1e-14 * (y @ y) / panel.n_rows, 1e-300)
        return float(before @ before - errors @ errors), float(noise)

    def noise(self, dates: list[int], date: int) -> float:
        """That bears on one of the breaks."""
        return self._evidence(*self._step(dates, date))[1]

    @property
    def price(self) -> float:
        """Of a break, in units of its noise: ``(p + 1) ln n``, and no less than at 500 rows."""
        return float((self.panel.x.shape[1] + 1) * np.log(max(self._rows.sum(), 500)))

    def _pays(self, dates: list[int], date: int) -> bool:
        """Whether a break earns its price, with and without the rows that gain most from it."""
        held, step = self._step(dates, date)
        gain, noise = self._evidence(held, step)
        if gain <= self.price * noise:
            return False
        y = self._rest.residuals
        gains = residuals_on(y, held) ** 2 - residuals_on(y, np.hstack([held, step])) ** 2
        spikes = np.zeros((len(y), _OUTLIERS))
        spikes[np.argsort(-gains)[:_OUTLIERS], np.arange(_OUTLIERS)] = 1.0
        gain, noise = self._evidence(np.hstack([held, self._rest.net(spikes)]), step)
        return gain > self.price * noise

    def chosen(self) -> list[int]:
        """The best dates for the largest count at which every break pays."""
        found: list[int] = []
        for count in range(1, _MAX_BREAKS + 1):
            if not self.has_room(count):
                break
            trial = self.best(count, _QUICK_SETS)
            weakest = self._weakest_first(trial)
            if all(self._pays(trial, date) for date in weakest) and self._beats(trial, found):
                found = trial
            elif count > len(found) + 1:  # a regime that ends where it began takes two breaks
                break
        exact = self.best(len(found))
        if exact == found or all(self._pays(exact, date) for date in exact):
            return exact
        return found

    def _beats(self, dates: list[int], fewer: list[int]) -> bool:
        """Two breaks on either side of a true one each pay beside the other, and add nothing."""
        if set(fewer) <= set(dates):
            return True
        before, after = (self.squares(np.array([each], np.int64))[0] for each in (fewer, dates))
        return before - after > self.price * min(self.noise(dates, date) for date in dates)

    def _weakest_first(self, dates: list[int]) -> list[int]:
        without = np.array([np.delete(dates, at) for at in range(len(dates))], np.int64)
        return [dates[at] for at in np.argsort(self.squares(without))]

    def confidence_set(self, dates: list[int], date: int) -> Array:
        """The dates that a 95% likelihood-ratio test does not reject, with the others held."""
        sets = self.with_one_more([other for other in dates if other != date])
        squares = self.squares(sets)
        is_kept = squares - squares.min() <= _LIKELIHOOD_RATIO * self.noise(dates, date)
        return sets[is_kept | (sets[:, -1] == date), -1]

    def lacks_level_shift(self, dates: list[int]) -> bool:
        """Whether breaks would fit clearly better, at their price, with shifts in the level.

        Without those, a slope that changes moves the level by the change times the regressor. That
        matters only for a regressor that is mostly a level or a trend.
        """
        panel = self.panel
        time = panel.time[self._rows] - panel.time[self._rows].mean()
        x = panel.x[self._rows]
        own = residuals_on(x, np.column_stack([np.ones(len(x)), time]))
        if not len(self._open) or (np.sum(own**2, axis=0) >= np.sum(x**2, axis=0) / 2).all():
            return False
        wide = type(self)(
            panel.replace(x=np.column_stack([panel.x, self._rows])), self._is_member, self.shortest
        )
        theirs = wide.chosen()
        if not theirs:
            return False
        gain = self.squares(np.array([dates], np.int64)) - wide.squares(np.array([theirs]))
        cost = len(theirs) * wide.price - len(dates) * self.price
        return bool(gain[0] / wide.noise(theirs, theirs[0]) > cost + self.price / 2)
