import re
import warnings

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import panelgroups.formula.api as smf
from panelgroups import IdentificationWarning, NetworkInteraction, PanelDataError, simulate
from panelgroups.estimators.network import reduced_form
from panelgroups.estimators.network.links import read_links


@pytest.fixture
def drawn():
    return simulate.zhou_network(150, rng=1)


def fit(drawn, data=None, formula="y ~ x", **options):
    options = {"adjacency": drawn.adjacency, "link_classes": drawn.link_classes, **options}
    return smf.network(formula, drawn.data if data is None else data, **options).fit()


def dense(drawn, params):
    """The inverse of I - lambda G, and G."""
    weights = np.r_[0, 1, params[4:]][drawn.link_classes.toarray()]
    shares = weights / weights.sum(axis=1, keepdims=True)
    return np.linalg.inv(np.eye(len(shares)) - params[0] * shares), shares


@pytest.mark.parametrize("n", [100, 900])
def test_noise_free_data_gives_the_truth(n):
    drawn = simulate.zhou_network(n, noise=0)
    results = fit(drawn, formula=drawn.formula)
    assert_allclose(results.params[drawn.params.index], drawn.params, atol=1e-6)


def test_estimates_errors_and_effects_equal_dense_algebra(drawn):
    results, (y, x) = fit(drawn), drawn.data.to_numpy().T

    def mean(params):
        inverse, shares = dense(drawn, params)
        return inverse @ (params[1] + params[2] * x + params[3] * shares @ x)

    def effects(params):
        inverse, shares = dense(drawn, params)
        matrix = inverse @ (params[2] * np.eye(150) + params[3] * shares)
        return np.array([matrix.trace(), matrix.sum() - matrix.trace(), matrix.sum()]) / 150

    start = [0.5, 0, 1, 0.8, 2, 4]
    best = optimize.least_squares(lambda p: y - mean(p), start, "3-point", ftol=1e-15, xtol=1e-15).x
    assert_allclose(results.params, best, rtol=1e-5, atol=1e-6)
    inverse = dense(drawn, best)[0]
    weights = np.linalg.pinv(approx_fprime(best, mean, centered=True)) @ inverse
    cov = weights * np.linalg.solve(inverse, y - mean(best)) ** 2 @ weights.T * 150 / 144
    assert_allclose(results.cov_params(), cov, rtol=1e-3, atol=1e-8)
    gradient = approx_fprime(best, effects, centered=True)
    assert_allclose(results.effects()["estimate"], effects(best), rtol=1e-5)
    assert_allclose(
        results.effects()["std_err"] ** 2, np.diag(gradient @ cov @ gradient.T), rtol=1e-3
    )
    logs = np.log(best[4:])
    wald = logs @ np.linalg.solve(cov[4:, 4:] / np.outer(best[4:], best[4:]), logs)
    assert results.test_equal_strength().statistic == pytest.approx(wald, rel=1e-3)
    raised = results.predict(drawn.data.assign(x=x + 1).iloc[::-1]) - results.predict()
    assert raised.mean() == pytest.approx(effects(best)[2], rel=1e-5)
    assert max(map(len, results.summary().as_text().splitlines())) <= 80


def test_the_simulated_trace_is_far_inside_the_standard_error(monkeypatch):
    drawn = simulate.zhou_network(1000)
    exact = fit(drawn).effects()
    monkeypatch.setattr(reduced_form, "_MAX_NODES_FOR_EXACT_TRACE", 0)
    error = (fit(drawn).effects()["estimate"] - exact["estimate"]).abs()
    assert (error < 0.15 * exact["std_err"]).all()


def test_every_form_of_adjacency_and_any_row_order_agree(drawn):
    names = np.array([f"n{i}" for i in range(150)])
    data = drawn.data.assign(who=names).sample(frac=1, random_state=0)
    listed = drawn.link_classes.tocoo()
    edges = pd.DataFrame({"a": names[listed.row], "b": names[listed.col], "kind": listed.data})
    graph = nx.from_pandas_edgelist(edges, "a", "b", "kind")
    square = pd.DataFrame(drawn.link_classes.toarray(), names, names).iloc[:, ::-1]
    forms = [
        (edges, "kind"),
        (edges, edges["kind"]),
        (edges.query("a < b"), "kind"),
        (graph, "kind"),
    ]
    expected = fit(drawn)
    for adjacency, classes in [*forms, (square > 0, square)]:
        results = fit(drawn, data, adjacency=adjacency, link_classes=classes, node="who")
        assert_allclose(results.params, expected.params, rtol=1e-5)
        assert_allclose(results.resid.sort_index(), expected.resid, atol=1e-5)
    matrices = {
        "adjacency": drawn.adjacency.toarray(),
        "link_classes": drawn.link_classes.toarray(),
    }
    arrays = NetworkInteraction(drawn.data["y"], drawn.data[["x"]], **matrices).fit()
    assert_allclose(arrays.params, expected.params)


def test_units_do_not_matter(drawn):
    scaled = fit(drawn, drawn.data * [1e6, 1e-6])
    assert_allclose(scaled.tvalues, fit(drawn).tvalues, rtol=1e-5)


def test_codegree_follows_the_papers_example():
    graph = nx.Graph([(0, 1), (1, 2), (1, 4), (2, 3), (2, 4), (3, 4), (4, 5), (4, 6)])
    links = read_links(graph, None, pd.RangeIndex(7), None).by_codegree(None)
    shares = links.row_normalised(np.array([1.0, 2, 5])).toarray()
    assert_allclose(shares[2], np.array([0, 2, 0, 2, 5, 0, 0]) / 9)
    assert_allclose(shares[4], np.array([0, 2, 5, 2, 0, 1, 1]) / 11)
    assert links.by_codegree(1).classes == ("0", "1+")


def test_isolated_and_incomplete_nodes(drawn):
    data = drawn.data.copy()
    data.loc[7, "x"] = np.nan
    with pytest.raises(PanelDataError, match="'x' is missing for the node 7"):
        fit(drawn, data)
    kept = np.arange(150) != 7
    smaller = {name: getattr(drawn, name)[kept][:, kept] for name in ("adjacency", "link_classes")}
    results = fit(drawn, data, missing="drop")
    assert_allclose(results.params, fit(drawn, data[kept], **smaller).params)
    assert list(results.dropped.index) == [7] and "1 rows left out" in str(results.summary())
    cut = fit(drawn, adjacency=sparse.diags_array(1.0 * kept) @ drawn.adjacency)
    assert cut.fittedvalues[7] == pytest.approx(
        cut.params["Intercept"] + cut.params["x"] * drawn.data["x"][7]
    )
    assert "1 isolated" in str(cut.summary())


def test_bad_links_and_unidentified_designs_are_refused(drawn):
    linked, classes = drawn.adjacency.toarray(), drawn.link_classes.toarray()
    cliques = np.kron(np.eye(30), 1 - np.eye(5))
    for options, message in [
        ({"adjacency": linked + np.eye(150)}, "from 0 to 0 joins a node to itself"),
        ({"adjacency": -linked}, "negative"),
        ({"adjacency": linked[1:, 1:]}, "150 by 150"),
        ({"adjacency": 0 * linked, "link_classes": None}, "no link"),
        ({"adjacency": linked * (classes != 2)}, "class '2' has no links"),
        ({"link_classes": linked * (1 + (np.arange(150) < 9))[:, None]}, "relative strength"),
        ({"adjacency": pd.DataFrame({"source": [0], "target": [150]})}, "node 150"),
        ({"adjacency": nx.path_graph(149)}, "lacks the node 149"),
        ({"adjacency": cliques, "link_classes": None}, "peers of peers"),
    ]:
        with pytest.raises(PanelDataError, match=message):
            fit(drawn, **options)


def test_doubtful_fits_warn(drawn):
    with pytest.warns(ConvergenceWarning):
        assert (
            not smf.network("y ~ x", drawn.data, adjacency=drawn.adjacency)
            .fit(max_iter=1)
            .converged
        )
    with pytest.warns(IdentificationWarning, match="strength"):
        unlinked = simulate.zhou_network(150, (1, 1e-9), noise=0.001)
        fit(unlinked)


def test_classes_may_count_from_zero(drawn):
    results = fit(drawn, link_classes=drawn.link_classes.toarray() - 1)
    assert list(results.strengths.index) == ["0", "1", "2"]
    assert_allclose(results.strengths, fit(drawn).strengths)


def test_a_strength_at_its_bound_is_no_estimate():
    for seed in range(30):
        truth = simulate.zhou_network(40, rng=seed)
        links = {"adjacency": truth.adjacency, "link_classes": truth.link_classes}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = smf.network("y ~ x", truth.data, **links).fit()
        if fit.strengths.isna().any():
            break
    assert "stopped at a bound" in str(caught[-1].message)
    assert fit.params.isna().equals(fit.bse.isna())
    assert not re.search(r"\b(1000\.0|0\.0010)", str(fit.summary()))
    assert fit.predict().notna().all() and fit.effects()["std_err"].notna().all()
