"""``refit`` repeats what was asked, and nothing that was learnt."""

import dask.dataframe as dd
import numpy as np  # noqa: F401 (formulas use it)
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from panelgroups import simulate
from tests.examples import BUILDERS, example
from tests.helpers import KEYS

pytestmark = pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")


@pytest.mark.parametrize("name", sorted(set(BUILDERS) - {"network", "group_interaction"}))
def test_without_changes_it_gives_the_same_results_also_from_a_file(name, tmp_path):
    results = example(name)[0]
    results.save(tmp_path / "fit.pg")
    for source in (results, panelgroups.load(tmp_path / "fit.pg")):
        again = source.refit()
        assert type(again) is type(results)
        pd.testing.assert_frame_equal(again.tidy(), results.tidy(), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "build, formula, options",
    [
        (smf.classo, "y ~ center(x1) + x2", {"noise": "auto"}),
        (smf.kmeans, "y ~ x1 + x2", {"n_factors": "auto"}),
        (smf.mixture, "y ~ x1", {"common": "bs(x2, df=4)"}),
        (smf.coint, "y ~ x1 + x2", {}),
        (smf.ecm, "y ~ x1", {"lags": "auto"}),
    ],
)
def test_nothing_learnt_carries_over(build, formula, options):
    first = simulate.noisy(30, 15, groups="one").data
    other = simulate.noisy(40, 90, persistence=0.7, unequal=True, rng=1).data
    found = build(formula, first, **KEYS, **options).fit().refit(other)
    fresh = build(formula, other, **KEYS, **options).fit()
    assert found.summary().as_text() == fresh.summary().as_text()


def test_changes_reach_the_model_and_the_fit(truth):
    data = truth.data.assign(region=truth.data.entity % 12)
    model = smf.classo("y ~ x1", data, **KEYS)
    fit = model.fit(3, assign="loss", cov_kwds={"clusters": "region"})
    found = fit.refit(formula="y ~ x1 + np.tanh(x2)", time_effects=True, n_groups=2, cov_type="hac")
    fresh = smf.classo("y ~ x1 + np.tanh(x2)", data, **KEYS, time_effects=True)
    assert_allclose(found.bse, fresh.fit(2, assign="loss", cov_type="hac").bse)
    assert "region" in fit.refit(data[data.time > 3]).summary().as_text()
    assert fit.refit(groups=data.groupby("entity").region.first() % 2).n_groups == 2


def test_arrays_and_dask(truth):
    data = truth.data.set_index(["entity", "time"]).rename(columns={"x2": "real rate"})
    fit = panelgroups.CLasso(data.y, data[["x1"]], common=data["real rate"]).fit(2)
    assert_allclose(fit.refit().params, fit.params)
    lazy = smf.classo("y ~ x1", dd.from_pandas(truth.data, 2), **KEYS).fit(2)
    assert_allclose(lazy.refit(n_groups=1).params, lazy.refit(truth.data, n_groups=1).params)


def test_senseless_changes_are_refused_by_name(truth, tmp_path):
    model = smf.kmeans("y ~ x1", truth.data, **KEYS)
    with pytest.raises(TypeError, match="'spread'"):
        model.fit(2).refit(spread=True)
    with pytest.raises(ValueError, match="cov_kwds"):
        model.fit(2, cov_kwds={"clusters": truth.data.entity % 12}).refit(truth.data[30:])
    model.fit(2).save(tmp_path / "fit.pg", data=False)
    with pytest.raises(panelgroups.StorageError):
        panelgroups.load(tmp_path / "fit.pg").refit()


def test_a_file_stays_untrusted(truth, tmp_path):
    smf.classo("y ~ np.cumsum(x1)", truth.data, **KEYS).fit(1).save(tmp_path / "fit.pg")
    with pytest.raises(panelgroups.UntrustedFormulaError):
        panelgroups.load(tmp_path / "fit.pg").refit()
    assert panelgroups.load(tmp_path / "fit.pg", trust=True).refit().n_groups == 1
