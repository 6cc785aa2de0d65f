"""statsmodels' results interface for labelled parameters."""

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import stats
from statsmodels.base.model import LikelihoodModelResults

from panelgroups._checks import listing, probability
from panelgroups._typing import Array


class Storable:
    """What every results object does."""

    summary: Any

    def __repr__(self) -> str:
        return f"<{type(self).__name__}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()


class LabelledResults(Storable, LikelihoodModelResults):
    """Parameters and their covariance, with tests from the normal distribution."""

    def __init__(self, model: Any, params: pd.Series, cov: Array) -> None:
        labelled = pd.DataFrame(cov, index=params.index, columns=params.index)
        super().__init__(model, params, labelled, scale=1.0, use_t=False)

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
