import cvxpy as cp
import numpy as np
import pytest

from benchmarks import baselines
from panelgroups import simulate
from panelgroups.numerics.solvers.blocks import BLOCK
from panelgroups.numerics.solvers.classo import blocked_units, classo, step
from panelgroups.numerics.solvers.classo_blocks import profile
from panelgroups.numerics.solvers.problem import Curvature, Quadratic


@pytest.mark.parametrize("size", [1, 2, 4, 10])
@pytest.mark.parametrize("penalty", [0.01, 0.5, 20])
@pytest.mark.parametrize("with_metric", [False, True])
def test_step_reaches_cvxpy_objective(size, penalty, with_metric):
    rng = np.random.default_rng(size)
    x, y = rng.normal(size=(25, 6, size)), rng.normal(size=(25, 6))
    y += np.einsum("itj,ij->it", x, rng.normal(size=(25, size)))
    x[:4, :, 0] = 0  # singular entities
    x[4:8, 1:] = 0
    weights = penalty * rng.uniform(size=25) * (np.arange(25) % 7 > 0)
    root = with_metric * rng.normal(size=(25, size, size))
    metric = np.eye(size) + root @ root.transpose(0, 2, 1) / 2
    curvature = Curvature(x.transpose(0, 2, 1) @ x, metric if with_metric else None)
    center, coefs = step(
        Quadratic(curvature, np.einsum("itj,it->ij", x, y)), weights, np.zeros(size)
    )

    b, a = cp.Variable((25, size)), cp.Variable(size)
    objective = sum(
        cp.sum_squares(y[i] - x[i] @ b[i]) + weights[i] * cp.norm(metric[i] @ (b[i] - a))
        for i in range(25)
    )
    best = cp.Problem(cp.Minimize(objective)).solve(solver=cp.CLARABEL)
    b.value, a.value = coefs, center
    assert objective.value == pytest.approx(best, abs=1e-6, rel=1e-8)


@pytest.mark.parametrize("size", [1, 3])
def test_the_blocked_profile_equals_its_stand_in(size):
    rng = np.random.default_rng(0)
    count = 2 * BLOCK + 5
    x, y = rng.normal(size=(count, 6, size)), rng.normal(size=(count, 6))
    x[:9, :, 0] = 0  # singular entities
    problem = Quadratic(Curvature(x.transpose(0, 2, 1) @ x), np.einsum("itj,it->ij", x, y))
    weights = 12 * rng.uniform(size=count) * (np.arange(count) % 7 > 0)
    found = []
    for function in profile.dispatcher, profile.stand_in:
        distances, model = np.empty(count), np.empty((3, size, size))
        with np.errstate(all="ignore"):
            value = function(
                blocked_units(problem), weights, np.full(size, 0.1), distances, model, True
            )
        found.append(np.r_[value, distances, np.tril(model[:2]).ravel(), model[2, 0]])
    assert 10 < np.sum(distances == 0) < count - 30
    np.testing.assert_allclose(*found, rtol=1e-6, atol=1e-9)


def test_whole_algorithm_agrees_with_cvxpy():
    y, x = baselines.demeaned(simulate.su_shi_phillips(1, 30, 40).data, ["x1", "x2"])
    problem = Quadratic(
        Curvature(x.transpose(0, 2, 1) @ x / 40), np.einsum("itj,it->ij", x, y) / 40
    )
    ours = classo(problem, 3, 0.5 * y.var() * 40 ** (-1 / 3))
    assert ours.converged
    np.testing.assert_array_equal(ours.labels, baselines.classo(y, x, 3))
