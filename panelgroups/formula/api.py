"""Formula interface: ``import panelgroups.formula.api as smf``.

statsmodels' own formula functions, such as ``smf.ols``, are passed through.
"""

from typing import Any

import statsmodels.formula.api as _statsmodels

from panelgroups.models.additive import AdditiveCLasso
from panelgroups.models.classo import CLasso
from panelgroups.models.coint import CointegratedCLasso
from panelgroups.models.ecm import GroupedECM
from panelgroups.models.kmeans import GroupedKMeans
from panelgroups.models.pagfl import PAGFL
from panelgroups.models.quantreg import GroupedQuantReg
from panelgroups.network.groups import GroupInteraction
from panelgroups.network.heterogeneous import NetworkInteraction

classo = CLasso.from_formula
pagfl = PAGFL.from_formula
kmeans = GroupedKMeans.from_formula
coint = CointegratedCLasso.from_formula
ecm = GroupedECM.from_formula
grouped_quantreg = GroupedQuantReg.from_formula
additive = AdditiveCLasso.from_formula
network = NetworkInteraction.from_formula
group_interaction = GroupInteraction.from_formula

_PASSED_THROUGH = [name for name in dir(_statsmodels) if not name.startswith("_")]
__all__ = ["classo", "pagfl", "kmeans", "coint", "ecm", "grouped_quantreg", "additive"]
__all__ += ["network", "group_interaction", *getattr(_statsmodels, "__all__", _PASSED_THROUGH)]


def __getattr__(name: str) -> Any:
    if name in _PASSED_THROUGH:
        return getattr(_statsmodels, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
