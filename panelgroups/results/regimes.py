"""What the results share whose slopes change by regime."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from panelgroups.core.coefficients import Coefficient, Layout
from panelgroups.estimators.breaks.sup_tests import LEVELS, SupTest
from panelgroups.results.by_mixture import OwnMixtureResults


class RegimeResults(OwnMixtureResults):
    _regime_level: ClassVar[str]  # its name in the index of ``group_params``

    def _regime(self, item: Coefficient) -> tuple[float, float]:
        """Where it starts and ends, for the order of the summary's rows."""
        raise NotImplementedError

    @property
    def _terms(self) -> list[str]:
        return self._views.terms

    @property
    def _regimes(self) -> pd.MultiIndex:
        names = self._fit.details.regime_names
        pairs = [(k, name) for k in range(1, self.n_groups + 1) for name in names(k - 1)]
        return pd.MultiIndex.from_tuples(pairs, names=["group", self._regime_level])

    def _by_group(self, values: Any) -> pd.DataFrame:
        """The level of a first regime is zero."""
        wanted = Layout(
            Coefficient(k - 1, term, first) for k, first in self._regimes for term in self._terms
        )
        grid = np.append(values.to_numpy(), 0.0)[wanted.positions_in(self._coefficients.layout)]
        return pd.DataFrame(grid.reshape(len(self._regimes), -1), self._regimes, self._terms)

    @property
    def _centers(self) -> pd.DataFrame:
        return self._views.centers

    def _row_order(self) -> list[str]:
        layout = self._coefficients.layout
        slopes = sorted(
            layout[: self._n_grouped],
            key=lambda item: (self._terms.index(item.term), self._regime(item)),
        )
        return list(dict.fromkeys(map(self._row_name, [*slopes, *layout[self._n_grouped :]])))

    @staticmethod
    def _tests(
        by_group: list[list[SupTest]], column: str, named: Callable[[list[int]], list[Any]]
    ) -> pd.DataFrame:
        """``column`` has the cuts under the alternative, as they are ``named``."""
        rows = [
            (k, test.name, test.statistic, test.pvalue, *test.critical_values, named(test.dates))
            for k, tests in enumerate(by_group, 1)
            for test in tests
        ]
        names = [
            "group",
            "test",
            "statistic",
            "pvalue",
            *(f"{level:.0%}" for level in LEVELS),
            column,
        ]
        return pd.DataFrame(rows, columns=names).set_index(["group", "test"])
