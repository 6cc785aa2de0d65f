"""From chosen labels to estimates, bias corrections and their covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.core.coefficients import Coefficients, Layout
from panelgroups.core.options import FitOptions
from panelgroups.core.problem import Replica, Replicator, Solution
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.parameters import Parameters
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.estimators.regression.fit import Estimate, assignment_of, layout_of
from panelgroups.estimators.regression.method import Estimator
from panelgroups.estimators.regression.plan import Plan
from panelgroups.exceptions import (
    BiasWarning,
    Notes,
)
from panelgroups.grouping.alternation import refine
from panelgroups.grouping.classifiers.base import HardClassifier
from panelgroups.grouping.criteria import Classification
from panelgroups.grouping.tempering import Tempered
from panelgroups.inference import bias
from panelgroups.inference.bootstrap import Bootstrap
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.kinds import Covariance, Sandwich
from panelgroups.losses.base import HasDegenerateGroups, HasWarnings, Loss
from panelgroups.losses.fits import held_at, sign_flips
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import size_ranking
from panelgroups.numerics.sandwich import masked

# Takes a panel, the estimate's labels for its units and a seed; gives labels and parameters.
Replicate = Callable[[Panel, Array, int], tuple[Array, Array] | None]


def size_order(sample: Sample, labels: Array) -> Array:
    """Groups by decreasing size; ties go to the one with the first entity in sorted order."""
    classified = sample.classified
    by_entity = labels[sample.panel.unit][classified]
    if sample.panel.n_units < sample.panel.n_entities or not sample.units.equals(sample.entities):
        by_entity = by_entity[sample.entities[classified].argsort()]
    return size_ranking(by_entity)


def corrected_params(
    loss: Loss,
    grouped: GroupFit,
    correction: str | None,
    names: Names,
    on_rows: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """The parameters, and a mark on those that the correction could not reach."""
    params = grouped.params(loss.panel.x.shape[1])
    corrected = params
    if correction is not None:
        corrected = (
            bias.analytical(loss, grouped)
            if correction == "analytical"
            else bias.jackknife(loss, grouped, on_rows)
        )
    missed = np.isnan(corrected) & ~np.isnan(params)
    for columns in Parameters.of(loss.panel, grouped.n_groups).curves(names):
        missed[columns] = missed[columns].any()  # a function is corrected whole or not at all
    return np.where(missed, params, corrected), missed


def _data_order(loss: Loss) -> Array:
    """An order of the units that no label can change. Unclassifiable ones come last."""
    order = loss.start.canonical_order
    panel = loss.panel
    if panel.unclassifiable is None:
        return order
    by_outcome = np.argsort(panel.outcome_variation(), kind="stable")
    return np.append(order[panel.active[order]], by_outcome[panel.unclassifiable[by_outcome]])


@dataclass(frozen=True)
class _Replicate:
    loss_on: Callable[[Panel], Loss]
    sorting: Callable[[Loss], Tempered]
    estimator: Estimator
    classifier: HardClassifier | None  # None keeps the labels
    chosen: Classification
    options: FitOptions
    names: Names

    def __call__(self, panel: Panel, labels: Array, seed: int) -> tuple[Array, Array] | None:
        if panel.n_active < len(self.chosen.centers):
            return None
        loss = self.loss_on(panel)
        if self.classifier is None or len(self.chosen.centers) == 1:
            grouped: GroupFit | None = loss.fit_groups(labels)
        else:
            sorter = self.sorting(loss).loss
            grouped = self.classifier.reclassify(sorter, self.chosen, seed)
            if grouped is not None and self.options.refine:
                grouped = refine(sorter, grouped)[0]
            if grouped is not None and grouped.converged and sorter is not loss:
                grouped = loss.fit_groups(grouped.labels)
        if grouped is None or not grouped.converged:
            return None
        if (final := self.estimator(loss)) is not loss:
            loss = final
            grouped = final.fit_groups(grouped.labels)
        return grouped.labels, corrected_params(
            loss, grouped, self.options.bias_correction, self.names
        )[0]


@dataclass(frozen=True)
class _Resampled:
    panel: Panel
    labels: Array
    layout: Layout
    order: Array
    replicate: Replicate
    flipped: Callable[[Array], Panel] | None  # from signs by unit, for the wild bootstrap

    @property
    def clusters(self) -> None:
        return None

    def on_units(self, units: Array, seed: int) -> Replica | None:
        return self._replica(self.panel.resample(units), self.labels[units], seed)

    def with_signs(self, signs: Array, seed: int) -> Replica | None:
        assert self.flipped is not None
        return self._replica(self.flipped(signs), self.labels, seed)

    def _replica(self, panel: Panel, labels: Array, seed: int) -> Replica | None:
        found = self.replicate(panel, labels, seed)
        return None if found is None else (found[0], self.layout, found[1])


class Refit:
    """Estimates one candidate. ``missed`` marks the parameters that a correction did not reach."""

    def __init__(self, plan: Plan, candidate: Classification) -> None:
        self.plan = plan
        self.sample = plan.sample
        self.options = plan.options
        self.chosen, self.grouped = self.estimates(candidate)
        self.params, self.missed = self.corrected(self.grouped)
        self.layout = layout_of(self.sample, self.grouped.n_groups)

    def estimates(self, chosen: Classification) -> tuple[Classification, GroupFit]:
        """The candidate with its groups in their final order, and the fit to report."""
        order = size_order(self.sample, chosen.assignment.labels)
        chosen = replace(
            chosen, assignment=chosen.assignment.ordered(order), centers=chosen.centers[order]
        )
        return chosen, self.plan.refit_loss.fit_groups(chosen.assignment.labels)

    def corrected(self, grouped: GroupFit) -> tuple[Array, Array]:
        return corrected_params(
            self.plan.refit_loss, grouped, self.options.bias_correction, self.sample.names
        )

    def sandwich(self, kind: Sandwich, grouped: GroupFit) -> Covariance:
        loss = self.plan.refit_loss
        if self.options.bias_correction == "jackknife":
            scores = RowScores(loss, grouped, bias.jackknife_shift(loss, grouped) * ~self.missed)
            return kind.estimate(scores, loss.panel, grouped.labels)
        return kind.estimate(
            self.plan.setup.reader.scores(loss, grouped), loss.panel, grouped.labels
        )

    def replicate(self, chosen: Classification, reclassify: bool) -> Replicate:
        """The whole estimation again, on a bootstrap sample."""
        plan = self.plan
        options = self.options
        classifier = cast(HardClassifier, plan.classifier) if reclassify else None
        return _Replicate(
            plan.loss.on,
            plan.setup.method.sorting if plan.sorting.is_reweighted else Tempered,
            plan.setup.method.estimator(options),
            classifier,
            chosen,
            options,
            self.sample.names,
        )

    def _warn_of_dynamics(self, notes: Notes) -> None:
        setup = self.plan.setup
        spec = setup.method.spec
        is_corrected = self.options.bias_correction is not None
        if (
            is_corrected
            or spec.terms.instruments
            or not spec.entity_effects
            or not setup.method.has_stationary_data
        ):
            return
        if setup.method.is_dynamic(self.sample, self.plan.loss):
            remedy = (
                "Use instruments for the lag"
                if spec.differenced
                else "Pass bias_correction='jackknife', or use instruments"
            )
            notes.warn(
                "A lagged outcome beside entity effects biases the estimates, and intervals then "
                f"cover far less than they claim. {remedy}.",
                BiasWarning,
            )

    def solution(self, notes: Notes) -> Solution:
        loss = self.plan.refit_loss
        names = np.array(self.layout.names, object)
        self._warn_of_dynamics(notes)
        warnings = loss.warnings(self.grouped) if isinstance(loss, HasWarnings) else []
        for message in warnings:
            notes.warn(message)
        if np.isnan(self.params).any() and not warnings:
            notes.warn(
                f"The group's data do not determine {listing(names[np.isnan(self.params)])}, "
                "reported as NaN: the regressor is constant or collinear there. Use fewer groups, "
                "or make the term common."
            )
        if self.missed.any():
            notes.warn(
                f"Half of the panel does not determine {listing(names[self.missed])}, or only by "
                "extrapolation. They are left without the jackknife correction."
            )
        return Solution(
            assignment=assignment_of(
                self.sample, self.grouped, self.chosen.assignment.probabilities
            ),
            converged=self.chosen.converged and self.grouped.converged,
            layout=self.layout,
            params=self.params,
            workings=self,
        )

    def replicator(self, reclassify: bool) -> Replicator:
        plan = self.plan
        is_wild = cast(Bootstrap, self.options.covariance).method == "wild"
        return _Resampled(
            plan.loss.panel,
            self.grouped.labels,
            self.layout,
            _data_order(plan.loss),
            self.replicate(replace(self.chosen, n_groups=self.grouped.n_groups), reclassify),
            sign_flips(plan.loss, self.grouped) if is_wild else None,
        )

    def estimate(self, found: Coefficients, converged: bool, notes: Notes) -> Estimate:
        """With no errors for whatever cannot have any."""
        cov = (found.cov + found.cov.T) / 2
        unknown = ~(cov.diagonal() >= 0) & ~np.isnan(self.params)
        masked(cov, unknown | np.isnan(self.params))
        if unknown.any() and not any("no clustered errors" in text for text in notes):
            names = np.array(self.layout.names, object)
            notes.warn(
                f"Too few observations or clusters are left to give {listing(names[unknown])} a "
                "standard error. Use fewer groups or another cov_type."
            )
        degenerate = self._degenerate(notes)
        masked(cov, degenerate)
        if found.draws is not None:
            found.draws.params[:, degenerate] = np.nan
        grouped = self.grouped
        if self.options.bias_correction is not None:
            grouped = held_at(self.plan.refit_loss, grouped, self.params)
            grouped = self.plan.setup.method.with_factors(grouped)
        return Estimate(
            grouped=grouped,
            params=self.params,
            cov=cov,
            cov_description=found.description,
            penalized=self.chosen.centers,
            converged=converged,
            draws=found.draws,
            notes=tuple(notes),
            df=found.df,
            probabilities=self.chosen.assignment.probabilities,
        )

    def _degenerate(self, notes: Notes) -> Array:
        """Marks the parameters of each group that can have no standard errors."""
        loss = self.plan.refit_loss
        reasons = (
            loss.degenerate_groups(self.grouped) if isinstance(loss, HasDegenerateGroups) else {}
        )
        for group, reason in reasons.items():
            notes.warn(f"Group {group + 1} has no standard errors: {reason}.")
        return np.isin(self.layout.groups, list(reasons)) | (len(reasons) == self.grouped.n_groups)
