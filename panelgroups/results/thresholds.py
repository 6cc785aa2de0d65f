"""Results of the model whose groups have their own thresholds."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.core.coefficients import COMMON, Coefficient
from panelgroups.core.fit import Fit
from panelgroups.core.options import Seed, read_seed
from panelgroups.estimators.thresholds.problem import KEPT_RATIO, Thresholds
from panelgroups.exceptions import PanelDataError
from panelgroups.report import drawing
from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.report.table import label_text
from panelgroups.results.regimes import RegimeResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _critical_ratio(alpha: float) -> float:
    return float(-2 * np.log(1 - np.sqrt(1 - _checks.probability("alpha", alpha))))


class ThresholdResults(RegimeResults):
    """Results of ``smf.threshold``.

    Attributes
    ----------
    thresholds : dict
        From each group to its thresholds. A regime includes the threshold above it.
    threshold_sets : DataFrame
        ``conf_set_thresholds()`` at 95%.
    params : Series
        Labelled ``"g1:x[1]"``, with each group's regimes numbered from the lowest.
    group_params, group_bse : DataFrame
        Indexed by group and regime.

    Examples
    --------
    >>> from linearmodels.datasets import wage_panel
    >>> import panelgroups.formula.api as smf
    >>> model = smf.threshold("lwage ~ exper", wage_panel.load(), "nr", "year", by="hours")
    >>> model.fit(1, n_thresholds=1).group_params.index.tolist()
    [(1, 1), (1, 2)]
    """

    _regime_level = "regime"

    def __init__(self, fit: Fit, warns: bool = True) -> None:
        super().__init__(fit)
        self._found: Thresholds = fit.details
        self._by: str = self._views.problem.setup.by
        self.thresholds = {k: list(values) for k, values in enumerate(self._found.values, 1)}
        self.threshold_sets = self.conf_set_thresholds()

    def conf_set_thresholds(self, alpha: float = 0.05) -> pd.DataFrame:
        r"""The range of the thresholds that a likelihood-ratio test does not reject.

        With the others held, :math:`(S(\gamma) - S(\hat\gamma)) / \sigma^2` is compared with
        :math:`-2 \ln(1 - \sqrt{1 - \alpha})` (Hansen, 1999). Unless the fit has
        ``cov_type="unadjusted"``, :math:`\sigma^2` is the clustered noise that bears on the
        threshold, if that is larger (Hansen, 2000). The groups are taken as known.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            A row for each threshold, with its ``group``. The set runs from ``lower`` up to, but
            without, ``upper``: all thresholds between two neighbouring values fit alike.
        """
        critical = _critical_ratio(alpha)
        if critical > KEPT_RATIO:
            raise ValueError("alpha must be at least 1e-5.")
        rows = []
        for k, profiles in enumerate(self._found.profiles, 1):
            for threshold, profile in zip(self.thresholds[k], profiles):
                kept = profile[(profile[:, 2] <= critical) | (profile[:, 0] == threshold)]
                rows.append((k, threshold, kept[0, 0], kept[-1, 1]))
        return pd.DataFrame(rows, columns=["group", "threshold", "lower", "upper"])

    def test_thresholds(
        self,
        max_thresholds: int | None = None,
        trim: float | None = None,
        reps: int = 300,
        *,
        rng: Seed = 0,
    ) -> pd.DataFrame:
        r"""Hansen's (1999) tests of each number of thresholds against one more, in each group.

        :math:`F = (S_k - S_{k+1}) / \hat\sigma^2`, at the further threshold that fits best. The
        bootstrap flips the signs of each entity's or cluster's residuals, and so allows for any
        dependence within one. It takes the groups as known.

        Parameters
        ----------
        max_thresholds : int, optional
            By default one more than any group has.
        trim : float or int, optional
            The least regime, as a share of the rows or their number; by default that of the fit.
        reps : int, default 300
        rng : int or numpy.random.Generator, default 0

        Returns
        -------
        DataFrame
            By group and test: ``statistic``, ``pvalue``, critical values and ``thresholds``.
        """
        most = max(map(len, self._found.values)) + 1
        if max_thresholds is not None:
            most = _checks.integer("max_thresholds", max_thresholds, 1)
        by_group = self._views.threshold_tests(
            most, trim, _checks.repetitions("reps", reps, 1), read_seed(rng)
        )
        if not any(by_group):
            raise PanelDataError("The rows are too few for a threshold. Trim less.")
        values = self._views.problem.setup.places
        table = self._tests(by_group, "thresholds", lambda at: values[np.subtract(at, 1)].tolist())
        table[table.columns.drop(["pvalue", "thresholds"])] *= len(self._terms)  # not per slope
        return table

    def plot_thresholds(
        self,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        labels: BySeries = None,
        colors: BySeries = None,
    ) -> "Figure":
        """Plot each threshold's likelihood ratio. Its confidence set lies under the dashed line."""
        profiles = [(k, item) for k, own in enumerate(self._found.profiles, 1) for item in own]
        if not profiles:
            raise ValueError("No group has a threshold. Fit with n_thresholds=1 to see the best.")
        canvas = Canvas(ax, labels, colors, self._titles)
        return drawing.likelihood_ratios(profiles, _critical_ratio(alpha), self._by, canvas)

    def _title(self) -> str:
        return f"Thresholds in {self._by} for the slopes of {self._fit.outcome}"

    def _facts(self) -> dict[str, str]:
        facts = {}
        for k in self._group_index:
            own = self.threshold_sets[self.threshold_sets["group"] == k].drop(columns="group")
            listed = ["{:.5g} (95%: {:.5g} to {:.5g})".format(*row) for row in own.to_numpy()]
            facts[f"Thresholds in {label_text(self.group_names[k])}:"] = "; ".join(listed) or "none"
        return facts

    def _regime(self, item: Coefficient) -> tuple[Any, Any]:
        return item.place, item.place

    def _row_name(self, item: Coefficient) -> str:
        if item.group == COMMON:
            return super()._row_name(item)
        return f"{item.term}, regime {item.place}"
