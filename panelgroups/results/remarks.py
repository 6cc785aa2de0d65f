"""What a regression's summary remarks on its sample and on its search."""

from collections.abc import Iterator

from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.exceptions import Unsupported
from panelgroups.report.table import name_list
from panelgroups.tools.summary import criterion_name

_LARGE_INFLATION = 2.0  # of ICL's charge; groups that independent errors would show are then lost
_UNEQUAL_DF = 10.0  # of the variances' distribution; the middle 80% then span a factor of three


def sample_notes(fit: RegressionFit, on_dropped: list[str]) -> Iterator[str]:
    sample = fit.sample
    if left_out := len(sample.index) - sample.panel.n_rows:
        yield (
            f"{left_out} of {len(sample.index)} rows were dropped: {sample.n_incomplete} for "
            f"missing values, lags or zero weights, {left_out - sample.n_incomplete} with their "
            "entity."
        )
    yield from on_dropped
    if len(unclassified := sample.entities[~sample.classified]):
        yield (
            f"{len(unclassified)} entities are not classified, because their "
            "group-specific regressors do not vary. They stay in the estimation and inform what "
            f"the groups share ({name_list(unclassified)})."
        )
    if sample.names.omitted:
        yield f"Dropped as absorbed or collinear: {'; '.join(sample.names.omitted)}."
    if fit.spec.scale == "entity":
        yield "Coefficients are in units of each entity's own standard deviations."


def search_remarks(fit: RegressionFit) -> Iterator[str]:
    search = fit.search
    picks = {name: search.candidates[search.best(name)].n_groups for name in ("icl", "paper")}
    if picks["icl"] != picks["paper"]:
        # The search followed one criterion, so the other's best K may lie beyond it.
        other = "paper" if search.criterion == "icl" else "icl"
        direction = "more" if picks[other] > picks[search.criterion] else "fewer"
        yield (
            f"The criteria disagree: over all of ic_table, {criterion_name(other)} prefers "
            f"{direction} groups. Fit with ic={other!r} to search by it."
        )
    if len(search.counts_tried) > 1 and (advice := _hidden_groups(fit)):
        yield advice


def _hidden_groups(fit: RegressionFit) -> str | None:
    """A note where noise that the classifier ignored may have kept it from finding groups."""
    search = fit.search
    causes = []
    if fit.spec.noise is not None:
        return None
    if search.inflation > _LARGE_INFLATION:
        is_dynamic = has_lagged_outcome(fit.spec.terms, fit.sample.user_panel)
        cause = "The outcome's persistence raises" if is_dynamic else "Persistent errors raise"
        charge = f"{cause} ICL's charge for groups {search.inflation:.1f}-fold"
        if is_dynamic:  # a noise model does not whiten such a model
            return f"{charge}. This may be hiding groups, which only more periods would show."
        causes.append(charge)
    if search.variance_df < _UNEQUAL_DF:
        causes.append("The entities' error variances differ widely")
    try:
        fit.plan.setup.refuse("noise")
        remedy = 'noise="auto" allows for that.'
    except Unsupported:
        remedy = 'noise="auto" allows for that in least squares; lags may too.'
    return f"{'. '.join(causes)}. This may be hiding groups: {remedy}" if causes else None
