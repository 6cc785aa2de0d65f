import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from linearmodels.datasets import munnell
from numpy.testing import assert_allclose
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import panelgroups as pg
import panelgroups.formula.api as smf
from panelgroups import simulate
from tests.helpers import KEYS, same_partition

FORMULA = "y ~ x1 + x2"
CLASSIFIERS = pytest.mark.parametrize("build", [smf.classo, smf.kmeans], ids=["classo", "kmeans"])


@CLASSIFIERS
@pytest.mark.parametrize("rho", [0, 0.5])
@pytest.mark.parametrize("one_group", [False, True])
def test_default_fit_finds_the_number_of_groups(build, rho, one_group):
    truth = simulate.su_shi_phillips(1, 150, 40, one_group=one_group, serial_correlation=rho)
    fit = build(FORMULA, truth.data, **KEYS).fit()
    assert fit.n_groups == len(truth.params)
    assert simulate.accuracy(fit.groups, truth.groups) > 0.9
    assert fit.group_sizes.is_monotonic_decreasing


@CLASSIFIERS
@pytest.mark.parametrize(
    "options", [{}, {"common": "w", "time_effects": True}, {"entity_effects": False}]
)
@pytest.mark.filterwarnings("ignore::panelgroups.FewClustersWarning")
def test_order_labels_and_units_never_matter(build, ragged, options):
    base = build(FORMULA, ragged, **KEYS, **options).fit()
    names = dict(enumerate(f"firm {k}" for k in np.random.default_rng(0).permutation(45)))
    shuffled = ragged.sample(frac=1, random_state=0).assign(entity=lambda d: d["entity"].map(names))
    again = build(FORMULA, shuffled, **KEYS, **options).fit()
    assert same_partition(base.groups, again.groups[base.groups.index.map(names)])
    for column, factor in itertools.product(["y", "x1"], [1e6, 1e-6]):
        again = build(
            FORMULA, ragged.assign(**{column: ragged[column] * factor}), **KEYS, **options
        ).fit()
        pd.testing.assert_series_equal(again.groups, base.groups)
        assert_allclose(again.tvalues, base.tvalues, rtol=1e-6)


@CLASSIFIERS
def test_shared_terms_do_not_disturb_classification(build, truth, ragged):
    fit = build(FORMULA, ragged, **KEYS, common="w", time_effects=True, absorb="sector").fit()
    assert fit.n_groups == 3
    assert simulate.accuracy(fit.groups, truth.groups) > 0.9
    assert fit.params["w"] == pytest.approx(0.7, abs=0.1)


@CLASSIFIERS
@pytest.mark.parametrize("entity_effects", [False, True])
def test_group_time_paths_are_recovered(build, truth, entity_effects):
    data = truth.data.query("time <= 12").copy()
    path = np.sin(data["time"] * data["entity"].map(truth.groups))
    data["y"] = 50 + data["x1"] + path + 0.5 * np.random.default_rng(0).normal(size=len(data))
    fit = build(
        "y ~ 1", data, **KEYS, common="x1", time_effects="group", entity_effects=entity_effects
    ).fit()
    assert same_partition(fit.groups, truth.groups)


@CLASSIFIERS
def test_close_groups_with_little_noise_are_found(build, truth):
    slope = 1 + 0.01 * truth.data["entity"].map(truth.groups)
    noise = 1e-3 * np.random.default_rng(0).normal(size=len(slope))
    fit = build("y ~ x1", truth.data.assign(y=slope * truth.data["x1"] + noise), **KEYS).fit()
    assert same_partition(fit.groups, truth.groups)


@CLASSIFIERS
def test_nests_share_a_label(build):
    truth = simulate.su_shi_phillips(1, 90, 12)
    data = truth.data.assign(state=(89 - truth.data["entity"]) // 3)
    fit = build(FORMULA, data, **KEYS, classify_by="state").fit(3)
    assert same_partition(fit.groups, truth.groups)
    assert len(fit.nest_groups) == len(fit.conf_set_membership().table) == 30
    assert fit.conf_set_membership().contains(fit.groups)
    plain = build(FORMULA, data, **KEYS).fit(groups=fit.groups, cov_kwds={"clusters": "state"})
    assert_allclose(fit.bse, plain.bse)
    assert_allclose(fit.model.fit(groups=fit.nest_groups).params, plain.params)
    assert_allclose(fit.predict(data), plain.fittedvalues)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("common", [(), ("x2",)])
@pytest.mark.filterwarnings("ignore::panelgroups.FewClustersWarning")
def test_kmeans_matches_exhaustive_search(seed, common):
    data = simulate.su_shi_phillips(1, 7, 5, rng=seed).data
    terms = ["x1"] if common else ["x1", "x2"]
    fit = smf.kmeans("y ~ " + "+".join(terms), data, **KEYS, common="+".join(common) or None).fit(3)
    within = data - data.groupby("entity").transform("mean")
    best = np.inf
    for labels in itertools.product(range(3), repeat=6):
        member = np.eye(3)[np.repeat([0, *labels], 5)]
        design = np.column_stack(
            [*(member * within[[t]].to_numpy() for t in terms), within[list(common)]]
        )
        best = min(
            best, np.sum((within["y"] - design @ np.linalg.lstsq(design, within["y"])[0]) ** 2)
        )
    assert fit.ssr == pytest.approx(best, rel=1e-9)


def test_kmeans_on_munnell_does_not_depend_on_the_seed():
    model = smf.kmeans(
        "np.log(GSP) ~ np.log(P_CAP) + np.log(PC) + np.log(EMP) + UNEMP",
        munnell.load(),
        "STATE",
        "YR",
    )
    assert np.ptp([model.fit(3, rng=seed).ssr for seed in range(20)]) < 1e-12


def test_criteria_follow_their_formulas_and_select_switches(truth):
    model = smf.classo(FORMULA, truth.data, **KEYS)
    fit = model.fit()
    n, shares = fit.nobs, fit.group_sizes / 45
    row = fit.ic_table[fit.ic_table["selected"]].squeeze()
    assert row["paper"] == pytest.approx(np.log(fit.ssr / n) + 2 / 3 / np.sqrt(n) * 6)
    charge = (6 * np.log(n) - 1.5 * 45 * shares @ np.log(shares)) / n
    assert (
        row["icl"]
        == fit.ic
        == pytest.approx(np.log(fit.ssr / n) + fit._fit.search.inflation * charge)
    )
    assert_allclose(fit.select(n_groups=2).params, model.fit(2).params)
    assert model.fit(ic_penalty=1.0).n_groups == 1
    with pytest.raises(ValueError, match="No candidate"):
        fit.select(n_groups=19)


def test_warnings_about_the_search(truth):
    model = smf.classo(FORMULA, truth.data, **KEYS)
    with pytest.warns(pg.SelectionWarning, match="edge"):
        model.fit([1, 2])
    with pytest.warns(pg.SelectionWarning, match="came out empty"):
        assert model.fit(3, penalty=1e6).n_groups < 3
    with pytest.warns(ConvergenceWarning):
        assert not model.fit(3, max_iter=1).converged


def test_refine_leaves_nobody_better_elsewhere():
    model = smf.classo(FORMULA, simulate.su_shi_phillips(1, 100, 8).data, **KEYS)
    plain, refined = model.fit(3, 0.5), model.fit(3, 0.5, refine=True)
    assert plain.n_better_elsewhere > refined.n_better_elsewhere == 0
    assert refined.ssr < plain.ssr
    assert model.fit(3, 0.5, assign="loss").ssr < plain.ssr


def test_entities_without_information_are_dropped_and_singular_ones_kept(truth):
    data = truth.data[(truth.data["entity"] != 0) | (truth.data["time"] == 1)].copy()
    data.loc[data["entity"] == 1, ["x1", "x2"]] = 0.1
    data.loc[data["entity"] == 2, "x2"] = 0.1
    data.loc[data["entity"] == 3, "y"] = np.nan
    fit = smf.classo(FORMULA, data, **KEYS).fit(3)
    assert sorted(fit.dropped.index) == [0, 3] and list(fit.unclassified) == [1]
    assert fit.entity_params.loc[2].isna().tolist() == [False, True]
    assert "2 entities left out" in str(fit.summary())
    assert fit.resid.isna().sum() == 31
    assert_allclose(fit.predict(data), fit.fittedvalues)


def test_new_entities_are_classified(truth, ragged):
    old = ragged["entity"] % 5 > 0
    fit = smf.kmeans(
        FORMULA, ragged[old], **KEYS, common="w", time_effects=True, absorb="sector"
    ).fit(3)
    pd.testing.assert_series_equal(fit.classify(ragged[old]), fit.groups)
    assert simulate.accuracy(fit.classify(ragged[~old]), truth.groups) > 0.85
    with pytest.raises(pg.PanelDataError, match="classify"):
        fit.predict(ragged)


def test_arrays_index_and_pickle_give_the_same_fit(truth):
    data, before = truth.data, truth.data.copy()
    fit = smf.classo(FORMULA, data, **KEYS).fit()
    indexed = data.set_index(["entity", "time"])
    others = [
        pg.CLasso(
            data["y"].to_numpy(), data[["x1", "x2"]].to_numpy(), data["entity"].to_numpy()
        ).fit(),
        pg.CLasso(indexed["y"], indexed[["x1", "x2"]]).fit(),
        smf.classo(FORMULA, indexed.rename_axis([None, None])).fit(n_jobs=2),
        pickle.loads(pickle.dumps(fit)),
    ]
    for other in others:
        pd.testing.assert_series_equal(other.params, fit.params)
    assert "row order" in str(others[0].summary())
    assert_allclose(others[-1].predict(data), fit.fittedvalues)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("build", [smf.kmeans, smf.grouped_quantreg])
@pytest.mark.parametrize("counts", [None, [4, 2, 3]])
def test_counts_side_by_side_give_the_same_search(build, counts):
    data = simulate.su_shi_phillips(1, 45, 30).data
    one, two = (
        build(FORMULA, data, "entity", "time").fit(counts, cov_type="cluster", n_jobs=n_jobs)
        for n_jobs in (1, 2)
    )
    assert one.ic_table.equals(two.ic_table) and one.params.equals(two.params)
