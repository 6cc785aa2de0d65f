"""The mixture's estimates. It is not refitted at its labels, which would bias it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.core.assignment import Assignment
from panelgroups.core.coefficients import COMMON, Coefficients
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.parameters import Parameters
from panelgroups.data.panel.sample import Names
from panelgroups.estimators.by_mixture.copies import Copies
from panelgroups.estimators.regression.fit import Estimate
from panelgroups.estimators.regression.plan import Plan
from panelgroups.estimators.regression.refit import Refit, Replicate, corrected_params, size_order
from panelgroups.exceptions import Notes, PanelDataError, Unsupported
from panelgroups.grouping.criteria import Classification
from panelgroups.grouping.mixture.inference import (
    Information,
    half_panel_params,
    jackknife_shift,
    shrunken,
)
from panelgroups.grouping.mixture.reparametrisation import MixtureFit, maximum_of
from panelgroups.grouping.mixture.search import MixtureClassifier
from panelgroups.grouping.mixture.shares import logit_information
from panelgroups.inference.covariance.from_rows import RowScores
from panelgroups.inference.covariance.kinds import (
    Clustered,
    Covariance,
    DriscollKraay,
    Sandwich,
    Unadjusted,
)
from panelgroups.inference.covariance.scores import count_clusters
from panelgroups.inference.covariance.small_sample import (
    FEW_CLUSTERS,
    small_sample_of_mixture,
)
from panelgroups.losses.base import Loss
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.sandwich import masked, sandwich, with_variances

_SEPARATED = 1e-6  # of the logit's information at equal shares; only separation leaves less


@dataclass(frozen=True)
class MixtureEstimate:
    fit: MixtureFit
    shares: Array  # the model's, averaged over the units
    logit_cov: Array  # of each later group's logits less the first's
    shrunken: Array  # unit by slope


@dataclass(frozen=True)
class _Replicate:
    """EM from the estimate. Without ``reclassify``, units stay in their likeliest groups."""

    loss_on: Callable[[Panel], Loss]
    classifier: MixtureClassifier
    start: MixtureFit
    reclassify: bool
    correction: str | None
    names: Names

    def __call__(self, panel: Panel, labels: Array, seed: int) -> tuple[Array, Array] | None:
        coordinates = self.classifier.coordinates(
            self.loss_on(panel), None if self.reclassify else labels
        )
        fit, posterior, converged = self.classifier.finish(
            coordinates, coordinates.from_data(self.start)
        )
        if not converged:
            return None
        grouped = coordinates.grouped(fit, coordinates.labels(posterior.responsibilities))
        on_rows = partial(half_panel_params, coordinates, posterior)
        return grouped.labels, corrected_params(
            coordinates.loss, grouped, self.correction, self.names, on_rows
        )[0]


class MixtureRefit(Refit):
    def __init__(self, plan: Plan, candidate: Classification) -> None:
        assert isinstance(plan.classifier, MixtureClassifier)
        self.classifier = plan.classifier
        super().__init__(plan, candidate)

    def estimates(self, chosen: Classification) -> tuple[Classification, GroupFit]:
        known = None if self.plan.classifies else chosen.assignment.labels
        coordinates = self.classifier.coordinates(self.plan.loss, known)
        fit, posterior, converged = self.classifier.finish(
            coordinates, coordinates.from_data(maximum_of(chosen))
        )
        order = size_order(self.sample, coordinates.labels(posterior.responsibilities))
        assignment = Assignment(
            coordinates.labels(posterior.responsibilities), posterior.responsibilities.T
        ).ordered(order)
        if known is not None:
            coordinates = replace(coordinates, known=assignment.labels)
        self.fit = fit.of_groups(order)
        asked = maximum_of(chosen)
        self.fit = replace(self.fit, n_starts=asked.n_starts, n_best_starts=asked.n_best_starts)
        if asked.shape is not None:  # its mean and spread are the normal's
            self.fit = replace(self.fit, llf=asked.llf, bic=asked.bic, shape=asked.shape)
        self.information = Information(
            coordinates, coordinates.problem.e_step(posterior.params.of_groups(order))
        )
        chosen = replace(
            chosen, assignment=assignment, centers=self.fit.centers, converged=converged
        )
        grouped = coordinates.grouped(self.fit, assignment.labels)
        return chosen, self.plan.setup.method.with_factors(grouped)

    def corrected(self, grouped: GroupFit) -> tuple[Array, Array]:
        on_rows = partial(half_panel_params, self.information.coordinates, self.information.maximum)
        return corrected_params(
            self.plan.loss, grouped, self.options.bias_correction, self.sample.names, on_rows
        )

    def replicate(self, chosen: Classification, reclassify: bool) -> Replicate:
        return _Replicate(
            self.plan.loss.on,
            self.classifier,
            self.fit,
            reclassify,
            self.options.bias_correction,
            self.sample.names,
        )

    def _clusters(self) -> list[Array] | None:
        """Codes by unit; None for unadjusted errors."""
        panel = self.sample.panel
        kind = self.options.covariance
        if isinstance(kind, Unadjusted):
            return None
        by_unit = [codes[panel.unit_starts[:-1]] for codes in self.options.clusters]
        if any(
            (panel.per_row(first) != codes).any()
            for first, codes in zip(by_unit, self.options.clusters)
        ):
            raise PanelDataError(
                "The mixture has one score for each entity, or each nest, so a cluster must hold "
                "whole ones. Cluster by a column that is constant within them."
            )
        return by_unit or [np.arange(panel.n_units)]

    def sandwich(self, kind: Sandwich, grouped: GroupFit) -> Covariance:
        if isinstance(kind, DriscollKraay):
            covariance = self._across_entities(kind, grouped)
        else:
            covariance = self._sandwich(kind, grouped)
        unknown = self.information.is_undetermined(self.information.to_reported[0])
        masked(covariance.matrix, unknown)
        return covariance

    def _across_entities(self, kind: DriscollKraay, grouped: GroupFit) -> Covariance:
        """That of the regression in which units count by their probabilities.

        It widens by as much as the mixture's clustered errors exceed that regression's. No sum by
        period sees a spread, so with one the clustered variance is added.
        """
        loss = self.plan.loss
        if not len(loss.panel.y):
            raise Unsupported(
                "On a Dask frame the mixture has no sums by period. Use cov_type='cluster'."
            )
        copies = Copies.at_chances(self.information.maximum.responsibilities.T)
        weighted = LeastSquares(copies.of(loss.panel))
        fit = weighted.fit_groups(copies.labels)
        found = kind.estimate(RowScores(weighted, fit), weighted.panel, copies.labels)
        clustered = self._sandwich(Clustered(), grouped).matrix
        if self.fit.spread is not None:
            return replace(found, matrix=found.matrix + clustered)
        is_certain = grouped.n_groups == 1 or not self.plan.classifies
        if is_certain and self.options.bias_correction is None:
            return found
        held = sandwich(weighted.unit_scores(fit), [copies.entity]).diagonal()
        ratios = np.fmax(clustered.diagonal() / np.maximum(held, 1e-300), 1.0)
        return replace(found, matrix=with_variances(found.matrix, found.matrix.diagonal() * ratios))

    def _sandwich(self, kind: Sandwich, grouped: GroupFit) -> Covariance:
        panel = self.sample.panel
        information = self.information
        reported = information.to_reported[0]
        clusters = self._clusters()
        model = reported @ information.inverse @ reported.T
        if clusters is None:
            return Covariance(model, "from the mixture's information matrix")
        influence = information.influence[0].copy()
        slopes = Parameters.of(panel, grouped.n_groups).split(np.arange(len(model)))[0]
        if self.options.bias_correction is not None:
            shift = jackknife_shift(information.coordinates, information.maximum)
            influence[:, : slopes.size] += shift * ~self.missed[: slopes.size]
        matrix = sandwich(influence, clusters)
        warnings = []
        members = np.where(panel.active, grouped.labels, -1)
        coarser = min(clusters, key=lambda codes: len(np.unique(codes)))
        groups = np.full(len(model), COMMON)
        groups[slopes] = np.arange(len(slopes))[:, None]
        factors, df = (
            part[groups] for part in small_sample_of_mixture(members, coarser, len(slopes))
        )
        matrix *= np.outer(factors, factors)
        for group, count in enumerate(count_clusters(panel, members, self.options.clusters)):
            at = slopes[group]
            if count == 1 and (members == group).sum() > 1:
                masked(matrix, at)
                warnings.append(
                    f"Group {group + 1} is a single cluster, so it has no clustered errors."
                )
            elif count < FEW_CLUSTERS:
                matrix[np.ix_(at, at)] += model[np.ix_(at, at)]
                warnings.append(
                    f"Group {group + 1} has only {count} cluster(s), too few for a sandwich "
                    "alone. The model's own variance is added to it."
                )
        assert isinstance(kind, Clustered)
        text = f"clustered by {kind.by or 'entity'}"
        if self.plan.classifies and grouped.n_groups > 1:
            text += ", allowing for uncertain membership"
        return Covariance(matrix, text, (), tuple(warnings), df if np.isfinite(df).any() else None)

    def _logit_cov(self, notes: Notes) -> Array:
        information = self.information
        traits = self.information.coordinates.problem.latent.traits
        shares = information.maximum.shares
        cov = information.logit_covariance(self._clusters())
        if traits is None or len(shares) == 1:
            return cov
        even = logit_information(np.full(shares.shape, 1 / len(shares)), traits)
        sizes, directions = linalg.eigh(logit_information(shares, traits), even)
        to_user = np.kron(np.eye(len(shares) - 1), information.coordinates.trait_basis)
        reach = (to_user @ directions) ** 2
        diverges = reach[:, sizes < _SEPARATED].sum(axis=1) > _SEPARATED * reach.sum(axis=1)
        if diverges.any():
            terms = np.tile(["Intercept", *self.sample.names.traits], len(shares) - 1)
            named = listing(list(dict.fromkeys(terms[diverges].tolist())))
            notes.warn(
                "Some values of the traits rule a group out, so the logit for the shares has no "
                f"maximum in {named}, shown as NaN. Merge rare levels, or use fewer traits."
            )
            masked(cov, diverges)
        return cov

    def estimate(self, found: Coefficients, converged: bool, notes: Notes) -> Estimate:
        estimate = super().estimate(found, converged, notes)
        logit_cov = self._logit_cov(notes)
        coordinates = self.information.coordinates
        maximum = self.information.maximum
        n_slopes = self.sample.panel.x.shape[1]
        moved = (estimate.grouped.centers - self.fit.centers)[:, :n_slopes]  # by a bias correction
        slopes = shrunken(coordinates, maximum)[:, :n_slopes] + maximum.responsibilities.T @ moved
        shares = np.broadcast_to(maximum.shares, maximum.responsibilities.shape)[
            :, self.sample.panel.active
        ].mean(axis=1)
        return replace(
            estimate,
            notes=tuple(notes),
            details=MixtureEstimate(self.fit, shares, logit_cov, slopes),
        )
