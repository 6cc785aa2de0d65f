"""Replication, timing and the comparison with a target."""

import os
import subprocess
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from panelgroups import simulate

KEYS = {"entity": "entity", "time": "time"}
_PAPERS_DRAWS = 500  # behind a published mean; the fewest that any of the papers uses


@dataclass(frozen=True)
class Figure:
    what: str  # "case: figure"
    measured: str
    target: str = ""
    verdict: str = ""

    def check(self) -> None:
        """Refuse a row that could look good without being so."""
        figure = self.what.rpartition(": ")[2]
        covers = "cover" in figure or "holds" in figure
        selects = any(word in figure for word in ("picks", "finds", "found"))
        if (covers or selects) and not self.target:
            raise ValueError(f"{self.what!r} needs a target, or the reason why it has none.")
        if covers and self.verdict and not ("width" in self.measured or "size" in self.measured):
            raise ValueError(f"{self.what!r} needs the size of its set or interval.")


def _text(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.4g}"


def _mean(values: Any) -> tuple[float, float, str]:
    values = np.atleast_1d(np.asarray(values, float))
    if len(values) == 1:
        return values[0], 0.0, _text(values[0])
    error = values.std(ddof=1) / np.sqrt(len(values))
    return values.mean(), error, f"{values.mean():.4f} ± {error:.4f}"


def shown(what: str, values: Any, reference: str = "") -> Figure:
    return Figure(what, _mean(values)[2], reference)


def at_least(what: str, values: Any, target: float) -> Figure:
    mean, _, text = _mean(values)
    return Figure(what, text, f"≥ {_text(target)}", "yes" if mean >= target else "NO")


def at_most(what: str, values: Any, target: float) -> Figure:
    mean, _, text = _mean(values)
    return Figure(what, text, f"≤ {_text(target)}", "yes" if mean <= target else "NO")


def covering(
    what: str, covers: Any, sizes: Any, target: float | str, size: str = "width"
) -> Figure:
    """Coverage beside the size of the interval or set. A text ``target`` says why it has none."""
    figure = (
        shown(what, covers, target) if isinstance(target, str) else at_least(what, covers, target)
    )
    return replace(figure, measured=f"{figure.measured}; {size} {np.nanmean(sizes):.3g}")


def like_paper(
    what: str, values: Any, published: float, better: int = 1, rounding: float = 0
) -> Figure:
    """No worse than a published figure, within three standard errors. ``better`` is +1 or -1."""
    mean, error, text = _mean(values)
    verdict = "yes" if better * (published - mean) <= 3 * error + rounding else "NO"
    return Figure(what, text, f"{'≥' if better > 0 else '≤'} the paper's {published:g}", verdict)


def matches_paper(
    what: str, values: Any, published: float, rounding: float = 0, ideal: float = 1.0
) -> Figure:
    """Equal to a published figure within three standard errors, or nearer to the ``ideal``."""
    mean, error, text = _mean(values)
    is_share = np.isin(values, (0, 1)).all()
    variance = published * (1 - published) if is_share else np.var(values)
    margin = 3 * np.sqrt(error**2 + variance / _PAPERS_DRAWS) + rounding
    verdict = "better" if abs(mean - ideal) < abs(published - ideal) else "NO"
    if abs(published - mean) <= margin:
        verdict = "yes"
    return Figure(what, text, f"= the paper's {published:g}", verdict)


def root_mean(squares: Any) -> np.ndarray:
    """Draws whose mean is the RMSE, and whose standard error is the delta method's."""
    root = np.sqrt(np.mean(squares))
    return root + (np.asarray(squares) - root**2) / (2 * root)


def replicate(draw: Callable[[int], Any], reps: int) -> np.ndarray:
    """``draw(seed)`` for seeds 0 to ``reps - 1``, a row per returned figure."""

    def quietly(seed: int) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return draw(seed)

    return np.array(Parallel(n_jobs=-1)(delayed(quietly)(seed) for seed in range(reps)), float).T


def timed(work: Callable[[], Any], repeats: int = 5, warm: bool = True) -> tuple[float, Any]:
    """The best time of several runs, after one that warms up, and the last result."""
    if warm:
        work()
    times = []
    for _ in range(repeats):
        start, result = time.perf_counter(), work()
        times.append(time.perf_counter() - start)
    return min(times), result


def seconds(work: Callable[[], Any], repeats: int = 5, warm: bool = True) -> float:
    return timed(work, repeats, warm)[0]


def time_ratio(first: Callable[[], Any], second: Callable[[], Any], repeats: int = 15) -> float:
    """Of the fastest runs. Taking turns keeps a drift in the machine's speed out of the ratio."""
    rounds = [[seconds(work, 1, False) for work in (first, second)] for _ in range(repeats)]
    one, other = map(min, zip(*rounds))
    return one / other


def traced(work: Callable[[], Any]) -> tuple[int, Any]:
    """The most bytes that ``work`` holds at once, beyond what was there before, and its result."""
    tracemalloc.start()
    result, peak = work(), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak, result


def yardstick(
    data: pd.DataFrame, terms: list[str], outcome: str = "y", repeats: int = 5, **effects: bool
) -> float:
    """Seconds for one clustered fixed-effects fit by linearmodels, on a frame already indexed."""
    from linearmodels import PanelOLS

    frame = data.set_index(["entity", "time"])

    def fit() -> None:
        model = PanelOLS(frame[outcome], frame[terms], entity_effects=True, **effects)
        model.fit(cov_type="clustered", cluster_entity=True)

    return seconds(fit, repeats)


def first_coefficient(
    results: Any, truth: simulate.SimulatedPanel, limits: pd.DataFrame | None = None
) -> tuple[float, float, float, float]:
    """Of the first term: bias, squared error, 95% coverage and width, by true group size."""
    term, limits = truth.params.columns[0], results.conf_int() if limits is None else limits
    shares, rows = truth.groups.value_counts(normalize=True), []
    for ours, theirs in simulate.match_groups(results.groups, truth.groups).items():
        name, value = f"g{ours}:{term}", truth.params.loc[theirs, term]
        error = results.params[name] - value
        low, high = limits.loc[name]
        rows.append([error, error**2, low <= value <= high, shares[theirs], high - low])
    table = np.array(rows, float)
    bias, square = np.average(table[:, :2], axis=0, weights=table[:, 3])
    return bias, square, table[:, 2] @ table[:, 3], np.average(table[:, 4], weights=table[:, 3])


def replication_data(name: str) -> pd.DataFrame | None:
    folder = os.environ.get("PANELGROUPS_DATA")
    return pd.read_csv(Path(folder) / name) if folder else None


def in_new_process(code: str) -> subprocess.CompletedProcess[str]:
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
