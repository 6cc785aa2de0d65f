"""What a model is asked to fit: parsed formula terms and options."""

import ast
import math
import re
from collections.abc import Container, Hashable, Iterable, Iterator
from dataclasses import dataclass
from numbers import Real
from typing import Any

import patsy

from panelgroups import _checks
from panelgroups.data.formula.operators import check_operators
from panelgroups.data.frame.columns import Columns
from panelgroups.exceptions import PanelDataError

# A term is the product of its factors, each a piece of Python code or a column name.
Term = tuple[str, ...]

_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")
_TICKED = "_backticked_"
SHIFTS = {"L", "D", "F"}


@dataclass(frozen=True)
class Terms:
    """Formula terms by the role that they play."""

    outcome: tuple[Term, ...]
    grouped: tuple[Term, ...]
    common: tuple[Term, ...] = ()
    individual: tuple[Term, ...] = ()
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()
    intercept: bool = True
    membership: tuple[Term, ...] = ()

    @property
    def codes(self) -> list[str]:
        """The distinct factors of all the terms."""
        roles = (
            self.outcome,
            self.grouped,
            self.common,
            self.individual,
            self.instruments,
            self.membership,
        )
        return list(dict.fromkeys(code for role in roles for term in role for code in term))

    @property
    def names(self) -> list[str]:
        """All that the factors may read, be it a column or not."""
        return sorted({name for code in self.codes for name in (code, *variables_in(code))})

    def names_among(self, columns: Container[Any]) -> list[str]:
        """The columns that the factors read. A column's name is not taken apart as code."""
        read = ({code} if code in columns else variables_in(code) for code in self.codes)
        return sorted({name for names in read for name in names if name in columns})

    @property
    def functions(self) -> list[str]:
        return sorted({name for code in self.codes for name in functions_in(code)})


@dataclass(frozen=True)
class Spec:
    """Everything that turns a frame into a panel; see the models for the meanings."""

    terms: Terms
    entity: tuple[Hashable, ...]
    time: Hashable | None = None
    entity_effects: bool = True
    time_effects: bool | str = False
    absorb: tuple[Hashable, ...] = ()
    trend: bool = False
    weights: Hashable | None = None
    classify_by: Hashable | None = None
    transform: str = "within"
    scale: str | None = "pooled"
    missing: str = "drop"
    family: str = "gaussian"
    offset: Hashable | None = None
    exposure: Hashable | None = None
    lower: float | None = None
    upper: float | None = None
    n_factors: int | str = 0
    noise: str | None = None
    n_group_factors: int = 0
    cce: bool = False
    cce_lags: int = 0

    def __post_init__(self) -> None:
        _checks.flag("entity_effects", self.entity_effects)
        _checks.flag("trend", self.trend)
        _checks.one_of("time_effects", self.time_effects, (False, True, "group"))
        _checks.one_of("transform", self.transform, ("within", "difference"))
        _checks.one_of("scale", self.scale, ("pooled", "entity", None))
        _checks.one_of("missing", self.missing, ("drop", "raise"))
        _checks.one_of("noise", self.noise, (None, "heteroskedastic", "autoregressive", "auto"))
        if self.time_effects and self.time is None:
            raise ValueError("time_effects needs to know the periods. Pass time=.")
        self._check_censoring()
        if not self.counts_factors:
            _checks.integer("n_factors, unless 'auto' or 'paper',", self.n_factors)
        _checks.integer("n_group_factors", self.n_group_factors)
        _checks.flag("cce", self.cce)
        if _checks.integer("cce_lags", self.cce_lags) and not self.cce:
            raise ValueError("cce_lags are lags of the period means, so they need cce=True.")
        for name in ("n_factors", "n_group_factors", "cce"):
            if getattr(self, name) and self.time is None:
                raise ValueError(f"{name} needs to know the periods. Pass time=.")

    @property
    def counts_factors(self) -> bool:
        return self.n_factors in ("auto", "paper")

    def _check_censoring(self) -> None:
        points = [point for point in (self.lower, self.upper) if point is not None]
        if not all(isinstance(point, Real) and not math.isnan(point) for point in points):
            raise ValueError("The censoring points lower and upper must be numbers.")
        if len(points) == 2 and points[0] >= points[1]:
            raise ValueError(f"lower={self.lower} must be below upper={self.upper}.")

    @property
    def differenced(self) -> bool:
        return self.transform == "difference"

    @property
    def has_intercept(self) -> bool:
        """Whether each group has an intercept of its own among its coefficients."""
        return self.terms.intercept and not self.entity_effects and self.time_effects != "group"


def parse(
    formula: str, common: object = None, individual: object = None, membership: object = None
) -> Terms:
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x1 + x2', not {formula!r}.")
    main, blocks = _split_instruments(formula)
    description = _describe(main)
    if not description.lhs_termlist:
        raise PanelDataError(f"The formula {formula!r} has no outcome. Write it as 'y ~ x'.")
    grouped = _codes(description.rhs_termlist)
    endogenous = tuple(term for left, _ in blocks for term in side(left))
    instruments = tuple(dict.fromkeys(term for _, right in blocks for term in side(right)))
    terms = Terms(
        outcome=_codes(description.lhs_termlist),
        grouped=grouped,
        common=side(common),
        individual=side(individual),
        endogenous=endogenous,
        instruments=instruments,
        intercept=patsy.INTERCEPT in description.rhs_termlist,
        membership=side(membership),
    )
    _refuse_double_roles(terms)
    return terms


def side(text: object) -> tuple[Term, ...]:
    """Terms of one side of a formula, given as text or as a list of terms."""
    if text is None:
        return ()
    if isinstance(text, (list, tuple)) and all(isinstance(part, str) for part in text):
        text = " + ".join(text)
    if not isinstance(text, str):
        raise TypeError(f"Terms are written as text such as 'w1 + w2', not {type(text).__name__}.")
    if "~" in _QUOTED.sub("", text):
        raise ValueError(f"{text!r}: only group-specific terms can be endogenous or have a '~'.")
    return _codes(_describe(text).rhs_termlist)


def _describe(text: str) -> patsy.ModelDesc:
    def quote(match: re.Match[str]) -> str:
        return f"{_TICKED}({match[0][1:-1]!r})" if match[0][0] == "`" else match[0]

    try:
        quoted = _QUOTED.sub(quote, text)
        description = patsy.ModelDesc.from_formula(quoted)
    except (patsy.PatsyError, SyntaxError) as error:
        raise PanelDataError(f"Cannot read the formula: {error}") from None
    check_operators(quoted)
    return description


def _codes(termlist: list[patsy.Term]) -> tuple[Term, ...]:
    return tuple(tuple(_untick(f.code) for f in t.factors) for t in termlist if t.factors)


def _untick(code: str) -> str:
    """A name in backticks stands for itself as a factor, and becomes ``Q()`` inside one."""
    alone = re.fullmatch(rf"{_TICKED}\(('([^'\\]|\\.)*'|\"[^\"]*\")\)", code)
    return ast.literal_eval(alone[1]) if alone else code.replace(_TICKED, "Q")


def _split_instruments(formula: str) -> tuple[str, list[tuple[str, str]]]:
    """Replace each ``[x ~ z]`` by ``(x)`` and return the blocks' two sides."""
    masked = _QUOTED.sub(lambda match: " " * len(match[0]), formula)
    pieces = []
    blocks = []
    depth = done = opened = 0
    tilde = None
    for at, character in enumerate(masked):
        if character in "([":
            if depth == 0:
                opened = at
                tilde = None
            depth += 1
        elif character == "~" and depth == 1 and masked[opened] == "[":
            tilde = at
        elif character in ")]":
            depth -= 1
            if depth == 0 and tilde is not None and formula[opened + 1 : tilde].strip():
                left = formula[opened + 1 : tilde]
                blocks.append((left, formula[tilde + 1 : at]))
                pieces += [formula[done:opened], f"({left})"]
                done = at + 1
    return "".join([*pieces, formula[done:]]), blocks


def _refuse_double_roles(terms: Terms) -> None:
    roles = {
        "the outcome": terms.outcome,
        "a group-specific term": terms.grouped,
        "a common term": terms.common,
        "an individual term": terms.individual,
        "an instrument": terms.instruments,
    }
    seen: dict[frozenset[str], str] = {}
    for role, members in roles.items():
        for term in members:
            if seen.setdefault(frozenset(term), role) != role:
                raise PanelDataError(
                    f"{':'.join(term)!r} is both {seen[frozenset(term)]} and {role}. "
                    "Keep it in one place."
                )


def called_name(node: ast.AST) -> str:
    """The name of the function or method that a node calls; empty if it calls none by name."""
    function = node.func if isinstance(node, ast.Call) else None
    return getattr(function, "id", None) or getattr(function, "attr", "")


def quoted_name(node: ast.AST) -> str | None:
    """The name in ``Q("name")``."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def source_text(node: ast.AST) -> str:
    """A node's code; for a variable, its name, however it is quoted."""
    return node.id if isinstance(node, ast.Name) else quoted_name(node) or ast.unparse(node)


def _nodes(code: str) -> list[ast.AST]:
    try:
        return list(ast.walk(ast.parse(code, mode="eval")))
    except (SyntaxError, ValueError):
        return [ast.Name(code)]


def variables_in(code: str) -> set[str]:
    """The names whose values a factor reads. Text constants and functions are not among them."""
    nodes = _nodes(code)
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    names = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
    return names | {name for node in nodes if (name := quoted_name(node)) is not None}


def functions_in(code: str) -> set[str]:
    """The plain names that a factor calls."""
    calls = (node.func for node in _nodes(code) if isinstance(node, ast.Call))
    return {function.id for function in calls if isinstance(function, ast.Name)}


def words_in(code: str) -> set[object]:
    """A factor's attributes and constants, by which it may pick columns of another frame."""
    nodes = _nodes(code)
    constants = {node.value for node in nodes if isinstance(node, ast.Constant)}
    return {*constants, *(node.attr for node in nodes if isinstance(node, ast.Attribute))}


def term_of(column: str, terms: Iterable[Term]) -> str:
    """The term that gave a column its name, such as ``C(a):x`` for ``C(a)[T.b]:x``."""
    for term in sorted(terms, key=len, reverse=True):
        if re.fullmatch(":".join(re.escape(code) + r"(\[.*\])?" for code in term), column):
            return ":".join(term)
    return column


def pieces_of(code: str) -> dict[str, bool]:
    """The pieces of a factor that can take other values, and whether each is a variable.

    A lag, lead or difference is a variable of its own, and has no pieces.
    """

    def walk(node: ast.AST) -> Iterator[tuple[str, bool]]:
        is_shift = isinstance(getattr(node, "func", None), ast.Name) and called_name(node) in SHIFTS
        is_variable = isinstance(node, ast.Name) or quoted_name(node) is not None or is_shift
        if isinstance(node, ast.expr):
            yield source_text(node), is_variable
        for child in () if is_variable else ast.iter_child_nodes(node):
            if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
                yield from walk(child)

    root = _nodes(code)[0]
    return dict(walk(getattr(root, "body", root)))


def subject_of(code: str) -> str:
    """The piece that a factor stands for: ``a`` in ``C(a, Sum)``, and otherwise all of it."""
    root = _nodes(code)[0]
    node = getattr(root, "body", root)
    if isinstance(node, ast.Call) and called_name(node) == "C" and node.args:
        node = node.args[0]
    return source_text(node)


def default_transform(terms: Terms, entity_effects: bool) -> str:
    """Instruments are usually lags, which only differences keep apart from the errors."""
    return "difference" if terms.instruments and entity_effects else "within"


def written(terms: tuple[Term, ...], columns: Container[Any]) -> str:
    """Terms as one side of a formula."""

    def factor(code: str) -> str:
        return f"`{code}`" if code in columns and not code.isidentifier() else code

    return " + ".join(":".join(map(factor, term)) for term in terms)


def absorbed_names(absorb: Any) -> tuple[Hashable, ...]:
    """From ``absorb=``: a name, several, or a text such as ``"a + b:c"``."""
    if isinstance(absorb, str):
        return tuple(name.strip() for name in absorb.split(" + "))
    return () if absorb is None else tuple(absorb)


def absorbed_parts(absorb: Any, columns: Columns) -> list[Hashable]:
    return [part for name in absorbed_names(absorb) for part in columns.parts(name)]
