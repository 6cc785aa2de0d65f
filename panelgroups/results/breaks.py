"""Results of the model whose groups have their own breaks."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.core.coefficients import COMMON, Coefficient
from panelgroups.core.fit import Fit
from panelgroups.core.options import Seed, read_seed
from panelgroups.estimators.breaks.problem import BreakDates
from panelgroups.report import drawing
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.table import label_text
from panelgroups.results.regimes import RegimeResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class BreakResults(RegimeResults):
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

    _regime_level = "from"

    def __init__(self, fit: Fit, warns: bool = True) -> None:
        super().__init__(fit)
        self._breaks: BreakDates = fit.details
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

    def test_breaks(
        self, max_breaks: int = 3, trim: float = 0.15, reps: int = 999, *, rng: Seed = 0
    ) -> pd.DataFrame:
        r"""Bai and Perron's (1998) sup-F tests, in each group.

        With :math:`k` further breaks in :math:`q` coefficients, at the dates that fit best,
        :math:`F = (SSR_0 - SSR_k) / (k q) \big/ (SSR_k / \nu)`, as in xtbreak (Ditzen, Karavias and
        Westerlund, 2025). P-values and critical values come from flipping the signs of each
        entity's or cluster's residuals, and so allow for any dependence within one. They take the
        groups as known.

        Parameters
        ----------
        max_breaks : int, default 3
        trim : float or int, default 0.15
            The shortest regime, as a share of the periods or their number.
        reps : int, default 999
        rng : int or numpy.random.Generator, default 0

        Returns
        -------
        DataFrame
            By group and test: ``statistic``, ``pvalue``, the critical values and the ``dates``.
            "0 against up to 3" is the double maximum, and "1 against 2" holds the first break.
        """
        most = _checks.integer("max_breaks", max_breaks, 1)
        by_group = self._views.sup_tests(
            most, trim, _checks.repetitions("reps", reps, 1), read_seed(rng)
        )
        return self._tests(by_group, "dates", lambda dates: self._breaks.periods[dates].tolist())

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
