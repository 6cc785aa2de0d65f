"""Ordinary input is fitted, and a request beyond the data is refused at once."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from linearmodels import PanelOLS
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from benchmarks.common import traced
from benchmarks.responses import broken, frame, shocked, staggered, walks
from panelgroups import PanelDataError
from tests.helpers import KEYS

HUGE = 10**13


@pytest.mark.parametrize("as_date", [False, True])
def test_a_law_between_waves_starts_at_the_next(as_date):
    data = staggered([0.2], 0, (60, 12), (4, 10))
    right = smf.event_study("y ~ 1", data, **KEYS, adoption="first").fit(1)
    data = data.assign(time=2000 + 2 * data.time, first=2000 + 2 * data["first"] - data.entity % 2)
    if as_date:
        for name in ("time", "first"):
            data[name] = pd.to_datetime(data[name].astype("Int64").astype("string"), format="%Y")
    assert_allclose(right.refit(data).params, right.params)


@pytest.fixture
def visits():
    rng = np.random.default_rng(0)
    age = rng.uniform(0.3, 0.7, (100, 6)).cumsum(axis=1) + rng.uniform(60, 70, (100, 1))
    x = rng.normal(size=age.shape)
    return frame(y=rng.poisson(np.exp(1 + 0.3 * x + 0.05 * (age - 65))), x=x, age=age)


@pytest.mark.parametrize(
    "model, options",
    [(smf.mixture, {"family": "poisson"}), (smf.mixture, {"noise": None}), (smf.kmeans, {})],
)
def test_own_visit_times_need_no_grid(visits, model, options, tmp_path):
    numbered, own = (
        model("y ~ x + age", visits, "entity", t, **options).fit(1) for t in ("time", "age")
    )
    assert_allclose(own.params, numbered.params)
    own.save(tmp_path / "fit.pg")
    later = visits[visits.time == 6].eval("age = age + 0.123")
    assert panelgroups.load(tmp_path / "fit.pg").forecast(later)["mean"].notna().all()


def test_own_visit_times_serve_a_trend_and_refuse_what_counts_periods(visits):
    fit = smf.kmeans("y ~ x", visits, "entity", "age").fit(1)
    assert_allclose(fit.refit(trend=True).params, fit.refit(individual="age").params, rtol=1e-4)
    for changes in (
        {"formula": "y ~ L(x)"},
        {"time_effects": True},
        {"cov_type": "hac"},
        {"noise": "autoregressive"},
    ):
        with pytest.raises(PanelDataError, match="Number the periods"):
            fit.refit(**changes)


@pytest.mark.parametrize("shock", ["crisis", "kind", "slump:shock", "`oil (real)`", "C(size)[T.2]"])
def test_any_term_can_be_the_shock(shock):
    rng = np.random.default_rng(0)
    data = shocked([(0.0, 1.0)], 0, (30, 40))
    data[["crisis", "slump"]] = rng.random((len(data), 2)) < 0.4
    data["kind"] = rng.choice(["calm", "storm"], len(data))
    data["size"], data["oil (real)"] = rng.integers(3, size=len(data)), rng.normal(size=len(data))
    data["GDP (real)"] = data.y + 5 * (
        data.eval("1 * crisis + shock * slump + `oil (real)`")
        + (data.kind == "storm")
        + (data["size"] == 2)
    )
    formula = "`GDP (real)` ~ crisis + kind + shock + shock:slump + `oil (real)` + C(size)"
    fit = smf.local_projections(formula, data, **KEYS, shock=shock, horizons=1, lags=2).fit(1)
    assert fit.responses.iloc[0, 0] == pytest.approx(5, abs=0.4)


def test_a_short_panel_has_one_group_or_given_ones_and_refuses_a_search():
    data = shocked([(0.0, 1.0)], 0, (100, 5))
    model = smf.local_projections("y ~ shock", data, **KEYS, shock="shock", horizons=1)
    rows = data.set_index(list(KEYS))
    rows = rows.join(rows.groupby("entity").shift(), rsuffix="1").dropna()
    right = PanelOLS.from_formula("y ~ shock + y1 + shock1 + EntityEffects", rows).fit()
    assert model.fit(1).responses.iloc[0, 0] == pytest.approx(right.params["shock"])
    assert model.fit(groups={k: k % 2 for k in range(100)}).group_sizes.tolist() == [50, 50]
    with pytest.raises(PanelDataError, match="n_groups=1"):
        model.fit()


@pytest.mark.parametrize("time_effects", [False, True])
def test_a_dummy_may_start_late(time_effects):
    data = broken([(15, 3.0)], 0, (40, 30)).eval("law = 1.0 * (time > 12) * (entity % 2)")
    model = smf.breaks("y ~ x + law", data, **KEYS, time_effects=time_effects)
    assert model.fit(1).break_dates == {1: [16]}


def test_clubs_take_a_positive_series_with_a_giant():
    data = walks(0, (50, 20))
    data["y"] *= np.where(data.entity == 0, 300, 1)
    assert 0 in smf.clubs("y", data, **KEYS).fit().divergent


@pytest.mark.parametrize(
    "periods, later",
    [
        (pd.period_range("2020-01", "2020-12", freq="M").strftime("%Y%m"), [202101, 202102]),
        (pd.period_range("2019-01", "2020-11", freq="M").strftime("%Y%m"), [202012, 202101]),
        (pd.period_range("2018Q1", "2020Q4", freq="Q").strftime("%Y%q"), [20211, 20212]),
        (pd.period_range("2018Q1", "2020Q4", freq="Q").strftime("%Y.%q"), [2021.1, 2021.2]),
        (pd.date_range("2020-12-20", "2020-12-30").strftime("%Y%m%d"), [20201231, 20210101]),
        (pd.date_range("2019-12-20", "2020-12-30").strftime("%Y%j"), [2020366, 2021001]),
    ],
)
def test_forecasts_continue_coded_periods_into_the_new_year(periods, later):
    y = np.random.default_rng(0).normal(size=(5, len(periods)))
    data = frame(y=y, code=pd.to_numeric(periods).to_numpy())
    found = smf.kmeans("y ~ L(y)", data, "entity", "code").fit(1).forecast(steps=2)
    assert found.loc[0].index.tolist() == later


@pytest.mark.parametrize(
    "request_",
    [
        lambda d: smf.local_projections("y ~ x", d, **KEYS, shock="x", horizons=HUGE),
        lambda d: smf.local_projections("y ~ x", d, **KEYS, shock="x", lags=HUGE),
        lambda d: smf.local_projections("y ~ x", d, **KEYS, shock="x", horizons=1).fit(
            1, cov_kwds={"bandwidth": HUGE}
        ),
        lambda d: smf.kmeans("y ~ x", d, **KEYS).fit(
            1, cov_type="driscoll-kraay", cov_kwds={"bandwidth": HUGE}
        ),
        lambda d: smf.event_study("y ~ 1", d, **KEYS, adoption="first").fit(1).test_pretrends(HUGE),
        lambda d: smf.event_study("y ~ 1", d, **KEYS, adoption="first").fit(1).placebo(HUGE),
        lambda d: smf.breaks("y ~ x", d, **KEYS).fit(1, n_breaks=HUGE),
        lambda d: smf.mixture("y ~ x", d, **KEYS).fit(range(1, HUGE)),
        lambda d: smf.mixture("y ~ x", d, **KEYS).fit(2, n_init=HUGE),
        lambda d: smf.mixture("y ~ x", d, **KEYS).fit(1).test_n_groups(HUGE),
        lambda d: smf.mixture("y ~ L(y)", d, **KEYS).fit(1).forecast(steps=HUGE),
        lambda d: smf.mixture("y ~ x", d, "entity").fit(1).cross_validate(),
        lambda d: smf.mixture(["y ~ x", "y ~ time"], d, **KEYS, family=["gaussian", "tobit"]),
    ],
)
def test_what_cannot_be_done_is_refused_in_a_sentence(request_):
    data = staggered([0.0], 0, (60, 16)).assign(x=lambda d: np.sin(d.index))
    with pytest.raises(ValueError, match=r"\.$"):
        request_(data)


@pytest.mark.parametrize("time_effects", [False, True])
def test_a_forecasts_memory_is_linear_in_its_steps(time_effects):
    data = shocked([(0.5, 1.0)], 0, (30, 12))
    fit = smf.kmeans("y ~ L(y)", data, **KEYS, time_effects=time_effects).fit(1)
    few, many = (traced(lambda steps=steps: fit.forecast(steps=steps))[0] for steps in (12, 60))
    assert many < 8 * few


def test_an_event_study_too_wide_for_the_memory_asks_for_a_window(monkeypatch):
    data = staggered([0.0], 0, (30, 100), (30, 70))
    model = smf.event_study("y ~ 1", data, **KEYS, adoption="first")
    monkeypatch.setenv("PANELGROUPS_MEMORY_LIMIT", "2MB")
    with pytest.raises(PanelDataError, match="narrower window"):
        model.fit(groups={k: k % 3 for k in range(30)})


def test_numba_can_be_switched_off():
    code = (
        "import panelgroups.formula.api as smf; from panelgroups import simulate;"
        "data = simulate.su_shi_phillips(1, 12, 10).data;"
        "print(smf.kmeans('y ~ x1', data, 'entity', 'time').fit(2).n_groups)"
    )
    names = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert subprocess.check_output([sys.executable, "-c", code], env=names).strip() == b"2"


def test_waves_that_all_share_need_no_grid():
    data = staggered([0.2], 0, (60, 12), (4, 10)).assign(x=lambda d: np.sin(d.index))
    uneven = data.assign(time=np.sqrt(data.time), first=np.sqrt(data["first"]) - 0.01)
    for fit in (
        smf.event_study("y ~ 1", data, **KEYS, adoption="first").fit(1),
        smf.breaks("y ~ x", data, **KEYS, time_effects=True).fit(1),
        smf.kmeans("y ~ x", data, **KEYS, time_effects=True).fit(1),
    ):
        assert_allclose(fit.refit(uneven).params, fit.params)
