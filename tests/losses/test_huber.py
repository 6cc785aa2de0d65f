import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from panelgroups import simulate
from tests.helpers import KEYS, dummy_design


def spoiled(one_group, seed=0):
    truth = simulate.su_shi_phillips(1, 100, 25, one_group=one_group, rng=seed)
    rng = np.random.default_rng(seed)
    truth.data["y"] += (rng.random(2500) < 0.01) * rng.choice([-50, 50], 2500)
    return truth


def test_known_groups_equal_rlm_at_the_same_scale():
    truth = spoiled(False)
    fit = smf.classo(truth.formula, truth.data, **KEYS, family="huber").fit(groups=truth.groups)
    design = dummy_design(truth.data, fit.groups, ["x1", "x2"])

    class GivenScale(sm.robust.scale.HuberScale):
        def __call__(self, *args):
            return fit.scale

    oracle = sm.RLM(truth.data["y"], design).fit(scale_est=GivenScale(), tol=1e-13)
    assert fit.scale == pytest.approx(1, abs=0.1)
    assert_allclose(fit.params, oracle.params[fit.params.index], atol=1e-6)
    assert_allclose(fit.bse, oracle.bse[fit.params.index], rtol=0.35)


@pytest.mark.parametrize("build", [smf.classo, smf.pagfl, smf.kmeans])
@pytest.mark.parametrize("count", [1, 3])
def test_outliers_neither_hide_nor_invent_groups(build, count):
    truth = spoiled(count == 1)
    fit = build(truth.formula, truth.data, **KEYS, family="huber").fit()
    assert fit.n_groups == count and simulate.accuracy(fit.groups, truth.groups) > 0.9


def test_units_order_and_storage_change_nothing(ragged, tmp_path):
    options = {"family": "huber", "common": "w", "time_effects": True, **KEYS}
    fit = smf.classo("y ~ x1 + x2", ragged, **options).fit(3)
    other = ragged.assign(y=1000 * ragged["y"], entity=-ragged["entity"]).iloc[::-1]
    again = smf.classo("y ~ x1 + x2", other, **options).fit(3)
    assert_allclose(np.sort(again.params), 1000 * np.sort(fit.params), rtol=1e-5)
    fit.save(tmp_path / "fit.pg")
    loaded = panelgroups.load(tmp_path / "fit.pg")
    assert str(loaded.select().summary()) == str(fit.summary())
    assert_allclose(loaded.predict(ragged), fit.fittedvalues.reindex(ragged.index), atol=1e-4)
