"""The outcome's own past among the regressors, and the long run that follows from it."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelgroups._checks import one_of
from panelgroups._typing import Array
from panelgroups.data.formula.terms import Terms, functions_in, source_text, variables_in
from panelgroups.data.panel.arrays import Panel
from panelgroups.exceptions import Unsupported

_DEEPEST_LAG = 4  # looked for among columns that the user made
_ROWS = 2000  # enough to tell a copy from a close relative


def has_lagged_outcome(terms: Terms, panel: Panel) -> bool:
    """Written with ``L``, or found as a column that repeats the outcome of an earlier period."""
    outcome = variables_in(terms.outcome[0][0])
    for term in (*terms.grouped, *terms.common, *terms.individual):
        for code in term:
            if "L" in functions_in(code) and outcome <= variables_in(code):
                return True
    step = max(len(panel.y) // _ROWS, 1)
    for lag in range(1, _DEEPEST_LAG + 1):
        rows = np.arange(lag, len(panel.y), step)
        first = panel.starts[np.searchsorted(panel.starts, rows, "right") - 1]
        rows = rows[(rows - lag >= first) & (panel.time[rows] - panel.time[rows - lag] == lag)]
        columns = np.hstack([panel.x[rows], panel.common[rows], panel.own[rows]])
        if len(rows) > 3 and _repeats(columns, panel.y[rows - lag]):
            return True
    return False


def _repeats(columns: Array, earlier: Array) -> bool:
    """Up to its origin, its unit and the rounding of a file."""
    columns, earlier = columns - columns.mean(axis=0), earlier - earlier.mean()
    lengths = (columns**2).sum(axis=0) * (earlier @ earlier)
    return bool(((earlier @ columns) ** 2 > (1 - 1e-7) * lengths)[lengths > 0].any())


@dataclass(frozen=True)
class LongRun:
    """At rest, ``(weight - own_lags) outcome = sum of effects``, with columns for coefficients."""

    outcome: str
    weight: int  # zero where the formula explains the outcome's change
    own_lags: list[str]
    effects: dict[str, list[str]]

    @classmethod
    def of(cls, outcome: str, columns: Sequence[str], lagged: Sequence[str]) -> "LongRun":
        """``lagged`` names columns that hold the outcome's past without ``L``."""
        for name in lagged:
            one_of("lagged", name, columns)
        level, weight = _at_rest(outcome), 1
        bases = {name: level if name in lagged else _at_rest(name) for name in columns}
        if level[:2] == "D(" and (inner := level[2:-1]) in bases.values():
            level, weight = inner, 0
        own = [name for name, base in bases.items() if base == level]
        effects: dict[str, list[str]] = {}
        for name, base in bases.items():
            vanishes = base[:2] == "D(" and level[:2] != "D("
            if name in own or vanishes or name == "Intercept":
                continue
            if _has_shift(name) and any(
                variables_in(level) <= variables_in(c) for c in base.split(":")
            ):
                raise Unsupported(
                    f"long_run is not supported with {name!r}, which is not simply a lag of "
                    f"{outcome!r}. Write the effect out for combine()."
                )
            effects.setdefault(base, []).append(name)
        if not effects or (not own and not any(map(_has_shift, columns))):
            raise ValueError(
                "A long run needs a regressor, and lags of it or of the outcome. Write them as "
                "L(y), or name your own columns of the lagged outcome in lagged=."
            )
        return cls(level, weight, own, effects)


class _WithoutShifts(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:  # noqa: N802
        self.generic_visit(node)
        is_shift = getattr(node.func, "id", "") in ("L", "F") and node.args
        return node.args[0] if is_shift else node


def _at_rest(column: str) -> str:
    """A column's name without its lags and leads, in each factor and before any level."""
    factors = []
    for factor in re.findall(r"(?:\[[^\]]*\]|[^:])+", column):
        code, level = re.fullmatch(r"(.*?)(\[[^\[]*\])?", factor, re.DOTALL).groups("")  # type: ignore[union-attr]
        if functions_in(code):
            tree = _WithoutShifts().visit(ast.parse(code, mode="eval")).body
            if getattr(getattr(tree, "func", None), "id", "") == "I" and len(tree.args) == 1:
                tree = tree.args[0]
            code = source_text(tree)
        factors.append(code + level)
    return ":".join(factors)


def _has_shift(column: str) -> bool:
    return re.search(r"\b[LFD]\(", column) is not None
