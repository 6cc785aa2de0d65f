import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelgroups as pg
import panelgroups.formula.api as smf
from panelgroups import simulate
from tests.helpers import KEYS

FORMULA = "y ~ x1 + x2"


def bootstrap(model, *args, n_jobs=1, rng=0, groups=None, **cov_kwds):
    return model.fit(
        *args, groups=groups, cov_type="bootstrap", cov_kwds=cov_kwds, n_jobs=n_jobs, rng=rng
    )


@pytest.mark.parametrize("method", ["pairs", "wild"])
@pytest.mark.parametrize("build", [smf.classo, smf.kmeans], ids=["classo", "kmeans"])
def test_draws_are_matched_and_do_not_depend_on_workers(truth, build, method):
    model = build(FORMULA, truth.data, **KEYS)
    one, two = (bootstrap(model, 3, reps=40, method=method, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.bootstrap_params, two.bootstrap_params, check_exact=True)
    assert not one.bse.equals(bootstrap(model, 3, reps=40, method=method, rng=1).bse)
    assert (one.bootstrap_shares.idxmax(axis=1) == one.groups).mean() > 0.9
    assert_allclose(one.bootstrap_shares.sum(axis=1), 1)
    assert (one.bse < 0.15).all()
    assert_allclose(one.conf_int(0.5), one.bootstrap_params.quantile([0.25, 0.75]).T, atol=0.02)


@pytest.mark.parametrize("method", ["pairs", "wild"])
def test_at_known_groups_it_agrees_with_clustering(truth, ragged, method):
    model = smf.classo(FORMULA, ragged, **KEYS, common="w")
    fit = bootstrap(model, groups=truth.groups, reps=400, method=method)
    assert_allclose(fit.bse, model.fit(groups=truth.groups).bse, rtol=0.15)


def test_failed_draws_are_counted(truth):
    data = truth.data.assign(rare=truth.data["x2"] ** 2 * (truth.data["entity"] == 0))
    with pytest.warns(pg.BootstrapWarning, match="of 60 bootstrap draws failed"):
        fit = bootstrap(smf.classo("y ~ x1 + rare", data, **KEYS), 1, reps=60)
    assert fit.bootstrap_failures == 60 - len(fit.bootstrap_params) > 10


@pytest.mark.parametrize("correction", ["jackknife", "analytical"])
def test_corrections_remove_most_of_the_dynamic_bias(correction):
    truth = simulate.su_shi_phillips(2, 4000, 25)
    model = smf.classo(truth.formula, truth.data.query("time >= 0"), **KEYS)

    def bias(**options):
        fit = model.fit(groups=truth.groups, **options)
        return fit.group_params["L(y)"].mean() - truth.params["L(y)"].mean()

    assert abs(bias(bias_correction=correction)) < abs(bias()) / 3


def test_homogeneity_statistic_follows_its_formula(truth):
    within = (truth.data - truth.data.groupby("entity").transform("mean"))[
        ["y", "x1", "x2"]
    ].to_numpy()
    y, x = within[:, 0].reshape(45, 30), within[:, 1:].reshape(45, 30, 2)
    variance = ((y - x @ np.linalg.lstsq(within[:, 1:], within[:, 0])[0]) ** 2).sum(1) / 29
    precision = x.transpose(0, 2, 1) @ x / variance[:, None, None]
    own = np.array([np.linalg.lstsq(a, b)[0] for a, b in zip(x, y)])
    gap = own - np.linalg.solve(precision.sum(0), np.einsum("ijk,ik->j", precision, own))
    excess = np.sqrt(45) * (np.einsum("ij,ijk,ik->", gap, precision, gap) / 45 - 2)
    test = smf.classo(FORMULA, truth.data, **KEYS).test_homogeneity(robust=False)
    assert test.delta == pytest.approx(excess / 2)
    assert test.statistic == pytest.approx(excess / np.sqrt(4 * 27 / 31))
    alike = simulate.su_shi_phillips(one_group=True).data
    assert test.pvalue < 1e-6 < 0.05 < smf.classo(FORMULA, alike, **KEYS).test_homogeneity().pvalue


def test_comparing_groups(truth):
    fit = smf.classo(FORMULA, truth.data, **KEYS).fit(groups=truth.groups)
    by_hand = fit.wald_test("g1:x1 = g2:x1, g1:x1 = g3:x1")
    assert fit.test_equal_groups("x1").statistic == pytest.approx(by_hand.statistic)
    gap = (fit.params["g1:x1"] - fit.params["g2:x1"]) / np.hypot(fit.bse["g1:x1"], fit.bse["g2:x1"])
    assert fit.t_test("g1:x1 = g2:x1").tvalue.item() == pytest.approx(gap)


def test_forked_draws_are_the_same():
    code = """
import multiprocessing, panelgroups.formula.api as smf
from panelgroups import simulate
model = smf.classo("y ~ x1 + x2", simulate.su_shi_phillips(1, 40, 25).data, "entity", "time")
one, two = (model.fit(3, cov_type="bootstrap", cov_kwds={"reps": 50}, n_jobs=n) for n in (1, 2))
print(one.bootstrap_params.equals(two.bootstrap_params), multiprocessing.active_children())
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "True []"
