"""Evaluating one factor of a formula, node by node.

Python's ``eval`` would let a comparison hide a missing value, integers wrap round, and a spline
learn from rows that are not used. Taking the nodes one at a time allows a rule for each.
"""

import ast
import builtins
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from panelgroups._checks import integer
from panelgroups._typing import Array
from panelgroups.data.formula.operands import Operand, either, has_rows, is_integer, unboxed
from panelgroups.data.formula.terms import SHIFTS, called_name, quoted_name, source_text
from panelgroups.data.frame.columns import LARGEST_EXACT_FLOAT, Columns
from panelgroups.data.frame.keys import Keys
from panelgroups.exceptions import ExtrapolationWarning, warn
from panelgroups.numerics.memory import require_memory

_DEFAULTS = {**vars(builtins), **{n: getattr(patsy.builtins, n) for n in patsy.builtins.__all__}}
_DEFAULTS["np"] = np
# Functions and methods, by name. The first two kinds decide for themselves what a gap means.
_TESTS = {"isna", "isnull", "notna", "notnull", "isnan", "isfinite"}
_FILLS = {"fillna", "nan_to_num", "ffill", "bfill", "interpolate", "combine_first", "fmax", "fmin"}
_ACROSS_ROWS = {"shift", "diff", "pct_change", "groupby", "rolling", "expanding", "ewm", "rank"}
_ACROSS_ROWS |= {"mean", "sum", "median", "std", "var", "min", "max", "quantile", "cumsum"}
_KEEP_INTEGERS = {"C", "I", "where", "astype", "isin", "map", "clip"}
_OPAQUE = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp, ast.JoinedStr)


@dataclass
class TransformState:
    """What a formula has learnt from the fitted data."""

    # By node: a stateful transform, and the least and greatest values that it has seen.
    transforms: dict[tuple[str, int, str], tuple[Any, Any]] = field(default_factory=dict)
    summaries: dict[str, Any] = field(default_factory=dict)  # such as ``x.mean()``
    lag_blocks: dict[str, bool] = field(default_factory=dict)
    deepest_lags: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Changes:
    """Other values for columns or pieces of code, as functions of the actual ones."""

    by_text: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    in_shifts: bool = False  # whether ``L(x)`` moves with ``x``


@dataclass(frozen=True)
class Expression:
    """One factor on one frame. Without ``propagates``, only NaN itself is missing."""

    code: str
    columns: Columns
    keys: Keys | None
    names: Mapping[str, Any]
    memory: TransformState
    changes: Changes
    propagates: bool = True
    tested: frozenset[str] = frozenset()  # pieces whose gaps the factor asks about

    def evaluate(self, rows: Array | None) -> Operand:
        """``rows`` marks those from which stateful transforms learn; None stands for all."""
        if self.code in self.columns:
            return self._node(ast.Name(self.code), rows)
        tree = ast.parse(self.code, mode="eval").body
        tests = [node for node in ast.walk(tree) if called_name(node) in _TESTS]
        tested = frozenset(source_text(_subject(node)) for node in tests)
        return replace(self, tested=tested)._node(tree, rows)

    @property
    def _n_rows(self) -> int:
        return len(self.columns.frame)

    def _node(self, node: ast.expr, rows: Array | None) -> Operand:
        text = source_text(node)
        if text in self.memory.summaries:
            return Operand(self.memory.summaries[text])
        result = self._compute(node, rows)
        if text in self.changes.by_text:
            result = replace(result, value=self.changes.by_text[text](result.value))
        if text in self.tested:
            excused = either(result.missing, result.excused)
            return replace(result, value=result.with_gaps(), missing=None, excused=excused)
        return result

    def _compute(self, node: ast.expr, rows: Array | None) -> Operand:
        if (name := node.id if isinstance(node, ast.Name) else quoted_name(node)) is not None:
            return self._variable(name)
        if isinstance(node, ast.Call):
            return self._call(node, rows)
        if isinstance(node, _OPAQUE):
            used = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
            parts = {n: self._variable(n) for n in used if n in self.columns or n in self.names}
            namespace = _DEFAULTS | {name: part.with_gaps() for name, part in parts.items()}
            return self._result(_run(node, namespace), list(parts.values()))
        template, children = _template(node)
        operands = [self._node(child, rows) for child in children]
        values = [operand.value for operand in operands]

        def apply(*arguments: Any) -> Any:
            return _run(template, {f"_{at}": value for at, value in enumerate(arguments)})

        wraps = isinstance(node, ast.BinOp) and isinstance(node.op, _GROWING)
        return self._result(_in_range(apply, values) if wraps else apply(*values), operands)

    def _result(self, value: Any, parts: list[Operand], inherits: bool = True) -> Operand:
        outside = not any(part.from_columns for part in parts)
        if (
            outside
            and isinstance(value, pd.Series)
            and value.index.equals(self.columns.frame.index)
        ):
            value = value.reset_index(drop=True)  # as the columns are
        return Operand.of(value, parts, self._n_rows, inherits and self.propagates)

    def _variable(self, name: str) -> Operand:
        if name in self.columns:
            column = self._result(self.columns[name], [Operand(None, from_columns=True)])
            return column if self.propagates else replace(column, value=column.with_gaps())
        if name not in self.names and name not in _DEFAULTS:
            raise NameError(f"name {name!r} is not defined")
        value = self.names[name] if name in self.names else _DEFAULTS[name]
        return Operand(value) if isinstance(value, pd.DataFrame) else self._result(value, [])

    def _function(self, name: str) -> Any:
        """Columns and variables cannot be called, so they never hide a function."""
        if callable(self.names.get(name)) or name in _DEFAULTS:
            return self.names[name] if callable(self.names.get(name)) else _DEFAULTS[name]
        raise NameError(f"name {name!r} is not defined")

    def _call(self, node: ast.Call, rows: Array | None) -> Operand:
        name = called_name(node)
        if isinstance(node.func, ast.Name) and name in SHIFTS and self.keys is not None:
            return self._shift(node, self.keys, rows)
        is_lags = getattr(node.func, "id", "") == "lags" and not callable(self.names.get("lags"))
        if is_lags and self.keys is not None:
            return self._lags(node, self.keys)
        is_since = getattr(node.func, "id", "") == "since" and not callable(self.names.get("since"))
        if is_since and self.keys is not None:
            return self._since(node, self.keys)
        is_first = getattr(node.func, "id", "") == "first" and not callable(self.names.get("first"))
        if is_first and self.keys is not None:
            return self._first(node, self.keys)
        template, children = _template(node)
        operands = [self._node(child, rows) for child in children]
        if isinstance(node.func, ast.Name):
            function = self._function(node.func.id)
        else:
            function = getattr(operands[0].value, name) if name else operands[0].value

        def apply(*arguments: Any, function: Any = function) -> Any:
            namespace = {f"_{at}": value for at, value in enumerate(arguments)}
            return _run(template, {**namespace, name: function})

        if hasattr(function, "__patsy_stateful_transform__"):
            return self._stateful(node, function, operands, rows)
        own_names = set(getattr(getattr(function, "__code__", None), "co_names", ()))
        is_method = not isinstance(node.func, ast.Name)
        sees_gaps = name in _TESTS | _FILLS or (is_method and name in _ACROSS_ROWS)
        sees_gaps |= self.names.get(name) is function and bool(own_names & (_TESTS | _FILLS))
        exact = name in _KEEP_INTEGERS or isinstance(function, np.ufunc)
        values = [
            part.with_gaps() if sees_gaps or (is_integer(part.value) and not exact) else part.value
            for part in operands
        ]
        value = apply(*values) if name in _KEEP_INTEGERS else _in_range(apply, values, not exact)
        result = self._result(value, operands, inherits=not sees_gaps)
        summarises = np.isscalar(value) or isinstance(value, (np.ndarray, pd.Series))
        if (
            result.from_columns
            and summarises
            and not has_rows(value, self._n_rows)
            and name != "len"
        ):
            self.memory.summaries[source_text(node)] = value
        return result

    def _shift(self, node: ast.Call, keys: Keys, rows: Array | None) -> Operand:
        name = called_name(node)
        x, k = _shift_arguments(node)
        steps = integer(f"The k of {name}(x, k)", self._node(k, None).value, int(name == "D"))
        source = keys.earlier(-steps if name == "F" else steps)
        if rows is not None:
            needed = rows.copy() if name == "D" else np.zeros(len(rows), bool)
            needed[source[rows & (source >= 0)]] = True
            rows = needed
        inside = self if self.changes.in_shifts else replace(self, changes=Changes())
        operand = inside._node(x, rows)
        shifted = operand.take(source)
        if name == "D":
            parts = [operand.take(np.arange(self._n_rows)), shifted]
            change = _in_range(np.subtract, [part.value for part in parts])
            shifted = Operand.of(change, parts, self._n_rows, inherits=True)
        return shifted if self.propagates else replace(shifted, value=shifted.with_gaps())

    def _first(self, node: ast.Call, keys: Keys) -> Operand:
        """The entity's earliest value that is not missing."""
        if len(node.args) != 1 or node.keywords:
            raise TypeError("first() takes one column")
        operand = replace(self, changes=Changes())._node(node.args[0], None)
        rows = keys.order if operand.missing is None else keys.order[~operand.missing[keys.order]]
        entities, at = np.unique(keys.entity.codes[rows], return_index=True)
        source = np.full(len(keys.entity.labels) + 1, -1)  # the last is for rows without an entity
        source[entities] = rows[at]
        taken = operand.take(source[keys.entity.codes])
        return taken if self.propagates else replace(taken, value=taken.with_gaps())

    def _since(self, node: ast.Call, keys: Keys) -> Operand:
        """One from a period on, and zero before it."""
        if len(node.args) != 1 or node.keywords or keys.axis is None:
            raise TypeError("since() takes one period, and needs time=")
        period = self._node(node.args[0], None).value
        known = keys.axis.known
        matches = (
            np.zeros(0) if known is None else known[known.index.map(str) == str(period)].to_numpy()
        )
        first = matches[0] if len(matches) else keys.axis.locate("since", pd.Index([period]))[0]
        return Operand(1.0 * (keys.time >= first), from_columns=True)

    def _lags(self, node: ast.Call, keys: Keys) -> Operand:
        """A column for each lag, with zeros where it does not exist."""
        x, *limits = _lags_arguments(node)
        first, last = (self._node(limit, None).value for limit in limits)
        first = integer("The first of lags(x, first, last)", first)
        inside = self if self.changes.in_shifts else replace(self, changes=Changes())
        values = np.asarray(inside._node(x, None).with_gaps(), float)
        text = source_text(node)
        if values.ndim != 1:
            raise TypeError("lags() takes one numeric column")
        if text not in self.memory.deepest_lags:
            times = pd.Series(keys.time[keys.order]).groupby(keys.entity.codes[keys.order])
            span = int((times.max() - times.min()).max())
            last = (
                span if last is None else integer("The last of lags(x, first, last)", last, first)
            )
            if span < first:
                raise ValueError(f"no entity has a lag of {first}; the longest is {span}")
            self.memory.deepest_lags[text] = min(last, span)
        self.memory.lag_blocks[self.code] = text == ast.unparse(ast.parse(self.code))
        depths = range(first, self.memory.deepest_lags[text] + 1)
        require_memory(32.0 * len(depths) * len(values), f"Holding {text}", "Give it a last lag.")
        padded = np.append(np.where(np.isnan(values), 0.0, values), 0.0)
        return Operand(
            np.column_stack([padded[keys.earlier(k)] for k in depths]), from_columns=True
        )

    def _stateful(
        self, node: ast.Call, function: Any, operands: list[Operand], rows: Array | None
    ) -> Operand:
        """A transform such as ``bs`` sees complete rows only, and none beyond its range."""
        by_row = [has_rows(part.value, self._n_rows) for part in operands]
        gaps = either(*(mask for part in operands for mask in (part.missing, part.excused)))
        usable = np.ones(self._n_rows, bool) if gaps is None else ~gaps
        call: Any = _template(node)[0]
        call.func = ast.Name("method", ast.Load())

        def apply(method: Any, marked: Array) -> Any:
            values = (p.value[marked] if cut else p.value for p, cut in zip(operands, by_row))
            return _run(call, {"method": method, **{f"_{at}": v for at, v in enumerate(values)}})

        first = operands[by_row.index(True)].value
        key = (self.code, node.col_offset, source_text(node))
        is_new = key not in self.memory.transforms
        if is_new:
            transform = function.__patsy_stateful_transform__()
            learning = usable
            if rows is not None and (usable & rows).any():
                learning = usable & rows
            apply(transform.memorize_chunk, learning)
            transform.memorize_finish()
            seen = np.asarray(first)[learning]
            self.memory.transforms[key] = transform, (seen.min(), seen.max())
        transform, (low, high) = self.memory.transforms[key]
        if not usable.any():
            return Operand(np.full(self._n_rows, np.nan), gaps)
        try:
            value = apply(transform.transform, usable)
        except NotImplementedError:  # patsy's answer to values beyond a spline's knots
            outside = usable & ~np.asarray((first >= low) & (first <= high))
            if not is_new:
                warn(
                    f"{outside.sum()} row(s) lie outside the range on which {source_text(node)!r} "
                    "was fitted, where it is unknown. They count as missing.",
                    ExtrapolationWarning,
                )
            usable = usable & ~outside
            if not usable.any():
                return Operand(np.full(self._n_rows, np.nan), ~usable)
            value = apply(transform.transform, usable)
        return Operand(value, from_columns=True).take(np.where(usable, np.cumsum(usable) - 1, -1))


_GROWING = (ast.Add, ast.Sub, ast.Mult, ast.Pow)


def _in_range(function: Callable[..., Any], values: list[Any], unknown: bool = False) -> Any:
    """The function's value; in floats, if integers would wrap round on the way.

    An ``unknown`` function may overflow inside, so any disagreement with floats counts.
    """
    whole = [is_integer(value) for value in values]
    if not any(whole) or (
        unknown and any(np.abs(v).max() > LARGEST_EXACT_FLOAT for v, w in zip(values, whole) if w)
    ):
        return function(*values)
    try:
        floats = function(*(v.astype(float) if w else v for v, w in zip(values, whole)))
    except (TypeError, ValueError, LookupError):  # it needs integers, so they are labels
        return function(*values)
    try:
        exact = function(*values)
    except (ValueError, OverflowError):  # a negative power, or a constant beyond 64 bits
        return floats
    kinds = {getattr(getattr(unboxed(v), "dtype", None), "kind", "O") for v in (exact, floats)}
    if not kinds <= set("biuf") or np.shape(unboxed(exact)) != np.shape(unboxed(floats)):
        return exact
    ours, theirs = (np.asarray(unboxed(value), float) for value in (exact, floats))
    # Wrapping round is off by a multiple of 2^64, which rounding never is.
    agree = np.allclose(ours, theirs, 1e-9, 0 if unknown else 2.0**32, equal_nan=True)
    return exact if agree else floats


def _template(node: ast.expr) -> tuple[ast.expr, list[ast.expr]]:
    """The node with names ``_0``, ``_1``, ... in place of its operands, and those operands."""
    children: list[ast.expr] = []

    def hollow(part: Any) -> Any:
        if isinstance(part, list):
            return [hollow(item) for item in part]
        is_function = part is getattr(node, "func", 0)
        if is_function and isinstance(part, ast.Name):
            return part
        is_frame = is_function and isinstance(part, ast.Attribute)
        if part is node or is_frame or isinstance(part, (ast.keyword, ast.Starred)):
            return type(part)(**{name: hollow(value) for name, value in ast.iter_fields(part)})
        if not isinstance(part, ast.expr):
            return part
        children.append(part)
        return ast.Name(f"_{len(children) - 1}", ast.Load())

    return hollow(node), children


def _run(node: ast.expr, namespace: dict[str, Any]) -> Any:
    tree = ast.fix_missing_locations(ast.Expression(node))
    return eval(compile(tree, "<formula>", "eval"), namespace)


def _subject(call: Any) -> ast.expr:
    """The ``x`` of ``x.isna()`` or ``np.isnan(x)``."""
    return call.args[0] if call.args else getattr(call.func, "value", call.func)


def _shift_arguments(call: ast.Call) -> tuple[ast.expr, ast.expr]:
    def bind(x: ast.expr, k: ast.expr | None = None) -> tuple[ast.expr, ast.expr]:
        return x, k or ast.Constant(1)

    try:
        return bind(*call.args, **{str(item.arg): item.value for item in call.keywords})
    except TypeError:
        raise TypeError(f"write {called_name(call)}(x) or {called_name(call)}(x, k)") from None


def _lags_arguments(call: ast.Call) -> tuple[ast.expr, ...]:
    def bind(x: ast.expr, first: ast.expr, last: ast.expr | None = None) -> tuple[ast.expr, ...]:
        return x, first, last or ast.Constant(None)

    try:
        return bind(*call.args, **{str(item.arg): item.value for item in call.keywords})
    except TypeError:
        raise TypeError("write lags(x, first) or lags(x, first, last)") from None
