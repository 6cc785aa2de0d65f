"""Formula interface: ``import panelgroups.formula.api as smf``.

statsmodels' own formula functions, such as ``smf.ols``, are passed through.
"""

from collections.abc import Callable
from typing import cast

from statsmodels.base.model import Model

from panelgroups.models.additive import AdditiveCLasso
from panelgroups.models.breaks import GroupedBreaks
from panelgroups.models.classo import CLasso
from panelgroups.models.clubs import ConvergenceClubs
from panelgroups.models.coint import CointegratedCLasso
from panelgroups.models.ecm import GroupedECM
from panelgroups.models.event_study import EventStudy
from panelgroups.models.group_interaction import GroupInteraction
from panelgroups.models.kmeans import GroupedKMeans
from panelgroups.models.local_projections import LocalProjections
from panelgroups.models.markov import MarkovModel
from panelgroups.models.mixture import GroupedMixture
from panelgroups.models.network import NetworkInteraction
from panelgroups.models.pagfl import PAGFL
from panelgroups.models.pmg import PooledMeanGroup
from panelgroups.models.quantreg import GroupedQuantReg
from panelgroups.models.thresholds import GroupedThresholds

classo = CLasso.from_formula
pagfl = PAGFL.from_formula
kmeans = GroupedKMeans.from_formula
mixture = GroupedMixture.from_formula
coint = CointegratedCLasso.from_formula
ecm = GroupedECM.from_formula
grouped_quantreg = GroupedQuantReg.from_formula
additive = AdditiveCLasso.from_formula
network = NetworkInteraction.from_formula
group_interaction = GroupInteraction.from_formula
event_study = EventStudy.from_formula
local_projections = LocalProjections.from_formula
breaks = GroupedBreaks.from_formula
markov = MarkovModel.from_formula
threshold = GroupedThresholds.from_formula
pmg = PooledMeanGroup.from_formula
clubs = ConvergenceClubs.from_formula

_OURS = ["classo", "pagfl", "kmeans", "coint", "ecm", "grouped_quantreg", "additive"]
_OURS += ["mixture", "network", "group_interaction"]
_OURS += ["event_study", "local_projections", "breaks", "pmg", "threshold", "markov", "clubs"]


def __getattr__(name: str) -> Callable[..., Model] | list[str]:
    # statsmodels' namespace loads all of its models, so it waits until one is asked for.
    if name == "__all__" or not name.startswith("_"):
        import statsmodels.formula.api as theirs

        if name == "__all__":
            return [*_OURS, *theirs.__all__]
        if hasattr(theirs, name):
            return getattr(theirs, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(cast(list[str], __getattr__("__all__")))
