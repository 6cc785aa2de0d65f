"""Record what a wide set of fits returns and refuses, to show that a change alters none of it.

``python -m benchmarks.snapshot before.json``, make the change, and then
``python -m benchmarks.snapshot after.json before.json`` prints what differs.
"""

import difflib
import inspect
import json
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from panelgroups import simulate
from tests.examples import ARGUMENTS, BUILDERS, example
from tests.helpers import KEYS

MODELS = ("classo", "pagfl", "kmeans", "mixture", "coint", "ecm", "grouped_quantreg", "additive")
MODEL_OPTIONS = [
    {},
    *({name: "w"} for name in ("common", "individual", "weights", "offset", "exposure")),
    *({name: "nest"} for name in ("absorb", "classify_by")),
    *({name: True} for name in ("time_effects", "cce", "trend")),
    *({"scale": scale} for scale in ("entity", None)),
    *({"noise": noise} for noise in ("auto", None)),
    {"entity_effects": False},
    {"time_effects": "group"},
    {"n_factors": 1},
    {"family": "huber"},
    {"transform": "difference"},
    {"lower": 0.0},
]
FIT_OPTIONS = [
    {"n_groups": None},
    *({"cov_type": kind} for kind in ("robust", "unadjusted", "long-run")),
    *({"bias_correction": kind} for kind in ("jackknife", "analytical")),
    *({"ic": kind} for kind in ("bic", "paper")),
    *({"cov_type": "bootstrap", "cov_kwds": {"reps": 5, "method": m}} for m in ("pairs", "wild")),
    {"cov_type": "cluster", "cov_kwds": {"clusters": "nest"}},
    {"refine": True},
    {"groups": {entity: entity % 2 for entity in range(24)}},
]
# For each example of the other models: changes to its request.
CHANGES = {
    "latent classes": [
        {"n_groups": None},
        {"n_groups": 3, "ic": "icl"},
        {"cov_type": "unadjusted"},
        {"cov_kwds": {"clusters": "nest"}},
        {"groups": "halves", "n_groups": None},
        {"entity_effects": True, "membership": None},
        {"time_effects": True},
        {"weights": "v"},
        *({"family": name, "n_groups": 2} for name in ("negbin", "zip", "tobit")),
        {"formula": "I(1 * (y > 1)) ~ x", "family": "logit", "entity_effects": True},
        {"formula": "I(1 * (y > 1)) ~ x", "family": "probit", "entity_effects": True},
        {"formula": ["y ~ x", "w ~ x"], "family": ["poisson", "gaussian"]},
    ],
    "event_study": [
        *({"n_groups": count} for count in (1, 3, [2, 3])),
        {"groups": "halves"},
        {"window": (-2, 3)},
        {"formula": "y ~ w"},
    ],
    "local_projections": [
        *({"n_groups": count} for count in (1, 3)),
        *({"cov_type": kind} for kind in ("cluster", "driscoll-kraay")),
        {"groups": "halves"},
        {"bias_correction": "jackknife"},
        {"cumulative": True, "time_effects": True},
        {"formula": "y ~ [shock ~ I(shock + w)]"},
    ],
    "breaks": [
        *({"n_groups": count} for count in (1, 3)),
        {"n_breaks": [2, 1]},
        {"groups": "halves"},
        {"common": "w", "time_effects": True},
        {"formula": "y ~ x + w"},
    ],
    "clubs": [{"smooth": None}, {"trim": 0.2, "sieve": "fixed"}, {"ranking": 0.5}],
}
NOT_RECORDED = ("save", "load", "remove_data", "model", "refit")


def numbers_in(value: object, depth: int = 2) -> list[float]:
    """Of a table or an array, or of the public attributes of anything else."""
    if isinstance(value, (pd.Series, pd.DataFrame)):
        value = pd.DataFrame(value).select_dtypes(["number", "bool"]).astype(float).to_numpy()
    if isinstance(value, (np.ndarray, np.number, int, float)):
        return np.ravel(value).astype(float).tolist() if np.asarray(value).dtype != object else []
    if hasattr(value, "df_inference"):
        parts = [value.params, value.cov_params(), value.pvalues, value.df_inference]
    else:
        parts = [getattr(value, name, None) for name in ("pvalue", "draws", "table", "log_t")]
    parts.append(getattr(value, "groups", None))
    return [x for part in parts if part is not None and depth for x in numbers_in(part, depth - 1)]


def shown(call: Callable[[], object]) -> dict[str, object]:
    """What a user would see: the value or the error, and the warnings; and its exact numbers."""
    numbers = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = call()
            text = str(value.summary() if hasattr(value, "summary") else value)
            numbers = numbers_in(value)
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
    text = "\n".join([text, *(str(item.message) for item in caught)])
    return {"text": re.sub(r" at 0x\w+", "", text), "numbers": numbers}


def with_more_columns(data: pd.DataFrame) -> pd.DataFrame:
    wave = 1.5 + np.sin(np.arange(len(data)))
    return data.assign(w=wave, v=1 + data.entity % 3, nest=data.entity // 2)


def fits() -> Iterator[tuple[str, dict]]:
    data = with_more_columns(simulate.su_shi_phillips(1, 24, 16).data)
    for name in MODELS:
        quick = {"cov_type": "hac"} if name == "grouped_quantreg" else {}

        def fit(model: dict, options: dict, name: str = name, quick: dict = quick) -> object:
            built = getattr(smf, name)("y ~ x1 + x2", data, **KEYS, **model)
            return built.fit(**{"n_groups": 2} | quick | options)

        for options in MODEL_OPTIONS:
            yield f"{name} {options}", shown(partial(fit, options, {}))
        for options in FIT_OPTIONS:
            yield f"{name} fit {options}", shown(partial(fit, {}, options))


def refits() -> Iterator[tuple[str, dict]]:
    for name, requests in CHANGES.items():
        shown(partial(example, name))
        results, data = example(name)
        for changes in requests:
            halves = {"groups": {k: k % 2 for k in data.entity}} if "groups" in changes else {}
            refit = partial(results.refit, with_more_columns(data), **changes | halves)
            yield f"{name} {changes}", shown(refit)


def members(name: str, results: object, data: pd.DataFrame) -> Iterator[tuple[str, dict]]:
    """Every public attribute, and every method that needs no arguments but the usual ones."""

    def use(member: str) -> object:
        value = getattr(results, member)
        if not inspect.ismethod(value):
            return value
        return value(**ARGUMENTS[member](data)) if member in ARGUMENTS else value()

    for member in dir(results):
        if not member.startswith(("_", "plot")) and member not in NOT_RECORDED:
            yield f"{name} {member}", shown(partial(use, member))


def records() -> Iterator[tuple[str, dict]]:
    yield from fits()
    yield from refits()
    for name in BUILDERS:
        shown(partial(example, name))
        yield from members(name, *example(name))


def report(before: dict, after: dict) -> None:
    moved = []
    reworded = []
    for key, old in before.items():
        new = after.get(key, {"text": "", "numbers": []})
        is_alike = len(old["numbers"]) == len(new["numbers"]) and np.allclose(
            old["numbers"], new["numbers"], rtol=1e-9, atol=1e-12, equal_nan=True
        )
        if not is_alike:
            moved.append(key)
        if old["text"] != new["text"]:
            reworded.append(key)
            lines = difflib.unified_diff(old["text"].split("\n"), new["text"].split("\n"), n=0)
            print(key, *list(lines)[2:], sep="\n  ")
    print(f"Of {len(before)} records, {len(reworded)} differ in text and {len(moved)} in numbers.")
    print(*moved, sep="\n")


if __name__ == "__main__":
    found = dict(records())
    Path(sys.argv[1]).write_text(json.dumps(found))
    if len(sys.argv) > 2:
        report(json.loads(Path(sys.argv[2]).read_text()), found)
