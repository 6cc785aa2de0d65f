"""Run benchmarks by name: ``python -m benchmarks [--write] [name ...]``. A loss exits with 1."""

import argparse
import csv
import importlib
import math
import os
import pkgutil
import sys
import warnings
from pathlib import Path

from benchmarks.common import Figure

HERE = Path(__file__).parent
FIGURES = HERE.parent / "docs" / "figures"
_TIMING_NOISE = 1.5  # a ratio of times moves by up to a third from one run to the next
HELPERS = {
    "__main__",
    "common",
    "baselines",
    "real_panels",
    "literature",
    "peak",
    "snapshot",
    "trajectory_cases",
}


def write(name: str, figures: list[Figure]) -> None:
    with open(FIGURES / f"{name}.csv", "w", encoding="utf-8") as stream:
        table = csv.writer(stream, lineterminator="\n")
        table.writerow(["Case", "Figure", "Measured", "Target", "Met"])
        for figure in figures:
            case, _, what = figure.what.rpartition(": ")
            table.writerow([case, what, figure.measured, figure.target, figure.verdict])


def recorded(name: str) -> dict[str, Figure]:
    """By what they measure, the figures in the manual."""
    path = FIGURES / f"{name}.csv"
    rows = list(csv.reader(path.read_text("utf-8").splitlines()))[1:] if path.exists() else []
    figures = [Figure(f"{case}: {what}" if case else what, *rest) for case, what, *rest in rows]
    return {figure.what: figure for figure in figures}


def _mean_and_error(figure: Figure) -> tuple[float, float]:
    """The error is NaN for a single measurement."""
    mean, _, error = figure.measured.partition(";")[0].replace(",", "").partition(" ± ")
    return float(mean), float(error or "nan")


def is_loss(figure: Figure, before: Figure | None, is_timed: bool) -> bool:
    """Whether it is worse than its record, beyond noise. Without a record, any miss is."""
    direction = {"≥": 1, "≤": -1}.get(figure.target[:1])
    if before is None or direction is None or not before.verdict:
        return figure.verdict == "NO" and (before is None or before.verdict != "NO")
    (now, error), (then, _) = _mean_and_error(figure), _mean_and_error(before)
    if not math.isnan(error):
        return figure.verdict == "NO" and direction * (then - now) > 3 * error
    if not is_timed and figure.verdict != "NO":
        return False
    return now * _TIMING_NOISE < then if direction > 0 else now > then * _TIMING_NOISE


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
    losses, goals = [], []
    for name in arguments.names or known:
        print(f"== {name}")
        before = recorded(name)
        figures = []
        for figure in importlib.import_module(f"benchmarks.{name}").run():
            line = f"{figure.what:<72} {figure.measured:>22}  {figure.target} {figure.verdict}"
            print(line, flush=True)
            figure.check()
            figures.append(figure)
            if is_loss(figure, before.get(figure.what), name.endswith("_speed")):
                losses.append(line)
            elif figure.verdict == "NO":
                goals.append(line)
        if arguments.write:
            write(name, figures)
    print(f"{len(goals)} goal(s) not yet reached", *goals, sep="\n")
    print(f"{len(losses)} loss(es) against the record", *losses, sep="\n")
    return int(bool(losses))


if __name__ == "__main__":
    sys.exit(main())
