"""From a formula and a frame to the outcome and regressors of each node."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.data.formula.design import Design
from panelgroups.data.formula.evaluation import Categories, Evaluator, Value, is_missing
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.splines import Varying
from panelgroups.data.formula.terms import Term, Terms
from panelgroups.data.frame.columns import Columns, as_frame, as_numbers
from panelgroups.data.panel.rank import absorbed_columns
from panelgroups.estimators.network.rank import span_of
from panelgroups.exceptions import PanelDataError


@dataclass(frozen=True)
class Nodes:
    y: Array
    x: Array  # starts with a constant if there is an intercept
    outcome: str
    names: tuple[str, ...]
    intercept: bool
    rows: Array  # positions in the user's frame
    index: pd.Index  # of that frame
    dropped: pd.Series
    terms: tuple[Term, ...]
    omitted: tuple[str, ...] = ()  # columns that their own term absorbs

    @property
    def notes(self) -> list[str]:
        if not self.omitted:
            return []
        return [f"Dropped as absorbed or collinear: {'; '.join(self.omitted)}."]

    @property
    def slopes(self) -> Array:
        return self.x[:, int(self.intercept) :]

    @property
    def slope_names(self) -> tuple[str, ...]:
        return self.names[int(self.intercept) :]


@dataclass
class NodeSource:
    terms: Terms
    frame: pd.DataFrame
    scope: Scope
    node: Any = None  # the column of labels; by default the index
    first_release: bool = False  # read as results stored in format version 1 were

    @property
    def used(self) -> list[Any]:
        return list(dict.fromkeys([self.node, *self.terms.names_among(Columns(self.frame))]))

    def labels(self, frame: pd.DataFrame) -> pd.Index:
        return (
            frame.index
            if self.node is None
            else pd.Index(Columns(frame).require(self.node, "node"))
        )

    def read(self, gaps: dict[str, Array], missing: str) -> Nodes:
        """``gaps`` marks missing values of columns outside the formula."""
        terms = self.terms
        labels = self.labels(self.frame)
        if terms.instruments or len(terms.outcome) > 1 or len(terms.outcome[0]) > 1:
            raise ValueError("Only one outcome and exogenous terms are supported: 'y ~ x1 + x2'.")
        if not terms.grouped:
            raise PanelDataError("Peer effects are not identified without a regressor. Add one.")
        self._evaluator = Evaluator(self.scope, self.first_release)
        self._design = Design(terms.grouped, terms.intercept, self.first_release)
        values = self._evaluate(self.frame, terms.codes)
        outcome = terms.outcome[0][0]
        reasons = pd.Series(None, pd.RangeIndex(len(labels)), dtype=object, name="reason")
        for name, absent in {**{c: is_missing(v) for c, v in values.items()}, **gaps}.items():
            if absent.any() and missing == "raise":
                raise PanelDataError(
                    f"{name!r} is missing for the node {listing(labels[absent])}. Leaving a node "
                    "out changes its peers' averages too. Fill it in, or pass missing='drop'."
                )
            reasons[absent] = f"{name} is missing"
        rows = np.flatnonzero(reasons.isna())
        if len(rows) == 0:
            raise PanelDataError(f"No complete row is left: {reasons.iloc[0]}.")
        if self._evaluator.is_stateful and not self.first_release:
            values = self._evaluator.relearn(terms.codes, Columns(self.frame), None, rows)
        y = values[outcome]
        y = as_numbers(outcome, y.values) if isinstance(y, Categories) else np.asarray(y)
        if y.ndim > 1:
            raise PanelDataError(f"The outcome {outcome!r} must be a single column.")
        self._omitted: list[str] = []
        every = self._matrix(values, rows)
        names = ("Intercept", *self._design.names) if terms.intercept else (*self._design.names,)
        self._omitted = absorbed_columns(span_of(every, terms.intercept), names, [self._design])
        x = every[:, ~np.isin(names, self._omitted)]
        names = tuple(name for name in names if name not in self._omitted)
        dropped = reasons.set_axis(labels).dropna()
        return Nodes(
            y[rows],
            x,
            outcome,
            names,
            terms.intercept,
            rows,
            self.frame.index,
            dropped,
            terms.grouped,
            tuple(self._omitted),
        )

    def read_new(self, data: Any, fitted: Nodes) -> tuple[Array, Array, pd.Index]:
        """Other regressors for the fitted nodes, their rows in ``data``, and its index."""
        if not hasattr(self, "_design"):  # patsy's state cannot be stored
            unused = np.isin(np.arange(len(self.frame)), fitted.rows, invert=True)
            self.read({"": unused}, "drop")
        frame = as_frame(data)
        old = self.labels(self.frame)
        new = self.labels(frame)
        rows = fitted.rows
        if not new.equals(old):
            rows = new.get_indexer(old[rows]) if new.is_unique and old.is_unique else -1 + 0 * rows
        values = self._evaluate(frame, self._design.codes)
        absent = (rows < 0) | np.any([is_missing(value)[rows] for value in values.values()], axis=0)
        if absent.any() or not new.isin(old).all():
            which = old[fitted.rows][absent] if absent.any() else new[~new.isin(old)]
            raise PanelDataError(
                "Outcomes depend on the whole network, so data needs one complete row for each "
                f"fitted node and no others. Check {listing(which)}."
            )
        return self._matrix(values, rows), rows, frame.index

    def _evaluate(self, frame: pd.DataFrame, codes: list[str]) -> dict[str, Value]:
        columns = Columns(frame)
        values = {code: self._evaluator.evaluate(code, columns, None) for code in codes}
        for code, value in values.items():
            if isinstance(value, Varying):
                raise ValueError("vary() is not supported in the interaction models.")
            if isinstance(value, np.ndarray) and np.isinf(value).any():
                where = self.labels(frame)[np.isinf(value).reshape(len(value), -1).any(axis=1)]
                raise PanelDataError(f"{code!r} is infinite for {listing(where)}. Correct it.")
        return values

    def _matrix(self, values: dict[str, Value], rows: Array) -> Array:
        constant = np.ones((len(rows), int(self.terms.intercept)))
        columns = self._design.build(values, rows)
        return np.hstack([constant, columns[:, ~np.isin(self._design.names, self._omitted)]])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}
