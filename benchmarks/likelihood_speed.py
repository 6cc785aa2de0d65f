"""A grouped probit against one statsmodels probit with entity dummies."""

from collections.abc import Iterator

import pandas as pd
import statsmodels.api as sm

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_most, seconds, shown
from panelgroups import simulate


def ours(n: int, repeats: int) -> float:
    truth = simulate.su_shi_phillips(3, n, 50)
    return seconds(
        lambda: smf.classo(truth.formula, truth.data, **KEYS, family="probit").fit(3), repeats
    )


def run() -> Iterator[Figure]:
    data = simulate.su_shi_phillips(3, 100, 50).data
    data = data.assign(lag=data.groupby("entity")["y"].shift()).dropna()
    data = data[data.groupby("entity")["y"].transform("nunique") > 1]
    design = data[["lag", "x"]].join(pd.get_dummies(data["entity"], dtype=float))
    theirs, times = seconds(lambda: sm.Probit(data["y"], design).fit(disp=0)), [ours(100, 5)]
    yield shown("Probit at (100, 50), K = 3: milliseconds", 1000 * times[0])
    yield at_most(
        "Probit at (100, 50), K = 3: in statsmodels probits with dummies", times[0] / theirs, 3
    )
    for n in (1000, 10_000):
        times.append(ours(n, 1))
        yield at_most(
            f"N = {n:,}: time over that at a tenth of the entities", times[-1] / times[-2], 12
        )
