"""The models, each with one specification that says what it is and what it supports."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from panelgroups.core.capabilities import FEATURES, in_words, refuse_unsupported
from panelgroups.exceptions import Unsupported

# A model supports those of these that it lists, and refuses the others. The keys of ``FEATURES``
# that are not here only describe a combination.
OPTIONS = (
    *("dask", "family", "instruments", "difference", "no entity effects", "time_effects"),
    *("time paths", "absorb", "common", "individual", "trend", "classify_by", "weights"),
    *("curves", "n_factors", "n_group_factors", "cce", "noise", "traits", "own units", "raw units"),
)
FIT_OPTIONS = (
    *("refine", "bias_correction", "analytical", "clusters", "by rows", "long-run"),
    *("bootstrap", "wild"),
)
REQUESTS = (
    *("membership", "wald", "split", "homogeneity", "group_model", "mean_group", "long_run"),
    *("serial", "dependence", "diagnose", "challenge", "forecast"),
)
OPTIONAL = (*OPTIONS, *FIT_OPTIONS, *REQUESTS)


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """All that the shared parts need to know about a model."""

    name: str  # in ``smf`` and in files
    title: str  # in a summary
    method: type  # a ``Method``
    results: type  # a ``GroupedResults``
    supports: frozenset[str]  # some of ``OPTIONAL``
    estimation: type | None = None  # by default a ``Refit`` at the chosen labels
    dask_results: type | None = None

    def __post_init__(self) -> None:
        if unknown := self.supports - set(OPTIONAL):
            raise ValueError(f"{self.name} lists features that do not exist: {sorted(unknown)}.")

    def refuse(self, features: Mapping[str, object], *requests: str) -> None:
        """Raise for a combination with a known reason, then for anything that is not listed."""
        refuse_unsupported(features, *requests)
        for name, words in in_words({**features, **dict.fromkeys(requests, True)}).items():
            if name in OPTIONAL and name not in self.supports:
                raise Unsupported(
                    f"{self.name} is not supported with {words}. See help(smf.{self.name})."
                )


_MODELS: dict[str, tuple[type[Any], ModelSpec]] = {}


def add_model(model: type[Any], spec: ModelSpec) -> None:
    _MODELS[spec.name] = model, spec


def model_class(name: str) -> type[Any]:
    return STANDALONE.get(name) or _MODELS[name][0]


def model_spec(name: str) -> ModelSpec:
    return _MODELS[name][1]


def model_names() -> list[str]:
    return list(_MODELS)


def manual_grid() -> str:
    """Features by models, as a reStructuredText table."""
    specs = [spec for _, spec in _MODELS.values()]
    rows = [["", *(spec.name for spec in specs)]]
    for name in OPTIONAL:
        rows.append([FEATURES[name], *("yes" if name in spec.supports else "" for spec in specs)])
    lines = [".. list-table::", "   :header-rows: 1", "   :stub-columns: 1", ""]
    for first, *others in rows:
        lines += [f"   * - {first}", *(f"     - {cell}" for cell in others)]
    return "\n".join(lines) + "\n"


# Models whose estimates are no ``Fit``; see ``models/standalone.py``.
STANDALONE: dict[str, type[Any]] = {}
