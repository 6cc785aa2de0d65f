"""Import, compilation and Ctrl-C."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import (
    Figure,
    at_most,
    in_new_process,
    seconds,
    shown,
    time_ratio,
)

LONG_FIT = """
import panelgroups.formula.api as smf
from panelgroups import simulate
def build(n):
    return smf.{model}("y ~ x1 + x2", simulate.su_shi_phillips(1, n, 20).data, "entity", "time")
build(100).fit()
model = build({n})
print("started", flush=True)
model.fit({options})
"""


OKUN = """
from linearmodels.datasets import munnell
import panelgroups.formula.api as smf
data = munnell.load().eval("output = 100 * log(GSP)")
results = smf.{model}("D(UNEMP) ~ D(output)", data, "STATE", "YR").fit()
print(results.{report}())
"""
LARGE_FIT = """
import panelgroups.formula.api as smf
from panelgroups import simulate
smf.classo("y ~ x1 + x2", simulate.su_shi_phillips(1, 1000, 50).data, "entity", "time").fit()
"""
# Whole processes, and the most that an empty cache should multiply their time by.
FIRST_FITS = {
    "The README's example": ((Path(__file__).parents[1] / "examples" / "demo.py").read_text(), 1.5),
    "Okun's law, classo": (OKUN.format(model="classo", report="summary"), 1.5),
    "Okun's law, mixture": (OKUN.format(model="mixture", report="summary"), 3),
    "Okun's law, classo and diagnose()": (OKUN.format(model="classo", report="diagnose"), 3),
    "classo at (1000, 50)": (LARGE_FIT, None),
}


def interrupted(model: str, n: int, options: str) -> float:
    code = LONG_FIT.format(model=model, n=n, options=options)
    pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    default = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    with subprocess.Popen([sys.executable, "-c", code], preexec_fn=default, **pipes) as process:
        process.stdout.readline()
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        start, errors = time.perf_counter(), process.communicate()[1]
    assert "KeyboardInterrupt" in errors and errors.count("Traceback") == 1, errors
    return time.perf_counter() - start


def whole_process(code: str, cache: str, always_compile: bool = False) -> float:
    environment = {"NUMBA_CACHE_DIR": cache, "PANELGROUPS_COMPILE": str(int(always_compile))}
    command = partial(subprocess.run, [sys.executable, "-c", code], capture_output=True, check=True)
    return seconds(partial(command, env=os.environ | environment), 1, False)


def cold(code: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return whole_process(code, cache)


def manual_examples() -> dict[str, tuple[str, float]]:
    """The first example of each model's page, without its checks."""
    found = {}
    for page in sorted((Path(__file__).parents[1] / "docs" / "models").glob("*.rst")):
        code = re.findall(r":alt: .*\n((?:\n|   .*\n)+)", page.read_text("utf-8"))[0]
        found[f"The manual's {page.stem}"] = re.sub("(?m)^assert .*", "", textwrap.dedent(code)), 2
    return found


def first_fits() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as full:
        for name, (code, target) in (FIRST_FITS | manual_examples()).items():
            whole_process(code, full, always_compile=True)
            rounds = [
                (cold(code), whole_process(code, full)) for _ in range(1 if "manual" in name else 3)
            ]
            first, later = map(min, zip(*rounds))
            yield shown(f"{name}: seconds, warm", later)
            what = f"{name}: cold over warm"
            yield (
                shown(what, first / later)
                if target is None
                else at_most(what, first / later, target)
            )


def run() -> Iterator[Figure]:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    modules = ("panelgroups.formula.api", "statsmodels.formula.api, linearmodels")
    ratio = time_ratio(*(partial(in_new_process, f"import {names}") for names in modules))
    yield at_most("Import: time over that of statsmodels.formula.api and linearmodels", ratio, 1.3)
    yield from first_fits()
    draws = "3, cov_type='bootstrap', n_jobs=2"
    for model, n, options in [
        ("classo", 500_000, ""),
        ("kmeans", 500_000, ""),
        ("pagfl", 2000, ""),
        ("classo", 50_000, draws),
    ]:
        what = f"{model}, N = {n:,}{', bootstrap on two workers' * bool(options)}"
        yield at_most(f"Seconds from Ctrl-C to exit: {what}", interrupted(model, n, options), 2)
