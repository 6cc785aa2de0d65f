"""From format version 3 to 4. They differ in the kind "standalone", which became "fit"."""

from typing import Any

import numpy as np
import pandas as pd

from panelgroups.io import schema
from panelgroups.io.consistency import require

_LEGEND = "Standard errors in brackets: "


def migrate(document: dict[str, Any]) -> dict[str, Any]:
    if document["kind"] != "standalone":
        return document
    model = document["model"]
    old = document["record"]
    labels = old["labels"]
    require(labels < len(labels))
    n_groups = len(old["coefs"]) if "coefs" in old else int(labels.max(initial=-1)) + 1
    n_groups_asked = document["asked"].get("n_groups", n_groups)
    own = schema.OWN_FIELDS[model].details
    assert own is not None
    fit = {
        "kind": "fit",
        **{name: document[name] for name in ("model", "arguments", "asked", "data")},
        "outcome": old["outcomes" if "outcomes" in old else "outcome"],
        "entities": {
            "labels": old["entities"],
            "units": old["entities"],
            "unit_of": np.arange(len(labels)),
            "dropped": old["dropped"],
            "nobs": old["nobs"],
        },
        "assignment": {"labels": labels, "probabilities": old.get("probabilities"), "rows": None},
        "coefficients": None,
        "converged": old.get("converged", True),
        "notes": old["notes"],
        "details": {name: old[name] for name in own.fields if name in old},
    }
    table = pd.DataFrame({"n_groups": [n_groups], "bic": np.nan, "selected": True})
    if model != "clubs":
        table = old["candidates"]
        fit["notes"] = old["notes"][1:]
        fit["coefficients"] = {
            "layout": _layout(old, n_groups),
            **{name: old[name] for name in ("params", "cov", "cov_type")},
            "description": old["notes"][0].removeprefix(_LEGEND).removesuffix("."),
            "df": old.get("df"),
            "draws": None,
        }
    fit["chosen"] = int(table["selected"].argmax())
    fit["search"] = {
        "candidates": [
            {"n_groups": row.pop("n_groups"), "figures": row, "n_empty": 0, "converged": True}
            for row in table.drop(columns="selected").to_dict("records")
        ],
        "criterion": document["asked"].get("ic", "bic"),
        "counts": None if n_groups_asked is None else np.ravel(n_groups_asked).tolist(),
    }
    return fit


def _layout(old: dict[str, Any], n_groups: int) -> list[dict[str, Any]]:
    """Every group had the same terms; after breaks, once for each of its regimes."""
    terms = [(term, None) for term in old["terms"]]
    if "horizons" in old:
        horizons = old["horizons"].tolist()
        named = [term for term in old["terms"] if term != "average"]
        require(named == [f"h[{horizon}]" for horizon in horizons])
        terms[: len(horizons)] = [("h", horizon) for horizon in horizons]
    dates = old.get("dates", [()] * n_groups)
    require(len(terms) * sum(len(own) + 1 for own in dates) <= len(old["params"]))
    found = [
        (group, term, old["periods"][first] if "dates" in old else place)
        for group, own in enumerate(dates)
        for first in (0, *own)
        for term, place in terms
    ]
    found += [(-1, term, None) for term in old["common"]]
    return [dict(zip(("group", "term", "place"), item)) for item in found]
