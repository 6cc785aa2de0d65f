"""The confidence set for group membership."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import Fit
from panelgroups.core.options import read_kernel
from panelgroups.core.views import MembershipEvidence
from panelgroups.exceptions import PanelDataError
from panelgroups.inference.membership import MembershipRule, MembershipTests
from panelgroups.report import drawing
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.table import Number, Report, Row, Table, label_text
from panelgroups.tools.needs import needs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class MembershipSet:
    """Groups that the data cannot rule out, by default jointly for all the entities tested.

    Attributes
    ----------
    table : DataFrame
        Entity by group: True where the group is in the entity's set.
    pvalues : DataFrame
        The least ``alpha`` that would exclude the group, adjusted for the number of
        entities. It is 1 for the estimated label, which the set always holds.
    statistics, critical_values : DataFrame
        A group is excluded where the first exceeds the second. With an automatic bandwidth and
        under 40 periods, the statistic without a kernel has to exceed it too.
    groups : Series
        The estimated labels.
    bandwidth : float
        Of the long-run variances; 0 where serial correlation is ruled out.
    alpha : float
    method : {"wald", "dzemski-okui"}
    simultaneous : bool
        Whether ``alpha`` is the chance that any set misses, or that a given one does.
    """

    def __init__(
        self,
        tests: MembershipTests,
        rule: MembershipRule,
        method: str,
        notes: list[str],
        fit: Fit,
        units: Array,
    ) -> None:
        index = fit.entities.units[units]
        columns = pd.RangeIndex(1, tests.table.shape[1] + 1, name="group")
        self.table = pd.DataFrame(tests.table, index, columns)
        self.pvalues = pd.DataFrame(tests.pvalues, index, columns)
        self.statistics = pd.DataFrame(tests.statistics, index, columns)
        self.critical_values = pd.DataFrame(tests.critical_values, index, columns)
        self.groups = pd.Series(fit.assignment.labels[units] + 1, index, name="group")
        self.bandwidth = tests.bandwidth
        self.alpha = rule.alpha
        self.method = method
        self.simultaneous = rule.simultaneous
        self._notes = notes
        self._titles = fit.titles
        self._names = fit.given_names
        self._rule = rule
        self._entities = fit.entities
        self._units = units
        self._n_simultaneous = tests.n_simultaneous

    @property
    def sizes(self) -> pd.Series:
        """The number of candidate groups of each entity."""
        return self.table.sum(axis=1).rename("size")

    def contains(self, labels: Any) -> bool:
        """Whether the set holds every entity's label.

        Parameters
        ----------
        labels : Series, mapping or array_like
            Group numbers, as the results number them, by entity or in the order of ``table``.
        """
        if isinstance(labels, (list, tuple, np.ndarray)):
            labels = pd.Series(labels, index=self.table.index)
        row = pd.Index(self._units).get_indexer(self._entities.unit_of)
        given = self._entities.by_entity("labels", labels)[row >= 0]
        if given.isna().any():
            absent = _checks.listing(given.index[given.isna()])
            raise PanelDataError(f"labels has no group for {absent}. Give one for every entity.")
        column = self.table.columns.get_indexer(given.to_numpy())
        if (column < 0).any():
            raise ValueError(
                f"labels has the group {_checks.listing(given[column < 0].unique())}, but the "
                f"groups are numbered 1 to {self.table.shape[1]}."
            )
        return bool(self.table.to_numpy()[row[row >= 0], column].all())

    def summary(self, max_rows: int | None = 40) -> Report:
        """How many entities have 1, 2, ... candidates, and the most doubtful ones.

        Parameters
        ----------
        max_rows : int or None, default 40
            Most entities to list; None lists every doubtful one.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        counts = self.sizes.value_counts().reindex(self.table.columns, fill_value=0)
        sizes = Table(
            ["Candidate groups", *map(str, counts.index)],
            [["Entities", *(Number(count, 0) for count in counts)]],
        )
        estimated = self.groups.to_numpy()[:, None] == self.table.columns.to_numpy()
        rival = np.where(estimated, 0, self.pvalues.to_numpy()).max(axis=1)
        doubtful = [
            at for at in np.argsort(-rival, kind="stable") if self.table.to_numpy()[at].sum() > 1
        ]
        rows: list[Row] = [
            [
                label_text(self.table.index[at]),
                self._name(self.groups.iloc[at]),
                ", ".join(map(self._name, self.table.columns[self.table.iloc[at]])),
                Number(rival[at], 3),
            ]
            for at in doubtful[:max_rows]
        ]
        header = ["Entity", "Estimate", "Candidates", "Best rival's p-value"]
        rule = self._rule
        variance = "no serial correlation"
        if rule.kernel is not None:
            variance = f"{rule.kernel} kernel, bandwidth {self.bandwidth:.2f}"
        notes = [f"{rule.critical.upper()} critical values; {variance}."]
        if self.method == "wald":
            notes = ["Wald tests on each entity's own estimate."]
        if self.method == "likelihood":
            notes = []
        notes += self._notes
        if rule.beta is not None:
            notes.append(
                f"Two steps with beta = {rule.beta:g}: {self._n_simultaneous} tests remain."
            )
        if len(rows) < len(doubtful):
            notes.append(f"{len(doubtful) - len(rows)} more entities are in doubt; see .table.")
        kind = "joint confidence set" if self.simultaneous else "confidence sets, one at a time,"
        title = f"{100 * (1 - self.alpha):g}% {kind} for group membership"
        return Report(title, [sizes, Table(header, rows, title="Entities in doubt")], notes)

    def _name(self, group: int) -> str:
        return label_text(group if self._names is None else self._names[group - 1])

    def tidy(self) -> pd.DataFrame:
        """A row per entity and group, with ``in_set``, the test and its p-value."""
        frames = {
            "in_set": self.table,
            "statistic": self.statistics,
            "critical_value": self.critical_values,
            "pvalue": self.pvalues,
        }
        rows, columns = np.divmod(np.arange(self.table.size), self.table.shape[1])
        values = {"group": columns + 1, **{n: f.to_numpy().ravel() for n, f in frames.items()}}
        keys = self.table.index[rows].to_frame(index=False)
        return keys.rename(columns={name: f"{name}_entity" for name in values}).assign(**values)

    def plot(
        self,
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
        annotate: Any = False,
    ) -> "Figure":
        """The sets as a heat map: solid for the estimate, tinted for other candidates.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        labels, colors : sequence or dict, optional
            For each series in order, or for some by number or name.
        annotate : bool or list, default False
            Write the names of all entities, or of some.

        Returns
        -------
        matplotlib.figure.Figure
        """
        canvas = Canvas(ax, labels, colors, self._titles, annotate)
        return drawing.membership(self.table, self.groups, self.alpha, canvas)

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def read_rule(
    alpha: float,
    critical: str,
    kernel: str | None,
    bandwidth: float | None,
    epsilon: float,
    two_step: bool,
    beta: float | None,
    simultaneous: bool,
) -> MembershipRule:
    _checks.flag("simultaneous", simultaneous)
    if two_step and not simultaneous:
        raise ValueError(
            "two_step lowers the number of joint tests, so it needs simultaneous=True."
        )
    alpha = _checks.probability("alpha", alpha)
    _checks.one_of("critical", critical, ("mvt", "sns"))
    _checks.flag("two_step", two_step)
    if bandwidth is not None:
        bandwidth = _checks.non_negative("bandwidth", bandwidth)
        if kernel is None:
            raise ValueError("bandwidth needs a kernel; kernel=None rules out serial correlation.")
    if beta is not None and not two_step:
        raise ValueError("beta belongs to the two-step procedure. Pass two_step=True.")
    if two_step:
        beta = alpha / 5 if beta is None else _checks.non_negative("beta", beta)
        if beta >= alpha / 3:
            raise ValueError(f"beta must be below alpha / 3 = {alpha / 3:.4g}, not {beta}.")
    kernel = None if kernel is None else read_kernel(kernel)
    epsilon = _checks.non_negative("epsilon", epsilon)
    return MembershipRule(alpha, critical, kernel, bandwidth, epsilon, beta, simultaneous)


@needs(MembershipEvidence)
def conf_set_membership(
    fit: Fit, rule: MembershipRule, method: str | None = None, entities: Any = None
) -> MembershipSet:
    units = _tested_units(entities, fit)
    tests, method, notes = fit.view(MembershipEvidence).membership_tests(rule, method, units)
    return MembershipSet(tests, rule, method, notes, fit, units)


def _tested_units(entities: Any, fit: Fit) -> Array:
    """Positions of the chosen units; a nested entity stands for its nest."""
    fitted = fit.entities
    has_group = fit.assignment.labels >= 0
    if entities is None:
        return np.flatnonzero(has_group)
    single = isinstance(entities, tuple) and fitted.labels.nlevels > 1
    wanted = [entities] if single else _checks.as_list("entities", entities)
    units = []
    for label in wanted:
        if label in fitted.units and not isinstance(
            fitted.units.get_loc(label), (slice, np.ndarray)
        ):
            units.append(fitted.units.get_loc(label))
        elif label in fitted.labels:
            units.extend(np.atleast_1d(fitted.unit_of[fitted.labels.get_loc(label)]))
        else:
            raise PanelDataError(
                f"entities: {label!r} is not in the fit. {_checks.suggestion(label, fitted.units)}"
            )
    if (unclassifiable := ~has_group[units]).any():
        raise PanelDataError(
            f"entities: {_checks.listing(fitted.units[units][unclassifiable])} cannot be "
            "classified, because the group-specific regressors do not vary there. Leave those out."
        )
    return pd.unique(np.array(units))
