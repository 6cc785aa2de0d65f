"""Trajectory models on real data, with the log-likelihoods of lcmm, flexmix and stepmix."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from linearmodels.datasets import wage_panel

import panelgroups.formula.api as smf
from benchmarks.common import replication_data


def read(name: str) -> pd.DataFrame | None:
    """With the entities in ``id``. ``unions`` ends in 1986, and has 1987's wage as ``later``."""
    if name not in ("wages", "unions"):
        data = replication_data(f"{name}.csv")
        return data.eval("s = wave - 1") if data is not None and "wave" in data else data
    data = wage_panel.load().eval("t = year - 1980").rename(columns={"nr": "id"})
    if name == "wages":
        return data
    is_last = data["year"] == 1987
    later = data["lwage"].where(is_last)
    return data.assign(later=later, union=data["union"].mask(is_last), weight=data["educ"] / 12)


@dataclass(frozen=True)
class Case:
    data: str
    time: str
    formula: str
    llf: float
    options: Mapping[str, Any]  # of ``fit``
    model: Mapping[str, Any] = field(default_factory=dict)

    def fit(self, data: pd.DataFrame, **options: Any) -> Any:
        model = smf.mixture(self.formula, data, "id", self.time, entity_effects=False, **self.model)
        return model.fit(**self.options, **options)


_LIVER = {"random": "1", "survival": ("followed", "died")}
CASES = {
    "Flat, linear and quadratic wages": Case(
        "wages",
        "year",
        "lwage ~ t + I(t**2)",
        -2441.9657,
        {"group_terms": ["1", "t", "t + I(t**2)"]},
    ),
    "Proportional spreads": Case(
        "wages",
        "year",
        "lwage ~ t",
        -2168.1753,
        {"n_groups": 2, "spread": True, "variance": "spread"},
    ),
    **{
        f"Ordered probit, {count}": Case(
            "marijuana", "wave", "use ~ s", llf, {"n_groups": count}, {"family": "ordinal"}
        )
        for count, llf in enumerate((-848.0537, -706.7126, -683.7395), 1)
    },
    "Dropout": Case(
        "aids",
        "month",
        "cd4 ~ month",
        -4435.5051,
        {"n_groups": 2, "variance": "group"},
        {"dropout": "cd4"},
    ),
    **{
        f"Survival, {count}": Case(
            "liver", "year", "np.log(bilirubin) ~ year", llf, {"n_groups": count}, _LIVER
        )
        for count, llf in enumerate((-2398.6662, -2055.9967), 1)
    },
    "Unions by year": Case(
        "unions", "year", "union ~ C(year)", -1419.2134, {"n_groups": 3}, {"family": "logit"}
    ),
}
