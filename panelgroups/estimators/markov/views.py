"""What the tools need of a Markov model."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.assignment import Entities
from panelgroups.core.fit import Fit, refitted
from panelgroups.core.request import Request
from panelgroups.core.rivals import Examination, Trial
from panelgroups.core.views import (
    HELD_LAGS,
    Baselines,
    Checks,
    Draw,
    Forecaster,
    GroupPaths,
    Means,
    NewDensities,
    Paths,
    Probabilities,
    Rivals,
    Rule,
    Simulator,
    Views,
)
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.frame.columns import Columns, as_frame
from panelgroups.data.frame.keys import name_levels
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.forecasting.beliefs import Membership
from panelgroups.estimators.forecasting.families import FamilyForecast
from panelgroups.estimators.forecasting.fits import refuse_built_lags
from panelgroups.estimators.latent_classes.category_means import (
    Target,
    category_columns,
    category_table,
    prediction_table,
    targets_of,
)
from panelgroups.estimators.latent_classes.design import Design
from panelgroups.estimators.latent_classes.outcome_setup import single_source
from panelgroups.estimators.latent_classes.partial_effects import average_effects, nudged_samples
from panelgroups.estimators.markov.diagnostics import StateExamination
from panelgroups.estimators.markov.problem import MarkovProblem, StateFit
from panelgroups.estimators.markov.rivals import STATE_RIVALS, try_state_rivals
from panelgroups.estimators.markov.search import StatePath
from panelgroups.estimators.markov.timeline import Timeline
from panelgroups.exceptions import IdentificationWarning, PanelGroupsWarning, warn
from panelgroups.grouping.mixture.categories import CategoryFamily
from panelgroups.grouping.mixture.chain import ChainPosterior
from panelgroups.grouping.mixture.em import Parameters
from panelgroups.grouping.mixture.newton import group_places
from panelgroups.grouping.mixture.series import Series
from panelgroups.numerics.linalg import sum_by


class MarkovViews(
    Views, Probabilities, Means, Paths, NewDensities, Baselines, Simulator, Rivals, Checks
):
    problem: MarkovProblem
    rivals = STATE_RIVALS

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        self.setup = self.problem.setup
        self.found: StateFit = fit.details

    @property
    def design(self) -> Design:
        return self.problem.design

    @cached_property
    def params(self) -> Parameters:
        """In the solver's coordinates."""
        count = len(self.found.coefs)
        own, shared = np.hsplit(self.design.from_user(self.found.coefs), [self.design.n_own])
        free = np.linalg.solve(self.problem.logits_to_user(count), self.found.logits)
        logits = self.problem.model.latent.from_free(free, count)
        return Parameters(own, logits, np.zeros((0, 0)), shared[0])

    @cached_property
    def posterior(self) -> ChainPosterior:
        return self.problem.model.e_step(self.params)

    @cached_property
    def _coefs_and_cov(self) -> tuple[Array, Array]:
        """Of each state's own coefficients in turn, and then the shared ones."""
        flat = np.append(self.params.centers, self.params.shared)
        return flat, self.problem.solver_covariance(self.params)[0][: len(flat), : len(flat)]

    def log_predictive(self, rows: pd.Index) -> float:
        """The log-likelihood of some rows, each given its entity's past."""
        cells, index = self.setup.observed
        cells = cells[index.isin(rows)]
        return float(
            self.problem.model.latent.cell_weights[cells] @ self.posterior.log_predictive[cells]
        )

    def transitions_by(self, by: Hashable) -> pd.DataFrame:
        """The mean matrix of the moves that end in rows with each value of a column."""
        setup = self.setup
        chain = self.problem.model.latent
        rows = setup.timeline.frame_rows(setup.keys_of(setup.frame))
        cells = np.flatnonzero(chain.is_move & (rows >= 0))
        values = Columns(setup.frame).require(by, "by").iloc[rows[cells]]
        codes, labels = pd.factorize(values, sort=True)
        cells = cells[codes >= 0]
        weights = chain.cell_weights[cells]
        by_cell = self.posterior.matrices[chain.patterns[cells]].reshape(len(cells), -1)
        totals = sum_by(by_cell * weights[:, None], codes[codes >= 0], len(labels))
        matrices = totals.reshape(-1, len(self.found.coefs))
        states = self.fit.group_index
        index = pd.MultiIndex.from_product([labels, states], names=[by, "from"])
        return pd.DataFrame(
            matrices / matrices.sum(axis=1, keepdims=True), index, states.rename("to")
        )

    # Means

    def _coefs(self, flat: Array, at: int) -> Array:
        """State by coefficient of one outcome's equation."""
        return flat[group_places(self.params)][:, self.design.places[at]]

    def _series(self, at: int, panel: Panel) -> Series:
        return self.design.equations[at].series_on(panel, np.zeros(0))

    def _by_state(self, at: int, series: Series, coefs: Array, which: str = "mean") -> Array:
        """(states, rows) or, for an outcome with categories, (states, rows, categories)."""
        family = self.design.equations[at].family
        if isinstance(family, CategoryFamily):
            return (family.predictors if which == "linear" else family.chances)(
                series, coefs[:, None]
            )
        index, second = series.indices(coefs)
        return index if which == "linear" else family.mean(index, second)

    def _means(self, target: Target, panel: Panel) -> Callable[[Array], Array]:
        """From all the coefficients to (states, rows)."""
        equation = self.design.equations[target.at]
        series = self._series(target.at, panel)

        def means(flat: Array) -> Array:
            found = self._by_state(target.at, series, self._coefs(flat, target.at))
            return found @ target.values(equation) if equation.categories else found

        return means

    def _row_weights(self, sample: Sample) -> Array:
        cells = self.setup.timeline.cells(sample)
        return self.posterior.smoothed[cells].T * self.problem.model.latent.cell_weights[cells]

    def predict(
        self, data: Any, which: str, group: int | None, outcome: str | None = None
    ) -> pd.Series | pd.DataFrame:
        targets = targets_of(self.design.equations, outcome)
        at = targets[0].at
        sample = self.setup.samples[at]
        if data is not None:
            sample = self.setup.sources[at].read_new(data, predicting=True)
        cells = self.setup.timeline.cells(sample)
        chances = np.where(cells >= 0, self.posterior.smoothed[cells].T, np.nan)
        if group is not None:
            chances = np.eye(len(chances))[:, [group] * len(cells)]
        elif (cells < 0).any():
            warn(
                f"{np.sum(cells < 0)} row(s) lie outside the fitted periods of their entity, so "
                "their state is unknown and they are NaN. Use forecast(), or pass group=.",
                IdentificationWarning,
            )
        coefs = self.design.from_user(self.found.coefs)[:, self.design.places[at]]
        means = self._by_state(at, self._series(at, sample.panel), coefs, which)
        predicted = np.einsum("kr,kr...->r...", chances, means)
        return prediction_table(self.design.equations[at], sample, predicted, which, targets)

    def paths(self, outcome: str | None) -> list[GroupPaths]:
        flat, cov = self._coefs_and_cov
        found = []
        for target in targets_of(self.design.equations, outcome):
            sample = self.setup.samples[target.at]
            equation = self.design.equations[target.at]
            found.append(
                GroupPaths(
                    outcome=target.name,
                    family=target.family(equation),
                    time=self.setup.time,
                    frame=self.setup.frame,
                    rows=sample.rows,
                    y=target.observed(equation, sample.panel),
                    entities=sample.entities,
                    entity=sample.panel.entity,
                    weights=self._row_weights(sample),
                    means=self._means(target, sample.panel),
                    params=flat,
                    cov=cov,
                )
            )
        return found

    def partial_effects(self, outcome: str | None) -> tuple[str, list[str], Array, Array]:
        targets = targets_of(self.design.equations, outcome)
        sample = self.setup.samples[targets[0].at]
        moved = nudged_samples(self.setup.sources[targets[0].at], sample)
        return average_effects(
            targets, moved, self._means, self._row_weights(sample), *self._coefs_and_cov
        )

    # Other rows

    def _posterior_of(
        self, frame: pd.DataFrame, timeline: Timeline, rows: Sequence[tuple[Series, Array]]
    ) -> ChainPosterior:
        data = self.setup.chain_data(frame, timeline)
        if data.n_filled > self.setup.own_chain_data.n_filled:
            warn(
                "Some moves lack the terms of transitions=, and take those of the entity's "
                "nearest.",
                IdentificationWarning,
            )
        return self.setup.hidden_chain(self.design, timeline, rows, data).e_step(self.params)

    def new_log_densities(self, data: Any) -> tuple[Entities, Array]:
        """By entity and period: the states' probabilities, given the entity's whole series."""
        frame = name_levels(as_frame(data))
        samples = self.setup.new_samples(frame)
        timeline = Timeline.of(samples, self.setup.counted(samples).labels)
        rows = [
            (self._series(at, each.panel), timeline.cells(each)) for at, each in enumerate(samples)
        ]
        cells, index = self.setup.observed_cells(samples, timeline, frame)
        chances = self._posterior_of(frame, timeline, rows).smoothed[cells]
        return Entities.unnested(index, pd.Series(dtype=object), len(index)), np.log(
            chances + 1e-300
        )

    def forecast_source(self) -> Source:
        return single_source(self.setup)

    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        """The chain runs on through the future rows, whose outcomes are missing."""
        equation = self.design.equations[0]
        sample = future.sample
        refuse_built_lags(self.setup.samples[0], future)
        series = self._series(0, sample.panel)
        timeline = Timeline.of([sample], sample.entities)
        cells = timeline.cells(sample)
        past = np.flatnonzero(np.isfinite(sample.panel.y))
        history = (series.rows(past, series.starts[:0]), cells[past])
        chances = (
            self._posterior_of(future.frame, timeline, [history]).smoothed[cells[future.rows]].T
        )
        coefs = self.design.from_user(self.found.coefs)
        index, second = np.broadcast_arrays(*series.indices(coefs))
        name = "tobit" if equation.family_name == "gaussian" else equation.family_name
        nobody = Membership(shares=np.zeros(0), known=pd.DataFrame())
        forecast = FamilyForecast(
            future,
            name,
            equation.family,
            index,
            second,
            index.T[:, :0],
            nobody,
            trials=series.trials,
        )
        forecast.require_one_step()
        if equation.categories:
            by_state = self._by_state(0, series.rows(future.rows, series.starts[:0]), coefs)
            return category_table(
                future, equation, np.einsum("kr,krj->rj", chances, by_state), alpha
            )
        everyone = np.ones((len(coefs), sample.panel.n_entities))
        return forecast.table_at(
            np.zeros((1, *chances.shape)), chances[None], everyone, everyone, alpha
        )

    def category_columns(self) -> Mapping[float, str]:
        return category_columns(self.design.equations[0])

    def baselines(self) -> dict[str, Forecaster | None]:
        return {"pooled": refitted(self.fit, None, n_groups=1).view(Forecaster)}

    # Tests

    def likelihood_ratio(self, n_groups: int) -> tuple[float, Draw]:
        problem = self.problem
        setup = self.setup
        design = self.design
        pairs = zip(setup.outcome_terms(), setup.samples)
        if any(has_lagged_outcome(terms, sample.panel) for terms, sample in pairs):
            warn(HELD_LAGS, PanelGroupsWarning)
        null = problem.path.maximum(n_groups - 1).posterior.params
        chain = problem.model.latent
        ordered_cells = chain.cells_of(problem.path.order)  # so that labels do not steer the draws
        ordered_chain = chain.take(problem.path.order)
        rank = np.argsort(ordered_cells)

        def gain(path: StatePath) -> float:
            fewer, more = (
                path.maximum(k).posterior.log_likelihood for k in (n_groups - 1, n_groups)
            )
            return max(2 * (more - fewer), 0.0)

        def draw(generator: np.random.Generator) -> float:
            states = ordered_chain.drawn_states(null.logits, generator)[rank]
            rows = []
            for equation, coefs, (series, cells) in zip(
                design.equations, problem.model.components.coefs(null), setup.own_rows(design)
            ):
                order = np.argsort(rank[cells])
                y = np.zeros(len(cells))
                y[order] = equation.family.drawn(
                    series.rows(order, series.starts[:0]), coefs[states[cells[order]]], generator
                )
                rows.append((replace(series, y=y), cells))
            model = setup.hidden_chain(
                design, setup.timeline, rows, setup.own_chain_data, design.weights
            )
            return gain(StatePath(model, design.start(), problem.n_init, problem.max_iter, 0))

        return gain(problem.path), draw

    def try_rivals(self, request: Request, names: list[str]) -> Trial:
        return try_state_rivals(self.fit, request, names)

    def examination(self, results: Any, challenge: Callable[[], Any]) -> Examination:
        return StateExamination(results, challenge)
