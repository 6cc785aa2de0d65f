"""Run benchmarks by name: ``python -m benchmarks [--write] [name ...]``."""

import argparse
import importlib
import pkgutil
import warnings
from pathlib import Path

HERE = Path(__file__).parent
HELPERS = {"__main__", "common", "baselines", "real_panels", "literature"}


def main() -> None:
    known = [item.name for item in pkgutil.iter_modules([str(HERE)]) if item.name not in HELPERS]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--write", action="store_true", help="update the manual's tables")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(known):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    warnings.simplefilter("ignore")
    for name in arguments.names or known:
        print(f"== {name}")
        figures = []
        for figure in importlib.import_module(f"benchmarks.{name}").run():
            print(
                f"{figure.what:<72} {figure.measured:>22}  {figure.target} {figure.verdict}",
                flush=True,
            )
            figures.append(figure)
        if arguments.write:
            rows = [f'"{f.what}","{f.measured}","{f.target}","{f.verdict}"\n' for f in figures]
            path = HERE.parent / "docs" / "figures" / f"{name}.csv"
            path.write_text("".join(["Figure,Measured,Target,Met\n", *rows]))


if __name__ == "__main__":
    main()
