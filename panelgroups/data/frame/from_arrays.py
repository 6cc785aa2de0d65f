"""Arrays as a frame and terms, so that they take the same road as a formula."""

from typing import Any

import numpy as np
import pandas as pd

from panelgroups.data.formula.terms import Term, Terms
from panelgroups.exceptions import PanelDataError

_SINGLE = ("time", "weights", "classify_by", "offset", "exposure")
_SEVERAL = ("entity", "absorb")


def gather(endog: Any, exog: Any, options: dict[str, Any]) -> tuple[pd.DataFrame, Terms, dict]:
    """The frame, the terms, and the options with column names in place of arrays."""
    options = dict(options)
    labelled = isinstance(endog, (pd.Series, pd.DataFrame))
    index = endog.index if labelled else pd.RangeIndex(len(endog))
    columns: dict[str, Any] = {}

    def add(values: Any, role: str, stem: str) -> list[str]:
        if values is None:
            return []
        if isinstance(values, str) and values in index.names:
            return [values]
        if np.ndim(values) == 0 or len(values) != len(index):
            raise PanelDataError(f"{role} needs one value for each of the {len(index)} rows.")
        indexed = labelled and isinstance(values, (pd.Series, pd.DataFrame))
        if indexed and not values.index.equals(index):
            raise PanelDataError(f"{role} is not indexed like endog. Align them first.")
        table = pd.DataFrame(values)
        names = []
        for at, name in enumerate(table.columns):
            if not isinstance(name, str):
                name = stem if table.shape[1] == 1 and len(stem) > 1 else f"{stem}{at + 1}"
            if name in columns:
                raise PanelDataError(f"Two inputs are named {name!r}. Rename one.")
            columns[name] = table.iloc[:, at].array
            names.append(name)
        return names

    def terms_of(values: Any, role: str, stem: str) -> tuple[Term, ...]:
        return tuple((name,) for name in add(values, role, stem))

    outcome = terms_of(
        pd.Series(np.ravel(endog), name="y") if _bare_vector(endog) else endog, "endog", "y"
    )
    exogenous = terms_of(exog, "exog", "x")
    endogenous = terms_of(options.pop("endogenous", None), "endogenous", "endogenous")
    terms = Terms(
        outcome=outcome,
        grouped=exogenous + endogenous,
        common=terms_of(options.pop("common", None), "common", "w"),
        individual=terms_of(options.pop("individual", None), "individual", "v"),
        endogenous=endogenous,
        instruments=terms_of(options.pop("instruments", None), "instruments", "z"),
        membership=terms_of(options.pop("membership", None), "membership", "m"),
    )
    for role in (*_SINGLE, *_SEVERAL):
        if options.get(role) is not None:
            names = add(options[role], role, role)
            options[role] = names if role in _SEVERAL else names[0]
    return pd.DataFrame(columns, index=index), terms, options


def _bare_vector(values: Any) -> bool:
    return not isinstance(values, (pd.Series, pd.DataFrame)) and np.size(values) == len(values)
