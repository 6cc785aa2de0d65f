"""The names, beyond the data's columns, that a formula may use."""

import importlib
import pickle
from collections.abc import Container, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import pandas as pd
import patsy

from panelgroups.data.formula.terms import Terms, variables_in, words_in


class Untrusted(dict[str, Any]):
    """A namespace for a formula that came from a file, and must keep to the allow-list."""


@dataclass
class Scope:
    """A formula that is not ``trusted`` came from a file, and must keep to the allow-list."""

    values: dict[str, Any] = field(default_factory=dict)
    trusted: bool = True
    absent: tuple[str, ...] = ()  # functions that could not be stored with the rest

    @classmethod
    def of(cls, namespace: Mapping[str, Any], terms: Terms, columns: Container[Any]) -> "Scope":
        """The part of a namespace that the factors need."""
        read = {name for code in terms.codes if code not in columns for name in variables_in(code)}
        names = [name for name in sorted(read) if name in namespace and name not in columns]
        names += [name for name in terms.functions if callable(namespace.get(name))]
        return cls({name: namespace[name] for name in names}, not isinstance(namespace, Untrusted))

    @property
    def namespace(self) -> dict[str, Any]:
        """From which ``of`` makes this scope again."""
        return dict(self.values) if self.trusted else Untrusted(self.values)

    def for_storage(self, terms: Terms) -> "Scope":
        """Of another frame, only the columns that the formula names; with none, not the frame."""
        words = {word for code in terms.codes for word in words_in(code)}
        values = dict(self.values)
        absent = list(self.absent)
        for name, value in self.values.items():
            if isinstance(value, pd.DataFrame):
                values[name] = value[[column for column in value if column in words]]
                if values[name].shape[1] == 0:
                    absent.append(name)
                    del values[name]
        return Scope(values, self.trusted, tuple(absent))

    def __getstate__(self) -> dict[str, Any]:
        modules = {k: v.__name__ for k, v in self.values.items() if isinstance(v, ModuleType)}
        values = {k: v for k, v in self.values.items() if k not in modules and _pickles(v)}
        absent = (*self.absent, *(k for k in self.values if k not in modules and k not in values))
        return {"values": values, "modules": modules, "trusted": self.trusted, "absent": absent}

    def __setstate__(self, state: dict[str, Any]) -> None:
        modules = {key: importlib.import_module(name) for key, name in state["modules"].items()}
        self.values = {**state["values"], **modules}
        self.trusted = state["trusted"]
        self.absent = state["absent"]


def callers_names(eval_env: int | Mapping[str, Any], wrappers: int = 0) -> Mapping[str, Any]:
    """For a public function inside some wrappers: its caller's namespace, or the mapping given."""
    if isinstance(eval_env, Mapping):
        return eval_env
    return patsy.EvalEnvironment.capture(eval_env, reference=2 + wrappers).namespace


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True
