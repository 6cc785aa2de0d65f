"""The data of the pooled mean group: an ARDL model, with the outcome in levels."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.core.formula_setup import FormulaSetup
from panelgroups.data.formula.terms import Term, Terms, parse, side, written
from panelgroups.data.frame.columns import Columns
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.pmg.equation import CRITERIA, ErrorCorrection, chosen_lags
from panelgroups.estimators.regression import screening
from panelgroups.exceptions import PanelDataError, Unsupported
from panelgroups.losses.least_squares import LeastSquares

_SPARE_ROWS = 2  # beyond an entity's own coefficients; without any its likelihood has no maximum
_EXACT = 1e-12  # of the changes' sum of squares, below which an own regression is an identity


@dataclass(frozen=True, kw_only=True)
class PooledSetup(FormulaSetup):
    lags: Any = (1, 1)
    max_lags: int = 2
    short_run: str | None = None
    trend: bool = False
    cce: bool = False
    cce_lags: int = 0
    missing: str = "drop"

    def terms(self) -> list[Terms]:
        """The user's own."""
        return [parse(self.formula), Terms(outcome=(), grouped=side(self.short_run))]

    @property
    def long_run_terms(self) -> list[str]:
        return [":".join(term) for term in self.terms()[0].grouped]

    @property
    def most_lags(self) -> list[int]:
        """Of the outcome, and of each regressor."""
        count = len(self.long_run_terms)
        if isinstance(self.lags, str):
            _checks.one_of("lags", self.lags, CRITERIA)
            return [_checks.integer("max_lags", self.max_lags, 1)] * (1 + count)
        if self.max_lags != PooledSetup.max_lags:
            raise ValueError("max_lags belongs to a choice of lags. Pass lags='bic'.")
        given = [_checks.integer("lags", lag) for lag in _checks.as_list("lags", self.lags)]
        if len(given) not in (1, 2, 1 + count) or given[0] < 1:
            raise ValueError(
                "lags takes the outcome's order, from one on, and then one order for all the "
                "regressors or one for each, as in (1, 1)."
            )
        return given if len(given) == 1 + count else [given[0], *[given[-1]] * count]

    def check_size(self, columns: Columns) -> None:
        self.require_time()
        if max(self.most_lags) >= columns.require(self.time, "time").nunique():
            raise PanelDataError("There are fewer periods than lags. Ask for fewer lags.")

    def _code(self, term: Term) -> str:
        return " * ".join(written(((code,),), Columns(self.frame)) for code in term)

    @property
    def _previous(self) -> str:
        return f"L({self._code(self.terms()[0].outcome[0])})"

    @cached_property
    def _changes(self) -> dict[str, tuple[int, int]]:
        """By short-run term: its variable, with the outcome first, and the order that brings it."""
        terms = self.terms()[0]
        found = {}
        for at, (term, most) in enumerate(zip((terms.outcome[0], *terms.grouped), self.most_lags)):
            change = f"D({self._code(term)})"
            for lag in range(0 if at else 1, most):
                code = {0: change, 1: f"L({change})"}.get(lag, f"L({change}, {lag})")
                found[code] = (at, lag + 1)
        return found

    @cached_property
    def reader(self) -> Source:
        terms, extra = self.terms()
        added = [(code,) for code in (self._previous, *self._changes)]
        grouped = tuple(dict.fromkeys([*terms.grouped, *added, *extra.grouped]))
        return self.source(
            replace(terms, grouped=grouped),
            trend=self.trend,
            cce=self.cce,
            cce_lags=self.cce_lags,
            missing=self.missing,
        )

    def check(self) -> None:
        terms = self.terms()[0]
        if terms.instruments:
            raise Unsupported("pmg is not supported with instruments.")
        if not terms.grouped:
            raise PanelDataError("There is no long run to pool. Put a regressor in the formula.")
        if self._previous in self.long_run_terms:
            raise PanelDataError(
                f"The model adds {self._previous} itself. Write the long run alone, and pass lags=."
            )
        screening.check_identified(LeastSquares(self.sample.panel), self.sample.names)

    def _require_numeric(self, sample: Sample) -> None:
        for term in self.long_run_terms:
            if term not in sample.names.grouped:
                raise PanelDataError(
                    f"{term!r} must be one numeric column that changes within entities, to have a "
                    "long run. Put dummies in short_run=."
                )

    def read(self) -> Sample:
        try:
            sample = self.reader.read()
        except PanelDataError:  # a categorical has no change, and patsy does not say so
            self._require_numeric(self.source().read())
            raise
        self._require_numeric(sample)
        panel = sample.panel
        needed = 1 + panel.x.shape[1] + panel.own.shape[1] + _SPARE_ROWS
        sample = sample.drop(
            panel.lengths < needed, f"it has fewer than the {needed} rows that its own terms need"
        )
        profile = self._with_all_lags(sample).profile
        is_exact = profile.own.squares <= _EXACT * profile.grams[:, -1, -1]
        return sample.drop(is_exact, "its own regression fits exactly")

    def _with_all_lags(self, sample: Sample) -> ErrorCorrection:
        names = sample.names.grouped
        levels = [names.index(name) for name in (*self.long_run_terms, self._previous)]
        short = np.setdiff1d(np.arange(len(names)), levels)
        is_used = np.ones((sample.panel.n_entities, len(short)), bool)
        return ErrorCorrection(sample.panel, np.array(levels), short, is_used)

    @cached_property
    def orders(self) -> Array:
        """(entities, variables): each one's lags of the outcome and of the regressors."""
        if not isinstance(self.lags, str):
            return np.tile(self.most_lags, (self.sample.panel.n_entities, 1))
        return chosen_lags(self._with_all_lags(self.sample), self._needs, self.most_lags, self.lags)

    @property
    def _needs(self) -> Array:
        """By short-run column, its variable and the order that brings it; zeros for the user's."""
        short = self._with_all_lags(self.sample).short
        names = self.sample.names.grouped
        return np.array([self._changes.get(names[at], (0, 0)) for at in short], np.int64).reshape(
            -1, 2
        )

    @cached_property
    def equation(self) -> ErrorCorrection:
        variables, orders = self._needs.T
        is_used = self.orders[:, variables] >= orders
        return replace(self._with_all_lags(self.sample), is_used=is_used)
