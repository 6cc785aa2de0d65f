"""Evaluation of a formula's factors on a frame."""

import ast
import re
from collections import ChainMap
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy.categorical import _CategoricalBox

from panelgroups._checks import integer, suggestion
from panelgroups._typing import Array
from panelgroups.exceptions import PanelDataError, StorageError
from panelgroups.panel.allow_list import refuse_unlisted
from panelgroups.panel.frame import Columns, as_numbers, plain_dtype, refuse_numbers_as_text
from panelgroups.panel.keys import Keys
from panelgroups.panel.labels import refuse_near_duplicates
from panelgroups.panel.scope import Scope
from panelgroups.panel.splines import VaryCall, Varying, read_vary
from panelgroups.panel.terms import names_in

_SHIFTS = {"L": "_lag_", "D": "_difference_", "F": "_lead_"}


class Categories:
    """A categorical factor's values, with the coding that ``C()`` asked for."""

    def __init__(self, values: pd.Series, contrast: Any = None, levels: Any = None) -> None:
        self.values, self.contrast, self.levels = values, contrast, levels


Value = Array | Categories | Varying


class _Standardize:
    """patsy's ``standardize``, except that one missing value does not spoil the column."""

    def memorize_chunk(
        self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0
    ) -> None:
        self.mean = np.nanmean(x, axis=0) if center else 0.0
        self.spread = np.nanstd(x, axis=0, ddof=ddof) if rescale else 1.0

    def memorize_finish(self) -> None:
        """All the rows come in one chunk, so nothing is left to do."""

    def transform(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        return (x - self.mean) / self.spread


class _Center(_Standardize):
    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        super().memorize_chunk(x, rescale=False)


_DEFAULTS = {
    "np": np,
    "center": patsy.stateful_transform(_Center),
    "standardize": patsy.stateful_transform(_Standardize),
    "scale": patsy.stateful_transform(_Standardize),
}


class Factors:
    """Evaluates factors. Stateful transforms learn from the first frame that they see."""

    def __init__(self, scope: Scope) -> None:
        self._scope = scope
        self._environment = patsy.EvalEnvironment([dict(scope.values), _DEFAULTS])
        self._learnt: dict[str, tuple[patsy.EvalFactor, dict[str, Any]]] = {}

    def evaluate(self, code: str, columns: Columns, keys: Keys | None) -> Value:
        if call := read_vary(code):
            return self._varying(call, columns, keys)
        raw = columns[code] if code in columns else self._run(code, columns, keys)
        try:
            return _as_value(code, raw, columns.frame.index)
        except PanelDataError:
            _blame_text_columns(code, columns)
            raise

    def _varying(self, call: VaryCall, columns: Columns, keys: Keys | None) -> Varying:
        def numbers(code: str) -> Array:
            value = self.evaluate(code, columns, keys)
            if isinstance(value, Categories):
                return as_numbers(code, value.values)
            if isinstance(value, Varying) or value.ndim > 1:
                raise PanelDataError(f"{code!r} must be a single column to be used in vary().")
            return value

        x = np.ones(len(columns.frame)) if call.x == "1" else numbers(call.x)
        df, degree = (self._run(code, columns, keys) for code in (call.df, call.degree))
        is_time = keys is not None and keys.axis is not None and call.by == keys.time_labels.name
        if keys is not None and is_time and columns[call.by].dtype.kind not in "iuf":
            return Varying(call, x, keys.time.astype(float), df, degree, keys.axis)
        return Varying(call, x, numbers(call.by), df, degree)

    def _run(self, code: str, columns: Columns, keys: Keys | None) -> Any:
        if not self._scope.trusted:
            refuse_unlisted(code, columns, self._scope.values)
        if absent := [name for name in self._scope.absent if name in names_in(code)]:
            raise StorageError(
                f"The formula uses {absent[0]!r}, which is code and was not stored. Define it, "
                "then load the file with trust=True."
            )
        data: Any = ChainMap({} if keys is None else _shift_functions(keys), columns)  # type: ignore[arg-type]
        try:
            with np.errstate(divide="ignore", invalid="ignore"):
                if code not in self._learnt:
                    self._learnt[code] = self._learn(code, data, keys is not None)
                factor, state = self._learnt[code]
                return factor.eval(state, data)
        except (patsy.PatsyError, SyntaxError) as error:
            raise _explain(code, error.__cause__ or error, columns) from None

    def _learn(self, code: str, data: Any, shifts: bool) -> tuple[patsy.EvalFactor, dict[str, Any]]:
        tree = ast.parse(code, mode="eval")
        for node in ast.walk(tree):
            # Only calls are renamed, so a column may still be called L, D or F.
            if shifts and isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
                node.func.id = _SHIFTS.get(node.func.id, node.func.id)
        factor = patsy.EvalFactor(ast.unparse(tree))
        state: dict[str, Any] = {}
        for which in range(factor.memorize_passes_needed(state, self._environment)):
            factor.memorize_chunk(state, which, data)
            factor.memorize_finish(state, which)
        return factor, state


def is_missing(value: Value) -> Array:
    if isinstance(value, Categories):
        return value.values.isna().to_numpy()
    if isinstance(value, Varying):
        return np.isnan(value.x) | np.isnan(value.by)
    return np.isnan(value) if value.ndim == 1 else np.asarray(np.isnan(value).any(axis=1))


def _shift_functions(keys: Keys) -> dict[str, Callable[..., Any]]:
    def shift(x: Any, steps: int) -> Any:
        if isinstance(x, _CategoricalBox):
            return patsy.builtins.C(shift(x.data, steps), x.contrast, x.levels)
        source = keys.earlier(steps)
        if np.ndim(x) == 2:
            return np.where(source[:, None] >= 0, np.asarray(x, float)[source], np.nan)
        values = pd.Series(x).reset_index(drop=True)
        if pd.api.types.infer_dtype(values) == "boolean":
            values = pd.Series(values.to_numpy(float, na_value=np.nan))
        return pd.Series(values.array.take(source, allow_fill=True))

    def lag(x: Any, k: int = 1) -> Any:
        return shift(x, integer("The k of L(x, k)", k))

    def lead(x: Any, k: int = 1) -> Any:
        return shift(x, -integer("The k of F(x, k)", k))

    def difference(x: Any, k: int = 1) -> Any:
        return shift(x, 0) - shift(x, integer("The k of D(x, k)", k, 1))

    return {_SHIFTS["L"]: lag, _SHIFTS["F"]: lead, _SHIFTS["D"]: difference}


def _blame_text_columns(code: str, columns: Columns) -> None:
    """A factor that fails often does so because of a column that it transforms."""
    for name in sorted(names_in(code)):
        if name in columns and not code.startswith("C("):
            refuse_numbers_as_text(name, columns[name])


def _explain(code: str, error: BaseException, columns: Columns) -> PanelDataError:
    unknown = re.search(r"name '(.+)' is not defined|no data named '(.+)' found", str(error))
    if unknown:
        name = unknown[1] or unknown[2]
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


def _as_value(code: str, raw: Any, index: pd.Index) -> Value:
    box = raw if isinstance(raw, _CategoricalBox) else None
    values = raw if box is None else box.data
    if np.ndim(values) not in (1, 2) or len(values) != len(index):
        raise PanelDataError(f"{code!r} must have one value for each of the {len(index)} rows.")
    if np.ndim(values) == 2:
        return np.asarray(values, dtype=float)
    values = pd.Series(values)
    if not (values.index.equals(pd.RangeIndex(len(index))) or values.index.equals(index)):
        raise PanelDataError(f"{code!r} is not indexed like the data. Make it a column.")
    values = plain_dtype(values.reset_index(drop=True))
    if box is None:
        if values.dtype.kind in "iuf":
            return values.to_numpy(float)
        if values.dtype.kind in "mM" or isinstance(values.dtype, pd.PeriodDtype):
            raise PanelDataError(f"{code!r} holds dates. Use trend=True, a number or C({code}).")
        refuse_numbers_as_text(code, values)
    if values.dtype.kind not in "biufmM":
        refuse_near_duplicates(code, values.dropna().unique())
    return Categories(values) if box is None else Categories(values, box.contrast, box.levels)
