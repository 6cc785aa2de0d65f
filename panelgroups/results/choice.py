"""Which class shows a regression's fit."""

from panelgroups.core.fit import Fit
from panelgroups.estimators.regression.families import objective_for
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.losses.families import Family
from panelgroups.results.distributed import DaskMixtureResults, DaskResults
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.instrumental import GroupedGMMResults
from panelgroups.results.likelihood import GroupedLikelihoodResults
from panelgroups.results.mixture import MixtureResults


def regression_results(fit: Fit) -> type[GroupedResults]:
    """For a classifier that takes any loss."""
    record: RegressionFit = fit.details
    if record.plan.setup.reader.is_distributed:
        return DaskResults
    if isinstance(objective_for(record.spec), Family):
        return GroupedLikelihoodResults
    return GroupedGMMResults if record.spec.terms.instruments else GroupedResults


def mixture_results(fit: Fit) -> type[MixtureResults]:
    return DaskMixtureResults if fit.details.plan.setup.reader.is_distributed else MixtureResults
