"""What the linear losses ask of the units' products with the shared dummies.

``products`` has a row for each unit and data column, and a column for each dummy. It may be any
run of whole units, and so may the arrays that come with it.
"""

import numpy as np
from scipy import sparse

from panelgroups._typing import Array
from panelgroups.data.panel.effects import cross
from panelgroups.numerics.linalg import pieces


def gathered(count: int, products: sparse.csr_array, targets: Array) -> tuple[Array]:
    """(count, dummies): the sums of the rows by their ``targets``, which are (units, columns)."""
    adding = sparse.csc_array(
        (np.ones(targets.size), targets.ravel(), np.arange(targets.size + 1)), (count, targets.size)
    )
    return ((adding.tocsr() @ products).toarray(),)


def with_effects(effects: Array, width: int, products: sparse.csr_array) -> Array:
    """(units, columns): the products with a combination of the dummies."""
    return (products @ effects).reshape(-1, width)


def explained(
    products: sparse.csr_array, gain: Array, moments: Array, deviations: Array
) -> tuple[Array, Array]:
    """``sum_i M_i[x]' gain_i M_i``, and the dummies' part of ``sum_i M_i' deviations_i``.

    ``M_i`` is data column by shared term: ``moments`` (units, columns, common), then the dummies.
    ``gain`` is (units, grouped columns, columns).
    """
    n_units, width, n_common = moments.shape
    total = np.zeros((n_common + products.shape[1],) * 2)
    for units, rows, _ in pieces(np.arange(n_units + 1) * width):
        count = len(gain[units])
        through = np.zeros((count, width, width))
        through[:, : gain.shape[1]] = gain[units]
        pointers = np.arange(count + 1)
        diagonal = sparse.bsr_array((through, pointers[:-1], pointers)).tocsr()
        common = sparse.csr_array(moments[units].reshape(count * width, n_common))
        both = sparse.hstack([common, products[rows]], format="csr")
        total += cross(both, diagonal @ both)
    return total, products.T @ deviations.ravel()
