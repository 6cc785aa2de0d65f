"""Thresholds against linearmodels, brute force and Hansen's data."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

import panelgroups as pg
import panelgroups.formula.api as smf
from benchmarks.common import KEYS
from benchmarks.long_runs_and_thresholds import REGIMES, by_size, switching
from benchmarks.long_runs_and_thresholds_speed import COMMON, hansens_rows
from panelgroups.exceptions import Unsupported


def panel_ols(data, thresholds, y="y", x="x", by="q", common=(), **options):
    regime = np.searchsorted(thresholds, data[by])
    columns = {f"r{at}": data[x] * (regime == at) for at in range(len(thresholds) + 1)}
    columns |= {name: data[name] for name in common}
    return PanelOLS(data[y], pd.DataFrame(columns), entity_effects=True, **options).fit()


def test_hansens_investment(read_data):
    data = read_data("investment.csv")
    common = "L(q) + I(L(q)**2) + I(L(q)**3) + L(debt) + I(L(q) * L(debt))"
    model = smf.threshold("inv ~ L(cf)", data, "firm", "year", by="L(debt)", common=common)
    fits = [model.fit(1, n_thresholds=count, cov_type="unadjusted") for count in range(3)]
    squares = [((data["inv"] - fit.predict()) ** 2).sum() for fit in fits]
    assert_allclose(squares[:2], [17.861099, 17.781651], atol=1e-6)
    assert fits[1].thresholds == {1: [0.0157]}
    assert_allclose(fits[1].group_params["L(cf)"], [0.0552464, 0.0862636], atol=1e-7)
    assert_allclose(fits[1].group_bse["L(cf)"], [0.0053324, 0.0052019], atol=1e-7)
    assert fits[1].threshold_sets["upper"].round(4).tolist() == [0.0181]
    # Hansen's second threshold, 0.53616, is the best on his grid. A value between its points wins.
    rows = hansens_rows(data).set_index(["firm", "year"])
    his, ours = (
        panel_ols(rows, cuts, "inv", "cf", "debt", COMMON).resid_ss
        for cuts in ([0.0157, 0.53616], fits[2].thresholds[1])
    )
    assert_allclose([his, ours], [17.726757, squares[2]], atol=1e-6)
    assert ours < his and fits[2].threshold_sets.iloc[1]["lower"] < 0.53616
    assert fits[2].thresholds == {1: [0.0157, 0.54003]}
    assert model.fit(1).thresholds == {1: []}
    assert abs(fits[1].test_thresholds(1)["pvalue"].iloc[0] - 0.11) < 0.03


@pytest.mark.parametrize("options", [{}, {"time_effects": True}, {"weights": "w"}])
def test_the_search_is_brute_force(options):
    data = switching([(0.2, 1.0, 1.3)], 1, (6, 8)).sample(frac=0.9, random_state=0)
    data = data.assign(w=1 + data["time"] % 3, z=np.sin(data["q"]), q=data["q"].round(1))
    fit = smf.threshold("y ~ x", data, **KEYS, by="q", common="z", **options).fit(
        1, n_thresholds=1, trim=5, cov_type="unadjusted"
    )
    rows = data.set_index(["entity", "time"])
    theirs = {"weights": rows["w"]} if "weights" in options else options
    values = [v for v in np.unique(data["q"]) if 5 <= (data["q"] <= v).sum() <= len(data) - 5]
    fits = [panel_ols(rows, [value], common=["z"], **theirs) for value in values]
    squares = np.array([each.resid_ss for each in fits])
    best = fits[squares.argmin()]
    assert fit.thresholds == {1: [values[squares.argmin()]]}
    assert_allclose(fit.params, best.params)
    assert_allclose(fit.bse, best.std_errors)
    ratios = (squares - squares.min()) / (best.resid_ss / best.df_resid)
    assert_allclose(fit.plot_thresholds().axes[0].lines[0].get_ydata(), ratios, atol=1e-6)
    none = panel_ols(rows, [], common=["z"], **theirs).resid_ss
    statistic = fit.test_thresholds(1, reps=5)["statistic"].iloc[0]
    assert_allclose(statistic, (none / best.resid_ss - 1) * best.df_resid)


def test_two_groups_their_tests_and_their_forecasts():
    data = switching(REGIMES[2], 0, (40, 41))
    past, last = data.query("time < 41"), data.query("time == 41")
    fit = smf.threshold("y ~ x", past, **KEYS, by="q").fit()
    assert pg.simulate.accuracy(fit.groups, fit.groups.index.to_series() % 2) > 0.9
    assert_allclose(sorted(fit.threshold_sets["threshold"]), [-0.5, 0.5], atol=0.2)
    tests = fit.test_thresholds(reps=99)["pvalue"].unstack()
    assert (tests["0 against 1"] == 0.01).all() and (tests["1 against 2"] > 0.01).any()
    known = fit.refit(groups=fit.groups)
    assert_allclose(known.forecast(last.drop(columns="y"))["mean"], known.predict(last), atol=0.1)


def test_units_and_order_change_nothing():
    data = switching(REGIMES[2], 2, (20, 30))
    fit = smf.threshold("y ~ x", data, **KEYS, by="q", level=True).fit(2)
    other = data.sample(frac=1, random_state=0).eval("x = 1000 * x \n entity = 3 * entity")
    moved = smf.threshold("y ~ x", other, **KEYS, by="np.exp(q)", level=True).fit(2)
    assert_allclose(moved.threshold_sets["threshold"], np.exp(fit.threshold_sets["threshold"]))
    assert_allclose(moved.tvalues, fit.tvalues, rtol=1e-4)


@pytest.mark.parametrize(
    "by, options, message",
    [
        ("name", {}, "one finite number"),
        ("one", {}, "is constant"),
        ("nope", {}, "nope"),
        ("q + x", {}, "one variable"),
        ("sign", {"n_thresholds": 2}, "too few rows or distinct values"),
    ],
)
def test_bad_input(by, options, message):
    data = switching(REGIMES[1], 0, (6, 10)).assign(
        name="a", one=1.0, sign=lambda d: np.sign(d["q"])
    )
    with pytest.raises(ValueError, match=message):
        smf.threshold("y ~ x", data, **KEYS, by=by).fit(1, **options)


def test_rows_without_the_variable_are_counted():
    data = switching(REGIMES[1], 0, (10, 20))
    data.loc[:2, "q"] = np.nan
    fit = smf.threshold("y ~ x", data, **KEYS, by="q").fit(1)
    assert "3 of 200 rows were dropped" in str(fit.summary()) and fit.predict().isna().sum() == 3
    with pytest.raises(pg.PanelDataError, match="'q' has missing"):
        smf.threshold("y ~ x", data, **KEYS, by="q", missing="raise")


@pytest.mark.parametrize("model", [smf.classo, smf.mixture])
@pytest.mark.parametrize("moves", [0.0, 0.3])
def test_a_common_threshold_explains_false_groups(model, moves):
    fit = model("y ~ x", by_size(0, False, moves), **KEYS).fit()
    found = fit.challenge("threshold", thresholds="q")
    assert fit.n_groups > 1 and (found.verdict, found.rivals) == ("explained", ["threshold"])
    real = model("y ~ x", by_size(0, True, moves), **KEYS).fit().challenge(thresholds="q")
    assert real.verdict == "survives"


def test_the_rival_needs_a_linear_model_and_its_variable():
    data = by_size(0, True, shape=(20, 30))
    with pytest.raises(ValueError, match="Pass thresholds="):
        smf.classo("y ~ x", data, **KEYS).fit(2).challenge("threshold")
    with pytest.raises(Unsupported, match="threshold"):
        smf.breaks("y ~ x", data, **KEYS).fit(1).challenge(thresholds="q")
