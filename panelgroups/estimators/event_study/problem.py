"""Average effects by group and period since adoption, their errors, and placebos."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.core.coefficients import Coefficients
from panelgroups.core.problem import Solution
from panelgroups.core.views import Draw, Placebos
from panelgroups.estimators.by_mixture import (
    NORMAL_FROM,
    Grouped,
    GroupedByMixture,
    Placement,
    ResponseViews,
    response_layout,
)
from panelgroups.estimators.event_study.imputation import (
    Imputation,
    comparable_rows,
    group_paths,
    has_treatment,
    pretrend_test,
)
from panelgroups.estimators.event_study.setup import EventSetup
from panelgroups.exceptions import FewClustersWarning, Notes, PanelDataError
from panelgroups.grouping.mixture.grouping import Asked
from panelgroups.inference.covariance.kinds import ENOUGH_CLUSTERS, Covariance
from panelgroups.numerics.memory import require_memory
from panelgroups.numerics.sandwich import few_clusters, masked, sandwich

_FEW = 15  # entities, below which clustered errors are too small
_FEWEST = 3  # entities, from which clustered errors measure their own noise at all
_TOO_FEW_CONTROLS = 1.5  # the noise of a single one goes into the periods' effects, unseen
_COPIES = 3  # of the covariance, that a fit holds at once


@dataclass(frozen=True, kw_only=True)
class EventPlacement(Placement):
    strength: float  # by how much BIC prefers the best groups to none


class _Averages(NamedTuple):
    weights: sparse.csr_array  # (rows, estimates)
    influence: Array  # (entities, estimates)
    counts: Array  # (estimates,): the treated entities behind each


@dataclass(frozen=True, kw_only=True)
class EventProblem(GroupedByMixture):
    setup_type = EventSetup
    takes_groups_as_known = False
    setup: EventSetup

    @cached_property
    def _is_treated(self) -> Array:
        sample, horizon = self.setup.rows
        return has_treatment(sample.panel, horizon >= 0)

    @property
    def grouped_entities(self) -> tuple[pd.Index, Array]:
        treated = self.entities.labels[self._is_treated]
        return treated, np.zeros(len(treated), bool)

    def grouped(self, asked: Asked) -> Grouped:
        grouping = group_paths(self.setup.imputation, self.setup.rows[1], asked)
        return Grouped(grouping, self._is_treated)

    def estimate(self, grouped: Grouped, notes: Notes) -> Solution:
        """Means of the imputed effects, with each entity weighted by its probabilities."""
        grouping = grouped.grouping
        imputation = self.setup.imputation
        panel = imputation.panel
        horizons, cells = self.setup.cells()
        n_groups = grouping.probabilities.shape[1]
        require_memory(
            _COPIES * 8.0 * (n_groups * cells.shape[1]) ** 2,
            f"The covariance of {n_groups} group(s) at {len(horizons):,} horizons",
            "Pass a narrower window.",
        )
        chances = np.zeros((panel.n_entities, n_groups))
        chances[grouped.has_group] = grouping.probabilities
        weights = sparse.hstack(
            [sparse.diags_array(own[panel.entity]) @ cells for own in chances.T], format="csr"
        )
        has_cell = (imputation.adding @ cells).toarray()[grouped.has_group] > 0
        counts = np.concatenate(
            [has_cell[grouping.labels == k].sum(axis=0) for k in range(n_groups)]
        )
        params, own, influence = imputation.averages(weights)
        influence += own
        for group in range(n_groups if self.classifies and n_groups > 1 else 0):
            at = slice(group * cells.shape[1], (group + 1) * cells.shape[1])
            influence[grouped.has_group, at] += grouping.passed_on(
                group, own[grouped.has_group, at]
            )
        return Solution(
            assignment=grouped.assignment,
            converged=grouping.converged,
            layout=response_layout(n_groups, horizons, "average"),
            params=np.where(counts > 0, params, np.nan),
            details=EventPlacement(**grouped.placement, strength=grouping.strength),
            workings=_Averages(weights, influence, counts),
        )

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        imputation = self.setup.imputation
        weights, influence, counts = solution.workings
        df = np.where(counts < NORMAL_FROM, np.maximum(counts, _FEWEST) - 1, np.inf)
        notes += _few_treated(counts)
        n_controls = imputation.n_controls(weights)
        thin = np.flatnonzero((n_controls < ENOUGH_CLUSTERS - 1e-9) & (counts >= _FEWEST))
        if len(thin):
            design = imputation.design(weights[:, thin])
            factors, effective = few_clusters(influence[:, thin], design)
            influence[:, thin] *= factors
            df[thin] = np.minimum(df[thin], effective)
            _note_few_controls(notes, n_controls[thin])
        cov = sandwich(influence)
        lone = np.flatnonzero((counts > 0) & (counts < _FEWEST))
        if len(lone):
            design = imputation.design(weights[:, lone])
            cov[lone, lone] += imputation.variance * design.sum(axis=0)
        description = "clustered by entity, allowing for the first stage"
        if self.classifies and solution.assignment.n_groups > 1:
            description += " and for uncertain membership"
        return Covariance(masked(cov, counts == 0), description, df=df)


class EventViews(ResponseViews, Placebos):
    def pretrends(self, n_leads: int) -> tuple[float, int, float]:
        sample, horizon = self.problem.setup.rows
        return pretrend_test(sample.panel, horizon, n_leads)

    def placebo(self) -> tuple[str, float, Draw]:
        """The responses are taken out of the outcome, and the dates are dealt at random."""
        problem = self.problem
        sample, horizon = problem.setup.rows
        panel = sample.panel
        strength = self.fit.details.strength
        if problem.n_groups is not None or np.isnan(strength):  # the draws' search is open
            strength = problem.grouped(Asked(None, None, problem.rng)).grouping.strength
        if np.isnan(strength):
            raise PanelDataError(
                "One treated entity cannot fall into groups, so nothing is tested."
            )
        y = panel.y - self._effects()
        dates = np.sort((panel.time - horizon)[panel.starts[:-1]])
        by_data = np.argsort(np.argsort(panel.outcome_variation(), kind="stable"))

        def draw(generator: np.random.Generator) -> tuple[float, int]:
            fake = panel.time - generator.permutation(dates)[by_data][panel.entity]
            has_untreated = has_treatment(panel, ~(fake >= 0))
            rows = comparable_rows(panel, fake >= 0) & has_untreated[panel.entity]
            imputation = Imputation(panel.replace(y=y).keep(rows), fake[rows] >= 0)
            found = group_paths(imputation, fake[rows], Asked(None, None, 0))
            return found.strength, int(found.labels.max()) + 1

        return "BIC's preference for groups", strength, draw

    def _effects(self) -> Array:
        """By row: its group's response, if it is treated."""
        sample, horizon = self.problem.setup.rows
        assignment = self.fit.assignment
        responses = cast(Coefficients, self.fit.coefficients).params.reshape(
            assignment.n_groups, -1
        )
        treated = np.flatnonzero(horizon >= 0)
        places = np.searchsorted(self.problem.setup.cells()[0], horizon[treated])
        effects = np.zeros(len(horizon))
        effects[treated] = responses[assignment.labels[sample.panel.entity[treated]], places]
        return effects


def _few_treated(counts: Array) -> list[str]:
    """``counts`` has the treated entities behind each estimate."""
    notes = []
    if n_few := int(np.sum((counts > 0) & (counts < _FEW))):
        notes.append(
            f"Errors are unreliable for the {n_few} estimate(s) from fewer than {_FEW} entities. A "
            "narrower window leaves them out."
        )
    if n_lone := int(np.sum((counts > 0) & (counts < _FEWEST))):
        notes.append(
            f"{n_lone} of those come from one or two entities, which cannot show their own noise. "
            "That of the untreated rows is added to their variance."
        )
    return notes


def _note_few_controls(notes: Notes, n_controls: Array) -> None:
    """``n_controls`` is by estimate, for those that have too few."""
    fewest = round(n_controls.min())
    message = (
        f"{len(n_controls)} estimate(s) are compared with few untreated entities, down to about "
        f"{fewest}. Their errors are corrected for leverage, and their tests have few degrees of "
        "freedom."
    )
    if n_controls.min() >= _TOO_FEW_CONTROLS:
        notes.append(message)
        return
    advice = "They stay unreliable. A narrower window, or fewer late periods, may leave them out."
    notes.warn(f"{message} {advice}", FewClustersWarning)
