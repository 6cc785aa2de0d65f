"""What a fit was asked for, apart from all that it learnt, so that it can be asked again."""

import inspect
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from panelgroups import _checks
from panelgroups.core.registry import model_class
from panelgroups.data.formula.scope import Untrusted

# Changing an argument drops those that only made sense beside its old value.
_OUTDATES = {
    "groups": ("n_groups", "penalty", "refine"),
    "cov_type": ("cov_kwds",),
    "ic": ("ic_penalty",),
    "family": ("lower", "upper", "exposure", "trials"),
    "n_groups": ("group_terms",),
    "group_terms": ("n_groups",),
    "method": ("leads", "lags", "penalty", "n_init"),
}


@dataclass(frozen=True)
class Request:
    """The call ``smf.<name>(data=..., **model_arguments).fit(**fit_arguments)``.

    Arguments that have their default value are left out.
    """

    name: str
    model_arguments: Mapping[str, Any]  # the formula first
    fit_arguments: Mapping[str, Any]
    namespace: Mapping[str, Any]  # what the formula reads besides columns
    data: object
    classifier_arguments: tuple[str, ...] = ()  # of ``fit``; they lapse once groups are given
    by_row: tuple[str, ...] = field(default=())  # arguments that belong to the rows of ``data``

    def changed(
        self, data: object, changes: Mapping[str, Any], names: Mapping[str, Any]
    ) -> "Request":
        """On other rows or with other arguments. A new formula may use the caller's ``names``."""
        model = model_class(self.name)
        of_model = set(inspect.signature(model.from_formula).parameters) - {"data", "eval_env"}
        of_fit = set(inspect.signature(model.fit).parameters) - {"self"}
        _checks.known_keys("refit()", changes, of_model | of_fit)
        lapsed = {other for name in changes for other in _OUTDATES.get(name, ())}
        if changes.get("groups") is not None:
            lapsed.update(self.classifier_arguments)
        if data is not None and set(self.by_row) - set(changes) - lapsed:
            raise ValueError(
                "The clusters in cov_kwds were labels of the fitted rows, and do not carry over "
                "to other data. Pass cov_kwds again, with the name of a column."
            )

        def merged(asked: Mapping[str, Any], known: set[str]) -> dict[str, Any]:
            kept = {name: value for name, value in asked.items() if name not in lapsed}
            return kept | {name: value for name, value in changes.items() if name in known}

        namespace = self.namespace
        if isinstance(namespace, Untrusted):
            namespace = Untrusted({"np": np, **namespace})
        elif {
            "formula",
            "common",
            "individual",
            "membership",
            "by",
            "short_run",
            "dropout",
            "initial",
            "transitions",
        } & set(changes):
            namespace = ChainMap(dict(namespace), names)  # type: ignore[arg-type]
        return replace(
            self,
            model_arguments=merged(self.model_arguments, of_model),
            fit_arguments=merged(self.fit_arguments, of_fit),
            namespace=namespace,
            data=self.data if data is None else data,
        )

    def model(self) -> Model:
        if self.data is None:
            raise ValueError("A file keeps no Dask frame. Pass it to refit() as data.")
        kind = model_class(self.name)
        return kind.from_formula(data=self.data, eval_env=self.namespace, **self.model_arguments)

    def results(self) -> object:
        return self.model().fit(**self.fit_arguments)

    @property
    def call(self) -> str:
        """The request as code, for a frame called ``data``."""
        others = {k: v for k, v in self.model_arguments.items() if k != "formula"}
        model = ", ".join([repr(self.model_arguments["formula"]), "data", *_keywords(others)])
        return f"smf.{self.name}({model}).fit({', '.join(_keywords(self.fit_arguments))})"


def _keywords(arguments: Mapping[str, Any]) -> list[str]:
    """Labels are too long to print, so they go by the name of their argument."""
    return [
        f"{name}={name if isinstance(value, (pd.Series, pd.DataFrame)) else repr(value)}"
        for name, value in arguments.items()
    ]


def not_default(function: Callable[..., Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the arguments that the function takes, and that differ from its defaults."""
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        value = _checks.plain(given.get(name, parameter.default))
        is_default = type(value) is type(parameter.default) and value == parameter.default
        if name in given and not is_default:
            found[name] = value
    return found
