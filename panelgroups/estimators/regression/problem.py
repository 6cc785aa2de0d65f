"""A regression's plan as a ``Problem``."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import pandas as pd

from panelgroups._checks import listing
from panelgroups.core.assignment import Entities
from panelgroups.core.coefficients import Coefficients
from panelgroups.core.fit import Fit
from panelgroups.core.problem import Problem, Replicator, Solution
from panelgroups.core.registry import ModelSpec
from panelgroups.core.request import Request
from panelgroups.core.views import Views
from panelgroups.estimators.regression.dask_views import DaskViews
from panelgroups.estimators.regression.fit import RegressionFit, assignment_of, layout_of
from panelgroups.estimators.regression.plan import Plan
from panelgroups.estimators.regression.refit import Refit
from panelgroups.estimators.regression.request import request_of
from panelgroups.exceptions import Notes, SelectionWarning
from panelgroups.grouping.criteria import Classification, ClassifierSearch
from panelgroups.grouping.tempering import WEIGHT_RANGE
from panelgroups.inference.bootstrap import Bootstrap
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.resampling import Schedule


@dataclass(frozen=True)
class Regression(Problem):
    """Units are classified under the plan's loss, and the groups' coefficients are refitted."""

    plan: Plan

    estimation: ClassVar[type[Refit]] = Refit
    dask_views: ClassVar[type[Views]] = DaskViews
    if_groups_are_empty = "Try another penalty or fewer groups."
    if_not_converged = (
        "The fit did not converge, so groups and estimates may be off. Raise max_iter, or try "
        "another penalty or fewer groups."
    )

    @property
    def entities(self) -> Entities:
        return Entities.of(self.plan.sample)

    @property
    def n_classified(self) -> int:
        return self.plan.sample.panel.n_active

    @property
    def outcome(self) -> str:
        return self.plan.sample.names.outcome

    @property
    def classifies(self) -> bool:
        return self.plan.classifies

    @property
    def given_labels(self) -> pd.Series | None:
        return self.plan.given_labels

    @property
    def covariance_name(self) -> str:
        return self.plan.options.covariance.name

    @property
    def bootstrap(self) -> tuple[Bootstrap, Schedule] | None:
        options = self.plan.options
        if not isinstance(options.covariance, Bootstrap):
            return None
        return options.covariance, Schedule(options.rng, options.n_jobs, options.progress)

    def keyed_frame(self, data: Any) -> tuple[Any, tuple[Hashable, ...]]:
        setup = self.plan.setup
        if data is None and setup.reader.is_distributed:
            raise ValueError("After a Dask fit, pass the traits as a pandas frame in data=.")
        return setup.reader.source.frame if data is None else data, setup.method.spec.entity

    def request(self, spec: ModelSpec) -> Request:
        return request_of(self.plan)

    def search(self) -> ClassifierSearch:
        return self.plan.search()

    def note_preliminaries(self, notes: Notes) -> None:
        plan = self.plan
        if plan.classifier is not None and plan.classifies:
            notes += [*plan.classifier.notes(plan.sorting.loss), *_sorting_notes(plan)]
        for message in plan.setup.method.warnings(plan.sample):
            notes.warn(message, SelectionWarning)
        notes += plan.setup.method.notes(plan.sample, plan.options)

    def solve(self, candidate: Classification, notes: Notes) -> Solution:
        return self.estimation(self.plan, candidate).solution(notes)

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        return solution.workings.sandwich(self.plan.options.covariance, solution.workings.grouped)

    def replicator(self, solution: Solution, reclassify: bool) -> Replicator:
        return solution.workings.replicator(reclassify)

    def finish(self, fit: Fit, solution: Solution, notes: Notes) -> Fit:
        estimate = solution.workings.estimate(fit.coefficients, fit.converged, notes)
        search = cast(ClassifierSearch, fit.search)
        return self.fit_from(fit.model, RegressionFit(self.plan, search, fit.position, estimate))

    def fit_from(self, model: Any, record: RegressionFit) -> Fit:
        sample = record.sample
        estimate = record.estimate
        n_groups = estimate.grouped.n_groups
        coefficients = Coefficients(
            layout=layout_of(sample, n_groups),
            params=estimate.params,
            cov=estimate.cov,
            cov_type=self.covariance_name,
            description=estimate.cov_description,
            df=estimate.df,
            draws=estimate.draws,
            to_user=None
            if sample.basis is None
            else sample.basis.parameter_map(n_groups, len(sample.names.common)),
        )
        return Fit(
            name=self.plan.setup.method.name,
            model=model,
            problem=self,
            outcome=self.outcome,
            entities=self.entities,
            assignment=assignment_of(sample, estimate.grouped, estimate.probabilities),
            coefficients=coefficients,
            search=record.search,
            position=record.position,
            converged=estimate.converged,
            notes=estimate.notes,
            details=record,
        )

    def views(self, fit: Fit) -> Views:
        return (
            self.dask_views(fit) if self.plan.setup.reader.is_distributed else fit.spec.views(fit)
        )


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
