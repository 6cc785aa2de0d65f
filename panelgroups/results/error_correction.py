"""Results of a grouped error-correction model."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.fit import cached_statistic
from panelgroups.core.options import Seed
from panelgroups.exceptions import PanelDataError, Unavailable
from panelgroups.numerics.linalg import apply
from panelgroups.results.grouped import GroupedResults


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
            self._views.system.moments.vectors(self._estimate.grouped.centers), self._group_index
        )

    @cached_property
    def beta_bse(self) -> pd.DataFrame:
        """Standard errors of ``beta``; zero where the normalisation fixes it."""
        errors = -self._views.system.moments.vectors(self.group_bse.to_numpy())
        errors[:, : self.model.rank] = 0.0
        return self._stacked(errors, self._group_index)

    @cached_property
    def alpha(self) -> pd.DataFrame:
        """Adjustment matrices: (entity, variable) by relation."""
        return self._stacked(self._views.adjustment.alpha, self._sample.entities)

    @cached_property
    def short_run(self) -> pd.DataFrame:
        """Each entity's other coefficients: (entity, variable) by term."""
        terms = (["Intercept"] if self._sample.panel.entity_effects else []) + list(
            self._sample.names.own
        )
        return self._stacked(
            self._views.short_run[:, :, : len(terms)], self._sample.entities, terms
        )

    @cached_property
    def loadings(self) -> pd.DataFrame:
        """With ``n_factors``: (entity, variable) by factor."""
        names = self.factors.columns
        return self._stacked(
            self._views.short_run[:, :, -len(names) :], self._sample.entities, names
        )

    @cached_property
    def resid(self) -> pd.DataFrame:
        """One-step errors on the rows of the data; NaN in those without their lags."""
        return self._views.errors

    @cached_property
    def fittedvalues(self) -> pd.DataFrame:
        """Levels predicted one step ahead."""
        return self._views.fittedvalues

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

    def predict(
        self, data: Any = None, which: str = "mean", *, group: Hashable = None, exog: Any = None
    ) -> pd.DataFrame:
        """Levels one step ahead, for the complete rows of ``data`` that have their lags."""
        return super().predict(data, which, group=group, exog=exog)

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
        rows = self._views.source.read()
        fit = self._views.adjustment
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
        return pd.concat(
            {name: self._views.frame(rows, part) for name, part in parts.items()}, axis=1
        )

    def test_rank(self, rng: Seed = 0) -> pd.DataFrame:
        """The model's :meth:`GroupedECM.test_rank`."""
        return self.model.test_rank(rng)

    def _extra_facts(self) -> dict[str, Any]:
        return {"Rank:": self.model.rank, "Lagged changes:": self.model.lags}
