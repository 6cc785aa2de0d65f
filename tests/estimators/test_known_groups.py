"""At known groups, every estimate equals an independent regression."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels import FirstDifferenceOLS, PanelOLS
from linearmodels.iv.covariance import KERNEL_LOOKUP
from numpy.testing import assert_allclose

import panelgroups as pg
import panelgroups.formula.api as smf
from tests.helpers import KEYS, dummy_design

FORMULA, TERMS = "y ~ x1 + x2", ["x1", "x2"]
COVARIANCES = [
    ("cluster", {}, {"cov_type": "clustered", "cluster_entity": True}),
    ("cluster", {"clusters": "time"}, {"cov_type": "clustered", "cluster_time": True}),
    (
        "cluster",
        {"clusters": ["entity", "time"]},
        {"cov_type": "clustered", "cluster_entity": True, "cluster_time": True},
    ),
    ("robust", {}, {"cov_type": "robust"}),
    ("unadjusted", {}, {"cov_type": "unadjusted"}),
    ("driscoll-kraay", {}, {"cov_type": "kernel"}),
    (
        "driscoll-kraay",
        {"kernel": "parzen", "bandwidth": 4},
        {"cov_type": "kernel", "kernel": "parzen", "bandwidth": 4},
    ),
    (
        "driscoll-kraay",
        {"kernel": "qs", "bandwidth": 2.5},
        {"cov_type": "kernel", "kernel": "qs", "bandwidth": 2.5},
    ),
]


@pytest.mark.parametrize("cov_type, cov_kwds, theirs", COVARIANCES)
@pytest.mark.parametrize("shape", ["balanced", "ragged", "weighted"])
def test_equals_panel_ols_on_each_group(truth, ragged, shape, cov_type, cov_kwds, theirs):
    data, weights = (
        truth.data if shape == "balanced" else ragged,
        "weight" if shape == "weighted" else None,
    )
    model = smf.classo(FORMULA, data, **KEYS, weights=weights)
    fit = model.fit(groups=truth.groups, cov_type=cov_type, cov_kwds=cov_kwds)
    for k in (1, 2, 3):
        part = data[data["entity"].map(fit.groups) == k].set_index(["entity", "time"])
        other = PanelOLS(part["y"], part[TERMS], entity_effects=True, weights=part.get(weights))
        other = other.fit(**theirs)
        assert_allclose(fit.group_params.loc[k], other.params, rtol=1e-9)
        assert_allclose(fit.group_bse.loc[k], other.std_errors, rtol=1e-9)
        assert_allclose(fit.group_model(k).fit(**theirs).std_errors, other.std_errors, rtol=1e-9)


@pytest.mark.parametrize("weights", [None, "weight"])
@pytest.mark.parametrize(
    "options, factors",
    [
        ({}, ["entity"]),
        ({"time_effects": True}, ["entity", "time"]),
        ({"time_effects": "group"}, ["entity", "path"]),
        ({"time_effects": True, "absorb": "sector"}, ["entity", "time", "sector"]),
        (
            {"time_effects": "group", "absorb": ["sector"], "entity_effects": False},
            ["path", "sector"],
        ),
        ({"time_effects": True, "entity_effects": False}, ["group", "time"]),
    ],
)
def test_shared_terms_equal_dummy_regression(truth, ragged, options, factors, weights):
    model = smf.classo(FORMULA, ragged, **KEYS, common="w", weights=weights, **options)
    fit = model.fit(groups=truth.groups, cov_type="robust")
    data = ragged.assign(group=ragged["entity"].map(fit.groups))
    data["path"] = 100 * data["group"] + data["time"]
    design = dummy_design(data, fit.groups, TERMS, ["w"], factors)
    other = sm.WLS(data["y"], design, weights=data[weights] if weights else 1.0).fit(cov_type="HC1")
    names = [name for name in fit.params.index if "Intercept" not in name]
    assert_allclose(fit.params[names], other.params[names], rtol=1e-9)
    assert_allclose(
        fit.cov_params().loc[names, names], other.cov_params().loc[names, names], atol=1e-11
    )
    assert_allclose(fit.resid, other.resid, atol=1e-9)
    assert_allclose(fit.predict(ragged.drop(columns="y")), other.fittedvalues, atol=1e-9)
    assert fit.df_resid == other.df_resid


def test_time_effects_are_reported(truth, ragged):
    fit = smf.kmeans(FORMULA, ragged, **KEYS, time_effects=True).fit(1)
    other = smf.ols("y ~ x1 + x2 + C(entity) + C(time)", ragged).fit()
    assert_allclose(fit.time_effects[1].iloc[1:], other.params.filter(like="C(time)"), atol=1e-9)


def test_trend_and_individual_terms(truth, ragged):
    fit = smf.classo(FORMULA, ragged, **KEYS, individual="w", trend=True).fit(
        groups=truth.groups, cov_type="unadjusted"
    )
    part = ragged[ragged["entity"].map(fit.groups) == 2]
    other = smf.ols("y ~ x1 + x2 + C(entity) * (w + time)", part).fit()
    assert_allclose(fit.group_params.loc[2], other.params[TERMS], rtol=1e-8)
    assert_allclose(fit.group_bse.loc[2], other.bse[TERMS], rtol=1e-8)
    assert_allclose(fit.predict(part), other.fittedvalues, atol=1e-8)
    assert_allclose(fit.group_model(2).fit().params, other.params[TERMS], rtol=1e-8)


def test_group_intercepts(truth):
    fit = smf.classo(FORMULA, truth.data, **KEYS, entity_effects=False).fit(
        groups=truth.groups, cov_type="robust"
    )
    other = smf.ols(FORMULA, truth.data[truth.data["entity"].map(fit.groups) == 1]).fit(
        cov_type="HC1"
    )
    assert_allclose(fit.group_params.loc[1], other.params, rtol=1e-9)
    assert_allclose(fit.group_bse.loc[1], other.bse, rtol=1e-9)


def test_first_differences(truth):
    fit = smf.classo(FORMULA, truth.data, **KEYS, transform="difference").fit(1)
    frame = truth.data.set_index(["entity", "time"])
    other = FirstDifferenceOLS(frame["y"], frame[TERMS]).fit(
        cov_type="clustered", cluster_entity=True
    )
    assert_allclose(fit.params, other.params, rtol=1e-9)
    assert_allclose(fit.bse, other.std_errors, rtol=1e-9)
    assert_allclose((fit.fittedvalues + fit.resid).dropna(), truth.data.query("time > 1")["y"])
    assert_allclose(fit.predict(truth.data), fit.fittedvalues)


@pytest.mark.parametrize("kernel", ["bartlett", "parzen", "qs"])
def test_hac_is_the_kernel_sum_within_entities(ragged, kernel):
    fit = smf.classo(FORMULA, ragged, **KEYS).fit(
        1, cov_type="hac", cov_kwds={"kernel": kernel, "bandwidth": 3}
    )
    x = ragged[TERMS] - ragged.groupby("entity")[TERMS].transform("mean")
    weights, meat = np.append(KERNEL_LOOKUP[kernel](3, 30), np.zeros(30)), 0
    for _, part in ragged.groupby("entity"):
        scores, time = (
            x.loc[part.index].mul(fit.resid[part.index], axis=0).to_numpy(),
            part["time"].to_numpy(),
        )
        meat += scores.T @ weights[np.abs(time[:, None] - time)] @ scores
    bread = np.linalg.inv(x.T @ x)
    assert_allclose(fit.cov_params(), bread @ meat @ bread * fit.nobs / fit.df_resid, rtol=1e-9)


def test_jackknife_halves_each_entity(truth, ragged):
    data = ragged.sort_values(["entity", "time"])
    by_entity = data.groupby("entity")["y"]
    early = by_entity.cumcount() < by_entity.transform("size") // 2

    def estimate(rows, **options):
        return smf.classo(FORMULA, rows, **KEYS, common="w", time_effects=True).fit(
            groups=truth.groups, **options
        )

    expected = (
        2 * estimate(data).params
        - (estimate(data[early]).params + estimate(data[~early]).params) / 2
    )
    fit = estimate(data, bias_correction="jackknife")
    assert_allclose(fit.params, expected, rtol=1e-9)
    assert_allclose(fit.resid.groupby(data["time"]).sum(), 0, atol=1e-8)
    assert_allclose(fit.predict(data), fit.fittedvalues, atol=1e-8)


def test_a_group_of_one_gets_hac_and_a_group_of_three_warns(truth):
    model = smf.classo(FORMULA, truth.data, **KEYS)
    alone = pd.Series(truth.groups.index == 0, truth.groups.index)
    fit = model.fit(groups=alone)
    assert_allclose(fit.group_bse.loc[2], model.fit(groups=alone, cov_type="hac").group_bse.loc[2])
    assert "Group 2 is a single cluster, so its errors are HAC" in str(fit.summary())
    with pytest.warns(pg.FewClustersWarning, match="Group 2 has only 3 clusters"):
        model.fit(groups=pd.Series(truth.groups.index < 3, truth.groups.index))


def test_undetermined_coefficient_is_nan_and_warns(truth):
    data = truth.data.assign(
        x2=truth.data["x2"].mask(truth.data["entity"].map(truth.groups) == 3, 0.1)
    )
    with pytest.warns(pg.IdentificationWarning, match="g1:x2"):
        fit = smf.classo(FORMULA, data, **KEYS).fit(groups=truth.groups)
    assert list(fit.params.index[fit.params.isna()]) == ["g1:x2"]
    assert np.isfinite(fit.t_test("g1:x1 = g2:x1").pvalue)
    with pytest.raises(ValueError, match="g1:x2"):
        fit.t_test("g1:x2 = 0")


@pytest.mark.parametrize("build, fitting", [(smf.classo, {}), (smf.mixture, {"spread": False})])
def test_time_effects_beside_an_intercept_are_relative_to_the_first_period(build, fitting, truth):
    options = {"time_effects": True, "entity_effects": False, "noise": None}
    ours = build(FORMULA, truth.data, **KEYS, **options).fit(1, **fitting)
    theirs = sm.OLS.from_formula(f"{FORMULA} + C(time)", truth.data).fit()
    expected = np.append(0, theirs.params.filter(like="C(time)"))
    assert_allclose(ours.time_effects[1], expected, atol=1e-5)
