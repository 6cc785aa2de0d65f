"""What the tools need of a latent class model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.fit import Fit, refitted
from panelgroups.core.request import Request
from panelgroups.core.rivals import Examination, Trial
from panelgroups.core.views import (
    HELD_LAGS,
    Baselines,
    Checks,
    Densities,
    Draw,
    Forecaster,
    GroupPaths,
    Homogeneity,
    Means,
    MembershipEvidence,
    NewDensities,
    OwnSlopes,
    Paths,
    Probabilities,
    Rivals,
    Rule,
    ShareErrors,
    Simulator,
    Views,
)
from panelgroups.data.frame.columns import as_frame
from panelgroups.data.frame.keys import name_levels
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.forecasting.beliefs import Membership
from panelgroups.estimators.forecasting.families import FamilyForecast
from panelgroups.estimators.forecasting.fits import refuse_built_lags
from panelgroups.estimators.latent_classes.category_means import (
    CategoryMeans,
    Target,
    category_columns,
    category_table,
    prediction_table,
    targets_of,
)
from panelgroups.estimators.latent_classes.design import Design
from panelgroups.estimators.latent_classes.diagnostics import ClassExamination
from panelgroups.estimators.latent_classes.equation import CONDITIONAL, entity_means
from panelgroups.estimators.latent_classes.estimates import ClassFit, solver_covariance
from panelgroups.estimators.latent_classes.events import Survival, kaplan_meier
from panelgroups.estimators.latent_classes.means import ClassMeans, SpreadMeans
from panelgroups.estimators.latent_classes.outcome_setup import single_source
from panelgroups.estimators.latent_classes.own_steps import group_scores, own_steps, spread_scores
from panelgroups.estimators.latent_classes.partial_effects import average_effects, nudged_samples
from panelgroups.estimators.latent_classes.problem import ClassProblem
from panelgroups.estimators.latent_classes.rivals import CLASS_RIVALS, try_class_rivals
from panelgroups.estimators.latent_classes.search import likelihood_ratio
from panelgroups.exceptions import PanelGroupsWarning, Unsupported, warn
from panelgroups.grouping.mixture.em import Posterior
from panelgroups.grouping.mixture.newton import Outcomes
from panelgroups.grouping.mixture.outcomes import Outcome
from panelgroups.grouping.mixture.rows import MAX_INDEX
from panelgroups.grouping.mixture.series import Series
from panelgroups.grouping.mixture.shares import Mixture, share_variances
from panelgroups.grouping.mixture.spread import Integrated
from panelgroups.inference.combinations import delta_method
from panelgroups.inference.membership import MembershipRule, MembershipTests, likeliest_sets

_CURVE_POINTS = 41
_ILL_CONDITIONED = 1e4  # of the map to the user's coefficients; a covariance has lost eight digits


class ClassViews(
    Views,
    Probabilities,
    Densities,
    Means,
    Paths,
    Simulator,
    Baselines,
    Rivals,
    Checks,
    NewDensities,
    MembershipEvidence,
    OwnSlopes,
    Homogeneity,
    ShareErrors,
):
    problem: ClassProblem
    rivals = CLASS_RIVALS

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.setup = self.problem.setup
        self.found: ClassFit = fit.details
        self._probabilities = pd.DataFrame(self.found.probabilities, fit.entities.labels)

    @cached_property
    def design(self) -> Design:
        return self.setup.design_for(self.found.variant)

    def conditioned_on(self) -> Array | None:
        if not (self.setup.entity_effects and set(self.setup.families) & set(CONDITIONAL)):
            return None
        equations = self.design.equations
        return np.hstack(
            [item.conditioned_on for item in equations if item.kind in CONDITIONAL.values()]
        )

    def membership_tests(
        self, rule: MembershipRule, method: str | None, units: Array
    ) -> tuple[MembershipTests, str, list[str]]:
        if not self.fit.classifies:
            raise Unsupported("The groups were given, so the likelihood has placed no entity.")
        note = (
            "The sets hold the likeliest groups, by the fitted probabilities. They cover on "
            "average over the entities, less often in a small group, and take the estimates "
            "as known."
        )
        return likeliest_sets(self.found.probabilities[units], rule), "likelihood", [note]

    def new_log_densities(self, data: Any) -> tuple[Entities, Array]:
        """With the log shares, so that a small group needs more evidence."""
        frame = name_levels(as_frame(data))
        samples = self.setup.new_samples(frame)
        counted = self.setup.counted(samples)
        entities = counted.labels
        parts = self.design.outcomes_on(self.setup.new_equations(frame, samples, entities))
        params = self.design.parameters(self.found.coefs, self.found.shares)
        found = self.design.likelihood_of(parts, is_fine=True).log_prob(params).log_prob
        is_silent = np.ptp(found, axis=0) < 1e-9
        traits = self.setup.sources[0].encoder.traits_of(frame, entities)
        shares = self._membership.given(traits).shares.reshape(len(found), -1)
        return counted, np.where(is_silent, 0.0, found + np.log(shares + 1e-300)).T

    def _maximum(self) -> tuple[Mixture[Outcomes], Posterior]:
        found = self.found
        mixture = self.design.mixture
        if not self.fit.classifies:
            mixture = mixture.given(self.fit.assignment.labels, len(found.coefs))
        return mixture, mixture.e_step(self.design.parameters(found.coefs, found.shares))

    def own_slopes(self) -> pd.DataFrame:
        design = self.design
        at = design.slope_places
        mixture, posterior = self._maximum()
        moves = own_steps(mixture.components, posterior, at) @ design.to_user[np.ix_(at, at)].T
        centers = self.found.coefs[:, at][self.fit.assignment.labels]
        return pd.DataFrame(
            centers + moves, self.fit.entities.labels, [design.names[j] for j in at]
        )

    def shares(self) -> tuple[Array, Array]:
        found = self.found
        weights = self.fit.entities.weights
        columns = np.ones((len(found.shares), 1))
        if found.traits:
            columns = np.column_stack([columns, np.asarray(self.design.traits)])
        variances = share_variances(found.shares, columns, found.logit_cov, weights)
        return np.average(found.shares, 0, weights), variances

    def group_scores(self) -> Array:
        return group_scores(*self._maximum())

    def survival_curves(self, at: Any, alpha: float) -> pd.DataFrame:
        design = self.design
        if not isinstance(equation := design.equations[-1], Survival):
            raise Unsupported("The model has no time to an event. Pass survival=.")
        times = np.linspace(0, equation.exit.max(), _CURVE_POINTS)
        if at is not None:
            times = np.array([_checks.non_negative("at", t) for t in _checks.as_list("at", at)])

        def log_hazards(flat: Array) -> Array:
            rate, shape = self._coefs(flat, len(design.equations) - 1)[:, :2].T[:, :, None]
            return (np.exp(shape) * (rate + np.log(times + 1e-300))).ravel()

        fitted, cov = delta_method(log_hazards, self._flat, self._solver_cov)
        margin = stats.norm.isf(_checks.probability("alpha", alpha) / 2) * np.sqrt(cov.diagonal())
        weights = self.found.probabilities.T * (1.0 if design.weights is None else design.weights)
        curves = np.exp(-np.exp(np.minimum([fitted, fitted + margin, fitted - margin], MAX_INDEX)))
        return pd.DataFrame(
            {
                "group": np.repeat(self.fit.group_index, len(times)),
                "at": np.tile(times, len(weights)),
                "observed": kaplan_meier(equation, weights, times).ravel(),
                **dict(zip(("estimate", "lower", "upper"), curves)),
            }
        )

    def homogeneity(self) -> list[tuple[float, int]]:
        if self.found.spread is not None:
            raise Unsupported(
                "With a spread, the model itself says that a group's members differ. Read "
                "spread, or test refit(spread=False)."
            )
        sizes = self.fit.assignment.sizes
        statistics = np.where(
            sizes > 1, spread_scores(*self._maximum(), self.design.slope_places), np.nan
        )
        return list(zip(statistics.tolist(), sizes.tolist()))

    def try_rivals(self, request: Request, names: list[str]) -> Trial:
        return try_class_rivals(self.fit, request, names)

    def examination(self, results: Any, challenge: Callable[[], Any]) -> Examination:
        return ClassExamination(results, challenge)

    def log_densities(self) -> Array | None:
        if not self.fit.classifies:
            return None
        return np.log(self.found.probabilities + 1e-300) - np.log(self.found.shares + 1e-300)

    def targets(self, outcome: str | None) -> list[Target]:
        return targets_of(self.design.outcomes, outcome)

    @cached_property
    def _solver_coefs(self) -> Array:
        """Group by coefficient of standardised columns, in which rounding costs no digit."""
        return self.design.from_user(self.found.coefs)

    @cached_property
    def _solver_cov(self) -> Array:
        """Of each group's own ``_solver_coefs`` in turn, and then the shared ones.

        Powers of calendar years are so nearly collinear that the reported covariance has lost the
        variance of their sum. It is then worked out again.
        """
        design = self.design
        found = self.found
        to_user = design.to_user_flat(len(found.coefs))
        conditioning = np.linalg.cond(to_user / np.linalg.norm(to_user, axis=1, keepdims=True))
        if conditioning < _ILL_CONDITIONED and not np.isnan(found.cov).any():
            return np.linalg.solve(to_user, np.linalg.solve(to_user, found.cov).T)
        return self._fresh_covariance()[: len(to_user), : len(to_user)]

    def _fresh_covariance(self) -> Array:
        return solver_covariance(*self._maximum(), self.problem.clusters)[0]

    @property
    def _flat(self) -> Array:
        size = self.design.n_own
        return np.append(self._solver_coefs[:, :size], self._solver_coefs[0, size:])

    def _coefs(self, flat: Array, at: int) -> Array:
        """Group by coefficient of one outcome's equation, then the spread's parameters and its log
        scale.
        """
        design = self.design
        own, shared = np.split(flat, [len(self.found.coefs) * design.n_own])
        every = np.hstack(
            [own.reshape(-1, design.n_own), np.tile(shared, (len(self.found.coefs), 1))]
        )
        scale = np.zeros(len(every)) if design.scale_at is None else every[:, design.scale_at]
        spread = every[:, every.shape[1] - design.n_spread :]
        return np.column_stack([every[:, design.places[at]], spread, scale])

    @property
    def _membership(self) -> Membership:
        logits = None
        if self.found.traits:
            logits = np.vstack([np.zeros(1 + len(self.found.traits)), self.found.logits])
        return Membership(
            shares=np.average(self.found.shares, 0, self.fit.entities.weights),
            known=self._probabilities,
            logits=logits,
        )

    def _class_means(self, target: Target) -> ClassMeans:
        at = target.at
        whole = self.setup.whole_samples[at]
        traits = whole.panel.traits
        membership = self._membership.given(
            None if traits is None else traits[whole.panel.starts[:-1]]
        )
        known = self._probabilities.reindex(whole.entities).to_numpy().T
        design = self.design
        equation = design.equations[at]
        coefs, spread = np.hsplit(self._coefs(self._flat, at), [len(design.places[at])])
        shares = np.broadcast_to(membership.shares.reshape(len(coefs), -1), known.shape)
        parts = (equation, whole.panel, coefs, known, shares)
        fitted = self.setup.entities.get_indexer(whole.entities)

        def posterior() -> tuple[Array, Array]:
            effects, masses = self._nodes(at, None)[0]
            return effects[:, :, fitted], masses[:, :, fitted]

        axes = self._axes(at)
        if equation.categories:
            values = target.values(equation)
            return CategoryMeans(
                *parts, values=values, axes=axes, spread=spread, posterior=posterior
            )
        if not design.n_spread:
            return ClassMeans(*parts)
        if equation.is_conditional:
            effects, masses = self._nodes(at, None)[0]
            moves = np.einsum("kgi,kgia->gia", masses, effects) @ axes.T
            return ClassMeans(*parts, moves[:, fitted] * (fitted >= 0)[:, None])
        return SpreadMeans(*parts, axes=axes, spread=spread, posterior=posterior)

    def _axes(self, at: int) -> Array:
        """(an equation's coefficients, axes) along which its entities differ within a group."""
        design = self.design
        equation = design.equations[at]
        if design.n_spread:
            return design.axes[design.places[at]]
        varying = [equation.constant_place] if equation.has_sigma_u else []
        return np.linalg.inv(equation.to_user)[:, varying]

    def _nodes(self, at: int, history: Series | None) -> tuple[tuple[Array, Array], Array]:
        """The posterior along ``_axes`` as in ``Integrated.nodes``, and the log evidence.

        ``history`` has other rows of a single outcome, in place of the fitted ones.
        """
        design = self.design
        coefs = self._solver_coefs
        if design.n_spread:
            outcome: Outcome = design.for_means(None if history is None else [history])
        else:
            outcome = design.equations[at].outcome
            outcome = outcome if history is None else replace(outcome, series=history)
            coefs = coefs[:, design.places[at]]
        evidence = outcome.log_prob(coefs)
        if isinstance(outcome, Integrated):
            return outcome.nodes(coefs), evidence
        return (np.zeros((1, *evidence.shape, 0)), np.ones((1, *evidence.shape))), evidence

    def _entity_of_rows(self, at: int, sample: Sample) -> Array:
        """Among those of the outcome's whole sample; -1 for others."""
        entities = self.setup.whole_samples[at].entities
        return entities.get_indexer(sample.entities)[sample.panel.entity]

    def forecast_source(self) -> Source:
        return single_source(self.setup)

    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        equation = self.design.equations[0]
        panel = future.sample.panel
        refuse_built_lags(self.setup.samples[0], future)
        means = self._class_means(self.targets(None)[0])
        series = means.series_on(panel, self._entity_of_rows(0, future.sample))
        index, second = np.broadcast_arrays(*series.indices(means.coefs))
        if equation.is_conditional:  # their effects include the entities' means
            index = index + means.levels(panel, self._entity_of_rows(0, future.sample))
        forecast = FamilyForecast(
            future,
            "tobit" if equation.family_name == "gaussian" else equation.family_name,
            equation.family,
            index,
            second,
            np.ones((panel.n_rows, int(panel.entity_effects))),
            self._membership.of(future),
            abs(means.coefs[0, -1]) if equation.has_sigma_u else None,
            series.trials,
        )
        if isinstance(means, (SpreadMeans, CategoryMeans)):
            return self._posterior_forecasts(forecast, means, series, alpha)
        doubt: Array | float = 0.0
        if (spread := self.found.spread) is not None:  # of the entities' own slopes
            errors = pd.DataFrame(spread.errors, self.fit.entities.labels).reindex(
                future.sample.entities
            )
            errors = errors.fillna(pd.Series(spread.errors.max(axis=0))).to_numpy()[
                :, : panel.x.shape[1]
            ]
            within = panel.x - entity_means(panel, panel.x)
            doubt = np.sum((within * errors[panel.entity]) ** 2, axis=1)[future.rows]
        return forecast.table(forecast.effects(), alpha, shared=doubt)

    def _posterior_forecasts(
        self, forecast: FamilyForecast, means: ClassMeans, series: Series, alpha: float
    ) -> pd.DataFrame:
        """From the posterior of each entity's coefficients, given its history."""
        forecast.require_one_step()
        future = forecast.future
        panel = future.sample.panel
        past = np.flatnonzero(np.isfinite(panel.y))
        if panel.weights is not None:
            series = replace(series, weights=panel.weights)
        (effects, masses), evidence = self._nodes(
            0, series.rows(past, np.searchsorted(past, panel.starts))
        )
        entity = panel.entity[future.rows]
        weights = forecast.membership.weights(future.sample.entities, evidence)
        if isinstance(means, CategoryMeans):
            by_group = means.given(
                series.rows(future.rows, panel.starts[:0]), entity, (effects, masses)
            )
            chances = np.einsum("gr,grj->rj", weights[0][:, entity], by_group)
            return category_table(future, means.equation, chances, alpha)
        columns = series.first[future.rows] @ self._axes(0)
        points = np.einsum("kgra,ra->kgr", effects[:, :, entity], columns)
        return forecast.table_at(points, masses[:, :, entity], *weights, alpha)

    def category_columns(self) -> Mapping[float, str]:
        return category_columns(self.design.equations[0])

    def baselines(self) -> dict[str, Forecaster | None]:
        one = partial(refitted, self.fit, None, groups=None, n_groups=1, variance="common")
        if self.setup.families == ["gaussian"]:  # in a list, it stays with this model
            one = partial(one, formula=self.setup.formulas)
        return {
            "pooled": one(spread=False, random=None).view(Forecaster),
            "continuum": one(spread=True).view(Forecaster),
        }

    def predict(
        self, data: Any, which: str, group: int | None, outcome: str | None = None
    ) -> pd.Series | pd.DataFrame:
        targets = self.targets(outcome)
        at = targets[0].at
        source = self.setup.sources[at]
        sample = self.setup.whole_samples[at]
        if data is not None:
            sample = source.read_new(data, predicting=True)
        frame = source.frame if data is None else as_frame(data)
        traits = source.encoder.traits_of(frame, sample.entities)
        no_evidence = np.zeros((len(self.found.coefs), len(sample.entities)))
        chances = self._membership.given(traits).weights(sample.entities, no_evidence)[0]
        if group is not None:
            chances = np.eye(len(chances))[:, [group] * len(sample.entities)]
        entity = self._entity_of_rows(at, sample)
        means = self._class_means(targets[0]).predicted(sample.panel, entity, which)
        predicted = np.einsum("gr,gr...->r...", chances[:, sample.panel.entity], means)
        return prediction_table(self.design.equations[at], sample, predicted, which, targets)

    def partial_effects(self, outcome: str | None) -> tuple[str, list[str], Array, Array]:
        targets = self.targets(outcome)
        at = targets[0].at
        moved = nudged_samples(self.setup.sources[at], self.setup.whole_samples[at])
        by_target = {target: self._class_means(target) for target in targets}

        def means(target: Target, panel: Panel) -> Callable[[Array], Array]:
            by_row = by_target[target].in_population(panel)
            return lambda flat: by_row(self._coefs(flat, at))

        weights = by_target[targets[0]].row_weights
        return average_effects(targets, moved, means, weights, self._flat, self._solver_cov)

    def paths(self, outcome: str | None) -> list[GroupPaths]:
        return [self._paths_of(target) for target in self.targets(outcome)]

    def _paths_of(self, target: Target) -> GroupPaths:
        sample = self.setup.whole_samples[target.at]
        equation = self.design.equations[target.at]
        means = self._class_means(target)
        by_row = means.in_population(sample.panel)
        return GroupPaths(
            outcome=target.name,
            family=target.family(equation),
            time=self.setup.time,
            frame=self.setup.frame,
            rows=sample.rows,
            y=target.observed(equation, sample.panel),
            entities=sample.entities,
            entity=sample.panel.entity,
            weights=means.row_weights,
            means=lambda flat: by_row(self._coefs(flat, target.at)),
            params=self._flat,
            cov=self._solver_cov,
        )

    def likelihood_ratio(self, n_groups: int) -> tuple[float, Draw]:
        if self.design.n_events:
            raise Unsupported(
                "test_n_groups is not supported with dropout or survival: the model does not say "
                "when those who left would have been seen or censored. Compare bic."
            )
        variant = replace(self.found.variant, fineness=(), shares_follow_totals=False, lacking=())
        start = self.setup.design_for(variant).start()
        if self.setup.has_lags_beside_effects:
            warn(HELD_LAGS, PanelGroupsWarning)
        path = self.problem.path(variant)
        null = path.maximum(n_groups - 1).posterior
        statistic = 2 * (path.maximum(n_groups).posterior.log_likelihood - null.log_likelihood)

        def draw(generator: np.random.Generator) -> float:
            drawn = path.drawn(null.params, generator)
            return likelihood_ratio(
                drawn, start, n_groups, self.problem.n_random_starts(variant), 0
            )

        return statistic, draw
