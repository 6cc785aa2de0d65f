"""Import, compilation and Ctrl-C."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.classo_speed import SMALL_FIT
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


def interrupted(model: str, n: int, options: str) -> float:
    code = LONG_FIT.format(model=model, n=n, options=options)
    pipes: Any = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    default = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)  # a background job ignores it
    with subprocess.Popen([sys.executable, "-c", code], preexec_fn=default, **pipes) as process:
        process.stdout.readline()
        time.sleep(2)
        process.send_signal(signal.SIGINT)
        start, errors = time.perf_counter(), process.communicate()[1]
    assert "KeyboardInterrupt" in errors, errors
    return time.perf_counter() - start


def run() -> Iterator[Figure]:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    modules = ("panelgroups.formula.api", "statsmodels.formula.api, linearmodels")
    ratio = time_ratio(*(partial(in_new_process, f"import {names}") for names in modules))
    yield at_most("Import: time over that of statsmodels.formula.api and linearmodels", ratio, 1.3)
    with tempfile.TemporaryDirectory() as cache:
        code = f"import os; os.environ['NUMBA_CACHE_DIR'] = {cache!r}" + SMALL_FIT
        for which in ("first process after installation", "second process"):
            yield shown(
                f"Import and a small fit, {which}: seconds",
                seconds(partial(in_new_process, code), 1, False),
            )
    draws = "3, cov_type='bootstrap', n_jobs=2"
    for model, n, options in [
        ("classo", 500_000, ""),
        ("kmeans", 500_000, ""),
        ("pagfl", 2000, ""),
        ("classo", 50_000, draws),
    ]:
        what = f"{model}, N = {n:,}{', bootstrap on two workers' * bool(options)}"
        yield at_most(f"Seconds from Ctrl-C to exit: {what}", interrupted(model, n, options), 2)
