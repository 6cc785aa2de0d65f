"""Each group's responses, their errors, and what is doubtful about them."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.problem import Solution
from panelgroups.estimators.by_mixture.copies import Copies
from panelgroups.estimators.by_mixture.problem import (
    Grouped,
    GroupedByMixture,
    Placement,
    response_layout,
)
from panelgroups.estimators.projections.errors import (
    ProjectionErrors,
    clustered_errors,
    projection_errors,
)
from panelgroups.estimators.projections.regressions import Influences, Projections
from panelgroups.estimators.projections.setup import ProjectionSetup
from panelgroups.exceptions import (
    BiasWarning,
    FewClustersWarning,
    IdentificationWarning,
    Notes,
    SelectionWarning,
    warn,
)
from panelgroups.grouping.mixture.grouping import Asked
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.covariance.scores import count_clusters
from panelgroups.inference.covariance.small_sample import FEW_CLUSTERS
from panelgroups.inference.instruments import WEAK
from panelgroups.numerics.sandwich import masked
from panelgroups.report.table import name_list

_SHORT = 30  # periods; with fewer, the bias is seldom small beside the errors
_ERRORS = {
    "two-way": "by {} and by period, with any estimated bias added",
    "cluster": "clustered by {}",
    "driscoll-kraay": "Driscoll and Kraay's",
}
_TOO_FEW_DF = 3.0  # under this, the tests' size depends on the errors being alike and normal
_MOSTLY_COMMON = 0.5  # of the shock's variation that lies in its period means
_WHOLLY_COMMON = 0.9


class _Workings(NamedTuple):
    copies: Copies
    projections: Projections  # of those
    responses: Array
    influences: Influences


@dataclass(frozen=True, kw_only=True)
class ProjectionProblem(GroupedByMixture):
    setup_type = ProjectionSetup
    cov_types = ("two-way", "cluster", "driscoll-kraay", "bootstrap")
    cov_keywords = {
        "two-way": ["bandwidth", "clusters"],
        "cluster": ["clusters"],
        "driscoll-kraay": ["bandwidth"],
    }

    setup: ProjectionSetup
    bias_correction: str | None = None

    @property
    def grouped_entities(self) -> tuple[pd.Index, Array]:
        return self.entities.labels, ~self.setup.projections.is_shocked

    @property
    def _bandwidth(self) -> int | None:
        bandwidth = (self.cov_kwds or {}).get("bandwidth")
        return None if bandwidth is None else _checks.integer("bandwidth", bandwidth)

    def check(self) -> None:
        _checks.one_of("bias_correction", self.bias_correction, (None, "jackknife"))
        super().check()
        _ = self._bandwidth

    def own_data(self, details: Any = None) -> tuple[OwnData, Array]:
        projections = self.setup.projections
        return projections.own_data(projections.has_own), projections.has_own

    def grouped(self, asked: Asked) -> Grouped:
        return Grouped(*self.setup.projections.grouping(asked))

    def estimate(self, grouped: Grouped, notes: Notes) -> Solution:
        grouping, has_group, _ = grouped
        # One group is the usual regression, in which those without a shock inform the controls.
        labels = np.full(len(has_group), -1 if grouping.labels.any() else 0)
        labels[has_group] = grouping.labels
        is_corrected = self.bias_correction is not None
        copies = grouped.copies(labels)
        projections = self.setup.projections.of_copies(copies)
        responses, influences = projections.responses(copies.labels, is_corrected)
        self._note_design(notes)
        self._note_bias(notes)
        if self.classifies and grouping.labels.any():
            self._note_short_series(notes)
        self._note_common_shock(notes)
        self._note_instruments(notes, labels)
        if not has_group.all():
            notes.append(
                f"{np.sum(~has_group)} entities have no group, because their shock never varies or "
                f"their rows are too few ({name_list(self.entities.labels[~has_group])})."
            )
        return Solution(
            assignment=grouped.assignment,
            converged=grouping.converged,
            layout=response_layout(len(responses), projections.horizons, self.setup.impulses),
            params=responses.ravel(),
            details=Placement(**grouped.placement),
            workings=_Workings(copies, projections, responses, influences),
        )

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        copies, projections, responses, influences = solution.workings
        panel = self.setup.sample.panel
        kind = self.cov_type
        by_copy = np.add.reduceat(influences.scores, projections.panel.starts[:-1])
        widening = copies.widening(by_copy.reshape(len(by_copy), -1))
        influences = influences.of_entities(copies, panel)
        counts = count_clusters(panel, solution.assignment.labels, self.row_clusters)
        sizes = np.repeat(counts, responses.shape[1])
        if kind == "cluster":
            clusters = self.row_clusters or [panel.entity]
            cov, df = clustered_errors(
                influences, clusters, sizes, self._df_factors(solution.workings)
            )
            is_doubtful = (df < _TOO_FEW_DF) & (sizes >= FEW_CLUSTERS)
            self._note_few_events(notes, np.zeros(len(df), bool), is_doubtful)
        else:
            errors = projection_errors(
                panel, influences, kind, self._bandwidth, self.entity_clusters
            )
            cov, df = errors.cov, _degrees_of_freedom(errors, kind, sizes)
            is_known = ~np.isnan(solution.params)
            self._note_few_events(
                notes,
                is_known & self._in_few_periods(errors),
                is_known & (errors.entity_df < _TOO_FEW_DF) & (sizes >= FEW_CLUSTERS),
            )
        cov = cov * np.outer(widening, widening)
        if self.bias_correction is None and kind == "two-way":
            bias = projections.bias(copies.labels, responses).ravel()
            cov = cov + np.outer(bias, bias)
        unknown = np.isnan(solution.params) | ((sizes == 1) & (kind == "cluster"))
        if unknown.any():
            notes.warn(
                "Some responses have no standard error: their group has too few rows or clusters."
            )
        description = _ERRORS[kind].format(self.clustered_by) + copies.allowance
        return Covariance(masked(cov, unknown), description, df=df)

    def _df_factors(self, workings: _Workings) -> Array:
        """By response."""
        copies, projections, responses, _ = workings
        rows = copies.rows(self.setup.sample.panel)
        clusters = [codes[rows] for codes in self.row_clusters]
        everything = np.ones(len(rows), bool)
        fits = (
            projections.fitted(everything, at, copies.labels)
            for at in range(len(projections.horizons))
        )
        by_horizon = np.column_stack([fit.df_factors(clusters) for fit in fits])
        return np.tile(by_horizon, len(projections.shocks)).ravel()

    def _note_design(self, notes: Notes) -> None:
        setup = self.setup
        projections = setup.projections
        horizons = projections.horizons
        if setup.cumulative == "sum":
            notes.append(
                f"The response is the sum of {self.outcome} from the shock to the horizon."
            )
        elif setup.cumulative:
            notes.append(
                f"The response is the change in {self.outcome} from the period before the shock."
            )
        if setup.state is not None:
            notes.append(
                f"State 1 is where {setup.state_column} is one, and state 0 where it is zero. "
                "Every coefficient differs between them."
            )
        if given := sorted(set(range(setup.ends[0], 0)) - set(horizons)):
            notes.append(
                f"At horizon {_checks.listing(given)} the response is zero by construction, "
                "and is left out."
            )
        counts = ", ".join(str(count) for count in np.sum(~np.isnan(projections.outcomes), axis=0))
        notes.append(f"Rows at horizons {horizons[0]} to {horizons[-1]}: {counts}.")

    def _note_short_series(self, notes: Notes) -> None:
        panel = self.setup.projections.losses[-1].panel
        n_rows = np.median(panel.lengths)
        n_terms = 1 + panel.x.shape[1] + panel.own.shape[1]
        if n_rows < 2 * n_terms:
            notes.warn(
                f"At the last horizon an entity has about {n_rows:.0f} rows for {n_terms} "
                "coefficients. Groups from such regressions may be noise. Use fewer lags or "
                "horizons, or n_groups=1.",
                SelectionWarning,
            )

    def _note_bias(self, notes: Notes) -> None:
        length = self.setup.sample.panel.mean_length
        if self.bias_correction is not None:
            notes.append("The bias is corrected by the half-panel jackknife.")
        elif length < _SHORT and (self.setup.ends != (0, 0) or self.setup.lags):
            notes.warn(
                f"With {length:.0f} periods, entity effects bias the responses. Pass "
                "bias_correction='jackknife'.",
                BiasWarning,
            )

    def _note_instruments(self, notes: Notes, labels: Array) -> None:
        sample = self.setup.sample
        projections = self.setup.projections
        if sample.panel.endogenous is None:
            return
        endogenous = np.array(sample.names.grouped)[sample.panel.endogenous]
        ratios = projections.first_stages(labels)
        by_group = ", ".join(f"{f:.1f} in group {k}" for k, f in enumerate(ratios, 1))
        notes.append(
            f"Instruments for {', '.join(endogenous)}: {', '.join(sample.names.instruments)}. The "
            f"first-stage F is {by_group}."
        )
        if weak := [k for k, f in enumerate(ratios, 1) if not f >= WEAK]:
            notes.warn(
                f"The instruments are weak in group {_checks.listing(weak)}, so the responses are "
                "biased and their errors too small. Find stronger instruments.",
                IdentificationWarning,
            )

    def _in_few_periods(self, errors: ProjectionErrors) -> Array:
        """Marks the responses that a few periods carry."""
        horizons = np.abs(np.resize(self.setup.projections.horizons, len(errors.period_df)))
        n_periods = len(self.setup.sample.periods) - horizons
        # A short panel of shocks that are each entity's own loses nothing by having few periods.
        is_concentrated = errors.period_df < (n_periods - 1) / 2
        is_common = self.setup.projections.common_share > _MOSTLY_COMMON
        return (is_concentrated | is_common) & (errors.period_df < _TOO_FEW_DF)

    def _note_few_events(self, notes: Notes, in_few_periods: Array, in_few_entities: Array) -> None:
        if not (in_few_periods | in_few_entities).any():
            return
        advice = ""
        if not in_few_entities.any():
            advice = " If nothing else did, and only then, cov_type='cluster' is valid."
        notes.warn(
            "The shock comes in so few periods, or to so few entities, that it cannot be told "
            f"from whatever else hit them together. The errors are unreliable.{advice}",
            FewClustersWarning,
        )

    def _note_common_shock(self, notes: Notes) -> None:
        if self.cov_type not in ("cluster", "bootstrap") or self.setup.time in self.cluster_names:
            return
        share = self.setup.projections.common_share
        if share > _MOSTLY_COMMON:
            notes.append(
                "The entities share the shock, or most of it, so errors clustered by entity are "
                "too small if they share anything else. Use the default cov_type."
            )
        if share > _WHOLLY_COMMON:
            warn(notes[-1], FewClustersWarning)


def _degrees_of_freedom(errors: ProjectionErrors, kind: str, sizes: Array) -> Array:
    """By response, from the clusters that bear on it. ``sizes`` are those of their groups."""
    df = errors.period_df
    if kind == "two-way":
        df = np.minimum(df, np.where(sizes > 1, np.minimum(errors.entity_df, sizes - 1), np.inf))
    return np.maximum(df, 1.0)
