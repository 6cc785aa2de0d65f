import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf
from panelgroups import PanelDataError, simulate
from tests.helpers import KEYS, same_partition

FORMULA = "y ~ x1 + x2"


@pytest.fixture
def truth():
    return simulate.mehrabani(1, 50, 80, rng=1)


def test_default_fit_finds_the_groups_and_keeps_the_path(truth):
    fit = smf.pagfl(FORMULA, truth.data, **KEYS).fit()
    assert same_partition(fit.groups, truth.groups)
    assert len(fit.ic_table) == 50 and fit.ic_table["converged"].all()
    assert len(fit.path.loc[fit.ic_table["penalty"].max()].drop_duplicates()) == 1
    assert fit.select(n_groups=1).n_groups == 1
    assert fit.conf_set_membership().contains(fit.groups)


def test_order_labels_and_units_do_not_matter(truth):
    fit = smf.pagfl(FORMULA, truth.data, **KEYS).fit()
    data = truth.data.sort_values("time").assign(entity=lambda d: 49 - d["entity"])
    other = smf.pagfl("I(1e6 * y) ~ I(x1 / 1e6) + x2", data, **KEYS).fit()
    assert same_partition(fit.groups, other.groups[::-1])
    assert_allclose(other.ic_table["penalty"], fit.ic_table["penalty"], rtol=1e-6)


def test_a_missing_value_is_a_dropped_row(truth):
    holed = truth.data.assign(x1=truth.data["x1"].mask(truth.data.index == 7))
    fits = [smf.pagfl(FORMULA, data, **KEYS).fit() for data in (holed, truth.data.drop(7))]
    assert_allclose(fits[0].params, fits[1].params)


def test_identical_and_singular_entities(truth):
    data = pd.concat(
        [truth.data, truth.data.query("entity < 5").assign(entity=lambda d: d["entity"] + 50)]
    )
    data.loc[data["entity"].isin([10, 30]), "x2"] = 1.0
    fit = smf.pagfl(FORMULA, data, **KEYS).fit()
    assert fit.ic_table["converged"].all() and len(fit.groups) == 55
    assert_allclose(fit.path.xs(0, level=1), fit.path.xs(50, level=1))


def test_no_penalty_gives_each_entity_its_own_estimate(truth):
    fit = smf.pagfl(FORMULA, truth.data, **KEYS).fit(penalty=0, min_group_frac=0)
    assert fit.n_groups == 50
    assert_allclose(fit.path.loc[0.0], fit.entity_params, atol=1e-5)


def test_count_and_minimum_size(truth):
    model = smf.pagfl(FORMULA, truth.data, **KEYS)
    assert model.fit(2).n_groups == 2
    assert model.fit(penalty=0.01, min_group_frac=0.2).group_sizes.min() >= 10
    with pytest.raises(PanelDataError, match="No point on the path has 30 groups"):
        model.fit(30)


def test_paper_criterion(truth):
    fit = smf.pagfl(FORMULA, truth.data, **KEYS, scale=None).fit(ic="paper")
    assert fit.ic == pytest.approx(fit.ssr / 4000 + 0.07 * np.log(4000) / 4000**0.5 * 2 * 3)


def test_neighbours_are_reported(truth):
    fit = smf.pagfl(FORMULA, truth.data, **KEYS).fit(neighbors=8)
    assert same_partition(fit.groups, truth.groups)
    assert "8 nearest neighbours" in " ".join(str(fit.summary()).split())


def test_shared_terms_and_bootstrap(truth):
    data = truth.data.assign(w=np.random.default_rng(0).normal(size=4000))
    data["y"] += 2 * data["w"] + np.sin(data["time"])
    model = smf.pagfl(FORMULA, data, **KEYS, common="w", time_effects=True)
    fit = model.fit(cov_type="bootstrap", cov_kwds={"reps": 30}, bias_correction="jackknife")
    assert same_partition(fit.groups, truth.groups)
    assert_allclose(fit.bse, model.fit(groups=fit.groups).bse, rtol=0.7)
