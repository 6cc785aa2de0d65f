"""What the tools need of a regression."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.coefficients import Coefficients
from panelgroups.core.fit import Fit, cached_statistic, fit_of
from panelgroups.core.request import Request
from panelgroups.core.rivals import Examination, Trial
from panelgroups.core.views import (
    Baselines,
    Checks,
    CrossErrors,
    Densities,
    Dynamics,
    EntityEffects,
    Forecaster,
    GroupModel,
    GroupModels,
    HeldOut,
    Homogeneity,
    Means,
    MembershipEvidence,
    NewDensities,
    OwnSlopes,
    Rivals,
    Rule,
    SerialErrors,
    ThresholdRival,
    Views,
)
from panelgroups.data.formula.scope import Scope, Untrusted
from panelgroups.data.frame.columns import Columns
from panelgroups.data.future import Future
from panelgroups.data.long_run import LongRunEquation
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.data.threshold_variable import ThresholdVariable
from panelgroups.estimators.forecasting.beliefs import Beliefs, Membership, covariance_root
from panelgroups.estimators.forecasting.fits import beliefs_of, forecast_table, refuse_built_lags
from panelgroups.estimators.regression import prediction, specification
from panelgroups.estimators.regression.determinacy import (
    TOLERANCE,
    NullDirection,
    find_null_direction,
    unknown_slopes,
)
from panelgroups.estimators.regression.families import objective_for
from panelgroups.estimators.regression.fit import RegressionFit, in_user_columns
from panelgroups.estimators.regression.group_models import (
    glm_model,
    instrumental_model,
    panel_model,
)
from panelgroups.estimators.regression.mean_group import MeanGroup
from panelgroups.estimators.regression.membership import membership_tests
from panelgroups.estimators.rivals.bench import IN_WORDS
from panelgroups.estimators.rivals.diagnostics import Diagnostics
from panelgroups.estimators.rivals.trial import try_rivals
from panelgroups.exceptions import (
    BiasWarning,
    DataRemoved,
    Unsupported,
    UnsupportedAttribute,
    muted,
    warn,
)
from panelgroups.grouping.mixture.em import Parameters, Posterior
from panelgroups.grouping.mixture.inference import scores_by_group
from panelgroups.grouping.mixture.own_estimates import OwnEstimates, OwnMixture
from panelgroups.grouping.mixture.shares import Mixture
from panelgroups.inference.membership import MembershipRule, MembershipTests
from panelgroups.inference.outcomes import ResidualTest
from panelgroups.inference.wald_sets import OwnEvidence
from panelgroups.losses.base import HasLinearFit, Loss
from panelgroups.losses.families import Family
from panelgroups.losses.fits import better_labels, own_estimates
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.likelihood import Likelihood
from panelgroups.losses.linear import LinearLoss
from panelgroups.losses.noise.model import estimate_noise
from panelgroups.losses.noise.unit_estimates import unit_estimates
from panelgroups.losses.smooth import SmoothLoss
from panelgroups.losses.values import GroupFit


class RegressionViews(
    Views,
    Densities,
    NewDensities,
    OwnSlopes,
    Homogeneity,
    HeldOut,
    MembershipEvidence,
    Means,
    EntityEffects,
    SerialErrors,
    CrossErrors,
    Dynamics,
    GroupModels,
    Rivals,
    ThresholdRival,
    Checks,
    Baselines,
):
    """Of least squares, GMM, the families and factor models."""

    rivals = IN_WORDS

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.record: RegressionFit = fit.details
        self.sample = self.record.sample
        self.spec = self.record.spec
        self.estimate = self.record.estimate
        self.to_user = cast(Coefficients, fit.coefficients).to_user
        self._cached = self.record.digest

    @property
    def loss(self) -> Loss:
        return self.record.plan.refit_loss

    @property
    def source(self) -> Source:
        return self.record.plan.setup.reader.source

    @cached_property
    def family(self) -> Family | None:
        """None unless the loss is a likelihood."""
        objective = objective_for(self.spec)
        return objective if isinstance(objective, Family) else None

    def user_slopes(self, coefs: Array) -> Array:
        slopes = coefs[:, : len(self.sample.names.grouped)]
        basis = self.sample.basis
        return slopes if basis is None else basis.to_user(slopes, self.estimate.grouped.common)[0]

    def by_unit(self, coefs: Array) -> pd.DataFrame:
        sample = self.sample
        frame = pd.DataFrame(self.user_slopes(coefs), sample.units, list(sample.names.grouped))
        return frame[sample.panel.active]

    @cached_property
    def in_user_columns(self) -> tuple[Sample, GroupFit]:
        if self._cached is not None:
            raise DataRemoved()
        sample = self.sample
        grouped = self.estimate.grouped
        return replace(sample, panel=sample.user_panel, basis=None), in_user_columns(
            sample, grouped
        )

    @cached_property
    def index(self) -> Array:
        return self.loss.index(self.estimate.grouped)

    @cached_property
    def entity_terms(self) -> Array:
        return prediction.entity_terms(self.sample, self.estimate.grouped, self.index)

    @cached_property
    def residuals(self) -> Array:
        return self.sample.in_outcome_units(self.sample.panel.y - self.response(self.index))

    @cached_property
    def null_direction(self) -> NullDirection | None:
        panel = self.sample.panel
        grouped = self.estimate.grouped
        null_direction = find_null_direction(panel, grouped)
        if panel.unclassifiable is None:
            return null_direction
        return null_direction.freed(
            panel.with_factors(grouped.factors, grouped.labels),
            unknown_slopes(panel, grouped.labels),
        )

    def forecast_source(self) -> Source:
        self.record.plan.setup.refuse("forecast")
        if self._cached is not None:
            raise DataRemoved()
        return self.source

    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        refuse_built_lags(self.in_user_columns[0], future)
        return forecast_table(self.beliefs(), future, self.estimate.grouped.scale, alpha, rule)

    def baselines(self) -> dict[str, Forecaster | None]:
        pooled = self.pooled()
        try:
            with muted(BiasWarning):  # the user did not ask for it, and its errors show the bias
                return {"pooled": pooled, "entity by entity": MeanGroup.of(self.record.plan.setup)}
        except Unsupported:
            return {"pooled": pooled, "entity by entity": None}

    def new_losses(self, new: Sample) -> Array:
        noise = self.record.plan.setup.method.noise
        return prediction.new_losses(self.loss, self.estimate.grouped, new.panel, noise)

    def response(self, index: Array) -> Array:
        """The outcome's mean at a predictor."""
        return (
            index if self.family is None else self.family.mean(index, self.estimate.grouped.scale)
        )

    @cached_property
    def finite(self) -> Array | None:
        """Marks the rows whose predictor is finite; None if all are."""
        if self.family is None:
            return None
        separated = cast(Likelihood, self.loss).separated(self.estimate.grouped)
        return ~separated if separated.any() else None

    @cached_property
    def fittedvalues(self) -> pd.Series:
        return self.sample.aligned(self.sample.as_outcome(self.response(self.index)))

    @cached_statistic
    def own_coefs(self) -> Array:
        """(units, slopes), in the panel's columns."""
        return own_estimates(self.loss, self.estimate.grouped)

    def entity_effects(self) -> pd.Series:
        if not self.sample.panel.entity_effects or self.record.plan.setup.reader.is_distributed:
            raise UnsupportedAttribute(
                "entity_effects needs entity effects that were not differenced away, and the "
                "rows in memory."
            )
        sample, grouped = self.in_user_columns
        index = self.index + (sample.panel.y - self.sample.panel.y)  # the outcome may be centred
        return prediction.entity_intercepts(
            sample, grouped, prediction.entity_terms(sample, grouped, index)
        )

    def own_slopes(self) -> pd.DataFrame:
        return self.by_unit(self.own_coefs)

    @cached_statistic
    def n_better_elsewhere(self) -> int:
        plan = self.record.plan
        loss = plan.loss if plan.setup.method.corrects_long_run else self.loss
        grouped = self.estimate.grouped
        return int((better_labels(loss, grouped) != grouped.labels).sum())

    def _in_group(self, group: int) -> tuple[GroupFit, Array]:
        """The fit with every unit in one group, and its predictor once their terms are refitted."""
        loss = self.loss
        grouped = self.estimate.grouped
        grouped = replace(grouped, labels=np.full(len(grouped.labels), group), index=None)
        if isinstance(loss, SmoothLoss):
            known = grouped.predictor(loss.panel, grouped.labels)
            return grouped, loss.profile(known, grouped.scale).index
        if not isinstance(loss, LinearLoss):
            raise Unsupported(
                "group= is not supported with factors or quantiles, whose entities' terms have no "
                "fit apart from the groups'. Use refit(groups=)."
            )
        return grouped, loss.index(grouped)

    def predict(self, data: Any, which: str, group: int | None) -> pd.Series:
        if data is None and which == "mean" and group is None:
            return self.fittedvalues.copy()
        grouped, fitted = (self.estimate.grouped, None) if group is None else self._in_group(group)
        new = self.sample if data is None else self.source.read_new(data, predicting=True)
        if data is None:
            fitted = self.index if fitted is None else fitted
            rows = prediction.NewRows(
                new, new.panel, np.arange(new.panel.n_entities), new.panel.unit
            )
            undetermined = np.zeros(len(fitted), bool)
            if self.finite is not None and which == "linear":
                undetermined = ~self.finite
            return rows.predictions(
                self.response(fitted) if which == "mean" else fitted, undetermined
            )
        rows = prediction.NewRows.of(self.sample, grouped, new)
        own = (
            self.entity_terms
            if fitted is None
            else prediction.entity_terms(self.sample, grouped, fitted)
        )
        index = rows.index(grouped, own)
        undetermined = rows.undetermined(self.null_direction)
        if self.finite is not None:  # an infinite predictor still has a mean, which is its limit
            infinite = rows.undetermined(
                find_null_direction(self.sample.panel, self.estimate.grouped, self.finite)
            )
            at_limit = np.abs(self.response(index + 1) - self.response(index)) < TOLERANCE
            undetermined |= infinite & ~at_limit if which == "mean" else infinite
        return rows.predictions(self.response(index) if which == "mean" else index, undetermined)

    @cached_property
    def _as_mixture(self) -> tuple[OwnMixture, Posterior] | None:
        if not self.fit.classifies or self.estimate.grouped.n_groups == 1:
            return None
        return self.mixture_under(self.record.plan.sorting.loss)

    def log_densities(self) -> Array | None:
        if self._as_mixture is None:
            return None
        return self._as_mixture[1].densities.log_prob.T[self.sample.panel.active]

    def group_scores(self) -> Array | None:
        if self._as_mixture is None:
            return None
        return scores_by_group(*self._as_mixture)[:, self.sample.panel.active]

    def mixture_under(self, loss: Loss) -> tuple[OwnMixture, Posterior] | None:
        """The maximum that EM reaches from the groups' centres."""
        grouped = self.estimate.grouped
        if isinstance(loss, HasLinearFit):
            loss = loss.linear_at(grouped)
        if not isinstance(loss, LinearLoss):
            return None
        if type(loss) is LeastSquares and loss.panel.variances is None and len(loss.panel.y):
            loss = estimate_noise(loss, "auto", not self.record.plan.setup.is_dynamic)[1]
        own = unit_estimates(loss)
        mixture = Mixture(
            OwnEstimates(
                own.roots, own.scores, own.ranks, own.variance_dfs, np.eye(own.scores.shape[1])
            )
        )
        start = Parameters(
            own.from_data(grouped.centers),
            np.zeros((grouped.n_groups, 1)),
            np.zeros((0, 0)),
            np.zeros(0),
        )
        return mixture, mixture.run_em(mixture.e_step(start), 1e-8, 500)[0]

    def new_log_densities(self, data: Any) -> tuple[Entities, Array]:
        new = self.record.plan.setup.method.transform(self.source.read_new(data, predicting=False))
        prediction.refuse_new_periods(self.estimate.grouped, new)
        return Entities.of(new), -self.new_losses(new.in_basis(self.sample.basis))

    def homogeneity(self) -> list[tuple[float, int]]:
        setup = self.record.plan.setup
        setup.refuse("homogeneity")
        tests = setup.homogeneity_tests(self.loss, self.estimate.grouped.labels)
        return [(statistic, count) for _, statistic, count in tests]

    def split_test(self, terms: list[str], gap: int | None) -> ContrastResults:
        columns = [self.sample.names.grouped.index(term) for term in terms]
        return specification.held_out_test(self.record, columns, gap)

    def own_evidence(self, loss: Loss) -> OwnEvidence:
        return OwnEvidence.of(loss, self.estimate.grouped)

    def membership_tests(
        self, rule: MembershipRule, method: str | None, units: Array
    ) -> tuple[MembershipTests, str, list[str]]:
        n_misplaced = 0 if rule.beta is None else self.n_better_elsewhere
        return membership_tests(self.record, self.own_evidence, rule, method, units, n_misplaced)

    def serial_correlation(self, order: int | None) -> ResidualTest:
        return specification.serial_correlation_test(self.record, lambda: self.index, order)

    def cross_dependence(self) -> ResidualTest:
        self.record.plan.setup.refuse("dependence")
        test = specification.cross_dependence_test(self.record, self.residuals)
        if specification.removes_common_shocks(self.record):
            warn(
                "Removing common shocks pulls CD towards -sqrt(T / 2) even if the errors are "
                "independent, so its p-value does not hold. diagnose() counts the factors left.",
                BiasWarning,
            )
        return test

    def long_run_equation(self, lagged: list[str]) -> LongRunEquation:
        setup = self.record.plan.setup
        setup.refuse("long_run")
        return LongRunEquation.of(self.sample.names, lagged, setup.some_rows())

    def group_model(self, group: int) -> GroupModel:
        self.record.plan.setup.refuse("group_model")
        if self.family is not None:
            return glm_model(*self.in_user_columns, group, self.spec.family)
        if self.sample.panel.lag_ranks is not None:
            raise Unsupported(
                "group_model is not supported with lags(): linearmodels has no such estimator."
            )
        build = instrumental_model if self.spec.terms.instruments else panel_model
        return build(*self.in_user_columns, group)

    def try_rivals(self, request: Request, names: list[str]) -> Trial:
        self.record.plan.setup.refuse("challenge")
        return try_rivals(self.record, request, names)

    def try_with_threshold(self, request: Request, names: list[str], variable: str) -> Trial:
        setup = self.record.plan.setup
        setup.refuse("challenge")
        if self.spec.family != "gaussian":
            raise Unsupported("challenge(thresholds=) needs a linear model. Leave thresholds out.")
        source = setup.reader.source
        found = ThresholdVariable.of("thresholds", variable, source.frame)
        if not isinstance(request.namespace, Untrusted):
            request = replace(request, namespace={"np": np, **request.namespace})
        scope = Scope.of(
            request.namespace,
            replace(self.spec.terms, membership=found.terms.grouped),
            Columns(source.frame),
        )
        values = found.values(Source(source.spec, source.frame, scope, source.encoder_state))
        return try_rivals(self.record, request, names, (found, values))

    def examination(self, results: Any, challenge: Callable[[], Any]) -> Examination:
        self.record.plan.setup.refuse("diagnose")
        return Diagnostics(results, self.record, challenge)

    def beliefs(self) -> Beliefs:
        sample, grouped = self.in_user_columns
        groups = self.fit.groups
        labels = pd.DataFrame(np.eye(grouped.n_groups)[groups - 1], groups.index)
        shares = np.bincount(groups)[1:] / len(groups)
        membership = Membership(shares=shares, known=labels, is_doubtful=self.fit.classifies)
        root = covariance_root(np.nan_to_num(self.estimate.cov))
        if self.to_user is not None:
            root = self.to_user[0] @ root
        beliefs = beliefs_of(sample, self.spec, grouped, root, membership)
        return replace(beliefs, partials=self.loss.panel.persistence)

    def pooled(self, **changes: Any) -> Forecaster:
        """With one group, and without reading the data again."""
        request = self.fit.request.changed(None, {"groups": None, "n_groups": 1, **changes}, {})
        return fit_of(self.fit.model.fit(**request.fit_arguments)).view(Forecaster)
