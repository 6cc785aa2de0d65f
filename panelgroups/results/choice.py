"""Which class shows a fit."""

from statsmodels.base.model import Model

from panelgroups.losses.families import Family
from panelgroups.pipeline.families import objective_for
from panelgroups.pipeline.fit import Fit
from panelgroups.results.cointegration import CointegrationResults
from panelgroups.results.distributed import DaskMixtureResults, DaskResults
from panelgroups.results.error_correction import ECMResults
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.instrumental import GroupedGMMResults
from panelgroups.results.likelihood import GroupedLikelihoodResults
from panelgroups.results.mixture import MixtureResults
from panelgroups.results.quantile import QuantileResults

_BY_MODEL: dict[str, type[GroupedResults]] = {
    "coint": CointegrationResults,
    "mixture": MixtureResults,
    "ecm": ECMResults,
    "grouped_quantreg": QuantileResults,
}


def results_of(model: Model, fit: Fit, warns: bool = True) -> GroupedResults:
    setup = fit.plan.setup
    kind = GroupedResults
    if setup.reader.is_distributed:
        return (DaskResults if fit.chosen.mixture is None else DaskMixtureResults)(
            model, fit, warns
        )
    if isinstance(objective_for(fit.spec), Family):
        kind = GroupedLikelihoodResults
    elif fit.spec.terms.instruments:
        kind = GroupedGMMResults
    return _BY_MODEL.get(setup.method.name, kind)(model, fit, warns)
