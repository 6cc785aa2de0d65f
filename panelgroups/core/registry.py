"""The models, each with one specification that says what it is and what it supports."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from panelgroups.core.capabilities import in_words, refuse_unsupported
from panelgroups.core.views import View, Views
from panelgroups.exceptions import Unsupported

# A model supports those of these that it lists, and refuses the others. The keys of ``FEATURES``
# that are not here only describe a combination.
OPTIONS = (
    *("dask", "family", "instruments", "difference", "no entity effects", "time_effects"),
    *("time paths", "absorb", "common", "individual", "trend", "classify_by", "weights"),
    *("curves", "n_factors", "n_group_factors", "cce", "noise", "traits", "own units", "raw units"),
)
FIT_OPTIONS = (
    *(
        "refine",
        "bias_correction",
        "analytical",
        "clusters",
        "by rows",
        "driscoll-kraay",
        "long-run",
    ),
    *("bootstrap", "wild"),
)
OPTIONAL = (*OPTIONS, *FIT_OPTIONS)


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """All that the shared parts need to know about a model."""

    name: str  # in files and, unless ``entry`` says otherwise, in ``smf``
    title: str  # in a summary
    problem: Any  # a ``Problem`` class; None for a model without groups
    dask_problem: Any = None  # a ``FormulaProblem``'s subclass for a Dask frame
    results: type
    views: type[Any] = Views
    # Why it lacks a view, or a tool whose views it has. ``View`` stands for any other view.
    lacks: Mapping[type[View] | str, str] = field(default_factory=dict)
    supports: frozenset[str] = frozenset()  # some of ``OPTIONAL``
    entry: str | None = None  # the function of ``smf`` that it shares with another model
    variant: Callable[[Any], type] | None = None  # from a fit to a subclass of ``results``
    method: Any = None  # of a regression: its ``Method`` class
    stored: Any = None  # of a model from outside: its fields in a file, if not the usual ones

    def __post_init__(self) -> None:
        if unknown := self.supports - set(OPTIONAL):
            raise ValueError(f"{self.name} lists features that do not exist: {sorted(unknown)}.")

    def refuse(self, features: Mapping[str, object], *requests: str) -> None:
        """Raise for a combination with a known reason, then for anything that is not listed."""
        refuse_unsupported(features, *requests)
        for name, words in in_words({**features, **dict.fromkeys(requests, True)}).items():
            if name in OPTIONAL and name not in self.supports:
                see = f"See help(smf.{self.entry or self.name})."
                raise Unsupported(f"{self.name} is not supported with {words}. {see}")

    def refusal(self, tool: str, needs: Sequence[type[View]]) -> str | None:
        """Why no fit of this model has a tool that needs these views; None if some do."""
        try:
            refuse_unsupported({self.name: self.name}, *filter(None, (v.request for v in needs)))
        except Unsupported as limit:
            return str(limit)
        reason = self.lacks.get(tool)
        for view in needs:
            if view in self.lacks or not issubclass(self.views, view):
                reason = reason or self.lacks.get(view) or self.lacks.get(View, view.lacking)
        return reason and f"{tool} is not supported for {self.name}. {reason}"


_MODELS: dict[str, tuple[type[Any], ModelSpec]] = {}


def add_model(model: type[Any], spec: ModelSpec) -> None:
    _MODELS[spec.name] = model, spec


def model_class(name: str) -> type[Any]:
    return _MODELS[name][0]


def model_spec(name: str) -> ModelSpec:
    return _MODELS[name][1]


def model_names() -> list[str]:
    return list(_MODELS)
