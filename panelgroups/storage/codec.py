"""Objects as a table of JSON nodes, and back. Only listed classes are ever constructed."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgroups.exceptions import StorageError
from panelgroups.panel.scope import Scope
from panelgroups.storage.values import RECIPES, is_json


@dataclass(frozen=True)
class Record:
    """How one of the package's classes is stored: as named fields."""

    kind: type
    fields: Callable[[Any], dict[str, Any]]
    build: Callable[..., Any]


RECORDS: dict[str, Record] = {}  # by the name in the file


class Writer:
    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, tuple[Any, int]] = {}  # holds each value, so that no id is reused

    def encode(self, value: Any) -> Any:
        if isinstance(value, (np.datetime64, np.timedelta64)):
            value = pd.Index([value])[0]
        value = value.item() if isinstance(value, np.generic) else value
        if is_json(value):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if id(value) not in self._seen:
            self.nodes.append(self._node(value))
            self._seen[id(value)] = value, len(self.nodes) - 1
        return {"node": self._seen[id(value)][1]}

    def _node(self, value: Any) -> dict[str, Any]:
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"type": "array", "file": len(self.arrays) - 1}
        if isinstance(value, Scope):
            return self._scope(value)
        for name, record in RECORDS.items():
            if type(value) is record.kind:
                fields = record.fields(value)
                return {"type": name, "fields": {k: self.encode(v) for k, v in fields.items()}}
        for name, (kind, parts, _) in RECIPES.items():
            if isinstance(value, kind):
                return {"type": name, "parts": self.encode(parts(value))}
        raise StorageError(
            f"Cannot store a {type(value).__name__}, such as {value!r:.60}. Use numbers, text or "
            "dates as labels."
        )

    def _scope(self, scope: Scope) -> dict[str, Any]:
        """Data is stored. Of functions and modules, only the names are."""
        aliases = [name for name, value in scope.values.items() if value is np]
        data, absent = {}, list(scope.absent)
        for name in sorted(scope.values.keys() - aliases):
            try:
                data[name] = self.encode(scope.values[name])
            except StorageError:
                absent.append(name)
        return {"type": "scope", "numpy": aliases, "data": data, "absent": absent}


class Reader:
    """``namespace`` is None unless the file is trusted."""

    def __init__(
        self, array: Callable[[int], np.ndarray], namespace: Mapping[str, Any] | None
    ) -> None:
        self._array, self._namespace = array, namespace
        self._built: list[Any] = []

    def read(self, nodes: list[Any]) -> Any:
        """Each node refers only to earlier ones, and the last is the whole."""
        for node in nodes:
            self._built.append(self._build(node))
        return self._built[-1]

    def _decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self._decode(item) for item in value]
        return self._built[value["node"]] if isinstance(value, dict) else value

    def _build(self, node: dict[str, Any]) -> Any:
        if node["type"] == "array":
            return self._array(node["file"])
        if node["type"] == "scope":
            values = {name: self._decode(value) for name, value in node["data"].items()}
            values |= dict.fromkeys(node["numpy"], np)
            known = self._namespace or {}
            values |= {name: known[name] for name in node["absent"] if name in known}
            absent = tuple(name for name in node["absent"] if name not in values)
            return Scope(values, self._namespace is not None, absent)
        if node["type"] in RECORDS:
            fields = {name: self._decode(value) for name, value in node["fields"].items()}
            return RECORDS[node["type"]].build(**fields)
        return RECIPES[node["type"]][2](*self._decode(node["parts"]))
