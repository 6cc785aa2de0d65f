"""Which class shows a fit."""

from statsmodels.base.model import Model

from panelgroups.estimators.regression.families import objective_for
from panelgroups.estimators.regression.fit import Fit
from panelgroups.losses.families import Family
from panelgroups.results.grouped import GroupedResults
from panelgroups.results.instrumental import GroupedGMMResults
from panelgroups.results.likelihood import GroupedLikelihoodResults


def results_of(model: Model, fit: Fit, warns: bool = True) -> GroupedResults:
    """The model's own class or, where that is the plain one, the class for its loss."""
    setup = fit.plan.setup
    spec = setup.method.model
    kind = spec.results
    if setup.reader.is_distributed and spec.dask_results is not None:
        kind = spec.dask_results
    elif kind is GroupedResults and isinstance(objective_for(fit.spec), Family):
        kind = GroupedLikelihoodResults
    elif kind is GroupedResults and fit.spec.terms.instruments:
        kind = GroupedGMMResults
    return kind(model, fit, warns)
