"""How a default ``fit()`` grows with the entities, and what it costs on real panels."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_most, seconds, traced, yardstick
from benchmarks.literature import STUDIES
from panelgroups import simulate

# The model, its options, and those of the fit.
MODELS = {
    "classo": (smf.classo, {}, {}),
    "kmeans": (smf.kmeans, {}, {}),
    "mixture": (smf.mixture, {}, {}),
    "pagfl": (smf.pagfl, {}, {}),
    "classo, logit": (smf.classo, {"family": "logit"}, {}),
    "grouped_quantreg": (smf.grouped_quantreg, {}, {"cov_type": "cluster"}),
    "additive": (smf.additive, {}, {}),
    "additive, basis held at 13 splines": (smf.additive, {"df": 13}, {}),
}


def design(n_entities: int, binary: bool = False) -> pd.DataFrame:
    """Design 1 of Su, Shi and Phillips with 50 periods, or a logit on its index."""
    truth = simulate.su_shi_phillips(1, n_entities, 50)
    slopes = truth.params.loc[truth.groups[truth.data["entity"]]].to_numpy()
    index = (slopes * truth.data[["x1", "x2"]].to_numpy()).sum(axis=1)
    outcome = 1.0 * (np.random.default_rng(1).logistic(index) > 0)
    return truth.data.assign(y=outcome) if binary else truth.data


def work(name: str, n_entities: int) -> Callable[[], Any]:
    build, options, fitting = MODELS[name]
    data = design(n_entities, "family" in options)
    return lambda: build("y ~ x1 + x2", data, **KEYS, **options).fit(**fitting)


def real_panel(name: str) -> float | None:
    study = STUDIES[name]
    if (data := study.data()) is None:
        return None
    model = study.fit(data).model
    columns = np.column_stack([model.endog, model.exog])
    frame = pd.DataFrame(columns).add_prefix("v")
    rows = data.iloc[model._setup.sample.rows]
    frame = frame.assign(entity=rows[study.entity].to_numpy(), time=rows[study.time].to_numpy())
    unit = yardstick(frame, list(frame.columns[1:-2]), "v0")
    return seconds(partial(study.fit, data), 2, warm=False) / unit


def run() -> Iterator[Figure]:
    for name in MODELS:
        small = seconds(work(name, 1000), 2)
        if name == "pagfl":  # it changes to neighbours on the way
            continue
        few, many = work(name, 1000), work(name, 10_000)
        large = seconds(many, 1, warm=False)
        yield at_most(f"{name}: growth of time from 1,000 to 10,000 entities", large / small, 13)
        yield at_most(f"{name}: growth of memory", traced(many)[0] / traced(few)[0], 13)
    data = simulate.noisy(60, 2000).data
    unit = yardstick(data, ["x1", "x2"], repeats=2, time_effects=True)
    cost = seconds(
        lambda: smf.mixture("y ~ x1 + x2", data, **KEYS, time_effects=True).fit(), 1, False
    )
    yield at_most("mixture with time effects: two-way PanelOLS fits at (60, 2000)", cost / unit, 20)
    for name in STUDIES:
        if (cost := real_panel(name)) is not None:
            yield at_most(f"{name}: PanelOLS fits", cost, 150)
