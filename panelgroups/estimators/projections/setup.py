"""The data of local projections: the shock, its controls, and the outcome at each horizon."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelgroups import _checks
from panelgroups.core.formula_problem import FormulaSetup
from panelgroups.data.formula.terms import Term, Terms, parse, side, term_of
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.keys import read_keys
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.projections.regressions import Projections, conditioned, linear_loss
from panelgroups.estimators.regression import screening
from panelgroups.exceptions import PanelDataError
from panelgroups.numerics.memory import require_memory

_COPIES = 8  # of the rows at each horizon, that a fit holds at once


@dataclass(frozen=True, kw_only=True)
class ProjectionSetup(FormulaSetup):
    shock: str
    horizons: int = 8
    lags: int = 1
    cumulative: bool = False
    time_effects: bool = False
    trend: bool = False

    def shock_term(self) -> Term:
        """However its factors are ordered, spaced or quoted. A level, as in ``C(a)[T.b]``, has its
        factor's term.
        """
        terms = parse(self.formula).grouped
        names = [":".join(term) for term in terms]
        if isinstance(self.shock, str):
            if (name := term_of(self.shock, terms)) in names:
                return terms[names.index(name)]
            with suppress(ValueError):
                for term in terms:
                    if [set(term)] == [set(written) for written in side(self.shock)]:
                        return term
        raise ValueError(
            f"shock={self.shock!r} is not an option. Use one of {_checks.listing(names, 9)}."
        )

    def _lagged(self, term: Term, lag: int) -> Term:
        """A column's name may be no Python, and is then in backticks in the formula."""
        quoted = {code for code in term if f"`{code}`" in self.formula and not code.isidentifier()}
        codes = (f"Q({code!r})" if code in quoted else code for code in term)
        return tuple(f"L({code})" if lag == 1 else f"L({code}, {lag})" for code in codes)

    def terms(self) -> list[Terms]:
        terms = parse(self.formula)
        lags = [
            self._lagged(term, lag)
            for term in (terms.outcome[0][:1], self.shock_term())
            for lag in range(1, self.lags + 1)
        ]
        return [replace(terms, grouped=tuple(dict.fromkeys([*terms.grouped, *lags])))]

    def check_size(self, columns: Columns) -> None:
        self.require_time()
        n_periods = columns.require(self.time, "time").nunique()
        for name in ("horizons", "lags"):
            if _checks.integer(name, getattr(self, name)) >= n_periods:
                raise PanelDataError(
                    f"{name}={getattr(self, name)} is beyond the data's {n_periods} periods. Use "
                    f"fewer {name}."
                )
        require_memory(
            _COPIES * 8.0 * len(columns.frame) * (self.horizons + 1) * (self.lags + 1),
            f"Projections with horizons={self.horizons} and lags={self.lags}",
            "Use fewer.",
        )

    def check(self) -> None:
        _checks.flag("cumulative", self.cumulative)
        _checks.flag("time_effects", self.time_effects)
        projections = self.projections
        if np.isnan(projections.outcomes).all(axis=0).any():
            raise PanelDataError(
                f"No entity has an outcome {self.horizons} periods after a shock. Use fewer "
                "horizons."
            )
        screening.check_identified(linear_loss(projections.panel), self.sample.names)

    @cached_property
    def reader(self) -> Source:
        return self.source(time_effects=self.time_effects, trend=self.trend)

    def read(self) -> Sample:
        return self.reader.read()

    @cached_property
    def projections(self) -> Projections:
        source = self.reader
        sample = self.sample
        shock = self._shock_column(source, sample)
        keys = read_keys(Columns(self.frame), source.spec, source.encoder.axis)
        # A row that does not exist reads the last value.
        outcome = np.append(source.values_of(sample.names.outcome), np.nan)
        ahead = np.column_stack(
            [outcome[keys.earlier(-h)[sample.rows]] for h in range(self.horizons + 1)]
        )
        if self.cumulative:
            ahead -= outcome[keys.earlier(1)[sample.rows], None]
        return Projections(conditioned(sample.panel, shock), ahead, shock)

    def _shock_column(self, source: Source, sample: Sample) -> int:
        names = sample.names.grouped
        if self.shock in names:
            return names.index(self.shock)
        term = self.shock_term()
        design = source.encoder.grouped
        columns = [name for name, of in zip(design.names, design.sources) if of == term]
        if len(columns) > 1:
            raise ValueError(
                f"shock={self.shock!r} has {len(columns)} columns, and a response is to "
                f"one. Name one of {_checks.listing(columns)}."
            )
        return names.index(columns[0])
