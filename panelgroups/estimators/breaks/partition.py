"""Breaks in slopes, whose number and dates differ between groups (Okui and Wang, 2021)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.effects import Within
from panelgroups.estimators.breaks.date_search import DateSearch, regime_columns
from panelgroups.estimators.breaks.threshold_search import ThresholdSearch
from panelgroups.grouping.mixture.grouping import Asked, Grouping
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import size_ranking, sum_by

_ROUNDS = 30  # each lowers the sum of squares; few panels need more than five
_ROWS_PER_SLOPE = 3  # in an entity's own regression by regime


@dataclass(frozen=True)
class Breaks:
    panel: Panel
    labels: Array
    dates: list[list[int]]  # by group, as positions among the periods
    searches: list[DateSearch]
    converged: bool

    @cached_property
    def loss(self) -> LeastSquares:
        """With a column for each group, regime and slope."""
        groups = range(len(self.dates))
        x = np.hstack(_columns_of(self.panel, self.labels, self.dates, groups))
        return LeastSquares(self.panel.replace(x=x))

    @property
    def fit(self) -> GroupFit:
        return single_group(self.loss)

    def errors(self) -> list[Array]:
        """By group: each row's outcome less its predictor, were every entity in that group."""
        ends = np.cumsum([(len(dates) + 1) * self.panel.x.shape[1] for dates in self.dates])
        slopes = np.split(self.fit.centers[0], ends[:-1])
        net = self.panel.y - self.fit.shared(self.loss.panel)
        return [
            net - regime_columns(self.panel, dates) @ own for dates, own in zip(self.dates, slopes)
        ]


def _columns_of(
    panel: Panel, labels: Array, dates: list[list[int]], groups: Sequence[int]
) -> list[Array]:
    """For each of some groups, its regimes' columns, which are zero in the others' rows."""
    return [regime_columns(panel, dates[k]) * panel.per_row(labels == k)[:, None] for k in groups]


def search_of(
    panel: Panel, labels: Array, dates: list[list[int]], group: int, shortest: float
) -> DateSearch:
    """For one group's dates. The others' are held, and their slopes are not."""
    is_member = labels == group
    rows = panel.per_row(is_member)
    kind = DateSearch if panel.rank is None else ThresholdSearch
    if not panel.has_shared_terms:
        return kind(panel.keep(rows), np.ones(is_member.sum(), bool), shortest)
    others = _columns_of(panel, labels, dates, [k for k in range(len(dates)) if k != group])
    joint = panel.replace(x=panel.x * rows[:, None], common=np.hstack([panel.common, *others]))
    return kind(joint, is_member, shortest)


def _net_of_period_means(panel: Panel) -> Panel:
    """The same model where one group has time effects, with no digit lost to the origin."""
    counts = np.maximum(np.bincount(panel.period), 1)
    means = sum_by(panel.x, panel.period, len(counts)) / counts[:, None]
    return panel.replace(x=panel.x - means[panel.period])


def at_labels(
    panel: Panel,
    labels: Array,
    n_breaks: Sequence[int | None],
    start: list[list[int]],
    shortest: float,
) -> Breaks:
    """Each group's dates in turn, from ``start``, until none moves. A count of None is chosen."""
    count = len(start)
    if count == 1 and panel.time_effects and panel.rank is None:
        panel = _net_of_period_means(panel)
    are_linked = count > 1 and panel.has_shared_terms
    dates = list(start)
    for _ in range(_ROUNDS):
        before = list(dates)
        searches = []
        for group, wanted in enumerate(n_breaks):
            search = search_of(panel, labels, dates, group, shortest)
            dates[group] = search.chosen() if wanted is None else search.best(wanted)
            searches.append(search)
        if not are_linked or dates == before:
            return Breaks(panel, labels, dates, searches, True)
    return Breaks(panel, labels, dates, searches, False)


def has_fixed_regressors(panel: Panel) -> Array:
    """Marks the entities in which no regressor with a breaking slope ever changes."""
    first = panel.starts[:-1]
    return np.asarray(
        (np.maximum.reduceat(panel.x, first) == np.minimum.reduceat(panel.x, first)).all(axis=1)
    )


def _own_regimes(pooled: Breaks) -> list[int]:
    """The dates between which entities get slopes of their own, for the mixture to group.

    The pooled breaks include every group's, unless some cancel, so the longest regime is also cut
    in two.
    """
    panel = pooled.panel
    room = int(panel.lengths.mean() // (_ROWS_PER_SLOPE * panel.x.shape[1])) - 1
    cuts = pooled.dates[0]
    if len(cuts) > room:
        cuts = pooled.searches[0].best(max(room, 0))
    if len(cuts) < min(room, 2):
        edges = [0, *cuts, panel.n_places]
        longest = int(np.argmax(np.diff(edges)))
        cuts = sorted({*cuts, (edges[longest] + edges[longest + 1]) // 2})
    return cuts


def _reassigned(found: Breaks, within: Within, counts: list[int | None]) -> Breaks:
    """Labels and dates in turns, until no entity moves or a group would be left empty."""
    seen = [found.labels]
    for _ in range(_ROUNDS):
        squares = within.remove(*found.errors()) ** 2
        labels = np.add.reduceat(squares, found.panel.starts[:-1]).argmin(axis=1)
        is_settled = any(np.array_equal(labels, earlier) for earlier in seen)
        if is_settled or len(np.unique(labels)) < len(counts):
            return found
        seen.append(labels)
        found = at_labels(found.panel, labels, counts, found.dates, found.searches[0].shortest)
    return replace(found, converged=False)


def _informed(found: Breaks) -> Array:
    """Marks the entities whose predictors can differ between the groups, beyond a constant."""
    panel = found.panel
    return ~has_fixed_regressors(panel.replace(x=regime_columns(panel, every_date(found.dates))))


def every_date(dates: Sequence[Sequence[int]]) -> list[int]:
    """At which any group breaks."""
    return sorted({date for own in dates for date in own})


def _pooled(panel: Panel, shortest: float) -> Breaks:
    return at_labels(panel, np.zeros(panel.n_entities, np.int64), [None], [[]], shortest)


def _own_data(panel: Panel, pooled: Breaks, cuts: list[int]) -> OwnData:
    own = panel.replace(
        y=pooled.errors()[0],
        x=regime_columns(panel, cuts),
        common=panel.common[:, :0],
        absorbed=None,
        time_effects=False,
    )
    return OwnData.of_rows(own)


def own_data(panel: Panel, dates: list[int] | None, shortest: float) -> OwnData:
    """Own slopes between some dates or, for None or too many of them, between the pooled breaks."""
    if dates is None or 2 * (len(dates) + 1) * panel.x.shape[1] > panel.lengths.mean():
        pooled = _pooled(panel, shortest)
        return _own_data(panel, pooled, _own_regimes(pooled))
    pooled = Breaks(panel, np.zeros(panel.n_entities, np.int64), [dates], [], True)
    return _own_data(panel, pooled, dates)


def _mixture_around(found: Breaks, is_outlier: Array) -> Grouping:
    """With slopes of their own between all the groups' dates, which the search did not know."""
    labels = np.where(is_outlier, -1, found.labels)
    if len(np.unique(labels[labels >= 0])) < len(found.dates):
        labels = found.labels
    return own_data(found.panel, every_date(found.dates), found.searches[0].shortest).around(labels)


def regrouped_breaks(
    panel: Panel, labels: Array, dates: list[list[int]], reclassifies: bool, shortest: float
) -> tuple[Breaks, Grouping]:
    """From the groups and dates of a similar panel, with as many breaks. -1 is no label."""
    panel = panel.replace(x=panel.x * panel.per_row(labels >= 0)[:, None])
    counts: list[int | None] = [len(own) for own in dates]
    found = at_labels(panel, np.maximum(labels, 0), counts, dates, shortest)
    if not reclassifies or len(dates) == 1:
        return found, Grouping.certain(found.labels)
    modelled = own_data(panel, every_date(dates), shortest).loss.panel
    found = _reassigned(found, Within(modelled), counts)
    mixture = _mixture_around(found, np.zeros(len(labels), bool))
    return found, Grouping.certain(found.labels).placed_by(mixture)


def grouped_breaks(
    panel: Panel, asked: Asked, n_breaks: Callable[[int], list[int | None]], shortest: float
) -> tuple[Breaks, Grouping, Array]:
    """The fit, the grouping of the entities that have a group, and a mark on those.

    The mixture counts the groups, from own slopes between the pooled breaks. Dates and labels are
    then fitted in turns.
    """
    if asked.known is not None:  # an entity that was left without a label bears on no slope
        panel = panel.replace(x=panel.x * panel.per_row(asked.known >= 0)[:, None])
    pooled = _pooled(panel, shortest)
    own = _own_data(panel, pooled, _own_regimes(pooled))
    known = None if asked.known is None else np.maximum(asked.known, 0)
    grouping = own.grouping(replace(asked, known=known))
    n_groups = int(grouping.labels.max()) + 1
    counts = n_breaks(n_groups)
    found = pooled
    if counts != [None]:
        found = at_labels(panel, grouping.labels, counts, pooled.dates * n_groups, shortest)
    if asked.known is None and n_groups > 1:
        found = _reassigned(found, Within(own.loss.panel), counts)
    has_group = _informed(replace(found, panel=panel)) if asked.known is None else asked.known >= 0
    if len(np.unique(found.labels[has_group])) < n_groups:
        has_group = np.ones(panel.n_entities, bool)
    order = size_ranking(found.labels[has_group])
    if (np.diff(order) < 0).any():
        start = [found.dates[group] for group in order]
        ordered = at_labels(panel, np.argsort(order)[found.labels], counts, start, shortest)
        found = replace(ordered, converged=ordered.converged and found.converged)
    by_group = {
        name: getattr(grouping, name)[:, order]
        for name in ("probabilities", "log_densities", "t_ratios", "pulls")
    }
    converged = grouping.converged and found.converged
    grouping = replace(grouping, labels=found.labels, converged=converged, **by_group)
    if asked.known is None and n_groups > 1:
        grouping = grouping.placed_by(_mixture_around(found, grouping.is_outlier))
    return found, grouping.of_units(has_group), has_group
