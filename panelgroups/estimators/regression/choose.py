"""From a search to a fit."""

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups._checks import listing
from panelgroups.core.search import Search, lone_entities
from panelgroups.estimators.regression.fit import Fit
from panelgroups.estimators.regression.plan import Plan
from panelgroups.estimators.regression.refit import Refit
from panelgroups.exceptions import SelectionWarning
from panelgroups.grouping.tempering import WEIGHT_RANGE


def refit(plan: Plan, search: Search, position: int | None = None) -> Fit:
    """Estimate the candidate at ``position``, or the one that the criterion chooses."""
    at = search.best() if position is None else position
    chosen = search.candidates[at]
    refitting = (plan.setup.method.model.estimation or Refit)(plan)
    if plan.classifier is not None and plan.classifies:
        refitting.notes += plan.classifier.notes(plan.sorting.loss)
        refitting.notes += _sorting_notes(plan)
    if position is None and (failed := search.passed_over(at)):
        refitting.warn(
            f"No fit with {listing(failed)} groups converged, although the criterion might have "
            "preferred it. Raise max_iter, or try another classifier.",
            ConvergenceWarning,
        )
    for message in plan.setup.method.warnings(plan.sample):
        refitting.warn(message, SelectionWarning)
    refitting.notes += plan.setup.method.notes(plan.sample, plan.options)
    if chosen.n_empty:
        refitting.warn(
            f"{chosen.n_empty} of the {chosen.n_groups} groups came out empty and were removed, "
            f"which leaves {len(chosen.centers)}. Try another penalty or fewer groups.",
            SelectionWarning,
        )
    if position is None and plan.classifies and search.is_at_edge(at, plan.sample.panel.n_active):
        refitting.warn(
            f"The criterion chose {chosen.n_groups} groups, at the edge of the range searched. "
            "Give n_groups a wider range.",
            SelectionWarning,
        )
    if (
        position is None
        and plan.classifies
        and len({item.n_groups for item in search.candidates}) > 1
    ):
        sizes = np.bincount(chosen.assignment.labels[plan.sample.panel.active])
        if lone := lone_entities(sizes):
            refitting.warn(lone, SelectionWarning)
    return Fit(plan, search, at, refitting.run(chosen))


def _sorting_notes(plan: Plan) -> list[str]:
    """Where units were sorted under other weights than those of the estimates."""
    notes = []
    sorting = plan.sorting
    if sorting.has_limited_weights:
        notes.append(
            f"Groups were found with the entities' weights kept within a factor of "
            f"{WEIGHT_RANGE:.0f} of the median. The estimates use the weights as given."
        )
    if sorting.wild:
        notes.append(
            f"The data of {listing(plan.sample.units[list(sorting.wild)])} vary over ten times as "
            "much as is typical. They were weighted down to find the groups, but not in the "
            "estimates, which they may dominate. Check them for outliers, or take logarithms."
        )
    return notes
