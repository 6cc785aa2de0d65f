"""From chosen labels to estimates, bias corrections and their covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.classifiers.base import Classifier
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.parameters import Parameters
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.exceptions import (
    BootstrapWarning,
    FewClustersWarning,
    IdentificationWarning,
    SelectionWarning,
    warn,
)
from panelgroups.inference import bias
from panelgroups.inference.bootstrap import Bootstrap, Draws, Resampler
from panelgroups.inference.covariance.kinds import FEW_CLUSTERS, Covariance
from panelgroups.losses.base import HasProblems, Loss
from panelgroups.losses.fits import held_at, sign_flips
from panelgroups.losses.values import GroupFit
from panelgroups.options import FitOptions
from panelgroups.pipeline.fit import Estimate, Fit
from panelgroups.pipeline.method import Estimator
from panelgroups.pipeline.plan import Plan
from panelgroups.selection.criteria import Candidate
from panelgroups.selection.search import Search
from panelgroups.selection.settle import refine

_CORRECTIONS = {"jackknife": bias.jackknife, "analytical": bias.analytical}


def size_order(sample: Sample, labels: Array) -> Array:
    """Groups by decreasing size; ties go to the one with the first entity in sorted order."""
    classified = sample.classified
    by_entity = labels[sample.panel.unit][classified]
    if sample.panel.n_units < sample.panel.n_entities or not sample.units.equals(sample.entities):
        by_entity = by_entity[sample.entities[classified].argsort()]
    _, first, sizes = np.unique(by_entity, return_index=True, return_counts=True)
    return np.lexsort((first, -sizes))


def corrected_params(
    loss: Loss, grouped: GroupFit, correction: str | None, names: Names
) -> tuple[Array, Array]:
    """The parameters, and a mark on those that the correction could not reach."""
    params = grouped.params(loss.panel.x.shape[1])
    corrected = params if correction is None else _CORRECTIONS[correction](loss, grouped)
    missed = np.isnan(corrected) & ~np.isnan(params)
    for columns in Parameters.of(loss.panel, grouped.n_groups).curves(names):
        missed[columns] = missed[columns].any()  # a function is corrected whole or not at all
    return np.where(missed, params, corrected), missed


def _data_order(loss: Loss) -> Array:
    """An order of the units that no label can change. Idle ones come last."""
    order, panel = loss.start.canonical_order, loss.panel
    if panel.idle is None:
        return order
    by_outcome = np.argsort(panel.outcome_variation(), kind="stable")
    return np.append(order[panel.active[order]], by_outcome[panel.idle[by_outcome]])


@dataclass(frozen=True)
class _Redo:
    """The whole estimation again, on a bootstrap sample."""

    loss_on: Callable[[Panel], Loss]
    estimator: Estimator
    classifier: Classifier | None  # None keeps the labels
    chosen: Candidate
    options: FitOptions
    names: Names

    def __call__(self, panel: Panel, labels: Array, seed: int) -> tuple[Array, Array] | None:
        if panel.n_active < len(self.chosen.centers):
            return None
        loss = self.loss_on(panel)
        if self.classifier is None or len(self.chosen.centers) == 1:
            grouped: GroupFit | None = loss.fit_groups(labels)
        else:
            grouped = self.classifier.again(loss, self.chosen, seed)
            if grouped is not None and self.options.refine:
                grouped = refine(loss, grouped)[0]
        if grouped is None or not grouped.converged:
            return None
        if (final := self.estimator(loss)) is not loss:
            loss, grouped = final, final.fit_groups(grouped.labels)
        return grouped.labels, corrected_params(
            loss, grouped, self.options.bias_correction, self.names
        )[0]


def refit(plan: Plan, search: Search, position: int | None = None) -> Fit:
    """Estimate the candidate at ``position``, or the one that the criterion chooses."""
    refitting, at = _Refit(plan), search.best() if position is None else position
    chosen = search.candidates[at]
    if plan.classifier is not None and plan.classifies:
        refitting.notes += plan.classifier.notes(plan.loss)
    if chosen.n_empty:
        refitting.alert(
            f"{chosen.n_empty} of the {chosen.n_groups} groups came out empty and were removed, "
            f"which leaves {len(chosen.centers)}. Try another penalty or fewer groups.",
            SelectionWarning,
        )
    if position is None and plan.classifies and search.is_at_edge(at, plan.sample.panel.n_active):
        refitting.alert(
            f"The criterion chose {chosen.n_groups} groups, at the edge of the range searched. "
            "Give n_groups a wider range.",
            SelectionWarning,
        )
    return Fit(plan, search, at, refitting.run(chosen))


class _Refit:
    """Estimates one candidate. Whatever it warns about also goes into the summary."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.sample, self.options = plan, plan.sample, plan.options
        self.notes: list[str] = []

    def alert(self, message: str, category: type[Warning] = IdentificationWarning) -> None:
        self.notes.append(message)
        warn(message, category)

    def run(self, chosen: Candidate) -> Estimate:
        loss, order = self.plan.refit_loss, size_order(self.sample, chosen.assignment.labels)
        assignment, correction = chosen.assignment.ordered(order), self.options.bias_correction
        grouped = loss.fit_groups(assignment.labels)
        names = np.array(Parameters.of(loss.panel, len(order)).names(self.sample.names), object)
        if not (converged := chosen.converged and grouped.converged):
            self.alert(
                "The fit did not converge, so groups and estimates may be off. Raise max_iter, "
                "or try another penalty or fewer groups.",
                ConvergenceWarning,
            )
        params, missed = corrected_params(loss, grouped, correction, self.sample.names)
        for message in (
            problems := loss.problems(grouped) if isinstance(loss, HasProblems) else []
        ):
            self.alert(message)
        if np.isnan(params).any() and not problems:
            self.alert(
                f"The group's data do not determine {listing(names[np.isnan(params)])}, reported "
                "as NaN: the regressor is constant or collinear there. Use fewer groups, or make "
                "the term common."
            )
        if missed.any():
            self.alert(
                f"Half of the panel does not determine {listing(names[missed])}, or only by "
                "extrapolation. They are left without the jackknife correction."
            )
        covariance, draws = self._covariance(chosen, grouped, params)
        cov = (covariance.matrix + covariance.matrix.T) / 2
        unknown = ~(cov.diagonal() >= 0) & ~np.isnan(params)
        cov[unknown | np.isnan(params)] = cov[:, unknown | np.isnan(params)] = np.nan
        if unknown.any():
            self.alert(
                f"Too few observations or clusters are left to give {listing(names[unknown])} a "
                "standard error. Use fewer groups or another cov_type."
            )
        return Estimate(
            grouped=grouped if correction is None else held_at(loss, grouped, params),
            params=params,
            cov=cov,
            cov_description=covariance.description,
            penalized=chosen.centers[order],
            converged=converged,
            draws=draws,
            notes=tuple(self.notes),
            probabilities=assignment.probabilities,
        )

    def _covariance(
        self, chosen: Candidate, grouped: GroupFit, params: Array
    ) -> tuple[Covariance, Draws | None]:
        kind, loss = self.options.covariance, self.plan.refit_loss
        if isinstance(kind, Bootstrap):
            draws = self._bootstrap(
                kind, replace(chosen, n_groups=grouped.n_groups), grouped, params
            )
            deviations = draws.params - draws.params.mean(axis=0)
            cov = deviations.T @ deviations / (len(deviations) - 1)
            return Covariance(cov, f"{draws.method} bootstrap, {len(deviations)} draws"), draws
        covariance = kind.estimate(
            self.plan.setup.reader.scores(loss, grouped), loss.panel, grouped.labels
        )
        for message in covariance.warnings:
            self.alert(message, FewClustersWarning)
        self.notes += covariance.notes
        return covariance, None

    def _bootstrap(
        self, kind: Bootstrap, chosen: Candidate, grouped: GroupFit, params: Array
    ) -> Draws:
        plan, loss, options = self.plan, self.plan.loss, self.options
        reclassify = plan.classifies if kind.reclassify is None else kind.reclassify
        estimator, classifier = (
            plan.setup.method.estimator(options),
            plan.classifier if reclassify else None,
        )
        redo = _Redo(loss.on, estimator, classifier, chosen, options, self.sample.names)
        flips = sign_flips(loss, grouped) if kind.method == "wild" else None
        draws = Resampler(
            loss.panel,
            grouped.labels,
            params,
            _data_order(loss),
            redo,
            kind.method,
            reclassify,
            flips,
        ).run(kind.reps, options.rng, options.n_jobs, options.progress)
        if draws.n_failed:
            message = (
                f"{draws.n_failed} of {kind.reps} bootstrap draws failed (a group was empty or "
                "undetermined, or the fit did not converge) and were left out."
            )
            if draws.n_failed > kind.reps / 10:
                self.alert(message, BootstrapWarning)
            else:
                self.notes.append(message)
        slopes = Parameters.of(loss.panel, grouped.n_groups).split(np.arange(len(params)))[0]
        for group, count in enumerate(np.bincount(grouped.labels[loss.panel.active])):
            if count < FEW_CLUSTERS:
                self.alert(
                    f"Group {group + 1} has only {count} member(s) to resample, too few for "
                    "reliable bootstrap errors. Consider cov_type='hac'.",
                    FewClustersWarning,
                )
            if count == 1 and not reclassify:  # every draw would repeat the estimate
                draws.params[:, slopes[group]] = np.nan
        return draws
