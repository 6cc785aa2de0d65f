"""Whatever the prose of the worked analyses and the README says of their results."""

import csv
import re
import runpy
import sys
import textwrap
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize, stats

import panelgroups.formula.api as smf

matplotlib.use("Agg")

ROOT = Path(__file__).parents[1]
FARM_AND_ENERGY = {
    *("IDAHO", "IOWA", "LOUISIANA", "MONTANA"),
    *("NEBRASKA", "NORTH_DAKOT", "SOUTH_DAKOT", "WYOMING"),
}


def run(name):
    names = runpy.run_path(str(next((ROOT / "examples").glob(f"*{name}.py"))))
    plt.close("all")
    return names


def test_okun():
    found = run("okun")
    results, table = found["results"], found["diagnosis"].table["verdict"]
    assert results.group_sizes.tolist() == [39, 9]
    assert results.params.round(2).tolist() == [-0.36, -0.1]
    assert (found["sets"].sizes == 1).sum() == 23
    assert set(results.groups.index[results.groups == 2]) == FARM_AND_ENERGY | {"DELAWARE"}
    assert set(table[["kmeans", "pagfl", "mixture", "held_out", "correlated"]]) == {"yes"}
    assert found["cce"].structure == "one slope" and round(found["cce"].params.iloc[0], 2) == -0.12
    challenge = found["challenge"]
    assert (challenge.verdict, challenge.rivals) == ("survives", ["shocks"])
    assert (
        challenge.table.at["shocks", "gap_after"] / challenge.table.at["shocks", "gap_before"] < 0.5
    )


def test_unions():
    found = run("unions")
    paths, results, table = found["paths"], found["results"], found["forecasts"].table
    by_bic = found["model"].fit(spread=False)
    assert (by_bic.n_groups, by_bic.group_sizes.min()) == (6, 11)
    assert paths.group_sizes[4] == 20 and paths.params["g4:t"] < 0
    in_union = paths.trajectories().groupby("group")["observed"].mean()
    assert paths.group_sizes[1] > 545 / 2 and in_union[1] < 0.05 < in_union[2] < 0.5 < in_union[3]
    assert paths.trajectories()[["lower", "upper"]].stack().between(0, 1).all()
    assert found["challenge"].verdict == "explained" and results.structure == "continuum"
    assert results.tvalues["L(union)"] > 2 and results.tvalues["first(union)"] > 2
    assert table.ratio["continuum"] < table.ratio["this fit"] < 0.8


def test_responses():
    found = run("responses")
    law, breaks = found["law"], found["breaks"]
    assert (law.n_groups, len(law.groups)) == (1, 21) and law.test_pretrends().pvalue > 0.1
    assert np.round([law.average_effects[1], law.average_effects_bse[1]], 2).tolist() == [
        0.07,
        0.06,
    ]
    shock = found["shock"]
    assert shock.group_sizes.tolist() == [39, 9] and found["with_years"].n_groups == 1
    assert set(shock.groups.index[shock.groups == 2]) == FARM_AND_ENERGY | {"DELAWARE"}
    assert breaks.params["g1:D(cost)[64]"] < 2 * breaks.params["g1:D(cost)[79]"] < 0
    assert len(found["plain"].break_dates[1]) == 4
    assert breaks.break_dates == {1: [79]}
    assert breaks.break_sets.loc[0, ["lower", "upper"]].tolist() == [71, 85]
    tests = breaks.test_breaks(2).loc[1, "pvalue"]
    assert tests["0 against 1"] < 0.01 and tests["1 against 2"] > 0.1
    assert found["by_people"].break_dates == {1: []}
    county, *others = (fit.pvalues["g1:average"] for fit in found["fits"].values())
    assert county < 0.01 and min(others) > 0.05
    assert all(fit.n_groups == 1 for fit in found["fits"].values())
    assert found["slack"].test_equal_states().pvalue > 0.1


def test_clubs():
    found = run("clubs")
    results = found["results"]
    assert found["data"]["country"].nunique() == 142
    assert results.n_groups == 3 and results.log_t.at["all", "t"] < -1.65
    assert results.log_t["slope"].max() < 2 and np.median(found["placebo"].n_groups) == 5
    assert found["stability"]["overall"].mean() == pytest.approx(0.75, abs=0.05)
    assert (found["continents"].log_t["t"] < -1.65).all()
    assert round(found["logit"].get_margeff().params["g1:life"], 2) == 0.02


def test_cigarettes():
    found = run("cigarettes")
    assert (found["results"].n_groups, found["mixture"].structure) == (4, "continuum")
    uncorrected = found["model"].fit(n_groups=4).group_params["L(packs)"]
    assert (found["results"].group_params["L(packs)"] > uncorrected).all()
    assert round(found["mixture"].params["g1:cost"], 2) == -0.34
    table = found["forecasts"].table.loc[["this fit", "four groups"]]
    assert table["ratio"].tolist() == pytest.approx([0.94, 1.05], abs=0.01)
    assert (table["pvalue"] > 0.05).all()
    assert round(found["long_run"].params["g1:cost"], 1) == -1.1


def test_parity():
    found = run("parity")
    plain, richer = found["plain"], found["richer"]
    assert plain.params.round(1).tolist() == [1.2]
    assert round(plain.test_cross_dependence().correlation, 2) == 0.57
    assert found["results"].factors["factor1"].idxmax() == 48
    assert (found["cointegration"]["pvalue"] > 0.05).tolist() == [True, True]
    assert richer.n_factors == 3 and richer.test_cointegration()["pvalue"].max() < 0.01
    assert (richer.group_sizes.tolist(), richer.params.round(1).tolist()) == ([11, 6], [0.5, 1.0])


def test_patents():
    found = run("patents")
    results, two = found["results"], found["two"]
    assert found["data"]["fi"].nunique() == 181
    assert (len(results.dropped), results.params.round(2).tolist()) == (3, [0.52])
    assert results.ic_table.groupby("n_groups")["paper"].min().is_monotonic_decreasing
    assert two.group_sizes[2] == 74 and two.params.iloc[1] < 0 and found["split"].pvalue > 0.05


def test_network():
    results = run("network")["results"]
    effects = results.effects()["estimate"]["np.log(sqft)"]
    assert (round(effects["direct"], 2), round(effects["total"], 1)) == (0.93, 1.8)
    assert results.nobs == 932 and results.test_equal_strength().pvalue > 0.1


def test_spreadsheet():
    found = run("spreadsheet")
    paths = found["paths"].time_effects
    assert (paths.loc[1960] > 6).tolist() == [False, True, True, True]
    starts = (paths.iloc[:, 1:] < paths.iloc[0, 1:] - 0.4).idxmax()
    assert np.diff(starts).tolist() == pytest.approx([15, 15], abs=5)
    assert found["paths"].model.fit().n_groups > 4


def test_the_readme_shows_the_demos_output(capsys, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["demo.py"])
    found = run("demo")
    readme = (ROOT / "README.rst").read_text("utf-8")
    first, second = map(textwrap.dedent, re.findall(r":: python\n((?:\n|   .*\n)+)", readme))
    assert set(first.splitlines()) <= set((ROOT / "examples" / "demo.py").read_text().splitlines())
    shown = readme.split(".. code-block:: text")[1]
    printed = capsys.readouterr().out.splitlines()
    lines = [line[3:] for line in shown.split("\n\n")[1].splitlines() if line.strip() != "..."]
    assert len(lines) > 5 and not set(lines) - set(printed)
    data, results = found["data"], found["results"]
    income = data.groupby("country")["gdp"].mean()
    assert (income[results.groups == 3] > income.quantile(0.75)).mean() > 0.5
    in_logs = results.refit(data[data["sr"] > 0], formula="D(np.log(sr)) ~ growth")
    assert in_logs.structure == "continuum"
    exec(second, found)
    assert found["results"].n_groups > 1


def rows(name):
    with open(ROOT / "docs" / "figures" / name, encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize(
    "name, figure, target",
    [
        ("peers.csv", "times faster than groupedpaneldatamodels", "≥ 200"),
        ("scale.csv", "in clustered PanelOLS fits", "≤ 2"),
        ("noise.csv", "one found", "≥ 0.9"),
    ],
)
def test_the_readmes_figures_are_met(name, figure, target):
    found = {r["Met"] for r in rows(name) if (r["Figure"], r["Target"]) == (figure, target)}
    assert found == {"yes"}


def test_the_readmes_speed_beside_cvxpy():
    (row,) = [row for row in rows("peers.csv") if row["Figure"] == "times faster than cvxpy"]
    assert float(row["Measured"]) > 40


def test_the_constants_in_the_derivation_of_the_criterion():
    def gain(distance):
        return stats.foldnorm.mean(distance / 2) ** 2

    assert (round(gain(0), 2), round(gain(0) / np.log(2), 2)) == (0.64, 0.92)
    found = [optimize.brentq(lambda d, w=w: gain(d) - w * np.log(2), 0, 5) for w in (1.5, 2)]
    assert np.round(found, 1).tolist() == [1.5, 2.0]


def test_the_default_finds_one_group_in_two_published_applications(read_data):
    keys = {"entity": "country", "time": "year"}
    savings = "savings ~ lag_savings + inflation + interest + growth"
    assert smf.classo(savings, read_data("savings.csv"), **keys).fit().n_groups == 1
    growth = ("log_gdp ~ democracy + L(log_gdp)", read_data("democracy_growth.csv"))
    assert smf.classo(*growth, **keys, time_effects=True).fit().n_groups == 1


def test_checklist():
    found = run("checklist")
    bic, table, results = found["bic"], found["search"].ic_table, found["results"]
    assert (found["wages"]["count"] == 545).all() and (found["wages"]["skew"] < 0).all()
    assert (bic.diff().iloc[1:3] < -100).all() and bic.diff().iloc[3] > 0
    best = table.loc[table.groupby("n_groups")["bic"].idxmin()].set_index("n_groups")
    assert best["bic"].is_monotonic_decreasing
    assert best["entropy"].idxmin() == best["smallest_share"].idxmin() == 4
    assert results.group_params.idxmax().tolist() == [1, 3, 2]
    assert (results.adequacy()[["mean_probability", "odds_correct"]] > [0.7, 5]).all(axis=None)
    assert found["traits"].tvalues["g3:educ"] > 1.96
    assert found["later"].test_equal_groups().pvalue > 0.1


def test_states():
    found = run("states")
    results, challenge = found["results"], found["challenge"]
    assert results.transition_matrix.round(2).to_numpy().tolist() == [[0.97, 0.03], [0.08, 0.92]]
    assert (results.likeliest_path.groupby(level=0).nunique() == 1).mean() > 0.5
    assert (challenge.verdict, challenge.rivals) == ("explained", ["continuum", "dynamics"])
