"""What the tools need of grouped breaks."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.coefficients import COMMON, Coefficient
from panelgroups.core.fit import refitted
from panelgroups.core.views import Forecaster, Rule
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.source import Source
from panelgroups.estimators.breaks.partition import every_date
from panelgroups.estimators.breaks.problem import shortest_regime
from panelgroups.estimators.breaks.regime_views import RegimeViews
from panelgroups.estimators.breaks.sup_tests import SupTest, sup_tests
from panelgroups.estimators.forecasting.beliefs import Beliefs, covariance_root
from panelgroups.estimators.forecasting.fits import beliefs_of, forecast_table, refuse_built_lags
from panelgroups.estimators.rivals.bench import IN_WORDS


@dataclass(frozen=True, kw_only=True)
class _WithEarlierRegimes(Beliefs):
    """``slopes`` are those of the last regime, which is taken to go on."""

    steps: Array  # at which any group breaks
    by_regime: Array  # (groups, regimes, slopes)
    levels_by_regime: Array  # (groups, regimes)

    def index(self, panel: Panel) -> Array:
        changes = self.by_regime - self.slopes[:, None]
        regime = np.searchsorted(self.steps, panel.time, "right")
        moves = np.einsum("grj,rj->gr", changes[:, regime], panel.x)
        return super().index(panel) + moves + self.levels_by_regime[:, regime]


class BreakViews(RegimeViews):
    rivals = {name: words for name, words in IN_WORDS.items() if name != "break"}

    def in_force(self, item: Coefficient) -> int:
        periods = self.fit.details.periods
        date = periods.get_indexer([item.place])[0]
        earlier = [
            at
            for at, other in enumerate(self.coefficients.layout)
            if other[:2] == item[:2] and periods.get_loc(other.place) <= date
        ]
        return max(earlier, default=-1)

    @property
    def _steps(self) -> Array:
        return self.problem.setup.sample.panel.periods[every_date(self.fit.details.dates)]

    def _regime_of(self, panel: Panel) -> Array:
        """The last regime goes on beyond the fitted periods."""
        return np.searchsorted(self._steps, panel.time, "right")

    @property
    def _regime_names(self) -> Sequence[Hashable]:
        details = self.fit.details
        return list(details.periods[[0, *every_date(details.dates)]])

    def forecast_source(self) -> Source:
        return self.problem.setup.reader

    def forecasts(self, future: Future, alpha: float, rule: Rule) -> pd.DataFrame:
        setup = self.problem.setup
        sample = setup.sample
        refuse_built_lags(sample, future)
        found = self.coefficients
        grouped = self.equation().grouped
        size = sample.panel.x.shape[1]
        if setup.level:
            size -= 1
        shape = (grouped.n_groups, len(self._steps) + 1, -1)
        slopes, levels = np.split(grouped.centers.reshape(shape), [size], axis=2)
        sample = replace(sample, panel=sample.panel.replace(x=sample.panel.x[:, :size]))
        last_slopes = self._positions.reshape(shape)[:, -1, :size]
        at = np.append(last_slopes, np.flatnonzero(found.layout.groups == COMMON))
        root = covariance_root(np.nan_to_num(found.cov[np.ix_(at, at)]))
        last = replace(grouped, centers=slopes[:, -1], identified=np.ones(len(at), bool))
        beliefs = _WithEarlierRegimes(
            **vars(beliefs_of(sample, setup.reader.spec, last, root, self.membership())),
            steps=self._steps,
            by_regime=slopes,
            levels_by_regime=levels.sum(axis=2),
        )
        return forecast_table(beliefs, future, 1.0, alpha, rule)

    def sup_tests(self, most: int, trim: float, reps: int, seed: int) -> list[list[SupTest]]:
        """By group."""
        shortest = shortest_regime(trim, len(self.problem.setup.sample.periods))
        return [sup_tests(*search, most, reps, seed) for search in self.searches(shortest)]

    def baselines(self) -> dict[str, Forecaster | None]:
        one = partial(refitted, self.fit, None, groups=None, n_groups=1, cov_type="cluster")
        return {
            "pooled": one(n_breaks=0).view(Forecaster),
            "common breaks": one(n_breaks=None).view(Forecaster),
        }
