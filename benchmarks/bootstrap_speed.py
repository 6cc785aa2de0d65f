"""What a second worker gains on the bootstrap of a small panel. It needs two idle cores."""

from collections.abc import Iterator
from functools import partial

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, time_ratio
from panelgroups import simulate


def run() -> Iterator[Figure]:
    data = simulate.su_shi_phillips(1, 100, 25).data
    model = smf.classo("y ~ x1 + x2", data, **KEYS)
    fits = [partial(model.fit, 3, cov_type="bootstrap", n_jobs=n) for n in (1, 2)]
    assert fits[0]().bootstrap_params.equals(fits[1]().bootstrap_params)
    yield at_least(
        "Bootstrap at (100, 25): speed-up with n_jobs=2, same draws", time_ratio(*fits), 1.6
    )
