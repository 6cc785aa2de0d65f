"""Wald sets, small groups, the jackknife's errors and the tests of heterogeneity."""

import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import munnell
from numpy.testing import assert_allclose
from scipy import stats

import panelgroups
import panelgroups.formula.api as smf
from panelgroups import simulate
from tests.helpers import KEYS

FORMULA = "y ~ x1 + x2"


def within(data):
    values = (data - data.groupby("entity").transform("mean"))[["y", "x1", "x2"]].to_numpy()
    values = values.reshape(data.entity.nunique(), -1, 3)
    return values[:, :, 0], values[:, :, 1:]


def test_the_wald_statistic_follows_its_formula():
    truth = simulate.noisy(60, 30, unequal=True)
    fit = smf.classo(FORMULA, truth.data, **KEYS, noise="heteroskedastic").fit(2)
    sets, (y, x), centers = (
        fit.conf_set_membership(),
        within(truth.data),
        fit.group_params.to_numpy(),
    )
    serial = panelgroups.losses.noise.unit_estimates.unit_estimates(fit._loss).serial
    variances, freedom = fit.noise.variances.to_numpy() * serial, (fit.noise.df + 27) / serial
    precisions, gap = x.transpose(0, 2, 1) @ x / variances[:, None, None], centers[1] - centers[0]
    evidence = ((x @ gap) * (y - x @ centers[0])).sum(axis=1) / variances
    cov, pulled = np.linalg.inv(precisions[fit.groups == 1].sum(axis=0)), precisions @ gap
    assert sets.method == "wald"
    assert_allclose(
        sets.statistics[1], evidence / np.sqrt(pulled @ gap + ((pulled @ cov) * pulled).sum(axis=1))
    )
    assert_allclose(sets.critical_values, stats.t.isf(0.05 / 60, freedom))
    single = fit.conf_set_membership(simultaneous=False)
    assert_allclose(single.critical_values, stats.t.isf(0.05, freedom))
    assert single.sizes.sum() < sets.sizes.sum() and "one at a time" in str(single)


def test_the_critical_value_allows_for_correlated_rivals(truth):
    sets = smf.mixture(FORMULA, truth.data, **KEYS).fit(3).conf_set_membership()
    low, high = stats.norm.isf([0.05 / 45, 0.025 / 45])
    assert low < sets.critical_values.min(axis=None) < low + 0.05
    assert sets.critical_values.max(axis=None) == pytest.approx(high, abs=1e-3)
    rival = sets.groups.to_numpy()[:, None] != [1, 2, 3]
    assert ((sets.statistics <= sets.critical_values) == sets.table).to_numpy()[rival].all()


def test_okuns_law_is_settled_for_many_states():
    arguments = ("D(UNEMP) ~ D(np.log(GSP))", munnell.load(), "STATE", "YR")
    fit, mixture = smf.classo(*arguments).fit(), smf.mixture(*arguments).fit()
    assert 'method="wald"' in str(fit.conf_set_membership())
    for results in (fit, mixture):
        assert (results.conf_set_membership(method="wald").sizes == 1).sum() >= 17
    assert (mixture.group_probabilities.max(axis=1) > 0.95).sum() >= 40


@pytest.mark.parametrize("method", ["wald", "dzemski-okui"])
def test_sets_warn_where_they_do_not_cover(method):
    for design, message in (
        ({"persistence": 0.8}, "Persistent errors"),
        ({"groups": "one"}, "Two centres"),
    ):
        fit = smf.kmeans(FORMULA, simulate.noisy(**design).data, **KEYS).fit(2)
        with pytest.warns(panelgroups.PanelGroupsWarning) as caught:
            fit.conf_set_membership(method=method)
        assert any(message in str(item.message) for item in caught)


def test_options_of_the_other_method_are_refused(truth):
    fit = smf.classo(FORMULA, truth.data, **KEYS).fit(3)
    with pytest.raises(ValueError, match="belong to method='dzemski-okui'"):
        fit.conf_set_membership(method="wald", kernel=None)


@pytest.mark.filterwarnings("ignore::panelgroups.FewClustersWarning")
def test_equal_clusters_give_the_t_test_of_their_own_estimates():
    data = simulate.noisy(20, 400, groups="one").data
    data["x1"] = np.sin(data.time)
    fit = smf.classo("y ~ x1", data, **KEYS).fit(groups=pd.Series(np.arange(20) < 3))
    own = stats.ttest_1samp(fit.entity_params.x1[:3], 0)
    assert fit.df_inference.tolist() == pytest.approx([16, 2])
    assert fit.pvalues["g2:x1"] == pytest.approx(own.pvalue, rel=0.01)
    assert_allclose(fit.conf_int().loc["g2:x1"], own.confidence_interval(), atol=1e-3)
    assert fit.t_test("g2:x1 = 0").pvalue == pytest.approx(fit.pvalues["g2:x1"])
    assert fit.wald_test("g2:x1 = 0").pvalue == pytest.approx(fit.pvalues["g2:x1"])


def test_a_group_that_is_one_nest_has_no_errors_and_no_stars():
    data = simulate.noisy(60, 20, groups="one").data.eval("nest = entity // 5")
    with pytest.warns(panelgroups.FewClustersWarning, match="single cluster of 5 entities"):
        fit = smf.classo(FORMULA, data, **KEYS, classify_by="nest").fit(
            groups=pd.Series(np.arange(60) < 5)
        )
    assert fit.group_bse.isna().all(axis=1).tolist() == [False, True]
    assert "clustered by nest" in str(fit.summary()) and str(fit.summary()).count("***") == 3


def test_a_lagged_outcome_warns_unless_it_is_corrected(recwarn):
    truth = simulate.su_shi_phillips(2, 45, 20)
    model = smf.classo(truth.formula, truth.data, **KEYS)
    with pytest.warns(panelgroups.BiasWarning, match="jackknife"):
        model.fit(3)
    model.fit(3, bias_correction="jackknife")
    assert not recwarn.list


def test_the_jackknifes_errors_match_its_spread_over_entities():
    truth = simulate.su_shi_phillips(2, 150, 10)
    model, options = (
        smf.classo(truth.formula, truth.data, **KEYS),
        {"groups": truth.groups, "bias_correction": "jackknife"},
    )
    drawn = model.fit(**options, cov_type="bootstrap", cov_kwds={"reps": 400})
    assert_allclose(model.fit(**options).bse, drawn.bse, rtol=0.12)
    assert (model.fit(groups=truth.groups).bse / drawn.bse)[::3].mean() < 0.85


@pytest.mark.parametrize("reps", [12, 99])
def test_bootstrap_pvalues_invert_the_intervals(truth, reps):
    data = truth.data.assign(w=np.random.default_rng(0).normal(size=len(truth.data)))
    fit = smf.classo(FORMULA + " + w", data, **KEYS).fit(
        3, cov_type="bootstrap", cov_kwds={"reps": reps}
    )
    for name, pvalue in fit.pvalues[fit.pvalues > 1e-12].items():
        assert fit.conf_int(pvalue).loc[name].abs().min() < 1e-8
    assert_allclose(fit.tidy().pvalue, fit.pvalues)


def test_the_tests_keep_their_size_and_have_power():
    pvalues = []
    for seed in range(10):
        model = smf.kmeans(
            FORMULA,
            simulate.noisy(groups="one", persistence=0.8, unequal=True, rng=seed).data,
            **KEYS,
        )
        fit = model.fit(groups=None, n_groups=2, cov_type="robust")
        pvalues.append(
            [
                model.test_homogeneity().pvalue,
                fit.test_equal_groups(method="split").pvalue,
                fit.test_equal_groups().pvalue,
            ]
        )
    assert ((np.array(pvalues) < 0.05).sum(axis=0) <= 2).tolist() == [True, True, False]
    model = smf.kmeans(FORMULA, simulate.noisy(persistence=0.8).data, **KEYS, noise="auto")
    assert model.test_homogeneity().pvalue < 1e-6
    assert model.fit(3).test_equal_groups("x1", method="split").pvalue < 1e-4
    assert (
        model.fit(3).test_homogeneity().pvalue.min()
        > 0.05
        > model.fit(2).test_homogeneity().pvalue.min()
    )
