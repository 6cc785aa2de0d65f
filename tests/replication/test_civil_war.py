import numpy as np
import pytest
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf

KEYS = {"entity": "country", "time": "year", "family": "probit"}
LOW = (
    "Central African Rep.; Cyprus; Dominican Rep.; El Salvador; Ethiopia; Haiti; Iran; Jordan; "
    "Liberia; Nicaragua; Nigeria; Russia; South Africa; Uk; Yugoslavia"
)


@pytest.fixture
def model(read_data):
    data = read_data("civil_war.csv").sort_values(["country", "year"])
    data["gdp_per_capita"] = np.log(data["gdp_per_capita"])
    by_country = data.groupby("country")
    data["lag"] = by_country["war"].shift()
    data[["gdp", "population"]] = by_country[["gdp_per_capita", "log_population"]].diff()
    data = data.dropna()
    data = data[data.groupby("country")["war"].transform("std") > 0].copy()
    for name in ("gdp", "population"):
        data[name] *= data["war"].std() / data.groupby("country")[name].transform("std")
    return smf.classo("war ~ lag + gdp + population", data, **KEYS)


def test_pooled(model):
    assert_allclose(model.fit(1).params, [2.9542, -0.5439, -0.1065], atol=2e-3)
    jackknifed = model.fit(1, bias_correction="jackknife")
    assert_allclose(jackknifed.params, [3.2708, -0.3871, 0.0167], atol=2e-3)


def test_published_groups(model):
    countries = model.fit(1).groups.index
    groups = dict(zip(countries, countries.isin(LOW.split("; "))))
    fit = model.fit(groups=groups, bias_correction="jackknife")
    assert fit.group_sizes.tolist() == [23, 15]
    assert_allclose(
        fit.group_params, [[3.3012, 0.1599, -0.0449], [2.9756, -1.2381, 0.2661]], atol=2e-3
    )


@pytest.mark.parametrize("build", [smf.classo, smf.pagfl, smf.kmeans])
def test_raw_file_runs_unassisted(read_data, build):
    formula = "war ~ L(war) + D(np.log(gdp_per_capita)) + D(log_population)"
    fit = build(formula, read_data("civil_war.csv"), **KEYS).fit()
    assert len(fit.dropped) == 64 and "64 dropped" in str(fit.summary())
    assert np.isfinite(fit.bse).all()
