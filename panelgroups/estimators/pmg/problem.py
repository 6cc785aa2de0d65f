"""The groups' long runs, their errors, and each entity's adjustment to its own."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.coefficients import Layout
from panelgroups.core.fit import Fit
from panelgroups.core.problem import Solution
from panelgroups.estimators.by_mixture.copies import Copies
from panelgroups.estimators.by_mixture.problem import Grouped, GroupedByMixture, Placement
from panelgroups.estimators.pmg.likelihood import Profile
from panelgroups.estimators.pmg.partition import at_labels, grouped_long_runs, own_data, reassigned
from panelgroups.estimators.pmg.setup import PooledSetup
from panelgroups.exceptions import (
    FewClustersWarning,
    IdentificationWarning,
    Notes,
    PanelDataError,
    Unsupported,
)
from panelgroups.grouping.mixture.grouping import Asked, Grouping
from panelgroups.grouping.mixture.own_data import OwnData
from panelgroups.inference.bias import early_rows
from panelgroups.inference.covariance.kinds import Covariance
from panelgroups.inference.covariance.small_sample import FEW_CLUSTERS, NORMAL_FROM
from panelgroups.numerics.linalg import invert
from panelgroups.numerics.sandwich import masked, sandwich
from panelgroups.report.table import name_list

SPEED = "Speed"
_UNDERSTATED = 1.2  # errors that are so many times too small make a 95% interval cover 90%


@dataclass(frozen=True, kw_only=True)
class Adjustment(Placement):
    """What is each entity's own, at its group's long run."""

    terms: tuple[str, ...]  # the speed, the short-run terms, the intercept and any trend
    coefs: Array  # (entities, terms)
    variances: Array
    orders: Array  # (entities, variables), as floats
    llf: float


class _Estimate(NamedTuple):
    long_runs: Array  # (groups, regressors)
    published: Array  # their covariance
    influence: Array  # (copies, parameters)
    converged: bool


def _estimate(profile: Profile, copies: Copies, starts: Array) -> _Estimate:
    weights = np.zeros((len(starts), len(profile.lengths)))
    weights[copies.labels, copies.entity] = 1.0 if copies.chances is None else copies.chances
    weights[:, profile.dfs <= profile.size] = 0.0  # half of a short series can fit exactly
    long_runs, _, is_settled = profile.climbed(starts, weights)
    found = profile.at(long_runs)
    information = invert(profile.information(found, weights))
    moves = found.scores * weights[:, :, None] @ invert(profile.curvature(found, weights)).matrix
    influence = np.zeros((len(copies.labels), *starts.shape))
    influence[np.arange(len(influence)), copies.labels] = moves[copies.labels, copies.entity]
    return _Estimate(
        np.where(information.identified, long_runs, np.nan),
        linalg.block_diag(*information.matrix),
        influence.reshape(len(influence), -1),
        bool(is_settled.all()),
    )


@dataclass(frozen=True, kw_only=True)
class PooledProblem(GroupedByMixture):
    setup_type = PooledSetup
    cov_types = ("unadjusted", "cluster", "bootstrap")
    cov_keywords = {"cluster": ["clusters"], "unadjusted": []}  # noqa: RUF012

    setup: PooledSetup
    bias_correction: str | None = None

    def check(self) -> None:
        super().check()
        _checks.one_of("bias_correction", self.bias_correction, (None, "jackknife"))
        if self.bias_correction and self.cov_type == "unadjusted":
            raise Unsupported(
                "cov_type='unadjusted' leaves out the jackknife's noise. Use 'cluster'."
            )
        _ = self.entity_clusters

    def own_data(self, details: Any = None) -> tuple[OwnData, Array]:
        profile = self.setup.equation.profile
        count = len(profile.lengths)
        labels = (
            np.zeros(count, np.int64) if details is None else details.log_densities.argmax(axis=1)
        )
        labels = np.unique(labels, return_inverse=True)[1]
        return own_data(profile, at_labels(profile, labels).values[labels]), np.ones(count, bool)

    def grouped(self, asked: Asked) -> Grouped:
        grouping, long_runs = grouped_long_runs(self.setup.equation.profile, asked)
        return Grouped(grouping, np.ones(len(grouping.labels), bool), long_runs)

    def resolve(self, start: Solution) -> Solution:
        profile = self.setup.equation.profile
        labels = start.assignment.labels
        grouping = Grouping.certain(labels)
        if self.classifies:
            chances, found = reassigned(profile, labels, grouping.is_outlier)
            grouping = replace(grouping, labels=chances.argmax(axis=1), probabilities=chances)
        else:
            found = at_labels(profile, labels)
        grouped = Grouped(grouping, np.ones(len(labels), bool), found.values)
        estimate = self._corrected(grouped)[0]
        return replace(
            start,
            assignment=Assignment(grouping.labels),
            converged=estimate.converged,
            params=estimate.long_runs.ravel(),
        )

    def _corrected(self, grouped: Grouped) -> tuple[_Estimate, Copies]:
        """With any jackknife: twice the estimate, less the mean of the half panels'."""
        equation = self.setup.equation
        labels = grouped.grouping.labels
        copies = grouped.copies(labels)
        starts = grouped.workings
        if copies.chances is None and len(starts) > 1 and self.classifies:
            starts = at_labels(equation.profile, labels).values
        whole = _estimate(equation.profile, copies, starts)
        if self.bias_correction is None:
            return whole, copies
        early = early_rows(equation.panel)
        starts = np.nan_to_num(whole.long_runs)
        first, second = (
            _estimate(equation.on_rows(rows).profile, copies, starts) for rows in (early, ~early)
        )
        long_runs = 2 * whole.long_runs - (first.long_runs + second.long_runs) / 2
        if np.isnan(long_runs[~np.isnan(whole.long_runs)]).any():
            raise PanelDataError(
                "Half of the periods do not determine the long run. Use fewer terms, or no "
                "jackknife."
            )
        influence = 2 * whole.influence - (first.influence + second.influence) / 2
        converged = whole.converged and first.converged and second.converged
        return _Estimate(long_runs, whole.published, influence, converged), copies

    def estimate(self, grouped: Grouped, notes: Notes) -> Solution:
        found, copies = self._corrected(grouped)
        details = self._adjustment(grouped, np.nan_to_num(found.long_runs))
        if np.isnan(found.long_runs).any():
            notes.warn(
                "A group's data do not determine its long run. Fit fewer groups or terms.",
                IdentificationWarning,
            )
        speeds = details.coefs[:, 0]
        if (is_stuck := (speeds >= 0) | (speeds <= -2)).any():
            notes.warn(
                "Some entities do not adjust to the long run, since their speed is not "
                f"between -2 and 0 ({name_list(self.setup.sample.entities[is_stuck])}). See speeds."
            )
        if self.bias_correction:
            notes.append("The long run is corrected by the half-panel jackknife.")
        return Solution(
            assignment=grouped.assignment,
            converged=grouped.grouping.converged and found.converged,
            layout=Layout.rectangular(len(found.long_runs), self.setup.long_run_terms),
            params=found.long_runs.ravel(),
            details=details,
            workings=(found, copies),
        )

    def _adjustment(self, grouped: Grouped, long_runs: Array) -> Adjustment:
        setup = self.setup
        equation = setup.equation
        labels = grouped.grouping.labels
        own = (labels, np.arange(len(labels)))
        found = equation.profile.at(long_runs)
        coefs = equation.own_coefficients(long_runs[labels], found.speeds[own])
        names = setup.sample.names
        short = [names.grouped[at] for at in equation.short]
        columns = {SPEED: found.speeds[own]}
        columns |= dict(zip(short, coefs.T[1 + len(names.own) :]))
        columns |= {
            name: values
            for name, values in zip(("Intercept", *names.own), coefs.T)
            if "mean(" not in name
        }
        return Adjustment(
            **grouped.placement,
            terms=tuple(columns),
            coefs=np.column_stack(list(columns.values())),
            variances=found.variances[own],
            orders=1.0 * setup.orders,
            llf=float(found.log_likelihoods[own].sum()),
        )

    def covariance(self, solution: Solution, notes: Notes) -> Covariance:
        """A clustered error is never less than the published one."""
        found, copies = solution.workings
        unknown = np.isnan(solution.params)
        labels = solution.assignment.labels
        clusters = np.arange(len(labels)) if self.entity_clusters is None else self.entity_clusters
        counts = np.array([len(np.unique(clusters[labels == k])) for k in range(labels.max() + 1)])
        counts = np.repeat(counts, found.long_runs.shape[1])
        widening = copies.widening(found.influence)
        published = found.published * np.outer(widening, widening)
        factors = widening * np.sqrt(counts / np.maximum(counts - 1, 1))
        matrix = sandwich(found.influence, [clusters[copies.entity]]) * np.outer(factors, factors)
        if self.cov_type == "unadjusted":
            ratio = np.sqrt(np.max(matrix.diagonal() / (published.diagonal() + 1e-300)))
            if ratio > _UNDERSTATED:
                notes.append(
                    f"The published errors are too small in short series. Those of "
                    f"cov_type='cluster' are up to {ratio:.1f} times as large here."
                )
            return Covariance(
                masked(published, unknown), f"Pesaran, Shin and Smith's{copies.allowance}"
            )
        if counts.min() < FEW_CLUSTERS:
            notes.warn(
                f"A group has under {FEW_CLUSTERS} clusters, so its errors are unreliable. Fit "
                "fewer groups.",
                FewClustersWarning,
            )
        matrix += np.diag(np.maximum(published.diagonal() - matrix.diagonal(), 0))
        return Covariance(
            masked(matrix, unknown),
            f"clustered by {self.clustered_by}{copies.allowance}",
            df=np.where(counts < NORMAL_FROM, np.maximum(counts - 1.0, 1), np.inf),
        )

    def note_preliminaries(self, notes: Notes) -> None:
        setup = self.setup
        lags = f"ARDL({', '.join(map(str, setup.most_lags))})"
        if isinstance(setup.lags, str):
            lags = f"each entity's by {setup.lags.upper()}, up to {lags}"
        notes.append(f"Lags: {lags}.")
        super().note_preliminaries(notes)

    def check_stored(self, fit: Fit) -> list[Any]:
        found: Adjustment = fit.details
        count = len(fit.assignment.labels)
        return [
            *super().check_stored(fit),
            found.coefs.shape == (count, len(found.terms)),
            len(found.variances) == len(found.orders) == count,
        ]
