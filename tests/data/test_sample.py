"""Who and what is in the sample."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import IV2SLS
from numpy.testing import assert_allclose

import panelgroups as pg
import panelgroups.formula.api as smf
from tests.helpers import KEYS, grid, same_partition


@pytest.fixture
def policy():
    """Entities 0 to 11 and 12 to 19 respond differently; 20 to 39 are never exposed."""
    data, rng = grid(40, 24), np.random.default_rng(0)
    data["z"] = rng.normal(size=len(data)) * (data.entity < 20)
    data["x"] = data.z + 0.3 * rng.normal(size=len(data)) * (data.entity < 20)
    data["w"] = rng.normal(size=len(data))
    data["index"] = np.where(data.entity < 12, 1, -1) * data.x + np.sin(data.time) + 0.3 * data.w
    data["y"] = data["index"] + 0.4 * rng.normal(size=len(data))
    data["count"] = rng.poisson(np.exp(1 + 0.5 * data["index"]))
    return data


MODELS = {
    "classo": (smf.classo, "y ~ x", {}, {}),
    "refined": (smf.classo, "y ~ x", {"common": "w"}, {"refine": True}),
    "kmeans": (smf.kmeans, "y ~ x", {"common": "w"}, {}),
    "pagfl": (smf.pagfl, "y ~ x", {}, {}),
    "gmm": (smf.classo, "y ~ [x ~ z]", {"transform": "within"}, {"gmm_steps": 2}),
    "poisson": (smf.classo, "count ~ x", {"family": "poisson"}, {}),
    "poisson kmeans": (smf.kmeans, "count ~ x", {"family": "poisson"}, {}),
    "factors": (smf.classo, "y ~ x", {"n_factors": 1, "time_effects": False}, {}),
    "coint": (smf.coint, "y ~ x", {}, {}),
    "quantile": (smf.grouped_quantreg, "y ~ x", {}, {"cov_type": "cluster"}),
    "bootstrap": (smf.classo, "y ~ x", {}, {"cov_type": "bootstrap", "cov_kwds": {"reps": 20}}),
    "separate": (smf.classo, "y ~ x", {"time_effects": False}, {"cov_type": "hac"}),
}


@pytest.mark.parametrize("name", MODELS)
def test_idle_entities_are_used_but_not_classified(policy, name):
    build, formula, options, settings = MODELS[name]
    options = {"time_effects": True, **options}
    fit = build(formula, policy, **KEYS, **options).fit(**settings)
    assert fit.nobs == len(policy) and fit.resid.notna().all()
    assert list(fit.unclassified) == list(range(20, 40)) and fit.dropped.empty
    assert same_partition(fit.groups, fit.groups.index < 12)
    assert fit.group_sizes.tolist() == [12, 8] and len(fit.entity_params) == 20
    assert "20 entities are not classified" in str(fit.summary())
    assert_allclose(fit.predict(policy), fit.fittedvalues, atol=1e-6)
    with pytest.warns(pg.IdentificationWarning, match="do not determine"):
        exposed = fit.predict(policy.assign(x=policy.x + 1))
    assert exposed.isna().equals(policy.entity >= 20)
    turned = policy.assign(entity=39 - policy.entity)
    assert_allclose(build(formula, turned, **KEYS, **options).fit(**settings).bse, fit.bse, 1e-5)


def test_one_group_of_each_family_uses_the_idle_entities(policy):
    dummies = pd.get_dummies(policy[["entity", "time"]].astype(str), dtype=float).iloc[:, :-1]
    options = {**KEYS, "time_effects": True}
    ours = smf.classo("count ~ x", policy, **options, family="poisson").fit(1)
    theirs = sm.GLM(policy["count"], dummies.assign(x=policy.x), sm.families.Poisson()).fit()
    assert ours.params.iloc[0] == pytest.approx(theirs.params["x"], rel=1e-6)
    ours = smf.classo("y ~ [x ~ z]", policy, **options, transform="within").fit(1)
    theirs = IV2SLS(policy.y, dummies, policy.x, policy.z).fit()
    assert ours.params.iloc[0] == pytest.approx(theirs.params["x"])


def test_idle_entities_with_little_noise_invent_no_groups(policy):
    rng = np.random.default_rng(1)
    y = policy.x + rng.normal(size=len(policy)) * np.where(policy.entity < 10, 1, 0.01)
    data = policy.assign(x=policy.x * (policy.entity < 10), y=y * (policy.entity < 10))
    assert smf.classo("y ~ x", data, **KEYS).fit().n_groups == 1


def test_membership_sets_leave_out_idle_entities(policy):
    fit = smf.classo("y ~ x", policy, **KEYS, time_effects=True).fit()
    assert list(fit.conf_set_membership().table.index) == list(range(20))
    with pytest.raises(pg.PanelDataError, match="25 cannot be classified"):
        fit.conf_set_membership(entities=[25])


def test_an_additive_model_classifies_each_function_where_it_varies(policy):
    fit = smf.additive("y ~ x + w", policy, **KEYS, time_effects=True, df=4).fit({"x": 2, "w": 1})
    assert fit.nobs == len(policy) and fit.groups.count().tolist() == [20, 40]
    assert_allclose(fit.predict(policy), fit.fittedvalues, atol=1e-8)
    assert "not classified" in fit.membership_table().as_latex()


def test_idle_entities_on_dask(policy):
    with dask.config.set(scheduler="sync"):
        ours, theirs = (
            smf.classo("y ~ x", data, **KEYS, common="w").fit(2)
            for data in (dd.from_pandas(policy, 3), policy)
        )
        assert str(ours.summary()) == str(theirs.summary())
        with pytest.warns(pg.IdentificationWarning):
            assert ours.predict(policy.assign(x=1.0)).isna().equals(policy.entity >= 20)


@pytest.mark.parametrize("level", ["a", "z"])
@pytest.mark.parametrize("family", ["gaussian", "logit"])
def test_levels_vanish_with_their_entity(level, family):
    data, rng = grid(20, 20), np.random.default_rng(0)
    data = data.assign(c=rng.choice(list("bcd"), 400), x=rng.normal(size=400))
    data["y"] = 1.0 * (data.x + rng.normal(size=400) > 0)
    extra = pd.DataFrame({"entity": 99, "time": [-1, 0], "c": level, "x": [9.0, 1], "y": 1.0})
    more = pd.concat([data, extra[: 1 + (family == "logit")]], ignore_index=True)
    options = {**KEYS, "family": family, "time_effects": True}
    ours, theirs = (smf.classo("y ~ center(x) + c", d, **options).fit(1) for d in (more, data))
    pd.testing.assert_series_equal(ours.params, theirs.params)
    pd.testing.assert_frame_equal(ours.time_effects, theirs.time_effects)
    assert list(ours.dropped.index) == [99]
    assert_allclose(ours.predict(more), ours.fittedvalues, atol=1e-8)


def test_an_event_study_loses_its_reference_year():
    data, rng = grid(30, 6), np.random.default_rng(0)
    data = data.assign(treated=1.0 * (data.entity < 15), x=rng.normal(size=180))
    data["y"] = data.x + data.treated * (data.time > 2) + rng.normal(size=180)
    term = "C(time, Treatment(2)):treated"
    by_hand = data.assign(**{f"d{t}": data.treated * (data.time == t) for t in (0, 1, 3, 4, 5)})
    expected = smf.ols("y ~ d0 + d1 + d3 + d4 + d5 + C(entity) + C(time)", by_hand).fit()
    fit = smf.classo(f"y ~ {term}", data, **KEYS, time_effects=True).fit(1)
    assert_allclose(fit.params, expected.params.iloc[-5:])
    assert fit.omitted_columns == ["C(time, Treatment(2))[2]:treated"]
    assert fit.omitted_columns[0] in str(fit.summary()).replace("\n ", "")
    with pytest.warns(pg.IdentificationWarning):
        assert fit.predict(data.assign(treated=1.0)).isna().equals(data.entity >= 15)
    with pytest.raises(pg.PanelDataError, match=r"C\(time\)\[T.1\]' is absorbed"):
        smf.classo("y ~ x + C(time)", data, **KEYS, time_effects=True)


def test_an_empty_cell_is_dropped_in_memory_and_on_dask():
    data, rng = grid(12, 20), np.random.default_rng(0)
    data = data.assign(a=rng.choice(list("pq"), 240), b=rng.choice(list("uvw"), 240))
    data = data.assign(y=rng.normal(size=240)).query("a != 'q' or b != 'w'")
    data = data.astype({"a": "category", "b": "category"})
    expected = smf.ols(
        "y ~ C(cell) + C(entity)", data.assign(cell=data.a.cat.codes * 3 + data.b.cat.codes)
    ).fit()
    with dask.config.set(scheduler="sync"):
        for frame in (data, dd.from_pandas(data, 2)):
            fit = smf.classo("y ~ a * b", frame, **KEYS).fit(1)
            assert fit.omitted_columns == ["a[T.q]:b[T.w]"]
            assert fit.ssr == pytest.approx(expected.ssr)
        recoded = data[data.b != "u"].astype({"b": str})
        assert_allclose(fit.predict(recoded), expected.fittedvalues[recoded.index])


def test_crossed_effects_can_be_absorbed(ragged):
    fit = smf.classo("y ~ x1", ragged, **KEYS, absorb="region:time").fit(1)
    cells = ragged.assign(cell=ragged.region * 100 + ragged.time)
    assert_allclose(fit.params, smf.classo("y ~ x1", cells, **KEYS, absorb="cell").fit(1).params)
    assert_allclose(fit.predict(ragged), fit.fittedvalues)
