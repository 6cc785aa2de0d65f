import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelgroups as pg
import panelgroups.formula.api as smf
from tests.helpers import KEYS


def pooled(formula, data, **options):
    return smf.classo(formula, data, **{**KEYS, **options}).fit(1)


def test_lags_leads_and_differences_respect_gaps(ragged):
    series = ragged.set_index(["entity", "time"])["x1"]

    def shifted(k):
        return series.reindex(
            pd.MultiIndex.from_arrays([ragged["entity"], ragged["time"] - k])
        ).to_numpy()

    by_hand = ragged.assign(a=shifted(2), b=shifted(-1), c=ragged["x1"] - shifted(1))
    fit = pooled("y ~ L(x1, 2) + F(x1) + D(x1)", ragged)
    assert_allclose(fit.params, pooled("y ~ a + b + c", by_hand).params)
    assert fit.nobs == len(by_hand.dropna())


def test_transforms_categoricals_and_interactions_match_statsmodels(ragged):
    def squash(values):
        return np.tanh(values)

    data = ragged.assign(x2=ragged["x2"].mask(ragged["time"] == 3), L=ragged["w"])
    right = "squash(x1) * sector + center(x2) + L + I(x1 > 0)"
    fit = smf.classo(f"np.exp(y / 9) ~ {right}", data, **KEYS).fit(1)
    other = smf.ols(f"np.exp(y / 9) ~ {right} + C(entity)", data.dropna()).fit()
    assert_allclose(fit.group_params.loc[1], other.params[fit.group_params.columns], atol=1e-10)
    assert_allclose(fit.predict(data.iloc[:50]), fit.fittedvalues.iloc[:50])


def test_a_level_seen_only_in_dropped_rows_gets_no_dummy(truth):
    assert pooled("y ~ L(y) + C(time)", truth.data).group_params.shape[1] == 29


def test_entity_can_be_several_columns(truth):
    data = truth.data.assign(a=truth.data["entity"] // 5, b=truth.data["entity"] % 5)
    fit = smf.classo("y ~ x1 + x2", data, entity=["a", "b"], time="time").fit(3)
    assert fit.groups.index.names == ["a", "b"]
    assert_allclose(fit.model.fit(groups=fit.groups).params, fit.params)
    assert_allclose(fit.params, smf.classo("y ~ x1 + x2", data, **KEYS).fit(3).params)


QUARTERS, MONTHS = (pd.period_range("1999-07", periods=30, freq=freq) for freq in "QM")
DAYS = pd.date_range("2001-01-20", periods=30)
SPELLINGS = {
    "five-year steps": 1850 + 5 * np.arange(30),
    "float years": 1990.0 + np.arange(30),
    "text years": [str(year) for year in range(990, 1020)],
    "fractional years": np.round(2000 + np.arange(30) / 12, 3),
    "periods": QUARTERS,
    "2001Q3": QUARTERS.astype(str),
    "Q3 2001": QUARTERS.strftime("Q%q %Y"),
    "20013": QUARTERS.year * 10 + QUARTERS.quarter,
    "2001m7": [f"{month.year}m{month.month}" for month in MONTHS],
    "Jan 2001": MONTHS.strftime("%b %Y"),
    "2001-07": MONTHS.astype(str),
    "200107": MONTHS.year * 100 + MONTHS.month,
    "month ends": pd.date_range("2000-01-31", periods=30, freq="ME"),
    "business month ends": pd.date_range("2000-01-31", periods=30, freq="BME"),
    "year ends": pd.date_range("1980-12-31", periods=30, freq="YE"),
    "business days": pd.bdate_range("2001-01-03", periods=30),
    "weeks": pd.date_range("2001-01-05", periods=30, freq="7D"),
    "hours": pd.date_range("2001-03-24 20:00", periods=30, freq="h", tz="Europe/Paris"),
    "date objects": DAYS.date,
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month first": DAYS.strftime("%m/%d/%Y"),
    "20010120": DAYS.strftime("%Y%m%d").astype(int),
    "waves": pd.Categorical([f"wave {k}" for k in range(1, 31)]),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_time_gives_the_same_lags(ragged, spelling):
    data = ragged[ragged["time"] != 12]  # a period that nobody has is still a gap
    spelled = data.assign(time=pd.Series(SPELLINGS[spelling]).iloc[data["time"] - 1].array)
    assert_allclose(pooled("y ~ L(y)", spelled).params, pooled("y ~ L(y)", data).params)


def edit(column, row, value):
    def change(data):
        values = data[column].astype(object) if isinstance(value, str) else data[column].copy()
        values.iloc[row] = value
        return data.assign(**{column: values})

    return change


@pytest.mark.parametrize(
    "formula, change, options, message",
    [
        (
            "y ~ x1",
            lambda d: pd.concat([d, d.iloc[[31]]]),
            {},
            "Duplicate.*1 appears more than once at 2",
        ),
        ("y ~ x11", None, {}, "'x11'.*Did you mean 'x1'"),
        ("y ~ x1", None, {"entity": "entty"}, "no column 'entty'"),
        ("y ~ x1", None, {"weights": "x2"}, "negative.*'x2'"),
        ("y ~ x1", edit("x1", 33, np.inf), {}, "'x1'.*infinite.*entity 1 at 4"),
        ("y ~ x1", edit("x1", 33, np.nan), {"missing": "raise"}, "'x1'.*missing.*entity 1"),
        ("y ~ np.log(x1)", None, {"missing": "raise"}, "np.log.*undefined"),
        ("y ~ x1", edit("x1", 33, "n/a"), {}, "'x1'.*text.*'n/a'"),
        ("y ~ np.abs(x1)", edit("x1", 33, "1,5"), {}, "'x1'.*text.*'1,5'"),
        ("y ~ x1", edit("y", 33, ".."), {}, "'y'.*text"),
        ("y ~ x1", edit("time", 33, "soon"), {}, "'soon'"),
        (
            "y ~ x1",
            lambda d: d.assign(time=[f"01/{k % 12 + 1}/{2000 + k // 12}" for k in d["time"]]),
            {},
            "dayfirst",
        ),
        (
            "y ~ x1",
            lambda d: edit("entity", 0, "E0 ")(d.assign(entity="e" + d["entity"].astype(str))),
            {},
            "'E0 ' and 'e0'",
        ),
        ("y ~ x1 + I(0.1 * entity)", None, {}, "entity.*absorbed"),
        ("y ~ x1 + np.sqrt(time)", None, {"time_effects": True}, "time.*absorbed"),
        ("y ~ x1 + np.sqrt(time)", None, {"time_effects": "group"}, "time.*absorbed"),
        ("y ~ x1 + time", None, {"trend": True}, "'time' is absorbed"),
        ("y ~ x1 + x2 + I(3 * x2)", None, {}, r"'x2', 'I\(3 \* x2\)' are collinear"),
        ("entity ~ x1", None, {}, "outcome 'entity' has no variation"),
        ("y ~ x1", None, {"common": "x1"}, "both"),
        ("y ~ 1", None, {}, "Nothing differs"),
        ("y ~ L(x1, 40)", None, {}, "No complete row"),
        ("y ~ x1", None, {"classify_by": "time"}, "more than one"),
        ("y ~ x1", lambda d: d.iloc[:0], {}, "empty"),
    ],
)
def test_bad_data_is_named(truth, formula, change, options, message):
    with pytest.raises(pg.PanelDataError, match=message):
        pooled(formula, change(truth.data) if change else truth.data, **options)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"n_groups": 46}, "46 exceeds the 45"),
        ({"n_groups": 2.5}, "n_groups"),
        ({"penalty": -1}, "penalty cannot be negative"),
        ({"cov_typ": "hac"}, "Did you mean 'cov_type'"),
        ({"time_effects": True}, "'time_effects'. Pass it when you create the model"),
        ({"cov_type": "sandwich"}, "cov_type='sandwich'"),
        ({"cov_kwds": {"reps": 9}}, "no option 'reps'"),
        ({"assign": "far"}, "assign='far'"),
        ({"groups": {0: 1}}, "no label for 1, 2"),
        ({"groups": {0: 1}, "penalty": 1}, "cannot be combined"),
    ],
)
def test_bad_options_are_named(truth, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        smf.classo("y ~ x1", truth.data, **KEYS).fit(**options)


def test_unknown_model_option_is_named(truth):
    with pytest.raises(TypeError, match="Did you mean 'time_effects'"):
        pooled("y ~ x1", truth.data, time_effect=True)


def test_an_option_of_the_fit_is_sent_there(truth):
    with pytest.raises(TypeError, match=r"'neighbors'. Pass it to fit\(\)"):
        smf.pagfl("y ~ x1", truth.data, **KEYS, neighbors=5)
    with pytest.raises(TypeError, match=r"'n_groups'. Pass it to fit\(\)"):
        pg.CLasso(truth.data["y"], truth.data[["x1"]], truth.data["entity"], n_groups=2)


def test_lags_are_not_missing_data(truth):
    assert pooled("y ~ L(y)", truth.data, missing="raise").nobs == 45 * 29
