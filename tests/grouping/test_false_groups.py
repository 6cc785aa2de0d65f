"""What must never pass for a group or for a break."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from benchmarks.hard_inference import few_controls
from benchmarks.responses import broken, frame, shocked, staggered, walks
from panelgroups import IdentificationWarning, SelectionWarning
from tests.helpers import KEYS, same_partition


def short(n_periods, gap, seed):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, 400, n_periods))
    return frame(y=(1 + gap * (np.arange(400) % 2))[:, None] * x + noise, x=x)


@pytest.mark.parametrize("n_periods", [2, 3])
@pytest.mark.parametrize("model", [smf.mixture, smf.kmeans, smf.breaks])
def test_two_or_three_rows_make_no_groups_and_hide_no_clear_ones(model, n_periods):
    def counts(gap):
        fits = (model("y ~ x", short(n_periods, gap, seed), **KEYS).fit() for seed in range(3))
        return [fit.n_groups for fit in fits]

    assert np.median(counts(0)) == 1 and np.median(counts(5)) == 2


def test_long_series_with_slopes_of_their_own_are_a_continuum():
    rng = np.random.default_rng(0)
    x, w, noise = rng.normal(size=(3, 8, 600))
    data = frame(y=rng.normal(size=(8, 1)) * x + rng.normal(size=(8, 1)) * w + noise, x=x, w=w)
    assert smf.mixture("y ~ x + w", data, **KEYS).fit().structure == "continuum"
    with pytest.warns(SelectionWarning, match="single member"):
        smf.kmeans("y ~ x + w", data, **KEYS).fit()


def test_cohorts_with_other_mixes_of_two_groups_are_not_split():
    def count(seed):
        rng, cohort = np.random.default_rng(seed), np.arange(48) % 4
        first = np.array([20, 30, 40, np.nan])[cohort, None]
        is_strong = rng.random(48) < np.array([0.9, 0.5, 0.1, 0])[cohort]
        y = (np.arange(1, 61) >= first) * (1 + 10 * is_strong[:, None]) + rng.normal(size=(48, 60))
        model = smf.event_study("y ~ 1", frame(y=y, first=first), **KEYS, adoption="first")
        return model.fit().n_groups

    assert np.median([count(seed) for seed in range(3)]) == 2


@pytest.mark.filterwarnings("ignore::panelgroups.FewClustersWarning")
def test_a_noisy_control_does_not_split_the_cohorts():
    def count(seed):
        data = few_controls(1, seed)
        data["y"] *= np.where(data.entity == 0, 4, 1)
        return smf.event_study("y ~ 1", data, **KEYS, adoption="first").fit().n_groups

    assert np.median([count(seed) for seed in range(5)]) == 1


def test_a_gap_before_the_first_treated_row_hides_the_date():
    data = staggered([0.5], 0, (60, 14), (4, 10)).eval("on = time >= first")
    is_gap = (data.entity < 20) & (data.time - data["first"]).isin([0, 1])
    with pytest.warns(IdentificationWarning, match="date of adoption is unknown"):
        fit = smf.event_study("y ~ 1", data[~is_gap], **KEYS, treatment="on").fit(1)
    assert set(fit.dropped.index) == set(data.entity[is_gap])
    rest = data[~data.entity.isin(fit.dropped.index)]
    assert_allclose(
        fit.params, smf.event_study("y ~ 1", rest, **KEYS, adoption="first").fit(1).params
    )


@pytest.mark.parametrize("growth", [[0.0], [0.0, 1.5]])
def test_a_few_outlying_entities_are_named_and_are_no_group(growth):
    data = staggered(growth, 0, (200, 20))
    wild = data.entity[data["first"].notna()].unique()[:2]
    data["y"] += 200 * (data.entity.isin(wild) & (data.time >= data["first"]))
    fit = smf.event_study("y ~ 1", data, **KEYS, adoption="first").fit()
    assert fit.group_sizes.min() > 20 and set(wild) <= set(fit.groups.index)
    assert "2 outlying entities" in str(fit.summary())


@pytest.mark.parametrize("pairs", [[(0.3, 2.0)], [(0.3, 2.0), (0.3, -2.0)]])
def test_entities_without_a_shock_have_no_group(pairs, tmp_path):
    data = shocked(pairs, 0, (40, 50))
    data.loc[data.entity >= 30, "shock"] = 0.0
    model = smf.local_projections("y ~ shock", data, **KEYS, shock="shock", horizons=2)
    fit = model.fit(len(pairs))
    assert fit.groups.index.tolist() == list(range(30)) and "10 entities have no" in str(
        fit.summary()
    )
    assert_allclose(model.fit(groups=fit.groups).params, fit.params)
    fit.save(tmp_path / "fit.pg")
    assert len(panelgroups.load(tmp_path / "fit.pg").conf_set_membership().sizes) == 30


def test_entities_without_a_regressor_have_no_group_of_breaks():
    data = broken([(7, 4.0), (13, -2.0)], 0, (60, 20))
    data.loc[data.entity >= 50, ["x", "y"]] *= [0, 0.3]
    model = smf.breaks("y ~ x", data, **KEYS)
    fit = model.fit(2)
    assert same_partition(fit.groups, np.arange(50) % 2)
    assert_allclose(model.fit(groups=fit.groups).params, fit.params)


@pytest.mark.filterwarnings("ignore:Some slopes have no standard error")
@pytest.mark.parametrize("n_entities", [1, 3])
@pytest.mark.parametrize("period", [0, 30, 79])
@pytest.mark.filterwarnings("ignore::panelgroups.FewClustersWarning")
def test_an_outlier_is_no_break_and_a_break_is_still_found(n_entities, period):
    x, noise = np.random.default_rng(0).normal(size=(2, n_entities, 80))
    x[0, period] = 3.0
    y = x + noise
    assert (
        len(
            smf.breaks("y ~ x", frame(y=y + 3 * x * (np.arange(80) >= 50), x=x), **KEYS)
            .fit(1)
            .break_sets
        )
        == 1
    )
    y[0, period] += 30
    assert smf.breaks("y ~ x", frame(y=y, x=x), **KEYS).fit(1).break_dates == {1: []}


@pytest.mark.parametrize("base", [[20], [40], [19, 20, 21]])
@pytest.mark.parametrize("smooth", [None, 400])
def test_an_index_is_not_taken_for_convergence(base, smooth):
    data = walks(0, (30, 40))
    level = np.exp(data.y + 0.03 * (data.entity % 2) * data.time)
    at_base = level[data.time.isin(base)].groupby(data.entity).mean()
    data["y"] = (100 * level / data.entity.map(at_base)).round(1)
    with pytest.warns(IdentificationWarning, match="as an index"):
        fit = smf.clubs("np.log(y)", data, **KEYS, smooth=smooth).fit()
    assert "index" in str(fit.merge().summary())
