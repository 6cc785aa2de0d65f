"""Operators that look like arithmetic, and that the formula language would drop in silence."""

import patsy
from patsy.infix_parser import ParseNode
from patsy.parse_formula import parse_formula

from panelgroups.exceptions import PanelDataError, PanelGroupsWarning, warn


def check_operators(formula: str) -> None:
    """Refuse arithmetic on the left of a valid formula, and warn of what is lost on its right."""
    *left, right = parse_formula(formula).args
    for side in left:
        outcomes = _summands(side)
        texts = [_text(outcome) for outcome in outcomes]
        is_list = all(outcome.type == "PYTHON_EXPR" for outcome in outcomes)
        if not is_list or len(set(texts)) < len(texts):
            raise PanelDataError(
                f"The formula needs one outcome, but its left side is {_text(side)!r}, where "
                f"operators do no arithmetic. Write I({_text(side)})."
            )
    _warn_of_lost_terms(right)


def _summands(node: ParseNode) -> list[ParseNode]:
    if node.type != "+":
        return [node]
    return [summand for part in node.args for summand in _summands(part)]


def _warn_of_lost_terms(root: ParseNode) -> None:
    nodes = [root]
    while nodes:
        node = nodes.pop()
        nodes += node.args
        if len(node.args) != 2:
            continue
        first, second = node.args
        if node.type == "**" and first.type == "PYTHON_EXPR":
            warn(
                f"In a formula {_text(node)!r} is only {_text(first)!r}. For the power, write "
                f"I({_text(node)}).",
                PanelGroupsWarning,
            )
        if node.type == "-" and _terms(second) and not _terms(second) & _terms(first):
            warn(
                f"In a formula a minus removes a term, and {_text(second)!r} is not there to be "
                "removed, so it is ignored. For a difference, write I(a - b).",
                PanelGroupsWarning,
            )


def _terms(node: ParseNode) -> set[patsy.Term]:
    """Without the intercept, which a minus may always remove."""
    return set(patsy.desc.Evaluator().eval(node).terms)


def _text(node: ParseNode) -> str:
    text = node.origin.relevant_code()
    missing = text.count("(") - text.count(")")  # patsy's spans leave out brackets at their ends
    return "(" * -missing + text + ")" * missing
