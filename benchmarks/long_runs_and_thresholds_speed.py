"""Thresholds beside pyxthreg, and the pooled mean group beside PanelOLS."""

import contextlib
import io
from collections.abc import Iterator

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, replication_data, seconds, yardstick
from benchmarks.long_runs_and_thresholds import adjusting

COMMON = ["q", "q2", "q3", "debt", "q_debt"]


def hansens_rows(data):
    """With the regressors lagged, and the powers of Tobin's q."""
    lagged = data.groupby("firm")[["q", "cf", "debt"]].shift()
    return data.assign(**lagged).dropna().eval("q2 = q**2 \n q3 = q**3 \n q_debt = q * debt")


def _beside_pyxthreg(data) -> float:
    from pyxthreg import ThresholdPanel

    def theirs() -> None:
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            model = ThresholdPanel(data, "inv", ["cf"], "debt", COMMON, "firm", "year")
            model.fit(1, trim=0.01, bs=300)

    def ours() -> None:
        model = smf.threshold("inv ~ cf", data, "firm", "year", by="debt", common="+".join(COMMON))
        model.fit(1, n_thresholds=1).test_thresholds(1, reps=300)

    return seconds(theirs, 3) / seconds(ours, 3)


def run() -> Iterator[Figure]:
    if (data := replication_data("investment.csv")) is not None:
        ratio = _beside_pyxthreg(hansens_rows(data))
        yield at_least("One threshold with 300 draws: times faster than pyxthreg", ratio, 1)
    for truth in ([1.0], [1.0, 2.0]):
        data = adjusting(truth, 0, (1000, 50))
        cost = seconds(lambda data=data: smf.pmg("y ~ x", data, **KEYS).fit(), 3)
        what = f"Pooled mean group, {len(truth)} group(s), (1000, 50): PanelOLS fits"
        yield at_most(what, cost / yardstick(data, ["x"]), 15)
