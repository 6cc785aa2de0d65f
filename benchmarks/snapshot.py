"""Record what a wide set of fits returns and refuses, to show that a change alters none of it.

``python -m benchmarks.snapshot before.json``, make the change, and then
``python -m benchmarks.snapshot after.json before.json`` prints what differs.
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import panelgroups.formula.api as smf
from panelgroups import simulate
from tests.examples import BUILDERS, example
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
REQUESTS = [
    "summary",
    "diagnose",
    "conf_set_membership",
    "test_homogeneity",
    "test_equal_groups",
    "long_run",
    "predict",
    "test_serial_correlation",
    "test_cross_dependence",
    "criterion_table",
]


def shown(call: Callable[[], object]) -> str:
    """What a user would see: the value or the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            value = call()
            text = str(value.summary() if hasattr(value, "summary") else value)
            if hasattr(value, "bse"):
                text += np.array2string(np.array([value.params, value.bse]), precision=7)
        except Exception as error:
            text = f"{type(error).__name__}: {error}"
    return "\n".join([text, *(str(item.message) for item in caught)])


def records() -> Iterator[tuple[str, str]]:
    data = simulate.su_shi_phillips(1, 24, 16).data
    data = data.assign(w=1.5 + np.sin(np.arange(len(data))), nest=data.entity // 2)
    for name in MODELS:
        quick = {"cov_type": "hac"} if name == "grouped_quantreg" else {}

        def fit(model: dict, options: dict, name: str = name, quick: dict = quick) -> object:
            built = getattr(smf, name)("y ~ x1 + x2", data, **KEYS, **model)
            return built.fit(**{"n_groups": 2} | quick | options)

        for options in MODEL_OPTIONS:
            yield f"{name} {options}", shown(lambda options=options: fit(options, {}))
        for options in FIT_OPTIONS:
            yield f"{name} fit {options}", shown(lambda options=options: fit({}, options))
    for name in BUILDERS:
        shown(lambda name=name: example(name))
        results = example(name)[0]
        for request in REQUESTS:
            yield f"{name} {request}", shown(lambda r=results, what=request: getattr(r, what)())


if __name__ == "__main__":
    found = dict(records())
    Path(sys.argv[1]).write_text(json.dumps(found))
    if len(sys.argv) > 2:
        before = json.loads(Path(sys.argv[2]).read_text())
        changed = [key for key in before if before[key] != found.get(key)]
        for key in changed:
            print(key, before[key][-300:], found.get(key, "")[-300:], sep="\n  ")
        print(f"{len(changed)} of {len(before)} records differ.")
