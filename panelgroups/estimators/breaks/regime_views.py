"""What the tools need of slopes that change by regime."""

from abc import abstractmethod
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._typing import Array
from panelgroups.core.coefficients import COMMON, Coefficient, Layout
from panelgroups.core.views import Baselines
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.breaks.date_search import DateSearch
from panelgroups.estimators.breaks.partition import every_date, search_of
from panelgroups.estimators.breaks.regime_problem import Cuts
from panelgroups.estimators.breaks.setup import LEVEL, BreakSetup
from panelgroups.estimators.by_mixture.equations import Equation
from panelgroups.estimators.by_mixture.views import PlacementViews
from panelgroups.estimators.forecasting.beliefs import Membership
from panelgroups.estimators.rivals.bench import Bench
from panelgroups.losses.fits import own_estimates
from panelgroups.losses.least_squares import LeastSquares


class RegimeViews(PlacementViews, Baselines):
    takes_terms_as = "common"

    @property
    @abstractmethod
    def _regime_names(self) -> Sequence[Hashable]:
        """Of the regimes between all the groups' cuts."""

    @abstractmethod
    def _regime_of(self, panel: Panel) -> Array:
        """Which of those each row is in."""

    @property
    def terms(self) -> list[str]:
        """Those that can change."""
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
        """The first group's slopes, were they to change wherever any group's do."""
        return [Coefficient(0, term, name) for name in self._regime_names for term in self.terms]

    @cached_property
    def _positions(self) -> Array:
        """Among the parameters: group by those columns; -1 for the level of a first regime."""
        details: Cuts = self.fit.details
        firsts = [0, *every_date(details.dates)]
        wanted = Layout(
            Coefficient(group, term, details.regime_names(group)[regime])
            for group, dates in enumerate(details.dates)
            for regime in np.searchsorted(dates, firsts, "right")
            for term in self.terms
        )
        return wanted.positions_in(self.coefficients.layout).reshape(len(details.dates), -1)

    @property
    def centers(self) -> pd.DataFrame:
        labels = [item.label for item in self._columns]
        return pd.DataFrame(self._params[self._positions], self.fit.group_index, labels)

    def _by_regime(self, sample: Sample) -> Sample:
        """With those columns."""
        panel = sample.panel
        regime = self._regime_of(panel)
        x = np.hstack([panel.x * (regime == at)[:, None] for at in range(len(self._regime_names))])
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
        new = setup.sample if data is None else setup.read_new(data)
        return new.aligned(self.equation().at(self._by_regime(new), group))

    def bench(self, setup: BreakSetup) -> Bench:
        return self._bench_on(setup, setup.sample)

    def _bench_on(self, setup: BreakSetup, sample: Sample) -> Bench:
        """With slopes that may change whenever a group's do."""
        return self._bench_of(
            setup,
            sample,
            self._by_regime(sample).panel,
            self.problem.setup.terms()[0],
            ("trend",) if setup.level and setup.is_in_time else ("time_effects", "trend", "cce"),
        )

    def searches(self, shortest: float) -> Iterator[tuple[DateSearch, Array]]:
        """By group, with the others' cuts held: the search, and the clusters of its rows."""
        problem = self.problem
        panel = problem.setup.sample.panel
        labels = self.fit.assignment.labels
        dates = [list(own) for own in self.fit.details.dates]
        clusters = panel.entity
        if len(problem.cluster_names) == 1:
            clusters = problem.row_clusters[0]
        for group in range(len(dates)):
            own = clusters if panel.has_shared_terms else clusters[panel.per_row(labels == group)]
            yield search_of(panel, labels, dates, group, shortest), own

    def membership(self) -> Membership:
        """For forecasts."""
        known = pd.DataFrame(self.probabilities(), self.problem.setup.sample.entities)
        known = known[self.fit.assignment.labels >= 0]
        return Membership(shares=known.mean().to_numpy(), known=known)
