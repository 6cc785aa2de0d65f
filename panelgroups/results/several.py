"""What the results share that are made of several regressions on one sample."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.report.columns import Column
from panelgroups.results.base import Storable
from panelgroups.results.grouped import GroupedResults


class SeveralFits(Storable):
    _parts: Mapping[Any, GroupedResults]

    def _stored_fits(self, data: bool) -> list[RegressionFit]:
        return [fit for part in self._parts.values() for fit in part._contents(data)["fits"]]

    def _notes(self) -> list[str]:
        return list(dict.fromkeys(note for part in self._parts.values() for note in part._notes()))

    def _columns(self) -> list[Column]:
        return [
            replace(column, label=f"{self._heading(key)}, {column.label}")
            for key, part in self._parts.items()
            for column in part._columns()
        ]

    def _heading(self, key: Any) -> str:
        return str(key)
