"""What the tools need of grouped thresholds."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.coefficients import COMMON
from panelgroups.core.fit import refitted
from panelgroups.core.views import Forecaster, Rule
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.source import Source
from panelgroups.estimators.breaks.partition import every_date
from panelgroups.estimators.breaks.regime_views import RegimeViews
from panelgroups.estimators.breaks.setup import LEVEL
from panelgroups.estimators.breaks.sup_tests import SupTest, sequential_tests
from panelgroups.estimators.forecasting.beliefs import covariance_root
from panelgroups.estimators.forecasting.fits import beliefs_of, forecast_table, refuse_built_lags
from panelgroups.estimators.rivals.bench import IN_WORDS, Bench
from panelgroups.estimators.thresholds.problem import least_regime
from panelgroups.exceptions import Unsupported


class ThresholdViews(RegimeViews):
    rivals = IN_WORDS

    @property
    def _thresholds(self) -> list[float]:
        """Of all the groups."""
        return sorted({value for own in self.fit.details.values for value in own})

    @property
    def _regime_names(self) -> Sequence[Hashable]:
        return range(1, len(self._thresholds) + 2)

    def _regime_of(self, panel: Panel) -> Array:
        return np.searchsorted(every_date(self.fit.details.dates), panel.place, "right")

    def bench(self, setup: Any) -> Bench:
        """A rival's lags can cost rows, and so change the ranks."""
        values = setup.places.to_numpy()[setup.sample.panel.place]
        rank = np.searchsorted(self.problem.setup.places.to_numpy(), values)
        sample = replace(setup.sample, panel=setup.sample.panel.replace(rank=rank))
        return self._bench_on(setup, sample)

    def threshold_tests(
        self, most: int, trim: float | None, reps: int, seed: int
    ) -> list[list[SupTest]]:
        """By group."""
        least = self.problem.shortest if trim is None else least_regime(trim)
        return [sequential_tests(*search, most, reps, seed) for search in self.searches(least)]

    @cached_property
    def _forecast_source(self) -> Source:
        """With terms for the steps in the slopes, so that later rows find their own regimes."""
        setup = self.problem.setup
        terms = setup.terms()[0]
        if set(setup.sample.names.grouped) - {LEVEL} - {":".join(term) for term in terms.grouped}:
            raise Unsupported(
                "Forecasts need each term with a threshold to be one numeric column. Write its "
                "columns out."
            )
        changing = [*terms.grouped, ()] if setup.level else terms.grouped
        steps = [(*term, self._step(value)) for value in self._thresholds for term in changing]
        wide = replace(terms, grouped=(*terms.grouped, *steps))
        return Source(replace(setup.reader.spec, terms=wide), setup.frame, setup.scope)

    def _step(self, threshold: float) -> str:
        setup = self.problem.setup
        return setup.variable.above(threshold, setup.frame)

    def forecast_source(self) -> Source:
        if self.problem.setup.cce:
            raise Unsupported("Forecasting is not supported with thresholds and cce. Fit without.")
        return self._forecast_source

    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        """``future`` may have the steps of another fit's thresholds too."""
        setup = self.problem.setup
        sample = setup.sample
        refuse_built_lags(sample, future)
        found = self.coefficients
        columns = future.sample.names.grouped
        unit = np.eye(len(found.params) + 1)[:, :-1]  # the last row is for a first regime's level
        by_regime = unit[self._positions].reshape(
            -1, len(self._regime_names), len(self.terms), len(found.params)
        )
        changes = np.diff(by_regime, axis=1, prepend=0.0)
        steps = [[], *([self._step(value)] for value in self._thresholds)]
        weights = np.zeros((len(changes), len(columns), len(found.params)))
        for regime, step in enumerate(steps):
            for at, term in enumerate(self.terms):
                name = ":".join(step if setup.level and term == LEVEL else [term, *step])
                if name:
                    weights[:, columns.index(name)] = changes[:, regime, at]
        rows = np.vstack([*weights, unit[:-1][found.layout.groups == COMMON]])
        grouped = replace(
            self.equation().grouped,
            centers=weights @ found.params,
            identified=np.ones(len(rows), bool),
        )
        root = covariance_root(rows @ np.nan_to_num(found.cov) @ rows.T)
        wide = replace(
            sample, panel=sample.panel.replace(x=np.zeros((sample.panel.n_rows, len(columns))))
        )
        beliefs = beliefs_of(wide, setup.reader.spec, grouped, root, self.membership())
        return forecast_table(beliefs, future, 1.0, alpha, rule)

    def baselines(self) -> dict[str, Forecaster | None]:
        one = refitted(self.fit, None, groups=None, n_groups=1, n_thresholds=0, cov_type="cluster")
        return {"pooled": one.view(Forecaster)}
