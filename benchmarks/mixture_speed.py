"""The mixture and the noise model beside PanelOLS, flexmix and the plain C-Lasso."""

import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, seconds, yardstick
from panelgroups import simulate

_FLEXMIX = """
suppressMessages(library(flexmix)); d <- read.csv(commandArgs(TRUE)[1]); set.seed(0)
cat(system.time(stepFlexmix(y ~ x1 + x2 - 1 | entity, d, k = 1:4, nrep = 3, verbose = FALSE))[3])
"""


def _flexmix(data: pd.DataFrame) -> float | None:
    """Seconds, on data from which the entities' means have been removed already."""
    if shutil.which("Rscript") is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        path, values = Path(folder) / "panel.csv", data.set_index("entity")[["y", "x1", "x2"]]
        (values - values.groupby("entity").transform("mean")).to_csv(path)
        done = subprocess.run(["Rscript", "-e", _FLEXMIX, path], capture_output=True, text=True)
    return None if done.returncode else float(done.stdout)


def _time(method, truth: simulate.SimulatedPanel, **options) -> float:
    return seconds(lambda: method(truth.formula, truth.data, **KEYS, **options).fit())


def run() -> Iterator[Figure]:
    for name, design in (
        ("clean", {}),
        ("persistent, unequal", {"persistence": 0.8, "unequal": True}),
    ):
        large, small = simulate.noisy(10_000, 50, **design), simulate.noisy(1000, 25, **design)
        ratio = _time(smf.mixture, large) / yardstick(large.data, ["x1", "x2"])
        yield at_most(f"{name}: mixture at (10000, 50), in PanelOLS fits", ratio, 5)
        what, peer = f"{name}: times faster than flexmix at (1000, 25)", _flexmix(small.data)
        yield (
            Figure(what, "flexmix is not installed")
            if peer is None
            else at_least(what, peer / _time(smf.mixture, small), 20)
        )
        for shape, truth in (
            ("(100, 25)", simulate.noisy(**design)),
            ("(1000, 25)", small),
            ("(10000, 50)", large),
        ):
            ratio = _time(smf.classo, truth, noise="auto") / _time(smf.classo, truth)
            yield at_most(f"{name}: noise='auto' over plain classo at {shape}", ratio, 2)
