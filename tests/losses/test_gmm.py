import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS, IVGMM
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf
from panelgroups import IdentificationWarning, PanelDataError, simulate
from tests.helpers import KEYS, dummy_design

DYNAMIC = "y ~ x1 + x2 + [L(y) ~ L(y, 2) + L(y, 3)]"
STATIC = "y ~ x2 + [x1 ~ z1 + z2]"


@pytest.fixture
def truth():
    return simulate.su_shi_phillips(4, 45, 80, rng=1)


def differenced_by_hand(data):
    wide = data.pivot(index="time", columns="entity")
    y = wide["y"]
    columns = {"y": y.diff(), "x1": wide["x1"].diff(), "x2": wide["x2"].diff()}
    columns |= {"L(y)": y.diff().shift(), "z2": y.shift(2), "z3": y.shift(3)}
    return pd.DataFrame({name: v.stack() for name, v in columns.items()}).dropna().reset_index()


@pytest.mark.parametrize("steps", [1, 2])
@pytest.mark.parametrize("cov_type", ["cluster", "robust", "unadjusted"])
def test_equals_linearmodels_with_gaps_and_missing_values(steps, cov_type):
    truth = simulate.su_shi_phillips(2, 60, 60)
    data = truth.data.sample(frac=0.97, random_state=0).sort_values("time")
    data.iloc[500, data.columns.get_loc("x1")] = np.nan
    fit = smf.classo(DYNAMIC, data, **KEYS).fit(
        groups=truth.groups, gmm_steps=steps, cov_type=cov_type
    )
    frame = differenced_by_hand(data)
    for k in (1, 2, 3):
        part = frame[frame["entity"].map(fit.groups) == k]
        blocks = part["y"], part[["x1", "x2"]], part[["L(y)"]], part[["z2", "z3"]]
        kind = cov_type.replace("cluster", "clustered")
        extra = {"clusters": part["entity"].to_numpy()} if cov_type == "cluster" else {}
        efficient = IVGMM(*blocks, weight_type=kind, **extra).fit(cov_type=kind, **extra)
        other = efficient if steps == 2 else IV2SLS(*blocks).fit(cov_type=kind, **extra)
        assert_allclose(fit.group_params.loc[k], other.params, rtol=1e-8)
        if (steps, cov_type) != (2, "unadjusted"):  # there linearmodels centres the residuals
            assert_allclose(fit.group_bse.loc[k], other.std_errors, rtol=1e-8)
        if cov_type != "unadjusted":
            assert fit.j_stat.loc[k, "stat"] == pytest.approx(efficient.j_stat.stat, rel=1e-8)
        assert_allclose(fit.group_model(k).fit().params, IV2SLS(*blocks).fit().params)


def test_within_transform_with_shared_terms_equals_dummy_regression(truth):
    data = truth.data.query("time < 12").sample(frac=0.9, random_state=0)
    model = smf.classo(
        "y ~ [x1 ~ z1 + z2]", data, **KEYS, common="x2", time_effects=True, transform="within"
    )
    fit = model.fit(groups=truth.groups)
    design = dummy_design(data, fit.groups, ["x1", "z1", "z2"], ["x2"], ["entity", "time"])
    x, z = design.filter(like=":x1"), design.filter(like=":z")
    other = IV2SLS(data["y"], design.drop(columns=[*x, *z]), x, z)
    other = other.fit(cov_type="clustered", clusters=data["entity"].to_numpy())
    assert_allclose(fit.params, other.params[fit.params.index], rtol=1e-8)
    assert_allclose(fit.bse, other.std_errors[fit.params.index], rtol=1e-8)


def test_first_stage_f_is_the_clustered_wald_statistic(truth):
    fit = smf.classo("y ~ x2 + [x1 ~ D(z1)]", truth.data, **KEYS).fit(1)
    model = fit.group_model(1)
    entity = model.dependent.pandas.index.get_level_values(0).to_numpy()
    theirs = model.fit(cov_type="clustered", clusters=entity).first_stage.diagnostics
    assert_allclose(fit.first_stage, theirs[["f.stat", "partial.rsquared"]].astype(float))
    assert fit.j_stat["stat"].isna().all()


@pytest.mark.parametrize("build", [smf.classo, smf.pagfl, smf.kmeans])
def test_every_classifier_finds_the_groups_whatever_the_units(truth, build):
    fit = build(truth.formula, truth.data, **KEYS).fit()
    assert fit.n_groups == 3 and simulate.accuracy(fit.groups, truth.groups) > 0.97
    data = truth.data.assign(y=truth.data["y"] * 1e6, z1=truth.data["z1"] / 1e6)
    assert build(truth.formula, data[::-1], **KEYS).fit().groups.equals(fit.groups)
    assert "Hansen J" in str(fit.summary())


@pytest.mark.parametrize(
    "options",
    [
        {"cov_type": "hac"},
        {"cov_type": "driscoll-kraay"},
        {"cov_type": "bootstrap", "cov_kwds": {"reps": 60}, "gmm_steps": 2},
        {"cov_type": "bootstrap", "cov_kwds": {"reps": 60, "method": "wild"}},
        {"bias_correction": "jackknife"},
    ],
)
def test_other_covariances_and_the_jackknife_agree_roughly(truth, options):
    model = smf.classo(truth.formula, truth.data, **KEYS)
    plain, fit = model.fit(3), model.fit(3, **options)
    assert_allclose(fit.bse, plain.bse, rtol=0.7)
    assert (abs(fit.params - plain.params) < plain.bse).all()


def test_weak_instruments_warn(truth):
    data = truth.data.assign(noise=np.random.default_rng(0).normal(size=len(truth.data)))
    with pytest.warns(IdentificationWarning, match="instruments for 'x1' are weak in group"):
        smf.classo("y ~ x2 + [x1 ~ noise]", data, **KEYS).fit(groups=truth.groups)


def test_refusals(truth):
    with pytest.raises(PanelDataError, match=r"1 excluded instrument\(s\) for 2 endogenous"):
        smf.classo("y ~ [x1 + x2 ~ z1]", truth.data, **KEYS)
    with pytest.raises(PanelDataError, match="instruments 'z1', 'I.2 . z1.' are collinear"):
        smf.classo("y ~ [x1 ~ z1 + I(2 * z1)]", truth.data, **KEYS)
    with pytest.raises(ValueError, match="gmm_steps needs instruments"):
        smf.classo("y ~ x1", truth.data, **KEYS).fit(2, gmm_steps=2)
    with pytest.raises(NotImplementedError, match="not supported after GMM"):
        smf.classo(STATIC, truth.data, **KEYS).fit(2).conf_set_membership(method="dzemski-okui")
