"""The papers' algorithms written directly on general-purpose solvers."""

import cvxpy as cp
import numpy as np
import pandas as pd
from scipy import sparse


def demeaned(data: pd.DataFrame, terms: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Outcome (N, T) and regressors (N, T, p) of a sorted, balanced panel."""
    values = data[["y", *terms]].to_numpy().reshape(data["entity"].nunique(), -1, len(terms) + 1)
    values = values - values.mean(axis=1, keepdims=True)
    return values[:, :, 0], values[:, :, 1:]


def _squares(y: np.ndarray, x: np.ndarray, coefs: cp.Variable) -> cp.Expression:
    design = sparse.block_diag(list(x), format="csr")
    return cp.sum_squares(y.ravel() - design @ cp.vec(coefs, order="C")) / y.shape[1]


def _own_fits(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    return np.array([np.linalg.lstsq(block, outcome)[0] for block, outcome in zip(x, y)])


def classo(y: np.ndarray, x: np.ndarray, n_groups: int, constant: float = 0.5) -> np.ndarray:
    """Labels from the algorithm of Su, Shi and Phillips (S3.1), compiled once and re-solved."""
    n_entities, n_periods, size = x.shape
    penalty = constant * y.var() * n_periods ** (-1 / 3)
    coefs, center = cp.Variable((n_entities, size)), cp.Variable((1, size))
    weights = cp.Parameter(n_entities, nonneg=True)
    gaps = cp.norm(coefs - np.ones((n_entities, 1)) @ center, axis=1)
    problem = cp.Problem(cp.Minimize(_squares(y, x, coefs) + penalty * weights @ gaps))
    centers = np.zeros((n_groups, size))
    distances = np.tile(np.linalg.norm(_own_fits(y, x), axis=1), (n_groups, 1))
    objective = np.inf
    for _ in range(500):
        before, earlier, objective = centers.copy(), objective, 0.0
        for group in range(n_groups):
            weights.value = np.delete(distances, group, axis=0).prod(axis=0)
            objective += problem.solve(solver=cp.CLARABEL) / n_entities
            centers[group], distances[group] = center.value[0], gaps.value
        moved = ((centers - before) ** 2).sum() / ((before**2).sum() + 1e-4)
        if earlier - objective < 1e-4 and moved < 1e-4:
            break
    return distances.argmin(axis=0)


def fused(y: np.ndarray, x: np.ndarray, penalty: float) -> tuple[np.ndarray, float]:
    """Coefficients and objective of Mehrabani's penalised least squares."""
    own, (heads, tails) = _own_fits(y, x), np.triu_indices(len(y), 1)
    weights = np.linalg.norm(own[heads] - own[tails], axis=1) ** -2.0
    coefs = cp.Variable(own.shape)
    charge = penalty / len(y) * weights @ cp.norm(coefs[heads] - coefs[tails], axis=1)
    objective = cp.Problem(cp.Minimize(_squares(y, x, coefs) + charge)).solve(solver=cp.CLARABEL)
    return coefs.value, objective


def quantile_kmeans(y: np.ndarray, x: np.ndarray, n_groups: int, n_init: int = 6) -> float:
    """The least check loss at the median from Zhou's algorithm, with random starts."""
    from statsmodels.regression.quantile_regression import QuantReg

    generator, least = np.random.default_rng(0), np.inf
    for _ in range(n_init):
        labels, before = generator.integers(n_groups, size=len(y)), None
        while not np.array_equal(labels, before) and len(set(labels)) == n_groups:
            fits = (
                QuantReg(y[labels == k].ravel(), np.vstack(x[labels == k])).fit(0.5)
                for k in range(n_groups)
            )
            losses = np.transpose([np.abs(y - x @ fit.params).sum(axis=1) / 2 for fit in fits])
            labels, before = losses.argmin(axis=1), labels
        least = min(least, losses.min(axis=1).sum())
    return least
