"""A tool is a function of a fit. It names the views that it needs, and is refused without them."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, Protocol, TypeVar, cast

from panelgroups.core.capabilities import FEATURES, list_table
from panelgroups.core.fit import AnyView
from panelgroups.core.registry import OPTIONAL, ModelSpec, model_names, model_spec
from panelgroups.core.views import View

Tool = TypeVar("Tool", bound=Callable[..., Any])
TOOLS: dict[str, tuple[type[View], ...]] = {}  # by the name that a tool has on results


class Viewed(Protocol):
    """A ``Fit``, or a baseline that has some of its views."""

    def require(self, tool: str, needs: Sequence[type[View]]) -> None: ...

    def view(self, kind: Callable[..., AnyView]) -> AnyView: ...


def needs(*views: type[View]) -> Callable[[Tool], Tool]:
    def register(tool: Tool) -> Tool:
        TOOLS[tool.__name__] = views

        @wraps(tool)
        def checked(fit: Viewed, *args: Any, **keywords: Any) -> Any:
            fit.require(tool.__name__, views)
            return tool(fit, *args, **keywords)

        return cast(Tool, checked)

    return register


def refusal(spec: ModelSpec, tool: str) -> str | None:
    """Why no fit of the model has the tool; None if some do."""
    return spec.refusal(tool, TOOLS[tool])


def manual_grid() -> str:
    """Options and tools by models, as a reStructuredText table."""
    specs = [model_spec(name) for name in model_names()]
    rows = [["", *(spec.name for spec in specs)]]
    for name in OPTIONAL:
        rows.append([FEATURES[name], *("yes" if name in spec.supports else "" for spec in specs)])
    for tool in sorted(TOOLS):
        rows.append([f"``{tool}``", *("" if refusal(spec, tool) else "yes" for spec in specs)])
    return list_table(rows, ":stub-columns: 1")
