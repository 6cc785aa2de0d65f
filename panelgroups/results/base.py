"""statsmodels' results interface for labelled parameters."""

import copy
import os
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from panelgroups._checks import as_list, listing, one_of, probability
from panelgroups._typing import Array
from panelgroups.results import drawing
from panelgroups.results.columns import Column
from panelgroups.results.table import Number
from panelgroups.storage import archive


class Storable:
    """What every results object does."""

    summary: Any

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to one file, which :func:`panelgroups.load` reads.

        The file holds the columns of the data that the model uses. An existing file is replaced
        only once the new one is complete.

        Parameters
        ----------
        path : str or path-like
        """
        archive.save(self, path)

    load = staticmethod(archive.load)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class LabelledResults(Storable, LikelihoodModelResults):
    """Parameters and their covariance, with tests from the normal distribution."""

    _n_grouped = 0  # how many of the parameters, from the first, are named "g1:x"

    def __init__(self, model: Any, params: pd.Series, cov: Array) -> None:
        labelled = pd.DataFrame(cov, index=params.index, columns=params.index)
        super().__init__(_with_names(model, params.index), params, labelled, scale=1.0, use_t=False)

    @cached_property
    def bse(self) -> pd.Series:
        """Standard errors."""
        variances = np.diagonal(self.normalized_cov_params.to_numpy())
        return pd.Series(np.sqrt(variances), index=self.params.index)

    @cached_property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self.params / self.bse

    @cached_property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return pd.Series(2 * stats.norm.sf(self.tvalues.abs()), index=self.params.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence intervals at level ``1 - alpha``; columns 0 and 1 hold the limits."""
        margin = stats.norm.isf(probability("alpha", alpha) / 2) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row per parameter.

        Parameters
        ----------
        alpha : float, default 0.05

        Returns
        -------
        DataFrame
            Columns ``group`` (missing for a term that has none), ``term``, ``estimate``,
            ``std_err``, ``statistic``, ``pvalue``, ``lower`` and ``upper``.
        """
        names, count = list(self.params.index), self._n_grouped
        parts = [name[1:].split(":", 1) for name in names[:count]]
        groups = pd.array([int(k) for k, _ in parts] + [None] * len(names[count:]), "Int64")
        keys = pd.DataFrame({"group": groups, "term": [term for _, term in parts] + names[count:]})
        frame = inference_frame(self.params, self.bse, alpha).reset_index(drop=True)
        frame[["lower", "upper"]] = self.conf_int(alpha).to_numpy()
        return keys.join(frame)

    def plot_coefficients(self, terms: Any = None, alpha: float = 0.05, ax: Any = None) -> Any:
        """Plot the coefficients with their confidence intervals.

        Parameters
        ----------
        terms : str or sequence of str, optional
            By default all that are not part of a curve.
        alpha : float, default 0.05
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        frame = self.tidy(alpha)
        known = [t for t in frame["term"].unique() if any(t in c.entries for c in self._columns())]
        if not known:
            raise ValueError("There is no plain coefficient. See plot_curve or plot_time_effects.")
        chosen = known if terms is None else as_list("terms", terms)
        for term in chosen:
            one_of("terms", term, known)
        return drawing.coefficients(frame, chosen, alpha, ax)

    def _columns(self) -> list[Column]:
        entries = {name: self._cell(name) for name in self.params.index}
        return [Column("Estimate", entries, {"Observations": Number(self.nobs, 0)})]

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test linear restrictions one by one, such as ``"g1:x = g2:x"``; see statsmodels."""
        plain, restriction = self._testable(r_matrix)
        return plain.t_test(restriction, cov_p=cov_p, use_t=use_t)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear restrictions jointly; see statsmodels."""
        plain, restriction = self._testable(r_matrix)
        return plain.wald_test(restriction, cov_p, invcov, use_f, df_constraints, scalar)

    def _testable(self, r_matrix: Any) -> tuple[LikelihoodModelResults, tuple[Array, Array]]:
        """statsmodels takes names from the model, but ours change with each fit's groups."""
        names = list(self.params.index)
        restriction = patsy.DesignInfo(names).linear_constraint(r_matrix)
        touched = restriction.coefs.any(axis=0) & self.bse.isna().to_numpy()
        if touched.any():
            raise ValueError(f"Cannot test {listing(self.params.index[touched])}: it is NaN.")
        model = SimpleNamespace(data=SimpleNamespace(cov_names=names))
        cov = np.nan_to_num(self.normalized_cov_params.to_numpy())
        plain = LikelihoodModelResults(model, np.nan_to_num(self.params.to_numpy()), cov)
        plain.df_resid = self.df_resid
        return plain, (restriction.coefs, restriction.constants)

    def _cell(self, name: str) -> tuple[float, float, float]:
        return self.params[name], self.bse[name], self.pvalues[name]

    def remove_data(self) -> None:
        """Not supported: residuals, predictions and membership sets need the data."""
        raise NotImplementedError("These results cannot work without their data.")


def _with_names(model: Any, names: pd.Index) -> Any:
    """A view of the model with one fit's names: that is where ``summary_col`` looks for them."""
    view = object.__new__(type(model))
    vars(view).update(vars(model), data=copy.copy(model.data))
    view.data.param_names = list(names)
    return view


def inference_frame(estimates: pd.Series, errors: Any, alpha: float) -> pd.DataFrame:
    """Estimates with their tests and intervals from the normal distribution."""
    frame = pd.DataFrame({"estimate": estimates, "std_err": errors})
    frame["statistic"] = frame["estimate"] / frame["std_err"]
    margin = stats.norm.isf(probability("alpha", alpha) / 2) * frame["std_err"]
    return frame.assign(
        pvalue=2 * stats.norm.sf(frame["statistic"].abs()),
        lower=frame["estimate"] - margin,
        upper=frame["estimate"] + margin,
    )
