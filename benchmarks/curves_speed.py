"""The grouped quantile fit against a k-means loop on statsmodels' QuantReg."""

from collections.abc import Iterator

import numpy as np
import patsy

from benchmarks import baselines
from benchmarks.common import Figure, at_least, seconds, shown
from benchmarks.curves import QUICK, quantile_model
from panelgroups import simulate


def run() -> Iterator[Figure]:
    truth, found = simulate.zhou_quantile(2, 100, 40), []
    x = np.asarray(patsy.dmatrix("x + z:bs(u, df=5, include_intercept=True)", truth.data))
    y = truth.data["y"].to_numpy().reshape(100, 40)
    theirs = seconds(
        lambda: found.append(baselines.quantile_kmeans(y, x.reshape(100, 40, -1), 3)), 1, False
    )
    ours = seconds(lambda: quantile_model(truth).fit(3, **QUICK))
    yield shown("Median at (100, 40), K = 3, six starts, no bootstrap: milliseconds", 1000 * ours)
    yield at_least(
        "Median at (100, 40), K = 3, six starts, no bootstrap: times faster than the "
        "loop on QuantReg",
        theirs / ours,
        10,
    )
    yield shown(
        "Median at (100, 40), K = 3, six starts, no bootstrap: our check loss over theirs",
        quantile_model(truth).fit(3, **QUICK).objective / found[0],
    )
