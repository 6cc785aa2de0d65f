"""Results of the mean-group estimator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.derived import Derived
from panelgroups.data.long_run import LongRunEquation
from panelgroups.data.panel.sample import Names
from panelgroups.estimators.regression.mean_group import MeanGroup
from panelgroups.exceptions import (
    IdentificationWarning,
    Unavailable,
    warn,
)
from panelgroups.io.archive import Contents
from panelgroups.report.columns import Column
from panelgroups.report.table import Number
from panelgroups.results.derived import DerivedResults
from panelgroups.results.forecasts import Forecasts


class MeanGroupResults(DerivedResults, Forecasts, kind="mean group"):
    """The mean of the entities' own slopes, then any common coefficients.

    Attributes
    ----------
    entity_params : DataFrame
        The slopes that were averaged.
    dropped : Series
        The reason for each entity that is not among them.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> smf.classo("y ~ x1 + x2", data, "entity", "time").mean_group().entity_params.shape
    (60, 2)
    """

    def __init__(
        self,
        found: Derived,
        entities: pd.Index,
        slopes: Array,
        dropped: pd.Series,
        fitted: MeanGroup | None = None,
    ) -> None:
        super().__init__(found)
        self._fitted = fitted
        self.entity_params = pd.DataFrame(slopes, entities, list(found.names[: slopes.shape[1]]))
        self.dropped = dropped

    def long_run(self, lagged: str | Sequence[str] | None = None) -> DerivedResults:
        r"""The mean of the entities' long-run effects (Pesaran and Smith, 1995).

        Entity :math:`i`'s is :math:`\sum_j \beta_{ij} / (1 - \sum_j \rho_{ij})`, and the error
        comes from their spread. ``combine`` gives the ratio of the mean slopes instead. See
        :meth:`GroupedResults.long_run` for ``lagged``.
        """
        columns = [] if lagged is None else _checks.as_list("lagged", lagged)
        if self._fitted is None:  # a file keeps the estimates alone
            names = Names(self._found.description.outcome, self._found.names, (), (), ())
            equation = LongRunEquation.of(names, columns, None)
        else:
            sample = self._fitted.setup.sample
            equation = LongRunEquation.of(sample.names, columns, sample.user_panel)
        if not set(equation.own_lags) & set(self.entity_params):  # the effects are linear in them
            return self._long_run(equation, [""])
        return DerivedResults(self._mean_long_run(equation))

    def _mean_long_run(self, equation: LongRunEquation) -> Derived:
        """Common coefficients add their own variance, by the delta method."""
        common = self.params.drop(self.entity_params.columns)
        coefs = self.entity_params.assign(**common.to_dict())

        def weights(factors: Mapping[str, float]) -> Array:
            return pd.Series(factors, dtype=float).reindex(coefs.columns, fill_value=0).to_numpy()

        of_lags = weights(equation.own_lags)
        of_effects = np.column_stack([weights(columns) for columns in equation.effects.values()])
        left = equation.weight - coefs.to_numpy() @ of_lags
        effects = coefs.to_numpy() @ of_effects / left[:, None]  # (entities, effects)
        gradient = of_effects * np.mean(1 / left) + np.outer(
            of_lags, (effects.T / left).mean(axis=1)
        )
        gradient[: self.entity_params.shape[1]] = 0.0
        cov = (
            np.atleast_2d(np.cov(effects.T)) / len(effects)
            + gradient.T @ self._cov.to_numpy() @ gradient
        )
        notes = [*self._notes(), "Each is the mean of the entities' own long-run effects."]
        if (never_settles := left * (equation.weight or 1) <= 0).any():
            notes.append(
                f"The outcome's lags add up to one or more for "
                f"{_checks.listing(coefs.index[never_settles])}, which have no long run. Their "
                "ratios may dominate the mean: leave them out, or pool their lags with common=."
            )
            warn(notes[-1], IdentificationWarning)
        title = f"Long-run effects on {equation.outcome}"
        about = replace(self._found.description, title=title, notes=tuple(notes))
        df = np.full(len(cov), np.inf)
        return Derived(about, tuple(equation.effects), 0, effects.mean(axis=0), cov, df, None)

    @property
    def _viewed(self) -> MeanGroup:
        if self._fitted is None:
            raise Unavailable("A file keeps no rows of a mean group. Fit it again to predict.")
        return self._fitted

    @classmethod
    def _restored(cls, contents: Contents) -> "MeanGroupResults":
        parts = (contents[name] for name in ("estimates", "entities", "own_slopes", "dropped"))
        return cls(*parts)

    def predict(self, data: Any = None, *, exog: Any = None) -> pd.Series:
        """Outcomes for entities of the fit, each with its own slopes.

        Parameters
        ----------
        data : DataFrame, optional
            Rows to predict, with the earlier rows that any lags need. By default the fitted ones.
        exog : DataFrame, optional
            statsmodels' name for ``data``.

        Returns
        -------
        Series
            Aligned with ``data``. A slope that an entity's rows do not determine is the mean.
        """
        return self._viewed.predict(_checks.new_rows(data, exog))

    def _columns(self) -> list[Column]:
        (column,) = super()._columns()
        facts = {"Entities": Number(len(self.entity_params), 0), **column.facts}
        return [replace(column, label="Mean group", facts=facts)]

    def _contents(self, data: bool) -> Contents:
        own = {"entities": self.entity_params.index, "own_slopes": self.entity_params.to_numpy()}
        return {"kind": "mean group", "estimates": self._found, "dropped": self.dropped, **own}
