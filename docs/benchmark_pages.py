"""The tables and plots of the manual's benchmarks, from the files that the benchmarks write."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from panelgroups.report.canvas import COLOURS

# What is measured, then the file, and the start of the case and of the figure in it.
HEADLINES = [
    (
        "C-Lasso: times faster than groupedpaneldatamodels",
        "peers",
        "C-Lasso",
        "times faster than g",
    ),
    ("C-Lasso: times faster than cvxpy", "peers", "C-Lasso", "times faster than c"),
    (
        "Default C-Lasso at (100000, 50), in PanelOLS fits",
        "scale",
        "Default fit and summary at (100000,",
        "in",
    ),
    (
        "Paper's design at (100, 25): share classified",
        "classo_accuracy",
        "Design 1 (100, 25), K",
        "share",
    ),
    ("Real noise: the mixture finds one true group", "noise", "mixture, six", "one"),
    ("Real noise: the mixture finds two true groups", "noise", "mixture, six", "two"),
    (
        "The 95% Wald set at (100, 25) holds every label",
        "coverage",
        "Wald set, (100, 25)",
        "covers",
    ),
]
RIVALS = [
    ("C-Lasso: groupedpaneldatamodels", "peers", "C-Lasso", "times faster than g"),
    ("C-Lasso: cvxpy", "peers", "C-Lasso", "times faster than c"),
    ("Grouped effects: groupedpaneldatamodels", "peers", "Grouped fixed", "times faster"),
    ("Group factors: groupedpaneldatamodels", "hard_models", "Groups' own", "times faster"),
    ("One fusion penalty: cvxpy", "fusion_speed", "The chosen", "times faster"),
    ("Mixture: flexmix", "mixture_speed", "clean", "times faster"),
    ("Quantiles: a loop on QuantReg", "curves_speed", "Median", "times faster"),
]
Tables = dict[str, pd.DataFrame]


def find(tables: Tables, name: str, case: str, figure: str) -> pd.Series:
    table = tables[name]
    return table[table["Case"].str.startswith(case) & table["Figure"].str.startswith(figure)].iloc[
        0
    ]


def number(row: pd.Series) -> float:
    return float(row["Measured"].split()[0].replace(",", ""))


def as_rst(table: pd.DataFrame) -> str:
    """A case is named only in its first row."""
    if "Case" in table:
        table = table.assign(Case=table["Case"].mask(table["Case"] == table["Case"].shift(), ""))
    table = table.replace({" ± ": "\u00a0±\u00a0", "(?<=[≥≤=]) ": "\u00a0"}, regex=True)
    lines = table.replace("NO", "**no**").to_csv(index=False).splitlines()
    return ".. csv-table::\n   :header-rows: 1\n\n" + "".join(f"   {line}\n" for line in lines)


def findings(tables: Tables) -> pd.DataFrame:
    """The regressions' verdicts, and then the latent classes'."""
    columns = {"Case": "Panel", "Figure": "Rivals found", "Measured": "Verdict"}
    wide = tables["real_continua"].pivot(index="Case", columns="Figure", values="Measured")
    before = wide["fit()"].str.split(";").str[0]
    after = wide["after challenge()"].str.replace(" group(s)", " after")
    verdicts = (
        after.str.split("; ").str[1] + "; " + before + " before, " + after.str.split(";").str[0]
    )
    classes = pd.DataFrame({"Figure": wide["rivals"], "Measured": verdicts}).reset_index()
    return pd.concat([tables["findings"], classes])[list(columns)].rename(columns=columns)


def plot_speed(tables: Tables, path: Path) -> None:
    figure = Figure((7, 3), layout="constrained")
    ax, ratios = figure.subplots(), [number(find(tables, *row[1:])) for row in RIVALS]
    bars = ax.barh([row[0] for row in RIVALS], ratios, color=COLOURS[0], log=True)
    ax.bar_label(bars, fmt="%.0f", padding=3)
    ax.set(xlabel="Times faster than the peer", xlim=(1, 3 * max(ratios)))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def plot_accuracy(tables: Tables, path: Path) -> None:
    figure = Figure((7, 3), layout="constrained")
    ax, figures = figure.subplots(), ("one found", "two found", "classified")
    for at, method in enumerate(("classo", "classo, noise='auto'", "mixture")):
        shares = [number(find(tables, "noise", f"{method}, six", what)) for what in figures]
        bars = ax.bar(np.arange(3) + 0.27 * (at - 1), shares, 0.25, color=COLOURS[at], label=method)
        ax.bar_label(bars, fmt="%.2f", padding=2)
    ax.set_xticks(
        range(3), ["Finds one\ntrue group", "Finds two\ntrue groups", "Entities\nclassified"]
    )
    ax.set(ylabel="Share, under real noise", ylim=(0, 1.08))
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def write_all(source: Path, target: Path) -> None:
    paths = sorted(source.glob("*.csv"))
    tables = {path.stem: pd.read_csv(path, dtype=str, keep_default_na=False) for path in paths}
    headlines = [[row[0], *find(tables, *row[1:])[["Measured", "Target"]]] for row in HEADLINES]
    every = pd.concat(tables, names=["Benchmark"]).reset_index(0)
    misses = every[every["Met"] == "NO"]
    where = misses["Benchmark"].str.replace("_", " ") + ": " + misses["Case"]
    pages = tables | {
        "headlines": pd.DataFrame(headlines, columns=["Figure", "Measured", "Target"]),
        "misses": misses.assign(Case=where).drop(columns=["Benchmark", "Met"]),
    }
    pages["findings"] = findings(tables)
    continua = tables["real_continua"]
    pages["real_continua"] = continua[continua["Figure"].str.startswith("loss")].iloc[:, :3]
    for name, table in pages.items():
        (target / f"{name}.txt").write_text(as_rst(table), "utf-8")
    count = (every["Met"] != "").sum()
    sentence = f"Of {count} targets, these {len(pages['misses'])} are not reached.\n"
    (target / "count.txt").write_text(sentence, "utf-8")
    plot_speed(tables, target / "speed.png")
    plot_accuracy(tables, target / "accuracy.png")
