"""Arithmetic on named coefficients. The text is parsed, and nothing in it is ever run."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from panelgroups._checks import listing
from panelgroups._typing import Array

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh")}
_PLACE = "coefficient_"
_STEP = 1e-60  # imaginary, so that a derivative loses no digit to subtraction


class Combination:
    """``positions`` has each way to write a coefficient. Spaces within a name do not matter."""

    def __init__(self, text: object, positions: Mapping[str, int]) -> None:
        if not isinstance(text, str):
            raise TypeError(f"A combination is text such as 'g1:x / g2:x', not {text!r}.")
        self._text = text
        self._names = sorted(positions, key=len, reverse=True)
        spaced = (r"\s*".join(map(re.escape, re.findall(r"\w+|\S", n))) for n in self._names)
        pattern = r"(?<![\w.:])(?:" + "|".join(f"({name})" for name in spaced) + r")(?![\w:(\[])"
        self._places = {f"{_PLACE}{at}": at for at in positions.values()}

        def place(match: re.Match[str]) -> str:
            return f" {_PLACE}{positions[self._names[(match.lastindex or 1) - 1]]} "

        try:
            code = re.sub(pattern, place, text).replace("^", "**").strip()
            self._tree = ast.parse(code, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal() from None
        names = {node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)}
        self.used = sorted(self._places[name] for name in names & set(self._places))
        if not self.used or _PLACE in text:
            raise self._refusal()

    def _refusal(self) -> ValueError:
        return ValueError(
            f"Cannot read {self._text!r:.200}. Write numbers, brackets, + - * / **, the functions "
            f"{', '.join(_FUNCTIONS)}, and coefficients by name: {listing(sorted(self._names))}."
        )

    def __call__(self, params: Array) -> Array:
        """For each row of ``params``; NaN where it is not defined."""
        try:
            with np.errstate(all="ignore"):
                values = self._value(self._tree, params)
        except (RecursionError, OverflowError):
            raise self._refusal() from None
        return np.where(np.isfinite(values), values, np.nan)

    def gradient(self, params: Array) -> Array:
        moves = np.eye(len(params))[self.used]
        return np.nan_to_num(self(params + 1j * _STEP * moves).imag / _STEP) @ moves

    def _value(self, node: ast.expr, params: Array) -> Array:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.asarray(float(number))
            case ast.Name(id=name) if name in self._places:
                return params[..., self._places[name]]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(operand, params))
            case ast.BinOp(op=op, left=left, right=right) if type(op) in _OPERATORS:
                return _OPERATORS[type(op)](self._value(left, params), self._value(right, params))
            case ast.Call(func=ast.Name() | ast.Attribute(), args=[argument], keywords=[]):
                if (name := ast.unparse(node.func).removeprefix("np.")) in _FUNCTIONS:
                    return _FUNCTIONS[name](self._value(argument, params))
        raise self._refusal()


def delta_method(
    function: Callable[[Array], Array], params: Array, cov: Array
) -> tuple[Array, Array]:
    """A function's value and covariance, from differences along the axes of the parameters' error.

    Parameters without a variance are held.
    """
    errors = np.sqrt(np.nan_to_num(cov.diagonal()))
    scales = np.where(errors > 0, errors, 1.0)
    sizes, axes = np.linalg.eigh(np.nan_to_num(cov) / np.outer(scales, scales))
    steps = 1e-3 * (errors[:, None] * axes * np.sqrt(np.maximum(sizes, 0))).T
    slopes = np.array(
        [(function(params + step) - function(params - step)) / 2e-3 for step in steps]
    )
    return function(params), slopes.T @ slopes
