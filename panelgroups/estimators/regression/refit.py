"""From chosen labels to estimates, bias corrections and their covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.core.options import FitOptions
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.parameters import Parameters
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.estimators.regression.fit import Estimate
from panelgroups.estimators.regression.method import Estimator
from panelgroups.estimators.regression.plan import Plan
from panelgroups.exceptions import (
    BiasWarning,
    BootstrapWarning,
    FewClustersWarning,
    IdentificationWarning,
    warn,
)
from panelgroups.grouping.alternation import refine
from panelgroups.grouping.classifiers.base import HardClassifier
from panelgroups.grouping.criteria import Candidate
from panelgroups.grouping.tempering import Tempered
from panelgroups.inference import bias
from panelgroups.inference.bootstrap import Bootstrap, Draws, Replicate, Resampler
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.kinds import FEW_CLUSTERS, Covariance, Sandwich
from panelgroups.losses.base import HasDegenerateGroups, HasWarnings, Loss
from panelgroups.losses.fits import held_at, sign_flips
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import size_ranking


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


class Refit:
    """Estimates one candidate. Whatever it warns about also goes into the summary."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.sample = plan.sample
        self.options = plan.options
        self.notes: list[str] = []

    def warn(self, message: str, category: type[Warning] = IdentificationWarning) -> None:
        self.notes.append(message)
        warn(message, category)

    def estimates(self, chosen: Candidate) -> tuple[Candidate, GroupFit]:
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

    def replicate(self, chosen: Candidate, reclassify: bool) -> Replicate:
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

    def _warn_of_dynamics(self) -> None:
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
            self.warn(
                "A lagged outcome beside entity effects biases the estimates, and intervals then "
                f"cover far less than they claim. {remedy}.",
                BiasWarning,
            )

    def run(self, chosen: Candidate) -> Estimate:
        loss = self.plan.refit_loss
        correction = self.options.bias_correction
        chosen, grouped = self.estimates(chosen)
        names = np.array(
            Parameters.of(loss.panel, grouped.n_groups).names(self.sample.names), object
        )
        if not (converged := chosen.converged and grouped.converged):
            self.warn(
                "The fit did not converge, so groups and estimates may be off. Raise max_iter, "
                "or try another penalty or fewer groups.",
                ConvergenceWarning,
            )
        params, missed = self.corrected(grouped)
        self.missed = missed
        self._warn_of_dynamics()
        for message in (
            warnings := loss.warnings(grouped) if isinstance(loss, HasWarnings) else []
        ):
            self.warn(message)
        if np.isnan(params).any() and not warnings:
            self.warn(
                f"The group's data do not determine {listing(names[np.isnan(params)])}, reported "
                "as NaN: the regressor is constant or collinear there. Use fewer groups, or make "
                "the term common."
            )
        if missed.any():
            self.warn(
                f"Half of the panel does not determine {listing(names[missed])}, or only by "
                "extrapolation. They are left without the jackknife correction."
            )
        covariance, draws = self._covariance(chosen, grouped, params)
        cov = (covariance.matrix + covariance.matrix.T) / 2
        unknown = ~(cov.diagonal() >= 0) & ~np.isnan(params)
        cov[unknown | np.isnan(params)] = cov[:, unknown | np.isnan(params)] = np.nan
        if unknown.any() and not any("no clustered errors" in text for text in covariance.warnings):
            self.warn(
                f"Too few observations or clusters are left to give {listing(names[unknown])} a "
                "standard error. Use fewer groups or another cov_type."
            )
        for at in self._degenerate(grouped):
            cov[at] = cov[:, at] = np.nan
            if draws is not None:
                draws.params[:, at] = np.nan
        return Estimate(
            grouped=grouped
            if correction is None
            else self.plan.setup.method.with_factors(held_at(loss, grouped, params)),
            params=params,
            cov=cov,
            cov_description=covariance.description,
            penalized=chosen.centers,
            converged=converged,
            draws=draws,
            notes=tuple(self.notes),
            df=covariance.df,
            probabilities=chosen.assignment.probabilities,
        )

    def _degenerate(self, grouped: GroupFit) -> list[Array]:
        """The positions of the slopes of each group that can have no standard errors."""
        loss = self.plan.refit_loss
        if not isinstance(loss, HasDegenerateGroups):
            return []
        parameters = Parameters.of(loss.panel, grouped.n_groups)
        reasons = loss.degenerate_groups(grouped)
        for group, reason in reasons.items():
            self.warn(f"Group {group + 1} has no standard errors: {reason}.")
        slopes, common = parameters.split(np.arange(parameters.size))
        found = [slopes[group] for group in reasons]
        return [*found, common] if len(reasons) == grouped.n_groups else found

    def _covariance(
        self, chosen: Candidate, grouped: GroupFit, params: Array
    ) -> tuple[Covariance, Draws | None]:
        kind = self.options.covariance
        if isinstance(kind, Bootstrap):
            draws = self._bootstrap(
                kind, replace(chosen, n_groups=grouped.n_groups), grouped, params
            )
            deviations = draws.params - draws.params.mean(axis=0)
            cov = deviations.T @ deviations / (len(deviations) - 1)
            return Covariance(cov, f"{draws.method} bootstrap, {len(deviations)} draws"), draws
        covariance = self.sandwich(kind, grouped)
        for message in covariance.warnings:
            self.warn(message, FewClustersWarning)
        self.notes += covariance.notes
        return covariance, None

    def _bootstrap(
        self, kind: Bootstrap, chosen: Candidate, grouped: GroupFit, params: Array
    ) -> Draws:
        plan = self.plan
        loss = self.plan.loss
        options = self.options
        reclassify = plan.classifies if kind.reclassify is None else kind.reclassify
        flips = sign_flips(loss, grouped) if kind.method == "wild" else None
        draws = Resampler(
            loss.panel,
            grouped.labels,
            params,
            _data_order(loss),
            self.replicate(chosen, reclassify),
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
                self.warn(message, BootstrapWarning)
            else:
                self.notes.append(message)
        slopes = Parameters.of(loss.panel, grouped.n_groups).split(np.arange(len(params)))[0]
        for group, count in enumerate(np.bincount(grouped.labels[loss.panel.active])):
            if count < FEW_CLUSTERS:
                self.warn(
                    f"Group {group + 1} has only {count} member(s) to resample, too few for "
                    "reliable bootstrap errors. Consider cov_type='hac'.",
                    FewClustersWarning,
                )
            if count == 1 and not reclassify:  # every draw would repeat the estimate
                draws.params[:, slopes[group]] = np.nan
        return draws
