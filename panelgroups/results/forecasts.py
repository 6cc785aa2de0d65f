"""The forecasting tools as methods."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from panelgroups.report.canvas import BySeries, Canvas
from panelgroups.tools import forecasts
from panelgroups.tools.forecasts import CrossValidation
from panelgroups.tools.needs import Viewed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Forecasts:
    """For the results of a fit, and of a mean group."""

    @property
    def _viewed(self) -> Viewed:
        raise NotImplementedError

    def forecast(
        self,
        data: Any = None,
        steps: int | None = None,
        alpha: float = 0.05,
        *,
        shocks: str | pd.Series = "autoregressive",
    ) -> pd.DataFrame:
        """Forecast the formula's outcome in later periods, with intervals.

        It uses each entity's posterior slopes, carries persistent errors forward, and iterates
        lagged outcomes. No outcome after the fitted periods is read.

        Parameters
        ----------
        data : DataFrame, optional
            The future rows' keys and regressors. A new entity's rows within the fitted periods
            are its history.
        steps : int, optional
            How many periods after each entity's last. It is enough when only lags are needed.
        alpha : float, default 0.05
        shocks : {"autoregressive", "last", "mean"} or Series, default "autoregressive"
            How time effects, factors and the means of ``cce`` go on: as an AR(1), at their last
            values, or at their means. A Series by period is a scenario, which is added to
            everyone's outcome with those held at their last values.

        Returns
        -------
        DataFrame
            ``mean``, ``lower`` and ``upper``, by entity and period.
        """
        return forecasts.forecast(self._viewed, data, steps, alpha, shocks)

    def plot_forecast(
        self,
        data: Any = None,
        steps: int | None = None,
        alpha: float = 0.05,
        *,
        entities: Any = None,
        shocks: str | pd.Series = "autoregressive",
        ax: Any = None,
        labels: BySeries = None,
        colors: BySeries = None,
    ) -> "Figure":
        """Plot :meth:`forecast` after the history of ``entities``, by default the first four."""
        canvas = Canvas(ax, labels, colors)
        return forecasts.plot_forecast(self._viewed, data, steps, alpha, entities, shocks, canvas)

    def cross_validate(
        self,
        horizon: int = 1,
        n_origins: int = 5,
        *,
        hold_out: str = "periods",
        others: Any = None,
        alpha: float = 0.05,
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> CrossValidation:
        """Do the groups predict periods that the fit has not seen?

        At each origin everything is learnt again from the rows up to it, the number of groups
        included. Forecasts are scored on the rows that every model can forecast. The columns are
        taken as known at the origin: regressors have their held-out values, and a column that was
        built from later data, by smoothing or standardising, is not built again.

        Parameters
        ----------
        horizon : int, default 1
            How many periods ahead.
        n_origins : int, default 5
            The latest ones that leave room for the horizon.
        hold_out : {"periods", "last", "entities"}, default "periods"
            The panel's last periods; each entity's own last rows, for series of unequal length;
            or whole entities, in ``n_origins`` folds, whose last row is forecast from their
            earlier ones.
        others : results, or a sequence or mapping of them, optional
            Other fits of the same outcome, each for a row of the table.
        alpha : float, default 0.05
            Of the intervals whose coverage is shown.
        n_jobs, progress
            As in ``fit``.

        Returns
        -------
        CrossValidation
        """
        return forecasts.cross_validate(
            self._viewed, horizon, n_origins, hold_out, _named(others), alpha, n_jobs, progress
        )


def _named(others: Any) -> dict[str, Any]:
    if others is None:
        return {}
    if not isinstance(others, Mapping):
        listed = others if isinstance(others, Sequence) else [others]
        others = {f"other {number}": fit for number, fit in enumerate(listed, 1)}
    for name, other in others.items():
        if not isinstance(other, Forecasts):
            raise TypeError(f"others takes results that can forecast, which {name!r} cannot.")
    return {name: other._viewed for name, other in others.items()}
