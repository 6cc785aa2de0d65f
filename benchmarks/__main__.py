"""Run benchmarks by name: ``python -m benchmarks [--write] [name ...]``. A miss exits with 1."""

import argparse
import csv
import importlib
import os
import pkgutil
import sys
import warnings
from pathlib import Path

from benchmarks.common import Figure

HERE = Path(__file__).parent
HELPERS = {
    "__main__",
    "common",
    "baselines",
    "real_panels",
    "literature",
    "snapshot",
    "trajectory_cases",
}


def write(name: str, figures: list[Figure]) -> None:
    with open(HERE.parent / "docs" / "figures" / f"{name}.csv", "w", encoding="utf-8") as stream:
        table = csv.writer(stream, lineterminator="\n")
        table.writerow(["Case", "Figure", "Measured", "Target", "Met"])
        for figure in figures:
            case, _, what = figure.what.rpartition(": ")
            table.writerow([case, what, figure.measured, figure.target, figure.verdict])


def main() -> int:
    known = [item.name for item in pkgutil.iter_modules([str(HERE)]) if item.name not in HELPERS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--write", action="store_true", help="update the manual's tables")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    os.environ["PANELGROUPS_COMPILE"] = "1"  # timings are of compiled kernels, but for start-up
    misses = 0
    for name in arguments.names or known:
        print(f"== {name}")
        figures = []
        for figure in importlib.import_module(f"benchmarks.{name}").run():
            line = f"{figure.what:<72} {figure.measured:>22}  {figure.target} {figure.verdict}"
            print(line, flush=True)
            figure.check()
            figures.append(figure)
        misses += sum(figure.verdict == "NO" for figure in figures)
        if arguments.write:
            write(name, figures)
    print(f"{misses} target(s) missed")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main())
