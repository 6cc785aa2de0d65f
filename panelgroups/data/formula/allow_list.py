"""What a formula from a file may contain. Anything else could run arbitrary code."""

import ast
from collections.abc import Container, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from panelgroups.exceptions import UntrustedFormulaError

CONTRASTS = {"Treatment", "Sum", "Diff", "Helmert", "Poly"}
ROW_WISE = {
    "L",
    "D",
    "F",
    "lags",
    "since",
    "first",
    "I",
    "C",
    "abs",
    *CONTRASTS,
}  # these look at one entity only
FUNCTIONS = {"center", "standardize", "scale", "bs", "cr", "cc", "te", *ROW_WISE}
# By the most arguments that they may take: one more would be an array to overwrite.
_BY_COUNT = {
    "log log2 log10 log1p exp expm1 sqrt cbrt square abs absolute sign floor ceil": 1,
    "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh": 1,
    "power minimum maximum round": 2,
    "where clip": 3,
}
NUMPY = {name: count for names, count in _BY_COUNT.items() for name in names.split()}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)


def first_unlisted(
    code: str, columns: Container[Any], values: Mapping[str, Any], functions: Container[str]
) -> str | None:
    try:
        return _Inspector(columns, values, functions).offender(ast.parse(code, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError):
        return code


def refuse_unlisted(code: str, columns: Container[Any], values: Mapping[str, Any]) -> None:
    if (offender := first_unlisted(code, columns, values, FUNCTIONS)) is not None:
        raise UntrustedFormulaError(
            f"The stored formula has {offender!r}, which is neither a column of the data nor on "
            "the list of safe syntax and functions. If the column is there and you trust the "
            "file, load it with trust=True."
        )


@dataclass(frozen=True)
class _Inspector:
    columns: Container[Any]
    values: Mapping[str, Any]
    functions: Container[str]

    def offender(self, node: ast.expr) -> str | None:
        """The first piece of the expression that is not allowed."""
        parts = self._parts(node)
        if parts is None:
            return ast.unparse(node)
        return next((found for part in parts if (found := self.offender(part))), None)

    def _parts(self, node: ast.expr) -> list[ast.expr] | None:
        """What remains to be inspected; None if the node itself is not allowed."""
        match node:
            case ast.Constant():
                return []
            case ast.Name(id=name) if name in self.columns or name in CONTRASTS:
                return []
            case ast.Name(id=name) if name in self.values and self.values[name] is not np:
                return []
            case ast.Attribute(attr="pi" | "e" | "nan" | "inf") if self._is_numpy(node.value):
                return []
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return items
            case ast.UnaryOp(operand=operand):
                return [operand]
            case ast.Compare(left=left, comparators=others):
                return [left, *others]
            case ast.BinOp() if self._is_bounded(node):
                return [node.left, node.right]
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)], keywords=[]):
                return [] if name in self.columns else None
            case ast.Call(func=ast.Name(id=name)) if name in self.functions:
                named = all(item.arg for item in node.keywords)
                return [*node.args, *(item.value for item in node.keywords)] if named else None
            case ast.Call(func=ast.Attribute(value=owner, attr=name), keywords=[]):
                listed = self._is_numpy(owner) and len(node.args) <= NUMPY.get(name, -1)
                return node.args if listed else None
        return None

    def _is_numpy(self, node: ast.expr) -> bool:
        if not isinstance(node, ast.Name) or node.id in self.columns:
            return False
        return self.values.get(node.id, np if node.id == "np" else None) is np

    def _is_bounded(self, node: ast.BinOp) -> bool:
        """Python's integers, lists and strings grow without limit under these operators."""
        sides = (node.left, node.right)
        if any(self._is_sequence(side) for side in sides):
            return False
        if not isinstance(node.op, ast.Pow):
            return isinstance(node.op, _ARITHMETIC)
        if any(self._has_column(side) for side in sides):
            return True
        exponent = node.right.operand if isinstance(node.right, ast.UnaryOp) else node.right
        small = isinstance(exponent, ast.Constant) and len(repr(exponent.value)) < 4
        return small and isinstance(node.left, ast.Constant)

    def _is_sequence(self, node: ast.expr) -> bool:
        value = (
            self.values.get(node.id) if isinstance(node, ast.Name) else getattr(node, "value", 0)
        )
        return isinstance(node, (ast.List, ast.Tuple)) or isinstance(
            value, (str, bytes, list, tuple)
        )

    def _has_column(self, node: ast.expr) -> bool:
        return any(
            getattr(part, "id", None) in self.columns or getattr(part, "id", None) == "Q"
            for part in ast.walk(node)
        )
