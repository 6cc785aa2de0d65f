"""Results of a grouped error-correction model."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.options import Seed
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.forecasting.rows import Future
from panelgroups.estimators.forecasting.shocks import Rule
from panelgroups.estimators.forecasting.systems import system_paths
from panelgroups.estimators.regression import prediction
from panelgroups.exceptions import PanelDataError, Unavailable, Unsupported
from panelgroups.losses.cointegration.error_correction import ErrorCorrection
from panelgroups.losses.cointegration.reduced_rank import Adjustment
from panelgroups.numerics.linalg import apply, block_grams
from panelgroups.results.base import cached_statistic
from panelgroups.results.grouped import GroupedResults
from panelgroups.tools.forecasts import Forecaster


class ECMResults(GroupedResults):
    """Results of ``ecm``.

    With several relations a term is named ``"y1~y3"``: the coefficient of ``y3`` in the relation
    for ``y1``. ``resid``, ``fittedvalues`` and predictions are frames with a column per variable.
    A system has no one ``rsquared``, which is NaN.

    Attributes
    ----------
    beta, beta_bse : DataFrame
        The groups' cointegrating vectors, and their standard errors.
    alpha : DataFrame
        Each entity's speeds of adjustment.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> truth = simulate.huang_ecm(design=1)
    >>> smf.ecm(truth.formula, truth.data, "entity", "time").fit(2).n_groups
    2
    """

    _rsquared_name = None

    def _unexplained_share(self) -> Array:
        return np.full(1 + self.n_groups, np.nan)

    @property
    def _system(self) -> ErrorCorrection:
        assert isinstance(self._loss, ErrorCorrection)
        return self._loss

    @cached_property
    def _adjustment(self) -> Adjustment:
        return self._system.at(self._estimate.grouped)

    def _stacked(self, matrices: Array, outer: pd.Index, columns: Any = None) -> pd.DataFrame:
        variables = list(self.model.variables)
        index = pd.MultiIndex.from_product(
            [outer.to_flat_index(), variables], names=[outer.name, "variable"]
        )
        return pd.DataFrame(
            np.vstack(list(matrices)),
            index,
            variables[: self.model.rank] if columns is None else columns,
        )

    @cached_property
    def beta(self) -> pd.DataFrame:
        """Cointegrating vectors as in statsmodels' VECM: (group, variable) by relation."""
        return self._stacked(
            self._system.moments.vectors(self._estimate.grouped.centers), self._group_index
        )

    @cached_property
    def beta_bse(self) -> pd.DataFrame:
        """Standard errors of ``beta``; zero where the normalisation fixes it."""
        errors = -self._system.moments.vectors(self.group_bse.to_numpy())
        errors[:, : self.model.rank] = 0.0
        return self._stacked(errors, self._group_index)

    @cached_property
    def alpha(self) -> pd.DataFrame:
        """Adjustment matrices: (entity, variable) by relation."""
        return self._stacked(self._adjustment.alpha, self._sample.entities)

    @cached_property
    def _short_run(self) -> Array:
        """Entity by variable by own term, from the intercept to the factors."""
        changes = self._unexplained(self._sample, np.arange(self._sample.panel.n_entities))
        return np.stack([self._system.within.coefficients(column) for column in changes.T], axis=1)

    def _unexplained(self, rows: Sample, position: Array) -> Array:
        """The changes less the correction of the error."""
        impact = self._adjustment.alpha @ np.swapaxes(self._adjustment.vectors, 1, 2)
        changes, levels = np.hsplit(np.asarray(rows.panel.system), 2)
        return changes - apply(rows.panel.per_row(impact[position]), levels)

    @cached_property
    def short_run(self) -> pd.DataFrame:
        """Each entity's other coefficients: (entity, variable) by term."""
        terms = (["Intercept"] if self._sample.panel.entity_effects else []) + list(
            self._sample.names.own
        )
        return self._stacked(self._short_run[:, :, : len(terms)], self._sample.entities, terms)

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """With ``n_factors``: (entity, variable) by factor."""
        names = self.factors.columns
        return self._stacked(self._short_run[:, :, -len(names) :], self._sample.entities, names)

    def _frame(self, rows: Sample, values: Array) -> pd.DataFrame:
        columns = {
            name: rows.aligned(column).array for name, column in zip(self.model.variables, values.T)
        }
        return pd.DataFrame(columns, rows.index)

    @cached_property
    def resid(self) -> pd.DataFrame:
        """One-step errors on the rows of the data; NaN in those without their lags."""
        return self._frame(self._sample, self._system.residuals(self._adjustment))

    @cached_property
    def fittedvalues(self) -> pd.DataFrame:
        """Levels predicted one step ahead."""
        return self._frame(self._sample, _levels(self._sample)) - self.resid.to_numpy()

    @cached_statistic
    def ssr(self) -> float:
        """Sum of squared residuals over all the equations."""
        return float(np.nansum(self.resid.to_numpy() ** 2))

    @property
    def scale(self) -> float:
        """Not available: each entity has a covariance matrix of errors."""
        raise Unavailable("Each entity has its own covariance of errors, not one scale. See resid.")

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood, with a covariance matrix of errors for each entity."""
        constant = self.nobs * len(self.model.variables) * (1 + np.log(2 * np.pi))
        return float(-(self._estimate.grouped.objective + constant) / 2)

    def _forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        """By entity, period and variable. The intervals take the coefficients as known."""
        spec, sample, panel = self._spec, self._sample, self._sample.panel
        if spec.n_factors or spec.terms.individual:
            raise Unsupported("Forecasts of ecm are not supported with n_factors or individual.")
        rows = future.keys.order[future.is_future[future.keys.order]]
        entities = future.keys.entity.labels[future.keys.entity.codes[rows]]
        position = sample.entities.get_indexer(entities)
        if (position < 0).any():
            raise PanelDataError(
                "The fit has no speeds of adjustment for "
                f"{_checks.listing(entities[position < 0].unique())}. "
                "Leave those out."
            )
        last = panel.starts[1:] - 1
        ahead = future.keys.time[rows] - panel.time[last][position]
        changes, levels = np.hsplit(np.asarray(panel.system)[last], 2)
        size, n_fixed = changes.shape[1], int(panel.entity_effects) + int(spec.trend)
        recent = np.hstack([changes, panel.own[last, int(spec.trend) :]])[:, :-size]
        time = panel.time[last, None] + np.arange(1, ahead.max() + 1)
        fixed = np.stack([np.ones(time.shape), time], axis=2)[
            :, :, [panel.entity_effects, spec.trend]
        ]
        errors = np.ascontiguousarray(self._system.residuals(self._adjustment))
        residual_df = panel.lengths - self._short_run.shape[2] - self.model.rank
        means, variances = system_paths(
            self._adjustment.alpha @ np.swapaxes(self._adjustment.vectors, 1, 2),
            self._short_run[:, :, n_fixed:],
            np.hstack([levels + changes, recent]),
            fixed @ np.swapaxes(self._short_run[:, :, :n_fixed], 1, 2),
            block_grams(errors, panel.starts) / residual_df[:, None, None],
        )
        mean = means[position, ahead - 1]
        critical = special.stdtrit(residual_df, 1 - alpha / 2)[position, None]
        margin = critical * np.sqrt(variances[position, ahead - 1])
        frames = {
            name: pd.DataFrame({"mean": m, "lower": m - d, "upper": m + d}, future.index(rows))
            for name, m, d in zip(self.model.variables, mean.T, margin.T)
        }
        table = pd.concat(frames, names=["variable"])
        return table.reorder_levels([*range(1, table.index.nlevels), 0])

    def _fitted_on(self, frame: pd.DataFrame) -> Forecaster:
        """Only cross-validation asks for this."""
        message = "cross_validate scores one outcome, and ecm has several."
        raise Unsupported(message)

    def predict(self, data: Any = None, which: str = "mean", *, exog: Any = None) -> pd.DataFrame:
        """Levels one step ahead, for the complete rows of ``data`` that have their lags."""
        data = _checks.new_rows(data, exog)
        _checks.one_of("which", which, ("mean", "linear"))
        if data is None:
            return self.fittedvalues.copy()
        new = self._fit.plan.setup.method.transform(self._source.read_new(data, predicting=False))
        position = prediction.positions(self._sample, new)
        grouped = self._estimate.grouped
        prediction.refuse_new_periods(grouped, new)
        panel = new.panel.with_factors(grouped.factors)
        own = np.hstack([np.ones((panel.n_rows, int(panel.entity_effects))), panel.own])
        errors = self._unexplained(new, position) - apply(
            panel.per_row(self._short_run[position]), own
        )
        return self._frame(
            new, np.where(panel.per_row(position < 0)[:, None], np.nan, _levels(new) - errors)
        )

    def decompose(self, method: str = "beta") -> pd.DataFrame:
        r"""Split the variables into permanent and transitory parts.

        Parameters
        ----------
        method : {"beta", "gonzalo-granger"}, default "beta"
            The transitory part is :math:`\beta (\beta'\beta)^{-1} \beta' y`, which needs only
            the group's vectors (Huang, section 3.5.1), or
            :math:`\alpha_i (\beta'\alpha_i)^{-1} \beta' y` (Gonzalo and Granger, 1995).

        Returns
        -------
        DataFrame
            On the rows of the data, with the columns ("permanent", variable) and
            ("transitory", variable), which add up to the variable.
        """
        _checks.one_of("method", method, ("beta", "gonzalo-granger"))
        rows = self._source.read()
        fit = self._adjustment
        turned = np.swapaxes(fit.vectors, 1, 2)
        along = fit.vectors if method == "beta" else fit.alpha
        if (stuck := np.linalg.det(turned @ along) == 0).any():
            raise PanelDataError(
                f"{_checks.listing(self._sample.entities[stuck])} never adjust(s)."
            )
        levels = np.column_stack([rows.panel.y, rows.panel.x])
        transitory = apply(
            rows.panel.per_row(along @ np.linalg.solve(turned @ along, turned)), levels
        )
        parts = {"permanent": levels - transitory, "transitory": transitory}
        return pd.concat({name: self._frame(rows, part) for name, part in parts.items()}, axis=1)

    def test_rank(self, rng: Seed = 0) -> pd.DataFrame:
        """The model's :meth:`GroupedECM.test_rank`."""
        return self.model.test_rank(rng)

    def _extra_facts(self) -> dict[str, Any]:
        return {"Rank:": self.model.rank, "Lagged changes:": self.model.lags}


def _levels(sample: Sample) -> Array:
    return np.add(*np.hsplit(np.asarray(sample.panel.system), 2))
