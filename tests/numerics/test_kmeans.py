import numpy as np

from panelgroups.numerics.solvers.kmeans import kmeans
from panelgroups.numerics.solvers.problem import Curvature, Quadratic


def test_no_single_move_improves_a_screened_search():
    rng = np.random.default_rng(0)
    count, size, n_groups = 230, 9, 3
    x = rng.normal(size=(count, 12, size))
    y = rng.normal(size=(count, 12)) + x[:, :, 0] * (np.arange(count) % 2)[:, None]
    hessians, linear = x.transpose(0, 2, 1) @ x, np.einsum("itj,it->ij", x, y)

    def explained(labels):
        sums = [(hessians[labels == g].sum(0), linear[labels == g].sum(0)) for g in range(n_groups)]
        return sum(side @ np.linalg.solve(gram, side) for gram, side in sums)

    labels = kmeans(Quadratic(Curvature(hessians), linear), n_groups, seed=0, patience=0).labels
    moved = [
        explained(np.where(np.arange(count) == unit, group, labels))
        for unit in range(count)
        for group in range(n_groups)
    ]
    assert max(moved) < explained(labels) + 1e-6
