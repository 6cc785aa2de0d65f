"""Evaluation of a formula's factors on a frame."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from patsy.categorical import _CategoricalBox as Coding

from panelgroups._checks import suggestion
from panelgroups._typing import Array
from panelgroups.data.formula.allow_list import refuse_unlisted
from panelgroups.data.formula.expressions import Changes, Expression, TransformState
from panelgroups.data.formula.operands import Operand, unboxed
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.splines import VaryCall, Varying, read_vary
from panelgroups.data.formula.terms import functions_in, variables_in
from panelgroups.data.frame.columns import (
    Columns,
    as_numbers,
    holds_numbers,
    plain_dtype,
    refuse_numbers_as_text,
)
from panelgroups.data.frame.keys import Keys
from panelgroups.data.frame.labels import refuse_near_duplicates
from panelgroups.exceptions import PanelDataError, StorageError, muted


class Categories:
    """A categorical factor's values, with the coding that ``C()`` asked for."""

    def __init__(self, values: pd.Series, contrast: Any = None, levels: Any = None) -> None:
        self.values = values
        self.contrast = contrast
        self.levels = levels


Value = Array | Categories | Varying


class Evaluator:
    """Evaluates factors. Stateful transforms learn from the first frame that they see.

    ``hides_missing`` keeps the reading of the first release, where ``x > 0`` is False at a gap.
    """

    def __init__(self, scope: Scope, hides_missing: bool = False) -> None:
        self._scope = scope
        self._hides_missing = hides_missing
        self._memory = TransformState()
        self._learning_rows: Array | None = None

    @property
    def is_stateful(self) -> bool:
        return bool(self._memory.transforms)

    @property
    def lag_blocks(self) -> dict[str, bool]:
        """The factors that have called ``lags``, and whether that call is the whole factor."""
        return self._memory.lag_blocks

    def relearn(
        self, codes: list[str], columns: Columns, keys: Keys | None, rows: Array
    ) -> dict[str, Value]:
        """The values after the stateful transforms have learnt anew, from these rows alone."""
        self._memory.transforms.clear()
        self._learning_rows = np.bincount(rows, minlength=len(columns.frame)) > 0
        values = {code: self.evaluate(code, columns, keys) for code in codes}
        self._learning_rows = None
        return values

    def evaluate(
        self, code: str, columns: Columns, keys: Keys | None, changes: Changes | None = None
    ) -> Value:
        if code not in columns and (call := read_vary(code)):
            return self._varying(call, columns, keys, changes)
        operand = self._run(code, columns, keys, changes)
        try:
            return _as_value(code, operand, columns.frame.index)
        except PanelDataError:
            _blame_text_columns(code, columns)
            raise

    def depends_on_other_rows(self, code: str, columns: Columns, keys: Keys | None) -> bool:
        """Whether a factor takes other values when the frame is cut into two random halves."""
        halves = np.array_split(np.random.default_rng(0).permutation(len(columns.frame)), 2)
        with muted(), np.errstate(all="ignore"):
            try:
                whole = self.evaluate(code, columns, keys)
            except PanelDataError:
                return False
            for rows in map(np.sort, halves):
                half = Columns(columns.frame.iloc[rows])
                try:
                    part = self.evaluate(code, half, None if keys is None else keys.take(rows))
                except PanelDataError:  # as for a variable that is as long as the fitted frame
                    return True
                both = ~(is_missing(whole)[rows] | is_missing(part))
                ours = _as_array(whole)[rows[both]]
                theirs = _as_array(part)[both]
                if ours.dtype == object or ours.shape != theirs.shape:
                    if not np.array_equal(ours, theirs):
                        return True
                elif not np.allclose(ours, theirs, rtol=1e-9, atol=0):
                    return True
        return False

    def _varying(
        self, call: VaryCall, columns: Columns, keys: Keys | None, changes: Changes | None
    ) -> Varying:
        def numbers(code: str) -> Array:
            value = self.evaluate(code, columns, keys, changes)
            if isinstance(value, Categories):
                return as_numbers(code, value.values)
            if isinstance(value, Varying) or value.ndim > 1:
                raise PanelDataError(f"{code!r} must be a single column to be used in vary().")
            return value

        x = np.ones(len(columns.frame)) if call.x == "1" else numbers(call.x)
        df, degree = (self._run(code, columns, keys).value for code in (call.df, call.degree))
        is_time = keys is not None and keys.axis is not None and call.by == keys.time_labels.name
        if keys is not None and is_time and columns[call.by].dtype.kind not in "iuf":
            return Varying(call, x, keys.time.astype(float), df, degree, keys.axis)
        return Varying(call, x, numbers(call.by), df, degree)

    def _run(
        self, code: str, columns: Columns, keys: Keys | None, changes: Changes | None = None
    ) -> Operand:
        if code not in columns:
            if self._scope.trusted is not True:
                refuse_unlisted(code, columns, self._scope.values)
            if absent := {*variables_in(code), *functions_in(code)} & set(self._scope.absent):
                raise StorageError(
                    f"The formula uses {min(absent)!r}, which was not stored. Define it, then "
                    "load the file with trust=True."
                )
        expression = Expression(
            code, columns, keys, self._scope.values, self._memory, changes or Changes()
        )
        if self._hides_missing:
            expression = replace(expression, propagates=False)
        try:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                return expression.evaluate(self._learning_rows)
        except (PanelDataError, Warning):
            raise
        except Exception as error:  # the user's code can raise anything
            raise _explain(code, error, columns) from None


def _as_array(value: Value) -> Array:
    if isinstance(value, Varying):
        return np.column_stack([value.x, value.by])
    return value.values.to_numpy(object) if isinstance(value, Categories) else value


def is_missing(value: Value) -> Array:
    if isinstance(value, Categories):
        return value.values.isna().to_numpy()
    if isinstance(value, Varying):
        return np.isnan(value.x) | np.isnan(value.by)
    return np.isnan(value) if value.ndim == 1 else np.asarray(np.isnan(value).any(axis=1))


def _blame_text_columns(code: str, columns: Columns) -> None:
    """A factor that fails often does so because of a column that it transforms."""
    for name in sorted(variables_in(code)):
        if name in columns and not code.startswith("C("):
            refuse_numbers_as_text(name, columns[name])


def _explain(code: str, error: BaseException, columns: Columns) -> PanelDataError:
    unknown = re.search(r"name '(.+)' is not defined", str(error))
    if unknown:
        name = unknown[1]
        if name == "vary":
            return PanelDataError(
                f"In {code!r}, vary() must be the whole term. Transform inside it."
            )
        return PanelDataError(
            f"The formula uses {name!r}, which is not a column of the data. "
            + suggestion(name, columns)
        )
    _blame_text_columns(code, columns)
    if isinstance(error, SyntaxError):
        return PanelDataError(
            f"{code!r} is neither a column nor an expression. A name with spaces goes in "
            f"backticks. {suggestion(code, columns)}"
        )
    return PanelDataError(f"Cannot evaluate {code!r}: {error}")


def _as_value(code: str, operand: Operand, index: pd.Index) -> Value:
    box = operand.value if isinstance(operand.value, Coding) else None
    values = unboxed(operand.value)
    missing = operand.missing
    if np.ndim(values) not in (1, 2) or len(values) != len(index):
        raise PanelDataError(f"{code!r} must have one value for each of the {len(index)} rows.")
    if np.ndim(values) == 2:
        return np.asarray(operand.with_gaps(), dtype=float)
    values = pd.Series(values)
    if not (values.index.equals(pd.RangeIndex(len(index))) or values.index.equals(index)):
        raise PanelDataError(f"{code!r} is not indexed like the data. Make it a column.")
    values = plain_dtype(values.reset_index(drop=True))
    if missing is not None:
        nullable = {"i": "Int64", "b": object}.get(values.dtype.kind, values.dtype)
        values = values.astype(nullable).mask(missing)
    if box is None:
        if holds_numbers(values):
            return as_numbers(code, values)
        if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
            raise PanelDataError(f"{code!r} holds dates. Use trend=True, a number or C({code}).")
        refuse_numbers_as_text(code, values)
    if values.dtype.kind not in "biufmM":
        refuse_near_duplicates(code, values.dropna().unique())
    return Categories(values) if box is None else Categories(values, box.contrast, box.levels)
