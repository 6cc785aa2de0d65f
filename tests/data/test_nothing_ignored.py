"""Input is used as it was meant, or the user is told."""

import multiprocessing
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as sm
from numpy.testing import assert_allclose

import panelgroups
import panelgroups.formula.api as smf
from panelgroups import PanelDataError, PanelGroupsWarning, simulate
from tests.helpers import KEYS


@pytest.fixture(scope="module")
def data():
    return simulate.su_shi_phillips(1, 30, 12, rng=1).data


def slopes(formula, frame, **options):
    return smf.classo(formula, frame, **KEYS, **options).fit(1).params


@pytest.mark.parametrize("left", ["y - x2", "y * x2", "y / x2", "y ** 2", "y + y"])
def test_arithmetic_on_the_left_is_refused(data, left):
    with pytest.raises(PanelDataError, match=r"I\("):
        slopes(f"{left} ~ x1", data)


@pytest.mark.parametrize("right", ["x1 - x2", "x1 ** 2"])
def test_arithmetic_on_the_right_warns(data, right):
    with pytest.warns(PanelGroupsWarning, match=r"I\("):
        slopes(f"y ~ {right}", data)


@pytest.mark.parametrize(
    "kind",
    [
        pa.date32(),
        pa.date64(),
        pa.timestamp("s"),
        pa.timestamp("us", "UTC"),
        pa.duration("ms"),
        pa.int8(),
    ],
    ids=str,
)
def test_arrow_times(data, kind):
    days = data.time
    if not pa.types.is_integer(kind):
        days = pd.to_timedelta(data.time, "D")
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        days = days + pd.Timestamp("2020-01-01")
    frame = data.assign(time=pd.arrays.ArrowExtensionArray(pa.array(days).cast(kind)))
    assert_allclose(slopes("y ~ L(x1)", frame), slopes("y ~ L(x1)", data))


def test_polars_enums_keep_their_order_and_unused_columns_are_ignored(data):
    frame = pl.from_pandas(data).with_columns(
        size=pl.Series(
            np.resize(["mid", "low", "high", "low", "mid"], len(data)),
            dtype=pl.Enum(["mid", "low", "high"]),
        ),
        nested=pl.struct("x1", "x2"),
    )
    assert list(slopes("y ~ C(size)", frame).index) == ["g1:C(size)[T.low]", "g1:C(size)[T.high]"]


def test_dask_categories_that_differ_by_partition(data):
    frame = data.assign(c=np.where(data.x2 > 0, "z", np.where(data.entity < 15, "b", "a")))
    lazy = dd.from_pandas(frame, 2).astype({"c": "category"})
    assert_allclose(slopes("y ~ x1 + c", lazy), slopes("y ~ x1 + c", frame))


def test_statsmodels_arguments(data, tmp_path):
    late = data.time > 3
    assert_allclose(slopes("y ~ x1", data, subset=late), slopes("y ~ x1", data[late]))
    fit = smf.classo("y ~ x1", data, **KEYS).fit(1)
    assert_allclose(fit.predict(exog=data), fit.fittedvalues)
    fit.save(tmp_path / "fit.pg", remove_data=True)
    assert not hasattr(panelgroups.load(tmp_path / "fit.pg"), "resid")


def test_a_fit_leaves_the_process_as_it_was(data):
    smf.mixture("y ~ x1", data, **KEYS).fit(progress=True)  # imports may add filters of their own
    before = list(warnings.filters), multiprocessing.get_start_method(allow_none=True)
    smf.mixture("y ~ x1", data, **KEYS).fit(progress=True).summary()
    assert (warnings.filters, multiprocessing.get_start_method(allow_none=True)) == before


def test_compare_shows_a_mixed_model_as_it_prints_itself(data):
    mixed = sm.mixedlm("y ~ x1", data, groups=data.entity).fit()
    assert f"{mixed.cov_re.iloc[0, 0]:.3f}"[:-1] in panelgroups.compare({"mixed": mixed}).as_text()


@pytest.fixture(scope="module")
def network():
    rng = np.random.default_rng(0)
    links = np.triu(rng.random((150, 150)) < 0.01, 1) | np.eye(150, k=1, dtype=bool)
    source, target = np.nonzero(links)
    peers = (links | links.T) / (links | links.T).sum(axis=1, keepdims=True)
    x = rng.normal(size=150)
    y = np.linalg.solve(np.eye(150) - 0.4 * peers, 1 + x + peers @ x + rng.normal(0, 0.2, 150))
    edges = pd.DataFrame(
        {"source": source, "target": target, "weight": rng.choice([2, 3], len(source))}
    )
    return pd.DataFrame({"x": x, "y": y}), edges


def test_an_edge_list_is_read_or_remarked_on(network):
    nodes, edges = network

    def fit(links):
        return smf.network("y ~ x", nodes, adjacency=links).fit()

    def says(links):
        return " ".join(fit(links).summary().as_text().split())

    shouted = edges.rename(columns=str.upper)[["WEIGHT", "TARGET", "SOURCE"]]
    assert_allclose(fit(shouted).params, fit(edges).params)
    assert "'strength' was not used" in says(edges.rename(columns={"weight": "strength"}))
    assert "1 repeated link" in says(pd.concat([edges, edges[:1]]))
    reverse = edges[:1].rename(columns={"source": "target", "target": "source"})
    assert "both directions" in says(pd.concat([edges, reverse]))


def test_network_regressors_get_the_rank_checks_of_panels(network):
    nodes, edges = network
    right = smf.network("y ~ x", nodes, adjacency=edges).fit().params
    far = smf.network("y ~ x", nodes.assign(x=nodes.x + 1e7), adjacency=edges).fit().params
    assert far["x"] == pytest.approx(right["x"], rel=1e-4)
    with pytest.raises(PanelDataError, match="twice"):
        smf.network("y ~ x + twice", nodes.assign(twice=2 * nodes.x), adjacency=edges).fit()


def test_a_long_table_breaks_across_pages():
    data = simulate.su_shi_phillips(1, 900, 6).data
    fit = smf.classo("y ~ x1", data, **KEYS).fit(groups={k: k % 3 for k in range(900)})
    assert r"\begin{longtable}" in fit.membership_table().as_latex()
    assert r"\begin{longtable}" not in fit.summary().as_latex()
