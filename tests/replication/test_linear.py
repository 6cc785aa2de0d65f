"""Published figures on the public data."""

import pytest
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf

KEYS = {"entity": "country", "time": "year"}
SAVINGS = "savings ~ lag_savings + inflation + interest + growth"
SECOND_GROUP = (
    "Bangladesh; Canada; Costa Rica; Dominican Republic; Egypt, Arab Rep.; Guyana; Iceland; "
    "India; Kenya; Korea, Rep.; Lithuania; Malta; Netherlands; Papua New Guinea; Peru; "
    "Russian Federation; Singapore; Swaziland; Switzerland; Syrian Arab Republic; Tanzania; "
    "Uganda; United Kingdom; United States; Uruguay"
)


def test_savings_table_3(read_data):
    model = smf.classo(SAVINGS, read_data("savings.csv"), **KEYS, scale="entity")
    fit = model.fit(2, 1.5485, assign="relative", bias_correction="jackknife")
    assert fit.group_sizes.tolist() == [31, 25]
    assert "; ".join(fit.groups.index[fit.groups == 2]) == SECOND_GROUP
    published = [[0.6952, -0.1601, -0.1490, 0.2892], [0.6939, 0.1967, 0.1226, 0.1127]]
    assert_allclose(fit.group_params, published, atol=2e-4)
    pooled = model.fit(1, bias_correction="jackknife")
    assert_allclose(pooled.params, [0.7609, -0.0145, -0.0346, 0.2027], atol=2e-4)


def test_savings_with_defaults_runs_without_a_warning(read_data):
    fit = smf.classo(SAVINGS, read_data("savings.csv"), **KEYS).fit()
    assert fit.converged
    assert max(map(len, str(fit.summary()).splitlines())) <= 80


@pytest.mark.filterwarnings("ignore::panelgroups.FewClustersWarning")
@pytest.mark.parametrize("n_groups", [None, 3])
def test_democracy_keeps_its_singular_countries(read_data, n_groups):
    model = smf.classo(
        "democracy ~ lag_democracy + lag_income", read_data("democracy84.csv"), **KEYS
    )
    fit = model.fit(n_groups)
    assert len(fit.groups) == 84
    assert fit.entity_params.isna().any(axis=1).sum() == 10


def test_democracy_and_growth(read_data):
    data = read_data("democracy_growth.csv")
    model = smf.classo("log_gdp ~ democracy + L(log_gdp)", data, **KEYS, time_effects=True)
    pooled = model.fit(1)
    assert pooled.nobs == 3920
    assert_allclose(pooled.params, [1.054992, 0.970495], atol=1e-6)
    fit = model.fit(2, bias_correction="jackknife")
    assert (fit.n_groups, len(fit.groups)) == (2, 98)


@pytest.mark.filterwarnings("ignore::panelgroups.FewClustersWarning")
@pytest.mark.parametrize(
    "n_groups, least", {1: 24.301, 2: 19.847, 3: 16.599, 4: 14.319, 10: 7.749}.items()
)
def test_grouped_fixed_effects_optima(read_data, n_groups, least):
    options = {
        "common": "lag_democracy + lag_income",
        "time_effects": "group",
        "entity_effects": False,
    }
    model = smf.kmeans("democracy ~ 1", read_data("democracy90.csv"), **KEYS, **options)
    assert model.fit(n_groups).ssr == pytest.approx(least, abs=5e-4)
