"""Each group's responses, their errors, and what is doubtful about them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.problem import Solution
from panelgroups.estimators.by_mixture import Grouped, GroupedByMixture, Placement, response_layout
from panelgroups.estimators.projections.errors import ProjectionErrors, projection_errors
from panelgroups.estimators.projections.setup import ProjectionSetup
from panelgroups.exceptions import (
    BiasWarning,
    FewClustersWarning,
    IdentificationWarning,
    Notes,
    warn,
)
from panelgroups.grouping.mixture.grouping import Asked
from panelgroups.inference.covariance.kinds import FEW_CLUSTERS, Covariance, check_period_bandwidth
from panelgroups.inference.instruments import WEAK
from panelgroups.numerics.sandwich import masked
from panelgroups.report.table import name_list

_SHORT = 30  # periods; with fewer, the bias is seldom small beside the errors
_ERRORS = {
    "two-way": "by entity and by period, with any estimated bias added",
    "cluster": "clustered by entity",
    "driscoll-kraay": "Driscoll and Kraay's",
}
_TOO_FEW_DF = 3.0  # under this, the tests' size depends on the errors being alike and normal
_MOSTLY_COMMON = 0.5  # of the shock's variation that lies in its period means
_WHOLLY_COMMON = 0.9


@dataclass(frozen=True, kw_only=True)
class ProjectionProblem(GroupedByMixture):
    setup_type = ProjectionSetup
    cov_types = tuple(_ERRORS)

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
        takes = [] if self.cov_type == "cluster" else ["bandwidth"]
        _checks.known_keys(f"cov_type={self.cov_type!r}", self.cov_kwds or {}, takes)
        if self._bandwidth is not None:
            check_period_bandwidth(self._bandwidth, len(self.setup.sample.periods))

    def grouped(self, asked: Asked) -> Grouped:
        return Grouped(*self.setup.projections.grouping(asked))

    def estimate(self, grouped: Grouped, notes: Notes) -> Solution:
        grouping, has_group, _ = grouped
        # One group is the usual regression, in which those without a shock inform the controls.
        labels = np.full(len(has_group), -1 if grouping.labels.any() else 0)
        labels[has_group] = grouping.labels
        is_corrected = self.bias_correction is not None
        responses, influences = self.setup.projections.responses(labels, is_corrected)
        errors = projection_errors(
            self.setup.sample.panel, influences, self.cov_type, self._bandwidth
        )
        self._note_bias(notes)
        self._note_instruments(notes, labels)
        if not has_group.all():
            notes.append(
                f"{np.sum(~has_group)} entities have no group, because their shock never varies or "
                f"their rows are too few ({name_list(self.entities.labels[~has_group])})."
            )
        return Solution(
            assignment=grouped.assignment,
            converged=grouping.converged,
            layout=response_layout(len(responses), range(responses.shape[1])),
            params=responses.ravel(),
            details=Placement(**grouped.placement),
            workings=(labels, responses, errors),
        )

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        labels, responses, errors = solution.workings
        kind = self.cov_type
        cov = errors.cov
        if self.bias_correction is None and kind == "two-way":
            bias = self.setup.projections.bias(labels, responses).ravel()
            cov = cov + np.outer(bias, bias)
        sizes = np.repeat(solution.assignment.sizes, responses.shape[1])
        unknown = np.isnan(solution.params) | ((sizes == 1) & (kind == "cluster"))
        if unknown.any():
            notes.warn(
                "Some responses have no standard error: their group has too few rows or entities."
            )
        self._note_few_events(notes, kind, errors, ~unknown, sizes)
        df = _degrees_of_freedom(errors, kind, sizes)
        return Covariance(masked(cov, unknown), _ERRORS[kind], df=df)

    def _note_bias(self, notes: Notes) -> None:
        length = self.setup.sample.panel.mean_length
        if self.bias_correction is not None:
            notes.append("The bias is corrected by the half-panel jackknife.")
        elif length < _SHORT and self.setup.horizons + self.setup.lags:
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

    def _note_few_events(
        self, notes: Notes, kind: str, errors: ProjectionErrors, is_known: Array, sizes: Array
    ) -> None:
        """Both arrays are by response; ``sizes`` are those of their groups."""
        sample = self.setup.sample
        projections = self.setup.projections
        share = projections.common_share
        n_periods = len(sample.periods) - np.arange(len(sizes)) % (self.setup.horizons + 1)
        # A short panel of shocks that are each entity's own loses nothing by having few periods.
        is_concentrated = (errors.period_df < (n_periods - 1) / 2) | (share > _MOSTLY_COMMON)
        in_few_periods = is_concentrated & (errors.period_df < _TOO_FEW_DF) & (kind != "cluster")
        in_few_entities = (errors.entity_df < _TOO_FEW_DF) & (sizes >= FEW_CLUSTERS)
        if (is_known & (in_few_periods | in_few_entities)).any():
            advice = ""
            if not in_few_entities.any():
                advice = " If nothing else did, and only then, cov_type='cluster' is valid."
            notes.warn(
                "The shock comes in so few periods, or to so few entities, that it cannot be told "
                f"from whatever else hit them together. The errors are unreliable.{advice}",
                FewClustersWarning,
            )
        if kind == "cluster" and share > _MOSTLY_COMMON:
            notes.append(
                "The entities share the shock, or most of it, so errors clustered by entity are "
                "too small if they share anything else. Use the default cov_type."
            )
        if kind == "cluster" and share > _WHOLLY_COMMON:
            warn(notes[-1], FewClustersWarning)


def _degrees_of_freedom(errors: ProjectionErrors, kind: str, sizes: Array) -> Array:
    """By response, from the clusters that bear on it. ``sizes`` are those of their groups."""
    by_entity = np.where(sizes > 1, np.minimum(errors.entity_df, sizes - 1), np.inf)
    options = {
        "cluster": by_entity,
        "driscoll-kraay": errors.period_df,
        "two-way": np.minimum(by_entity, errors.period_df),
    }
    return np.maximum(options[kind], 1.0)
