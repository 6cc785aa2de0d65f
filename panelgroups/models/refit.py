"""From chosen labels to estimates, bias corrections and their covariance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.distributed.covariance import second_pass
from panelgroups.distributed.moments import MomentLeastSquares
from panelgroups.exceptions import (
    BootstrapWarning,
    FewClustersWarning,
    IdentificationWarning,
    warn,
)
from panelgroups.inference import bias
from panelgroups.inference.bootstrap import Draws, Resampler
from panelgroups.inference.covariance import FEW_CLUSTERS, Covariance, Sandwich
from panelgroups.inference.moments import clustered_by_entity, moments_suffice
from panelgroups.losses.base import Loss, Pooled
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.models.classifier import Classifier
from panelgroups.options import FitOptions
from panelgroups.panel.arrays import Panel
from panelgroups.panel.sample import Names, Sample
from panelgroups.results.estimate import Estimate, curve_positions, parameter_names
from panelgroups.selection import Candidate, refine

Estimator = Callable[[Loss], Loss]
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
    loss: Loss, pooled: Pooled, correction: str | None, names: Names
) -> tuple[Array, Array]:
    """The parameters, and a mark on those that the correction could not reach."""
    params = pooled.params(loss.panel.x.shape[1])
    corrected = params if correction is None else _CORRECTIONS[correction](loss, pooled)
    missed = np.isnan(corrected) & ~np.isnan(params)
    for columns in curve_positions(names, pooled.n_groups):  # a function is corrected whole
        missed[columns] = missed[columns].any()
    return np.where(missed, params, corrected), missed


def _data_order(loss: Loss) -> Array:
    """An order of the units that no label can change. Idle ones come last."""
    order, panel = loss.start.canonical_order, loss.panel
    if panel.idle is None:
        return order
    by_outcome = np.argsort(panel.outcome_variation(), kind="stable")
    return np.append(order[panel.active[order]], by_outcome[panel.idle[by_outcome]])


def _covariance(sandwich: Sandwich, loss: Loss, pooled: Pooled, size: int) -> Covariance:
    by_entity = sandwich.kind == "cluster" and not sandwich.clusters
    plain = type(loss) is LeastSquares or isinstance(loss, MomentLeastSquares)
    if by_entity and plain and isinstance(loss, LeastSquares) and moments_suffice(loss, pooled):
        return clustered_by_entity(loss, pooled)
    if isinstance(loss, MomentLeastSquares):
        return second_pass(sandwich, loss, pooled)
    return sandwich.estimate(loss.influence(pooled), loss.panel, pooled.labels, size)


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
            pooled: Pooled | None = loss.pool(labels)
        else:
            pooled = self.classifier.again(loss, self.chosen, seed)
            if pooled is not None and self.options.refine:
                pooled = refine(loss, pooled)[0]
        if pooled is None or not pooled.converged:
            return None
        if (final := self.estimator(loss)) is not loss:
            loss, pooled = final, final.pool(pooled.labels)
        return pooled.labels, corrected_params(
            loss, pooled, self.options.bias_correction, self.names
        )[0]


class Refit:
    """Estimates one candidate. Whatever it warns about also goes into the summary."""

    def __init__(
        self,
        sample: Sample,
        loss: Loss,
        estimator: Estimator,
        classifier: Classifier | None,
        options: FitOptions,
    ) -> None:
        self.sample, self.classifier, self.options = sample, classifier, options
        self.search_loss, self.estimator, self.loss = loss, estimator, estimator(loss)
        self.notes: list[str] = []

    def alert(self, message: str, category: type[Warning]) -> None:
        self.notes.append(message)
        warn(message, category)

    def run(self, chosen: Candidate) -> Estimate:
        loss, order = self.loss, size_order(self.sample, chosen.labels)
        pooled = loss.pool(np.argsort(order)[chosen.labels])
        names = np.array(parameter_names(self.sample.names, pooled.n_groups), dtype=object)
        converged = chosen.converged and pooled.converged
        if not converged:
            self.alert(
                "The fit did not converge, so groups and estimates may be off. Raise max_iter, "
                "or try another penalty or fewer groups.",
                ConvergenceWarning,
            )
        params, missed = corrected_params(
            loss, pooled, self.options.bias_correction, self.sample.names
        )
        for message in (problems := loss.problems(pooled)):
            self.alert(message, IdentificationWarning)
        if np.isnan(params).any() and not problems:
            self.alert(
                f"The group's data do not determine {listing(names[np.isnan(params)])}, reported "
                "as NaN: the regressor is constant or collinear there. Use fewer groups, or make "
                "the term common.",
                IdentificationWarning,
            )
        if missed.any():
            self.alert(
                f"Half of the panel does not determine {listing(names[missed])}, or only by "
                "extrapolation. They are left without the jackknife correction.",
                IdentificationWarning,
            )
        draws = None
        if self.options.cov_type == "bootstrap":
            draws = self._bootstrap(chosen, pooled, params)
            deviations = draws.params - draws.params.mean(axis=0)
            cov = deviations.T @ deviations / (len(deviations) - 1)
            description = f"{draws.method} bootstrap, {len(deviations)} draws"
        else:
            cov, description = self._sandwich(pooled, len(params))
        cov[np.isnan(params)] = cov[:, np.isnan(params)] = np.nan
        unknown = ~(cov.diagonal() >= 0) & ~np.isnan(params)
        if unknown.any():
            cov[unknown] = cov[:, unknown] = np.nan
            self.alert(
                f"Too few observations or clusters are left to give {listing(names[unknown])} a "
                "standard error. Use fewer groups or another cov_type.",
                IdentificationWarning,
            )
        if self.options.bias_correction is not None:
            pooled = loss.holding(pooled, params)
        return Estimate(
            pooled,
            params,
            cov,
            description,
            chosen.centers[order],
            converged,
            draws,
            (*self.notes,),
        )

    def _sandwich(self, pooled: Pooled, size: int) -> tuple[Array, str]:
        keywords: dict[str, Any] = dict(self.options.cov_kwds)
        by = keywords.pop("cluster_names", "entity")
        sandwich = Sandwich(self.options.cov_type, **keywords)
        result = _covariance(sandwich, self.loss, pooled, size)
        if sandwich.kind == "cluster":
            self._count_clusters(
                result, sandwich.count_clusters(self.loss.panel, pooled.labels, True)
            )
            return result.matrix, f"clustered by {by}"
        if not result.bandwidths:
            return result.matrix, sandwich.kind
        low, high = (f"{extreme(result.bandwidths):.3g}" for extreme in (min, max))
        name = {"hac": "HAC", "long-run": "long-run variances"}.get(sandwich.kind, "Driscoll-Kraay")
        return result.matrix, f"{name} ({sandwich.kernel}, {low}{f'-{high}' * (low != high)})"

    def _count_clusters(self, result: Covariance, classified: tuple[int, ...]) -> None:
        for group, (total, count) in enumerate(zip(result.n_clusters, classified), 1):
            if total == 1:
                self.notes.append(f"Group {group} is a single cluster, so its errors are HAC.")
            elif count < FEW_CLUSTERS:
                self.alert(
                    f"Group {group} has only {count} clusters, too few for reliable clustered "
                    "errors. Consider cov_type='hac'.",
                    FewClustersWarning,
                )

    def _bootstrap(self, chosen: Candidate, pooled: Pooled, params: Array) -> Draws:
        loss, options = self.search_loss, self.options
        reps, method = options.cov_kwds["reps"], options.cov_kwds["method"]
        reclassify = options.cov_kwds.get("reclassify", self.classifier is not None)
        chosen = replace(chosen, n_groups=pooled.n_groups)
        redo = _Redo(
            loss.on,
            self.estimator,
            self.classifier if reclassify else None,
            chosen,
            options,
            self.sample.names,
        )
        draws = Resampler(
            loss.panel,
            pooled.labels,
            params,
            _data_order(loss),
            loss.panel.x.shape[1],
            redo,
            method,
            reclassify,
            loss.wild(pooled) if method == "wild" else None,
        ).run(reps, options.rng, options.n_jobs, options.progress)
        if draws.n_failed:
            message = (
                f"{draws.n_failed} of {reps} bootstrap draws failed (a group was empty or "
                "undetermined, or the fit did not converge) and were left out."
            )
            if draws.n_failed > reps / 10:
                self.alert(message, BootstrapWarning)
            else:
                self.notes.append(message)
        for group, count in enumerate(np.bincount(pooled.labels[loss.panel.active]), 1):
            if count < FEW_CLUSTERS:
                self.alert(
                    f"Group {group} has only {count} member(s) to resample, too few for reliable "
                    "bootstrap errors. Consider cov_type='hac'.",
                    FewClustersWarning,
                )
            if count == 1 and not reclassify:  # every draw would repeat the estimate
                width = loss.panel.x.shape[1]
                draws.params[:, (group - 1) * width : group * width] = np.nan
        return draws
