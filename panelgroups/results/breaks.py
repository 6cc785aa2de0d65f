"""Results of the model whose groups have their own breaks."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.core.coefficients import COMMON, Coefficient
from panelgroups.core.fit import Fit
from panelgroups.estimators.breaks.problem import BreakDates
from panelgroups.report import drawing
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.table import label_text
from panelgroups.results.by_mixture import OwnMixtureResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BreakResults(OwnMixtureResults):
    """Results of ``smf.breaks``.

    Attributes
    ----------
    break_dates : dict
        From each group to the first periods of its new regimes.
    break_sets : DataFrame
        A row for each break, with its ``group``, its ``date``, and the 95% confidence ``set`` of
        periods, from ``lower`` to ``upper``.
    params : Series
        Labelled ``"g1:x[1990]"``, by the regime's first period.
    group_params, group_bse : DataFrame
        Indexed by group and the regime's first period.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> smf.breaks("y ~ x1", simulate.rival("break").data, "entity", "time").fit().break_dates
    {1: [16]}
    """

    def __init__(self, fit: Fit, warns: bool = True) -> None:
        super().__init__(fit)
        self._breaks: BreakDates = fit.details
        self._terms = list(
            dict.fromkeys(item.term for item in self._coefficients.layout[: self._n_grouped])
        )
        periods = self._breaks.periods
        self.break_dates = {
            k: periods[list(dates)].tolist() for k, dates in enumerate(self._breaks.dates, 1)
        }
        rows = [
            (k, date, periods[found[0]], periods[found[-1]], periods[found].tolist())
            for k, sets in enumerate(self._breaks.sets, 1)
            for date, found in zip(self.break_dates[k], sets)
        ]
        self.break_sets = pd.DataFrame(rows, columns=["group", "date", "lower", "upper", "set"])

    @property
    def _regimes(self) -> pd.MultiIndex:
        pairs = [
            (k, self._breaks.periods[at])
            for k, dates in enumerate(self._breaks.dates, 1)
            for at in (0, *dates)
        ]
        return pd.MultiIndex.from_tuples(pairs, names=["group", "from"])

    def _by_group(self, values: Any) -> pd.DataFrame:
        grid = values.to_numpy()[: self._n_grouped].reshape(len(self._regimes), -1)
        return pd.DataFrame(grid, self._regimes, self._terms)

    @property
    def _centers(self) -> pd.DataFrame:
        return self._views.centers

    def _title(self) -> str:
        return f"Breaks in the slopes of {self._fit.outcome}"

    def _facts(self) -> dict[str, str]:
        facts = {}
        for k in self._group_index:
            own = self.break_sets.loc[self.break_sets["group"] == k, ["date", "lower", "upper"]]
            listed = [
                "{} (95%: {} to {})".format(*map(label_text, row))
                for row in own.itertuples(index=False)
            ]
            facts[f"Breaks in {label_text(self.group_names[k])}:"] = "; ".join(listed) or "none"
        return facts

    def plot_breaks(
        self,
        term: str | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
    ) -> "Figure":
        """Plot each group's coefficient on ``term``, by default the first, over the periods."""
        term = self._terms[0] if term is None else term
        _checks.one_of("term", term, self._terms)
        limits = self.conf_int(alpha)
        columns = {"estimate": self.params, "lower": limits[0], "upper": limits[1]}
        frames = []
        for k, dates in enumerate(self._breaks.dates, 1):
            regime = np.searchsorted(dates, np.arange(len(self._breaks.periods)), "right")
            values = {
                name: self._by_group(part).loc[k, term].to_numpy()[regime]
                for name, part in columns.items()
            }
            frames.append(pd.DataFrame({"group": k, "at": self._breaks.periods, **values}))
        canvas = Canvas(ax, labels, colors, self._titles)
        return drawing.paths(
            pd.concat(frames), self._views.problem.setup.time, f"Coefficient of {term}", canvas
        )

    def _regime(self, item: Coefficient) -> tuple[int, int]:
        """The positions of its first and its last period."""
        periods = self._breaks.periods
        first = periods.get_loc(item.place)
        later = [date for date in self._breaks.dates[item.group] if date > first]
        return first, min(later, default=len(periods)) - 1

    def _row_name(self, item: Coefficient) -> str:
        if item.group == COMMON:
            return super()._row_name(item)
        ends = dict.fromkeys(label_text(self._breaks.periods[at]) for at in self._regime(item))
        return f"{item.term}, {' to '.join(ends)}"

    def _row_order(self) -> list[str]:
        layout = self._coefficients.layout
        slopes = sorted(
            layout[: self._n_grouped],
            key=lambda item: (self._terms.index(item.term), self._regime(item)),
        )
        return list(dict.fromkeys(map(self._row_name, [*slopes, *layout[self._n_grouped :]])))
