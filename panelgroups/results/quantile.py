"""Results of grouped quantile regressions."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.options import Quantiles
from panelgroups.data.formula.scope import callers_names
from panelgroups.estimators.regression import explained
from panelgroups.estimators.regression.request import request_of
from panelgroups.exceptions import Unavailable
from panelgroups.io.archive import Contents
from panelgroups.report.table import Report
from panelgroups.results.base import Storable
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.panel import refusing, results_of
from panelgroups.results.several import SeveralFits
from panelgroups.tools.summary import summarise


class QuantileResults(GroupedResults):
    """Results at one quantile. ``fittedvalues`` and predictions are conditional quantiles.

    ``rsquared`` is Koenker and Machado's (1999): one less the check loss over that of the effects.

    Attributes
    ----------
    q : float
        The quantile.
    objective : float
        The sum of the check losses.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> smf.grouped_quantreg("y ~ x1", data, "entity", "time").fit(1, cov_type="hac").q
    0.5
    """

    _rsquared_name = "Pseudo R-squared"

    @property
    def prsquared(self) -> float:
        """``rsquared``, by statsmodels' name."""
        return self.rsquared

    def _unexplained_share(self) -> Array:
        grouped = self._estimate.grouped
        panel = self._sample.panel
        null = self._loss.on(explained.effects_only(self._record))
        weights = 1 if panel.weights is None else panel.weights
        errors = (
            panel.y - self._views.index,
            panel.y - null.index(null.fit_groups(grouped.labels)),
        )
        left, total = (
            explained.totals(self._record, weights * e * (self.q - (e < 0))) for e in errors
        )
        return left / np.where(total > 0, total, np.nan)

    @property
    def q(self) -> float:
        """The quantile."""
        return self._settings.q

    @property
    def objective(self) -> float:
        """The sum of the check losses."""
        return self._estimate.grouped.objective

    @cached_property
    def penalized_params(self) -> pd.DataFrame:
        """The classifier's centres, before the refit."""
        panel = self._sample.panel
        first = self._settings.every.index(self.q) * panel.n_grouped
        return self._by_group(self._views.user_slopes(self._estimate.penalized[:, first:]).ravel())

    @property
    def scale(self) -> float:
        """One, as in statsmodels: quantile regression estimates no error variance."""
        return 1.0

    @property
    def llf(self) -> float:
        """Not available: quantile regression has no likelihood."""
        raise Unavailable("Quantile regression has no likelihood. See objective.")

    @property
    def _settings(self) -> Quantiles:
        return cast(Quantiles, self._record.plan.options.settings)

    def _extra_facts(self) -> dict[str, Any]:
        quantiles = self._settings.every
        return {
            "Quantiles:" if len(quantiles) > 1 else "Quantile:": ", ".join(
                f"{q:g}" for q in quantiles
            )
        }


@refusing
class QuantileProcess(SeveralFits, kind="quantiles"):
    """Several quantiles that share one partition; ``results[q]`` holds those of one.

    Attributes
    ----------
    q : tuple of float
    groups, n_groups, group_sizes, ic_table, nobs, dropped, unclassified
        As in :class:`GroupedResults`.
    params, bse, pvalues : DataFrame
        A column per quantile.
    group_params, group_bse : DataFrame
        Indexed by quantile and group.
    converged : bool

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> model = smf.grouped_quantreg("y ~ x1", data, "entity", "time")
    >>> model.fit(1, q=[0.25, 0.75], cov_type="hac")[0.75].q
    0.75
    """

    def __init__(self, fits: Sequence[QuantileResults]) -> None:
        self._parts: dict[float, QuantileResults] = {fit.q: fit for fit in fits}
        self.q = tuple(self._parts)
        self.model = fits[0].model
        self.converged = all(fit.converged for fit in fits)
        for name in (
            "groups",
            "n_groups",
            "group_sizes",
            "ic_table",
            "nobs",
            "dropped",
            "unclassified",
        ):
            setattr(self, name, getattr(fits[0], name))
        for axis, names in enumerate([("group_params", "group_bse"), ("params", "bse", "pvalues")]):
            for name in names:
                setattr(self, name, self._joined([getattr(fit, name) for fit in fits], axis))

    def _joined(self, parts: list[Any], axis: int) -> pd.DataFrame:
        return pd.concat(parts, axis=axis, keys=self.q, names=["q"])

    def __getitem__(self, q: float) -> QuantileResults:
        if q not in self._parts:
            raise KeyError(
                f"There is no quantile {q!r}; the fit has {_checks.listing(self.q, 20)}."
            )
        return self._parts[q]

    def membership_table(self, title: str = "Group membership") -> Report:
        """The shared groups; see :meth:`GroupedResults.membership_table`."""
        return self[self.q[0]].membership_table(title)

    def criterion_table(self, title: str = "Choice of the number of groups") -> Report:
        """The shared choice; see :meth:`GroupedResults.criterion_table`."""
        return self[self.q[0]].criterion_table(title)

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.DataFrame:
        """Conditional quantiles, a column each; see :meth:`GroupedResults.predict`."""
        data = _checks.new_rows(data, exog)
        return self._joined([fit.predict(data) for fit in self._parts.values()], 1)

    def curve(self, term: str | None = None, at: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """The frames of :meth:`GroupedResults.curve`, with a column ``q``."""
        frames = [fit.curve(term, at, alpha).assign(q=q) for q, fit in self._parts.items()]
        return pd.concat(frames, ignore_index=True)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """The frames of :meth:`GroupedResults.tidy`, with a column ``q``."""
        return pd.concat(
            [fit.tidy(alpha).assign(q=q) for q, fit in self._parts.items()], ignore_index=True
        )

    def select(
        self, n_groups: int | None = None, penalty: float | None = None
    ) -> "QuantileProcess":
        """The results for another candidate of ``ic_table``."""
        return QuantileProcess([fit.select(n_groups, penalty) for fit in self._parts.values()])

    def summary(self, title: str | None = None, stars: bool = True, digits: int = 4) -> Report:
        """A table per quantile, then the shared groups."""
        parts = {f"Quantile {q:g}": fit._account(stars, digits) for q, fit in self._parts.items()}
        return summarise(parts, title or self[self.q[0]]._title(), stars, self._notes())

    def refit(self, data: Any = None, **changes: Any) -> "QuantileProcess":
        """On other rows, or with other options; see :meth:`GroupedResults.refit`."""
        request = request_of(self[self.q[0]]._record.plan, q=list(self.q))
        return cast(QuantileProcess, request.changed(data, changes, callers_names(0)).results())

    def _contents(self, data: bool) -> Contents:
        return {"kind": "quantiles", "fits": self._stored_fits(data)}

    @classmethod
    def _restored(cls, contents: Contents) -> Storable:
        return cls([cast(QuantileResults, results_of(fit)) for fit in contents["fits"]])

    def _refusal(self, tool: str) -> str:
        return self[self.q[0]]._refusal(tool) or (
            f"{tool} is not supported for several quantiles at once. Use it on one, such as "
            f"results[{self.q[0]}]."
        )

    def _heading(self, key: float) -> str:
        return f"q = {key:g}"
