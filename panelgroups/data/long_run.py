"""The long run of a dynamic equation: what is left of it when every series is at rest."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelgroups._checks import listing, one_of
from panelgroups._typing import Array
from panelgroups.data.dynamics import holds_past_outcome
from panelgroups.data.formula.terms import functions_in, source_text, variables_in
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Names
from panelgroups.data.shifts import DEEPEST_SHIFT, Series, match
from panelgroups.exceptions import Unsupported

_EXACT = 1e-5  # of a column's squared changes: what a file's rounding may leave unexplained


@dataclass(frozen=True)
class AtRest:
    """A column as ``factor`` times a lag or lead of the ``order``-th change of ``series``."""

    series: str
    order: int = 0
    factor: float = 1.0

    @property
    def name(self) -> str:
        return "D(" * self.order + self.series + ")" * self.order


@dataclass(frozen=True)
class LongRunEquation:
    """At rest, ``(weight - own_lags) outcome = sum of effects``.

    ``own_lags`` and each of ``effects`` map columns to the factors on their coefficients.
    """

    outcome: str
    weight: float  # zero where the formula explains the outcome's change
    own_lags: dict[str, float]
    effects: dict[str, dict[str, float]]

    @classmethod
    def of(cls, names: Names, lagged: Sequence[str], panel: Panel | None) -> "LongRunEquation":
        """Read the columns' names and, given rows, their values.

        ``lagged`` names columns that hold the outcome's past without ``L``.
        """
        columns = [name for name in (*names.grouped, *names.common) if name != "Intercept"]
        for name in lagged:
            one_of("lagged", name, columns)
        rest = {name: _read(name) for name in (names.outcome, *columns, *names.own)}
        if panel is not None:
            _join_by_values(rest, names, panel)
        outcome = rest[names.outcome]
        for name in lagged:
            if rest[name].series != outcome.series:
                rest[name] = outcome
        lowest: dict[str, int] = {}
        for item in rest.values():
            lowest[item.series] = min(item.order, lowest.get(item.series, item.order))
        level = AtRest(outcome.series, lowest[outcome.series])
        if panel is not None:
            _refuse_unread(rest, names, panel)

        def stays(item: AtRest) -> bool:
            """Changes are zero at rest, unless the equation as a whole is in changes."""
            return item.order == lowest[item.series] and item.order <= level.order

        used = {rest[name].series for name in (names.outcome, *columns)}
        for name in names.own:
            if stays(rest[name]) and rest[name].series in used:
                raise Unsupported(
                    f"long_run is not supported with {name!r} among the individual terms, where "
                    "each entity has a coefficient of its own. Make it group-specific or common."
                )
        own_lags: dict[str, float] = {}
        effects: dict[str, dict[str, float]] = {}
        for name in filter(lambda name: stays(rest[name]), columns):
            item = rest[name]
            if item.series == level.series:
                own_lags[name] = item.factor
                continue
            _refuse_mixed(name, item, level, names.outcome)
            effects.setdefault(item.name, {})[name] = item.factor
        has_dynamics = own_lags or len(effects) < len(columns) or any(map(_has_shift, columns))
        if not effects or not has_dynamics:
            raise ValueError(
                "A long run needs a regressor, and lags of it or of the outcome. Write them as "
                "L(y), or name your own columns of the lagged outcome in lagged=."
            )
        return cls(level.name, outcome.factor if stays(outcome) else 0.0, own_lags, effects)


def _refuse_mixed(name: str, item: AtRest, level: AtRest, outcome: str) -> None:
    parts = item.series.split(":")
    if _has_shift(name) and any(variables_in(level.series) <= variables_in(c) for c in parts):
        raise Unsupported(
            f"long_run is not supported with {name!r}, which is not simply a lag of "
            f"{outcome!r}. Write the effect out for combine()."
        )


# From the values


def _series(names: Names, panel: Panel) -> tuple[list[str], Series]:
    """The outcome and all columns, but for dummies of periods, which are each other's lags."""
    every = [names.outcome, *names.grouped, *names.common, *names.own]
    values = np.column_stack([panel.y, panel.x, panel.common, panel.own])
    first_in_period = np.unique(panel.time, return_index=True, return_inverse=True)
    by_period = values[first_in_period[1]][first_in_period[2]]
    is_calendar = (values == by_period).all(axis=0) & np.isin(values, (0, 1)).all(axis=0)
    kept = [at for at, name in enumerate(every) if at == 0 or not is_calendar[at]]
    return [every[at] for at in kept], Series(panel, values[:, kept])


def _join_by_values(rest: dict[str, AtRest], names: Names, panel: Panel) -> None:
    """Give one ``series`` to columns that are shifts or changes of each other."""
    labels, series = _series(names, panel)
    shifts = sorted(range(-DEEPEST_SHIFT, DEEPEST_SHIFT + 1), key=abs)
    kinds = [(0, lag, 1) for lag in shifts if lag]
    kinds += [(1, lag, span) for span in range(1, DEEPEST_SHIFT + 1) for lag in shifts]
    for order, lag, span in kinds:
        built = series.second_change(lag, span) if order else series.change(lag)
        found = match(series.change(), built)
        for target, source in np.argwhere(found.unexplained < _EXACT):
            factor = float(f"{found.factors[target, source]:.3g}")
            if abs(factor - found.factors[target, source]) > 1e-3 * abs(factor):
                factor = float(found.factors[target, source])
            _join(rest, labels[target], labels[source], order, factor)


def _join(rest: dict[str, AtRest], target: str, source: str, order: int, factor: float) -> None:
    """Record that ``target`` is ``factor`` times a shift of ``source``, or of its change."""
    old = rest[target]
    known = rest[source]
    if old.series == known.series:
        return
    new = AtRest(known.series, known.order + order, known.factor * factor)
    places = [item.series for item in rest.values()]
    is_named_first = places.index(old.series) < places.index(new.series)
    if old.order > new.order or (old.order == new.order and is_named_first):
        old, new = new, old
    for name, item in rest.items():
        if item.series == old.series:
            rest[name] = AtRest(
                new.series,
                item.order - old.order + new.order,
                item.factor * new.factor / old.factor,
            )


def _refuse_unread(rest: dict[str, AtRest], names: Names, panel: Panel) -> None:
    """Refuse columns that come from the outcome's past in a way that was not recognised."""
    columns = np.array([*names.grouped, *names.common, *names.own])
    is_known = np.array([rest[name].series == rest[names.outcome].series for name in columns])
    unread = holds_past_outcome(panel) & ~is_known
    if not is_known.any():
        unread |= _adds_up_to_outcome(panel)
    if unread.any():
        raise Unsupported(
            f"long_run cannot read {listing(columns[unread])}, which moves with the outcome's past "
            "but is not simply its lag or change. Write lags and changes with L() and D(), as in "
            "D(y) ~ L(y) + L(x) + D(x), or write the effect out for combine()."
        )


def _adds_up_to_outcome(panel: Panel) -> Array:
    """Marks columns, like ``L(y) - L(x)``, whose next value helps to give the outcome exactly."""
    columns = Series(panel, np.hstack([panel.x, panel.common, panel.own]))
    outcome = Series(panel, panel.y[:, None])
    design = np.hstack([columns.change(), columns.change(-1)])
    target = outcome.change()[:, 0]
    width = columns.values.shape[1]
    rows = ~np.isnan(design).any(axis=1)
    mask = np.zeros(width, bool)
    if rows.sum() < 6 * width:
        return mask
    design = design[rows]
    target = target[rows]

    def unexplained(kept: Array) -> float:
        return float(np.sum((target - kept @ np.linalg.lstsq(kept, target, rcond=None)[0]) ** 2))

    design = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    least = max(unexplained(design), 1e-20 * float(target @ target))
    if least < _EXACT * unexplained(design[:, :width]):
        for at in range(width):
            mask[at] = unexplained(np.delete(design, width + at, axis=1)) > 100 * least
    return mask


# From the names


def _read(column: str) -> AtRest:
    """``L(D(x))`` and ``D(L(x))`` are both the first change of ``x``."""
    name = _without_shifts(column)
    order = 0
    while (inner := _changed(name)) is not None:
        name = inner
        order = order + 1
    return AtRest(name, order)


def _changed(code: str) -> str | None:
    """The ``x`` of ``D(x)``, or of ``x - x``, which is ``x - L(x)`` without its shifts."""
    try:
        tree = ast.parse(code, mode="eval").body
    except SyntaxError:
        return None
    if isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "D" and tree.args:
        return _without_shifts(source_text(tree.args[0]))
    if isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub):
        left = source_text(tree.left)
        return left if left == source_text(tree.right) else None
    return None


class _WithoutShifts(ast.NodeTransformer):
    def visit_Call(self, node: ast.Call) -> ast.AST:  # noqa: N802
        self.generic_visit(node)
        is_shift = getattr(node.func, "id", "") in ("L", "F") and node.args
        return node.args[0] if is_shift else node


def _without_shifts(column: str) -> str:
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
