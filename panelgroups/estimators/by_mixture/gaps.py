"""What allowing for rivals does to the widest gap between two groups, from whole fits."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, cast

import numpy as np

from panelgroups.core.coefficients import Coefficient, Coefficients
from panelgroups.core.fit import Fit, fit_of
from panelgroups.core.request import Request
from panelgroups.core.rivals import Trial
from panelgroups.estimators.rivals.bench import Finding
from panelgroups.estimators.rivals.trial import KEPT_PRECISION, VISIBLE, allowing
from panelgroups.exceptions import PanelDataError, muted


@dataclass
class GapBetweenFits:
    """The first group's coefficient less the second's, with the original groups given."""

    fit: Fit
    request: Request  # of that fit
    trial: Trial
    takes_terms_as: str
    groups: tuple[int, int]
    item: Coefficient

    @classmethod
    def widest(
        cls, fit: Fit, request: Request, trial: Trial, takes_terms_as: str
    ) -> "GapBetweenFits | None":
        """In standard errors; None without two groups."""
        layout = cast(Coefficients, fit.coefficients).layout
        choices = [
            ((second, first), item)
            for first, second in combinations(range(fit.assignment.n_groups), 2)
            for item in layout
            if item.group in (first, second)
        ]
        if not choices:
            return None
        ratios = [np.divide(*_gap(fit, *choice)) for choice in choices]
        widest = choices[int(np.argmax(np.nan_to_num(np.abs(ratios), nan=-1.0)))]
        return cls(fit, request, trial, takes_terms_as, *widest)

    @property
    def term(self) -> str:
        return self.item.label

    def _under(self, request: Request) -> tuple[float, float]:
        changes = {"groups": self.fit.groups, "cov_type": "cluster"}
        try:
            with muted():
                other = fit_of(request.changed(None, changes, {}).results())
        except PanelDataError:
            return np.nan, np.nan
        numbers = other.groups.groupby(self.fit.groups).first().reindex(np.add(self.groups, 1))
        if numbers.isna().any():
            return np.nan, np.nan
        first, second = numbers.astype(int) - 1
        return _gap(other, (first, second), self.item)

    @cached_property
    def before(self) -> tuple[float, float]:
        return self._under(self.request)

    @cached_property
    def after(self) -> tuple[float, float]:
        return self._under(self.trial.request) if self.trial.is_changed else self.before

    def beside(self, rival: str) -> float:
        finding = cast(Finding, self.trial.findings[rival])
        if not finding.remedy:
            return np.nan
        return self._under(allowing(self.request, finding, self.takes_terms_as))[0]

    def would_be_seen(self) -> bool:
        per_entity = np.sqrt(np.sum(1 / self.fit.assignment.sizes[list(self.groups)]))
        gap = abs(self.before[0]) * per_entity
        return bool(gap / self.after[1] > min(VISIBLE, KEPT_PRECISION * gap / self.before[1]))


def _gap(fit: Fit, groups: tuple[int, int], item: Coefficient) -> tuple[float, float]:
    """With its standard error."""
    views: Any = fit.views
    at = [views.in_force(item._replace(group=group)) for group in groups]
    if min(at) < 0:
        return np.nan, np.nan
    signs = np.array([1.0, -1.0])
    variance = signs @ views.coefficients.cov[np.ix_(at, at)] @ signs
    return float(signs @ views.coefficients.params[at]), float(
        np.sqrt(np.maximum(variance, 1e-300))
    )
