from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import panelgroups.formula.api as smf
from panelgroups import simulate
from panelgroups.numerics.solvers.fused import Fusion
from panelgroups.numerics.solvers.graph import all_pairs, nearest_pairs
from panelgroups.numerics.solvers.lagrangian import Lagrangian
from panelgroups.numerics.solvers.problem import Curvature, Quadratic
from tests.helpers import KEYS


def criterion_terms(data, instrumented):
    """Per entity, ``(A, b)`` such that the paper's loss is ``|b - A beta|^2``."""
    for _, rows in data.groupby("entity"):
        values = rows[["y", "x1", "x2", "z1", "z2"]].to_numpy()
        values = np.diff(values, axis=0) if instrumented else values - values.mean(axis=0)
        basis = np.linalg.qr(values[:, 2:])[0].T if instrumented else np.eye(len(values))
        reduced = basis @ values / np.sqrt(len(values))
        yield reduced[:, 1:3], reduced[:, 0]


@pytest.mark.parametrize("instrumented", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_path_reaches_the_objective_of_cvxpy(instrumented, seed):
    truth = simulate.su_shi_phillips(4, 18, 30, rng=seed)
    formula, penalties = truth.formula if instrumented else "y ~ x1 + x2", [0.01, 0.1, 0.4, 1.5]
    model = smf.pagfl(formula, truth.data, **KEYS, scale=None)
    path = model.fit(penalty=penalties, cov_type="robust", min_group_frac=0.3).path
    terms = list(criterion_terms(truth.data, instrumented))
    own, (i, j) = np.array([np.linalg.lstsq(*term)[0] for term in terms]), np.triu_indices(18, 1)
    coefs = cp.Variable((18, 2))
    loss = sum(cp.sum_squares(b - a @ coefs[at]) for at, (a, b) in enumerate(terms))
    charge = np.linalg.norm(own[i] - own[j], axis=1) ** -2 @ cp.norm(coefs[i] - coefs[j], axis=1)
    for penalty in penalties:
        objective = loss + penalty / 18 * charge
        least = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
        coefs.value = path.loc[penalty].to_numpy()
        assert objective.value == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("neighbors", [None, 5])
def test_warm_starts_in_either_direction_reach_the_cold_solution(neighbors):
    truth = simulate.mehrabani(1, 200, 15)
    problem = smf.pagfl(truth.formula, truth.data, **KEYS)._loss.start
    fusion, previous = Fusion(problem, neighbors=neighbors), None
    grid = fusion.grid(6)
    for penalty in [*grid, *grid[::-2]]:
        previous = fusion.solve(problem, penalty, previous)
        np.testing.assert_allclose(previous.coefs, fusion.solve(problem, penalty).coefs, atol=1e-4)
    assert len(fusion.solve(problem, grid[-1]).centers) == 1


def test_distant_clouds_are_still_connected():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(210, 2)) + 100 * rng.normal(size=(7, 2)).repeat(30, axis=0)
    graph = nearest_pairs(points, 3)
    assert not graph.components(np.ones(len(graph.heads), bool)).any()


@pytest.mark.parametrize("neighbors", [None, 3])
@pytest.mark.parametrize("size", [1, 2, 5])
def test_admm_alone_stops_at_the_solution(size, neighbors):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(12, 30, size))
    problem = Quadratic(Curvature(x.transpose(0, 2, 1) @ x / 30), rng.normal(size=(12, size)))
    graph = all_pairs(12) if neighbors is None else nearest_pairs(problem.own, neighbors)
    graph = replace(graph, weights=rng.uniform(0.1, 0.5, len(graph.heads)))
    found = Lagrangian(problem.hessians, problem.linear, graph).admm(problem.own, 0.1, 1e-9, 10**5)
    coefs = cp.Variable((12, size))
    loss = sum(cp.quad_form(b, h) for b, h in zip(coefs, problem.hessians))
    loss -= 2 * cp.sum(cp.multiply(problem.linear, coefs))
    loss += graph.weights @ cp.norm(coefs[graph.heads] - coefs[graph.tails], axis=1)
    least = cp.Problem(cp.Minimize(loss)).solve(solver=cp.CLARABEL)
    coefs.value = found[0]
    assert loss.value == pytest.approx(least, rel=1e-6)


def test_iterated_newton_steps_reach_the_same_optimum(monkeypatch):
    data = simulate.su_shi_phillips(1, 160, 30).data

    def path():
        return smf.pagfl("y ~ x1 + x2", data, "entity", "time").fit(penalty=[0.02, 0.05]).path

    factored = path()
    monkeypatch.setattr("panelgroups.numerics.solvers.laplacian._MANY_UNKNOWNS", 0)
    assert (path() - factored).abs().max(axis=None) < 1e-4
