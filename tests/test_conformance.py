"""Every tool on every model, before and after saving: it works, or says why it does not."""

import inspect
import runpy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot

import panelgroups
from panelgroups.core import registry
from panelgroups.core.assignment import Assignment
from panelgroups.core.fit import fit_of
from panelgroups.exceptions import Unsupported
from panelgroups.models.base import PlainModel, register
from panelgroups.tools.needs import TOOLS, manual_grid, refusal
from tests.examples import ARGUMENTS, BUILDERS, example
from tests.helpers import KEYS, grid, same_partition

# Refusals that come from an example's options, where its model has the tool.
BY_OPTIONS = {
    "own factors": {
        *("conf_set_membership", "test_homogeneity"),
        *("cross_validate", "forecast", "plot_forecast"),
    },
    "factors": {"test_homogeneity"},
    "lags": {"entity_effects", "group_model", "test_homogeneity"},
    "noise": {"group_model"},
    "gmm": {"entity_effects", "test_homogeneity"},
    "probit": {"long_run", "test_homogeneity", "test_serial_correlation"},
    "quantile": {"long_run"},
    "ecm": {"plot_forecast"},
}
# They fit the model many times, and so run only on what was loaded.
SLOW = ("challenge", "cross_validate", "diagnose", "placebo", "test_n_groups")


def use(results, tool, data):
    member = getattr(results, tool)
    if not inspect.ismethod(member):
        return member
    arguments = ARGUMENTS.get(tool.removeprefix("plot_"), lambda data: {})(data)
    if "term" in inspect.signature(member).parameters:
        arguments["term"] = results.groups.columns[0]
    if tool == "long_run":  # any term will do for the outcome's past
        arguments["lagged"] = [t for t in results.tidy()["term"] if t != "Intercept"][0]
    value = member(**arguments)
    pyplot.close("all")
    return value


def check_conformance(results, data, path):
    """Returns the tools that were refused although the model has them."""
    results.save(path)
    loaded = panelgroups.load(path)
    assert str(loaded.summary()) == str(results.summary())
    refused = set()
    for tool in TOOLS:
        reason = refusal(results.model.spec, tool)
        found = []
        for each in (loaded,) if tool in SLOW and not reason else (results, loaded):
            try:
                found.append(use(each, tool, data))
            except Unsupported as error:
                assert reason in (None, str(error)), tool
                refused.add(tool)
        assert not (reason and found), f"The grid refuses {tool}, which works"
        if len(found) == 2 and isinstance(found[0], (pd.Series, pd.DataFrame)):
            pd.testing.assert_frame_equal(*map(pd.DataFrame, found), check_index_type=False)
    return {tool for tool in refused if not refusal(results.model.spec, tool)}


@pytest.mark.filterwarnings("ignore::panelgroups.PanelGroupsWarning")
@pytest.mark.parametrize("name", BUILDERS)
def test_each_tool_works_or_gives_the_models_reason(name, tmp_path):
    results, data = example(name)
    refused = check_conformance(results, data, tmp_path / "fit.pg")
    if name == "quantiles":  # each quantile has these
        assert all(hasattr(results[0.25], tool) for tool in refused)
    else:
        assert refused == BY_OPTIONS.get(name, set())


def test_the_examples_and_the_grid_have_every_model():
    assert {example(name)[0].model.spec.name for name in BUILDERS} == set(registry.model_names())
    assert all(f"- {name}\n" in manual_grid() for name in registry.model_names())


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setattr(registry, "_MODELS", dict(registry._MODELS))
    return runpy.run_module("tests.toy_model")


@pytest.fixture
def volatile():
    data = grid(60, 40)
    data["deviation"] = np.where(data["entity"] % 3 == 0, 4.0, 1.0)
    data["y"] = data["deviation"] * np.random.default_rng(0).normal(size=len(data))
    return data


def test_a_model_from_outside_conforms(toy, volatile, tmp_path):
    model = toy["VolatilityModel"].from_formula("y ~ 1", volatile, **KEYS)
    results = model.fit(cov_type="bootstrap", cov_kwds={"reps": 20})
    assert not check_conformance(results, volatile, tmp_path / "fit.pg")
    assert panelgroups.load(tmp_path / "fit.pg").bootstrap_params.equals(results.bootstrap_params)
    with pytest.raises(Unsupported, match="volatility. It has variances, and no equation"):
        results.predict()


def test_a_model_from_outside_has_the_tools_with_no_code_for_them(toy, volatile):
    model = toy["VolatilityModel"].from_formula("y ~ 1", volatile, **KEYS)
    results = model.fit()
    truth = volatile.groupby("entity")["deviation"].first()
    assert same_partition(results.groups, truth) and results.group_sizes.tolist() == [40, 20]
    own = volatile.groupby("entity")["y"].var()
    means = sm.OLS(own, pd.get_dummies(results.groups, dtype=float)).fit(cov_type="HC0")
    np.testing.assert_allclose(results.params, means.params)
    np.testing.assert_allclose(results.bse, means.bse)
    assert "Volatility classes results for y" in results.summary().as_text()
    assert "variance" in panelgroups.compare([results]).as_latex()
    assert "chosen" in results.criterion_table().as_text()
    assert results.select(1).params.tolist() == pytest.approx([own.mean()])
    assert results.test_equal_groups().pvalue < 1e-6
    new = volatile.assign(entity=volatile["entity"] + 100)
    assert results.classify(new).tolist() == results.groups.tolist()
    drawn = model.fit(2, cov_type="bootstrap", cov_kwds={"reps": 99})
    np.testing.assert_allclose(drawn.bse, results.bse, rtol=0.35)
    assert drawn.bootstrap_shares.idxmax(axis=1).tolist() == results.groups.tolist()
    shuffled = drawn.refit(volatile.sample(frac=1, random_state=0))
    np.testing.assert_allclose(shuffled.bse, drawn.bse)


def test_labels_may_be_by_row(toy, volatile, tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class ByRow(toy["Volatility"]):
        def solve(self, candidate, notes):
            sample = self.setup.sample
            rows = pd.MultiIndex.from_frame(self.setup.frame.iloc[sample.rows][list(KEYS)])
            by_row = Assignment(candidate.solution[sample.panel.entity], rows=rows)
            return replace(super().solve(candidate, notes), assignment=by_row)

        def influence(self, solution):
            return np.eye(len(solution.params))

    @register(replace(toy["VolatilityModel"].spec, name="by row", problem=ByRow))
    class Model(PlainModel):
        pass

    Model.from_formula("y ~ 1", volatile, **KEYS).fit(2).save(tmp_path / "fit.pg")
    results = panelgroups.load(tmp_path / "fit.pg")
    assert results.groups.index.names == list(KEYS)
    assert results.group_sizes.tolist() == [1600, 800]
    assert fit_of(results).assignment.rows is not None
    with pytest.raises(Unsupported, match="changes by row"):
        results.explain("deviation")
