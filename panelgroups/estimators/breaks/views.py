"""What the tools need of grouped breaks."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.coefficients import COMMON, Coefficient
from panelgroups.core.fit import refitted
from panelgroups.core.views import Baselines, Forecaster, Rule
from panelgroups.data.future import Future
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.breaks.partition import every_date, search_of
from panelgroups.estimators.breaks.problem import shortest_regime
from panelgroups.estimators.breaks.setup import LEVEL, BreakSetup
from panelgroups.estimators.breaks.sup_tests import SupTest, sup_tests
from panelgroups.estimators.by_mixture.equations import Equation
from panelgroups.estimators.by_mixture.views import PlacementViews
from panelgroups.estimators.forecasting.beliefs import Beliefs, Membership, covariance_root
from panelgroups.estimators.forecasting.fits import beliefs_of, forecast_table, refuse_built_lags
from panelgroups.estimators.rivals.bench import IN_WORDS, Bench
from panelgroups.losses.fits import own_estimates
from panelgroups.losses.least_squares import LeastSquares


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


class BreakViews(PlacementViews, Baselines):
    rivals = {name: words for name, words in IN_WORDS.items() if name != "break"}
    takes_terms_as = "common"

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
    def terms(self) -> list[str]:
        """Those that can break."""
        found = dict.fromkeys(
            item.term for item in self.coefficients.layout if item.group != COMMON
        )
        return list(found | ({LEVEL: None} if self.problem.setup.level else {}))

    @property
    def _params(self) -> Array:
        """With a last zero, for the level of a first regime."""
        return np.append(self.coefficients.params, 0.0)

    @cached_property
    def _columns(self) -> list[Coefficient]:
        """The first group's slopes, were it to break whenever any group does."""
        details = self.fit.details
        terms = self.terms
        firsts = details.periods[[0, *every_date(details.dates)]]
        return [Coefficient(0, term, first) for first in firsts for term in terms]

    @cached_property
    def _positions(self) -> Array:
        """Among the parameters: group by those columns."""
        groups = range(self.fit.assignment.n_groups)
        return np.array(
            [[self.in_force(item._replace(group=k)) for item in self._columns] for k in groups]
        )

    @property
    def centers(self) -> pd.DataFrame:
        labels = [item.label for item in self._columns]
        return pd.DataFrame(self._params[self._positions], self.fit.group_index, labels)

    @property
    def _steps(self) -> Array:
        return self.problem.setup.sample.panel.periods[every_date(self.fit.details.dates)]

    def _by_regime(self, sample: Sample) -> Sample:
        """With those columns. The last regime goes on beyond the fitted periods."""
        panel = sample.panel
        regime = np.searchsorted(self._steps, panel.time, "right")
        x = np.hstack([panel.x * (regime == at)[:, None] for at in range(len(self._steps) + 1)])
        if self.problem.setup.level:
            x[:, panel.x.shape[1] - 1] = 0.0
        return replace(sample, panel=panel.replace(x=x))

    def equation(self) -> Equation:
        found = self.coefficients
        return Equation(
            self._by_regime(self.problem.setup.sample),
            np.maximum(self.fit.assignment.labels, 0),
            self._params[self._positions],
            found.params[found.layout.groups == COMMON],
        )

    def own_slopes(self) -> pd.DataFrame:
        equation = self.equation()
        slopes = own_estimates(LeastSquares(equation.sample.panel), equation.grouped)
        frame = pd.DataFrame(slopes, self.fit.entities.labels, self.centers.columns)
        return frame.loc[self.fit.assignment.labels >= 0, (self._positions >= 0).any(axis=0)]

    def predict(self, data: Any, which: str, group: int | None) -> pd.Series:
        setup = self.problem.setup
        new = (
            setup.sample
            if data is None
            else setup.with_level(setup.reader.read_new(data, predicting=True))
        )
        return new.aligned(self.equation().at(self._by_regime(new), group))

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
        known = pd.DataFrame(self.probabilities(), sample.entities)[self.fit.assignment.labels >= 0]
        membership = Membership(shares=known.mean().to_numpy(), known=known)
        last = replace(grouped, centers=slopes[:, -1], identified=np.ones(len(at), bool))
        beliefs = _WithEarlierRegimes(
            **vars(beliefs_of(sample, setup.reader.spec, last, root, membership)),
            steps=self._steps,
            by_regime=slopes,
            levels_by_regime=levels.sum(axis=2),
        )
        return forecast_table(beliefs, future, 1.0, alpha, rule)

    def sup_tests(self, most: int, trim: float, reps: int, seed: int) -> list[list[SupTest]]:
        """By group, with the others' dates held."""
        problem = self.problem
        panel = problem.setup.sample.panel
        labels = self.fit.assignment.labels
        dates = [list(own) for own in self.fit.details.dates]
        shortest = shortest_regime(trim, len(panel.periods))
        clusters = panel.entity
        if len(problem.cluster_names) == 1:
            clusters = problem.row_clusters[0]
        found = []
        for group in range(len(dates)):
            search = search_of(panel, labels, dates, group, shortest)
            own = clusters if panel.has_shared_terms else clusters[panel.per_row(labels == group)]
            found.append(sup_tests(search, own, most, reps, seed))
        return found

    def baselines(self) -> dict[str, Forecaster | None]:
        one = partial(refitted, self.fit, None, groups=None, n_groups=1, cov_type="cluster")
        return {
            "pooled": one(n_breaks=0).view(Forecaster),
            "common breaks": one(n_breaks=None).view(Forecaster),
        }

    def bench(self, setup: BreakSetup) -> Bench:
        """With slopes that may change whenever a group's do."""
        sample = setup.sample
        return self._bench_of(
            setup,
            sample,
            self._by_regime(sample).panel,
            self.problem.setup.terms()[0],
            ("trend",) if setup.level else ("time_effects", "trend", "cce"),
        )
