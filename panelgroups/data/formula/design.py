"""Design matrices from evaluated factors."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from panelgroups._checks import listing
from panelgroups._typing import Array
from panelgroups.data.formula.evaluation import Categories, Value
from panelgroups.data.formula.splines import Curve, Varying, learn_curve
from panelgroups.data.formula.terms import Term
from panelgroups.exceptions import PanelDataError
from panelgroups.numerics.memory import require_memory


class Design:
    """The columns of some terms. Category levels are those of the first rows that it sees."""

    def __init__(
        self, terms: tuple[Term, ...], constant: bool = True, keeps_unused: bool = False
    ) -> None:
        self.terms = terms
        self._keeps_unused = keeps_unused
        self.codes = list(dict.fromkeys(code for term in terms for code in term))
        self.names: list[str] = []
        self.sources: list[Term] = []  # the term of each column
        self.curves: dict[str, Curve] = {}
        self._constant = constant
        self._info: patsy.DesignInfo | None = None
        self._levels: dict[str, list] = {}
        self._contrasts: dict[str, Any] = {}

    def levels(self, code: str) -> list[tuple[Any, str]]:
        """A categorical factor's levels with their texts in column names, the reference first."""
        levels = self._levels.get(code, [])
        contrast = self._contrasts.get(code)
        if not levels:
            return []
        treatment = contrast if isinstance(contrast, patsy.Treatment) else patsy.Treatment()
        first = int(np.argmin(treatment.code_without_intercept(levels).matrix.any(axis=1)))
        texts = [suffix[1:-1] for suffix in treatment.code_with_intercept(levels).column_suffixes]
        pairs = list(zip(levels, texts))
        return [pairs.pop(first), *pairs]

    def outline(self) -> "Design":
        """A copy that describes the columns but cannot build them."""
        outline = copy.copy(self)
        outline._info = None
        return outline

    def is_reference(self, name: str) -> bool:
        """Whether a column belongs to the reference level of one of its factors."""
        term = self.sources[self.names.index(name)]
        return any(f"{c}[{self.levels(c)[0][1]}]" in name for c in term if c in self._levels)

    def is_dispensable(self, term: Term) -> bool:
        """Whether a term may lose some of its columns: a category, an interaction or lags."""
        return len(term) > 1 or term[0] in self._levels or term[0].startswith("lags(")

    def unseen(self, values: Mapping[str, Value]) -> dict[str, pd.Series]:
        """By categorical factor, the values that are not among its fitted levels."""
        found = {}
        for code, levels in self._levels.items():
            value = values[code]
            given = value.values if isinstance(value, Categories) else pd.Series(value)
            found[code] = given[given.notna() & (pd.Index(levels).get_indexer(given) < 0)]
        return found

    def build(self, values: Mapping[str, Value], rows: Array) -> Array:
        """The matrix on ``rows``, without the constant."""
        if all(getattr(values[code], "ndim", 0) == 1 for code in self.codes) and not self._info:
            return self._multiply(values, rows)
        data = {code: self._column(code, values[code], rows) for code in self.codes}
        if self._info is None:
            self._learn(data, len(rows))
        try:
            matrix = patsy.build_design_matrices([self._info], data, NA_action="raise")[0]
        except patsy.PatsyError as error:
            raise PanelDataError(f"The data does not match the fitted terms: {error}") from None
        return np.ascontiguousarray(np.asarray(matrix)[:, int(self._constant) :])

    def _multiply(self, values: Mapping[str, Value], rows: Array) -> Array:
        self.names = [":".join(term) for term in self.terms]
        self.sources = list(self.terms)
        matrix = np.ones((len(rows), len(self.terms)))
        for column, term in enumerate(self.terms):
            for code in term:
                matrix[:, column] *= np.asarray(values[code])[rows]
        return matrix

    def _column(self, code: str, value: Value, rows: Array) -> object:
        if isinstance(value, Varying):
            if code not in self.curves:
                if any(code in term and len(term) > 1 for term in self.terms):
                    raise PanelDataError(
                        f"{code!r} cannot be interacted. Put the product inside it."
                    )
                centred = self._constant and value.call.x == "1"
                self.curves[code] = learn_curve(code, value, rows, centred)
            return value.x[rows, None] * self.curves[code].basis(value.by[rows])
        if not isinstance(value, Categories):
            return value[rows]
        kept = value.values.iloc[rows]
        if code not in self._levels:
            seen = kept.astype("category").cat.remove_unused_categories().cat.categories
            self._levels[code] = list(seen.tolist() if value.levels is None else value.levels)
            if not self._keeps_unused and np.ndim(value.contrast) == 0:
                self._levels[code] = [level for level in self._levels[code] if level in seen]
            self._contrasts[code] = value.contrast
            if len(self._levels[code]) < 2:
                raise PanelDataError(f"{code!r} takes only the value {listing(seen)}. Remove it.")
        levels = self._levels[code]
        codes = pd.Index(levels).get_indexer(kept)
        if (codes < 0).any():
            raise PanelDataError(
                f"{code!r} has the level {listing(kept[codes < 0].unique())}, which is not among "
                f"the fitted ones ({listing(levels)}). Leave those rows out."
            )
        return patsy.builtins.C(pd.Categorical.from_codes(codes, levels), value.contrast, levels)

    def _learn(self, data: dict[str, object], n_rows: int) -> None:
        for term in self.terms:
            width = math.prod(len(self._levels.get(code, [1])) for code in term)
            require_memory(
                24.0 * width * max(n_rows, width),
                f"The {width:,} dummies of {':'.join(term)!r}",
                "Pass it as absorb=, or use a coarser category.",
            )
        terms = [patsy.Term([patsy.LookupFactor(code) for code in term]) for term in self.terms]
        constant = [patsy.INTERCEPT] if self._constant else []
        try:
            (info,) = patsy.design_matrix_builders([constant + terms], lambda: iter([data]), 0)
        except patsy.PatsyError as error:
            raise PanelDataError(f"Cannot build the terms: {error}") from None
        self._info = info
        self.names = info.column_names[len(constant) :]
        for code, curve in self.curves.items():  # patsy gives a lone column no number
            self.names = [curve.columns[0] if name == code else name for name in self.names]
        self.sources = [
            self.terms[terms.index(term)]
            for term, span in info.term_slices.items()
            if term.factors
            for _ in range(span.start, span.stop)
        ]
