"""Formula interface: ``import panelgroups.formula.api as smf``.

statsmodels' own formula functions, such as ``smf.ols``, are passed through.
"""

from typing import Any

import statsmodels.formula.api as _statsmodels

import panelgroups as _models

classo = _models.CLasso.from_formula
pagfl = _models.PAGFL.from_formula
kmeans = _models.GroupedKMeans.from_formula
coint = _models.CointegratedCLasso.from_formula
ecm = _models.GroupedECM.from_formula
additive = _models.AdditiveCLasso.from_formula
grouped_quantreg = _models.GroupedQuantReg.from_formula

_PASSED_THROUGH = [name for name in dir(_statsmodels) if not name.startswith("_")]
__all__ = ["grouped_quantreg", "additive", "ecm", "coint", "classo", "kmeans", "pagfl"]
__all__ += getattr(_statsmodels, "__all__", _PASSED_THROUGH)


def __getattr__(name: str) -> Any:
    if name in _PASSED_THROUGH:
        return getattr(_statsmodels, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
