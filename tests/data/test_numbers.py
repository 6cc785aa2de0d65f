"""Neither storage nor origin changes what the data say."""

import decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import panelgroups as pg
import panelgroups.formula.api as smf
from tests.helpers import KEYS, grid


@pytest.fixture
def data():
    data, rng = grid(24, 20), np.random.default_rng(0)
    data = data.assign(year=data.time + 2000, x=rng.normal(size=480), z=rng.normal(size=480))
    data["x"] += data.z
    data["y"] = np.where(data.entity < 14, 1, -1) * data.x + rng.normal(size=480)
    return data.assign(b=1.0 * (data.y > 0), code=rng.integers(0, 6, 480))


def pooled(formula, data, **options):
    return smf.classo(formula, data, **KEYS, **options).fit(1)


def test_own_functions_and_methods_see_missing_values_as_missing(data):
    def positive(values):
        return values > 0

    def filled(values):
        return values.fillna(0)

    data = data.assign(x=data.x.mask(data.index % 5 == 0), word=np.where(data.x > 0, "up", "no"))
    data["word"] = data.word.mask(data.x.isna())
    for code in (
        "positive(x)",
        "word.str.startswith('u')",
        "I((x > 0).astype(int))",
        "np.sign(x)",
        "np.select([x > 0], [1], 0)",
        "x.apply(lambda v: v > 0)",
        "C(x > 0)",
    ):
        assert smf.classo(f"y ~ {code}", data, **KEYS).fit(1).nobs == 384, code
    for code in ("filled(x)", "x.isna()", "I(x.notna() & (x > 0))", "np.nan_to_num(x)"):
        assert smf.classo(f"y ~ {code}", data, **KEYS).fit(1).nobs == 480, code
    assert pooled("I(x > 0) ~ z", data, family="logit").nobs == 384


@pytest.mark.parametrize(
    "code", ["bs(x, df=4)", "cr(L(x), df=4, constraints='center')", "standardize(x)"]
)
def test_stateful_terms_learn_from_the_complete_rows(data, code):
    data.loc[::7, "x"], data.loc[data.x.abs() > 2, "y"] = np.nan, np.nan
    by_hand = data.assign(lagged=data.groupby("entity").x.shift())
    by_hand = by_hand.dropna(subset=["y", "lagged" if "L" in code else "x"])
    expected = smf.ols(f"y ~ {code.replace('L(x)', 'lagged')} + C(entity)", by_hand).fit()
    assert_allclose(pooled(f"y ~ {code}", data).params, expected.params.iloc[24:], atol=1e-9)


@pytest.mark.parametrize("code", ["np.power(s, 2)", "np.square(s)", "square(s)", "s.pow(2)", "s:t"])
def test_integers_do_not_wrap_round(data, code):
    def square(values):
        return values * values / 1.0

    data["s"] = data["t"] = (1e10 + 1e9 * data.x).astype(np.int64)
    expected = pooled("y ~ q", data.assign(q=data.s.astype(float) ** 2)).params
    assert_allclose(smf.classo(f"y ~ {code}", data, **KEYS).fit(1).params, expected)


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d,
        pl.from_pandas,
        lambda d: {name: [None if pd.isna(v) else v for v in d[name].tolist()] for name in d},
        lambda d: d.assign(
            **{n: d[n].astype(object).map(decimal.Decimal, "ignore") for n in ("entity", "code")}
        ),
        lambda d: d.assign(entity=d.entity.astype(object) * 1000),
    ],
)
def test_long_labels_with_gaps_stay_apart(data, convert):
    long = data.astype({"entity": "Int64", "code": "Int64"})
    long[["entity", "code"]] += 10**17
    long.loc[3, "entity"] = long.loc[50, "code"] = pd.NA
    for formula, options in (("y ~ x", {"absorb": "code"}), ("y ~ x + C(code)", {})):
        fit = pooled(formula, convert(long), **options)
        assert_allclose(fit.params, pooled(formula, data.drop([3, 50]), **options).params)
        assert len(fit.groups) == 24
    assert pooled("y ~ C(L(code))", long).params.index[0] == f"g1:C(L(code))[T.{10**17 + 1}]"


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ x + v", {"time_effects": True}),
        ("y ~ x + D(v)", {}),
        ("y ~ x + v", {"trend": True}),
        ("b ~ x + np.log(v)", {"family": "logit", "time_effects": True}),
        ("y ~ x + z + total", {}),
    ],
)
def test_single_precision_rounding_is_not_variation(data, formula, options):
    level = 100 + np.sqrt(data.entity)
    data["v"] = level * 0.98 ** (data.time / 50) if "log" in formula else level - 0.0198 * data.time
    data["total"] = 1000 + data.x + data.z
    with pytest.raises(pg.PanelDataError, match="absorbed|collinear"):
        pooled(formula, data.astype({"v": "float32", "total": "float32"}), **options)


@pytest.mark.parametrize(
    "formula, options",
    [
        ("y ~ x + T + I(T**2) + I(T**3) + I(T**4)", {}),
        ("y ~ x + T", {"common": "I(T**2) + I(T**3)"}),
        ("y ~ x + T + I(T**2) + I(T**3)", {"entity_effects": False}),
        ("b ~ x + T + I(T**2) + I(T**3)", {"family": "logit"}),
        ("b ~ x + T + I(T**2)", {"family": "probit", "entity_effects": False}),
        ("y ~ T + I(T**2) + I(T**3) + [x ~ z]", {"transform": "within"}),
    ],
)
def test_polynomials_do_not_depend_on_the_origin(data, formula, options):
    fits = [
        smf.classo(formula, frame, **KEYS, **options).fit(groups={i: i < 14 for i in range(24)})
        for frame in (data.assign(T=data.year), data.assign(T=data.time - 10))
    ]
    same = ["g1:x", "g2:x", fits[0].params.filter(like="**").index[-1]]
    assert_allclose(fits[0].params[same], fits[1].params[same], rtol=1e-4)
    assert_allclose(fits[0].bse[same], fits[1].bse[same], rtol=1e-4)
    assert_allclose(fits[0].predict(data.assign(T=data.year)), fits[1].fittedvalues, atol=1e-5)
    tests = [fit.wald_test_terms(combine_terms=["**"]).table.statistic["**"] for fit in fits]
    assert tests[0] == pytest.approx(tests[1], rel=1e-3)


@pytest.mark.parametrize(
    "build, options",
    [
        (smf.classo, {"entity_effects": False}),
        (smf.pagfl, {"entity_effects": False, "time_effects": True}),
        (smf.kmeans, {"entity_effects": False, "time_effects": "group"}),
        (smf.grouped_quantreg, {"entity_effects": False}),
        (smf.grouped_quantreg, {}),
        (smf.classo, {"family": "tobit"}),
        (smf.classo, {"family": "tobit", "entity_effects": False}),
    ],
)
def test_levels_near_a_hundred_million(data, build, options):
    fits = []
    for level in (0.0, 1e8):
        moved = data.assign(y=data.y.clip(-1.5) + level, x=data.x + level / 100)
        limit = {"lower": level - 1.5} if "family" in options else {}
        fits.append(build("y ~ x", moved, **KEYS, **options, **limit).fit(cov_type="cluster"))
        assert_allclose(fits[-1].predict(moved), fits[-1].fittedvalues, rtol=0, atol=1e-4)
    assert fits[0].n_groups == 2 and fits[0].groups.equals(fits[1].groups)
    assert_allclose(fits[0].group_params.x, fits[1].group_params.x, rtol=1e-5)
    assert_allclose(fits[0].group_bse.x, fits[1].group_bse.x, rtol=1e-3)
    assert_allclose(fits[0].fittedvalues + 1e8, fits[1].fittedvalues, rtol=0, atol=1e-2)
    if "Intercept" in fits[0].group_params:
        expected = fits[0].group_params.Intercept + 1e8 - 1e6 * fits[1].group_params.x
        assert_allclose(fits[1].group_params.Intercept, expected, rtol=0, atol=1e-3)


def slipped(dates, at, **shift):
    return dates.where(np.arange(len(dates)) != at, dates + pd.Timedelta(**shift))


def packed(base, parts):
    return [(2010 + k // parts) * base + k % parts + 1 for k in range(parts - 2, parts + 18)]


TIMES = {
    "a holiday": slipped(pd.date_range("2021-01-08", periods=20, freq="7D"), 9, days=-1),
    "an hour": slipped(pd.date_range("2021-01-08", periods=20), 9, hours=-1),
    "month starts": slipped(pd.date_range("2021-01-01", periods=20, freq="MS"), 9, days=-1),
    "summer time": pd.date_range("2015", periods=20, freq="MS", tz="Europe/London").tz_convert(
        "UTC"
    ),
    "trading days": pd.bdate_range("2015-03-17", periods=20, tz="Europe/London").tz_convert("UTC"),
    "fiscal quarters": pd.date_range("2015-01-03", periods=20, freq="91D"),
    "fiscal years": pd.date_range("2000-01-08", periods=20, freq="364D"),
    "thirty days": pd.date_range("2015-01-01", periods=20, freq="30D"),
    "20101": packed(10, 2),
    "201004": packed(100, 4),
    "201752": packed(100, 52),
    "2010365": packed(1000, 365),
    "2010.4": np.array(packed(10, 4)) / 10,
    "2012-13": [f"{year}-{(year + 1) % 100:02}" for year in range(1995, 2015)],
    "2012/2013": [f"{year}/{year + 1}" for year in range(1995, 2015)],
    "1960-1964": [f"{year}-{year + 4}" for year in range(1900, 2000, 5)],
    "ordered": pd.Categorical.from_codes(range(20), [1990 + k**2 for k in range(20)], True),
}


@pytest.mark.parametrize("name", TIMES)
def test_periods_are_consecutive(data, name):
    data = data[data.time != 14]
    spelled = data.assign(time=pd.Series(TIMES[name]).iloc[data.time].array)
    fit = pooled("y ~ L(x)", spelled, trend=True)
    assert_allclose(fit.params, pooled("y ~ L(x)", data, trend=True).params)
    few = spelled[data.time.isin([15, 16])]
    assert_allclose(fit.predict(few).dropna(), fit.fittedvalues[data.time[data.time == 16].index])


def test_entities_may_date_one_week_differently(data):
    days = pd.to_timedelta(7 * data.time - (data.entity % 3 == 0) * (data.time % 4 == 0), "D")
    dated = data.assign(time=pd.Timestamp("2021-01-08") + days)
    fits = [pooled("y ~ L(x)", frame, time_effects=True) for frame in (dated, data)]
    assert_allclose(fits[0].params, fits[1].params)


def test_an_unknown_calendar_warns(data):
    with pytest.warns(pg.PanelGroupsWarning, match="year followed by a period from 1 to 6"):
        pooled("y ~ L(x)", data.assign(time=np.array(packed(10, 6))[data.time]))
