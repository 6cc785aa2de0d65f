"""The Markov model beside hmmlearn and PanelOLS, and how its time grows."""

from collections.abc import Iterator
from functools import partial

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, seconds, yardstick
from benchmarks.states import moving, peer_fit
from benchmarks.trajectory_cases import read


def _hmmlearn(wages) -> None:
    """Ten starts, to the precision of our rough maxima."""
    from hmmlearn.hmm import GaussianHMM

    lengths = wages.groupby("id").size().to_numpy()
    for seed in range(10):
        GaussianHMM(3, n_iter=1000, tol=1e-3, random_state=seed).fit(wages[["lwage"]], lengths)


def _time(n_entities: int, n_periods: int) -> float:
    data = moving(2, 0, n_entities, n_periods)
    return seconds(lambda: smf.markov("y ~ x", data, **KEYS).fit(2), 2)


def run() -> Iterator[Figure]:
    wages = read("wages")
    ratio = seconds(partial(_hmmlearn, wages), 1, False) / seconds(
        partial(peer_fit, "Wages, 3", wages)
    )
    yield at_least("Wages, 3 states: times faster than hmmlearn", ratio, 30)
    if (health := read("health")) is not None:
        unit = yardstick(health.rename(columns={"id": "entity", "wave": "time"}), ["age"], "health")
        yield at_most(
            "Health, 3 states: PanelOLS fits",
            seconds(partial(peer_fit, "Health, 3", health), 2) / unit,
            50,
        )
    yield at_most("From (2000, 8): ten times the entities", _time(20_000, 8) / _time(2000, 8), 13)
    yield at_most("From (20, 500): ten times the periods", _time(20, 5000) / _time(20, 500), 13)
