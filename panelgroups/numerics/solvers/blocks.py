"""Arrays by unit, laid out so that a loop over units runs through adjacent memory.

A loop over a dozen coefficients is too short for vector instructions, and one over units is not.
"""

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel

BLOCK = 64  # units; their matrices stay in the nearest caches


def blocked(by_unit: Array) -> Array:
    """From (units, ...) to (blocks, ..., ``BLOCK``). Zeros fill the last block."""
    n_whole, n_left = divmod(len(by_unit), BLOCK)
    shape = by_unit.shape[1:]
    blocks = np.zeros((-(-len(by_unit) // BLOCK), *shape, BLOCK))
    units_first = np.moveaxis(blocks, -1, 1)
    units_first[:n_whole] = by_unit[: n_whole * BLOCK].reshape(n_whole, BLOCK, *shape)
    if n_left:
        units_first[-1, :n_left] = by_unit[-n_left:]
    return blocks


def unblocked(blocks: Array, n_units: int) -> Array:
    """The inverse of ``blocked``."""
    units_first = blocks.reshape(len(blocks), -1, BLOCK).swapaxes(1, 2)
    return units_first.reshape(-1, *blocks.shape[1:-1])[:n_units]


@kernel
def multiply(matrices: Array, vector: Array, products: Array) -> None:
    """Each of one block's (p, p, ``BLOCK``) matrices times ``vector``, into (p, ``BLOCK``)."""
    for j in range(len(vector)):
        for at in range(BLOCK):
            products[j, at] = 0.0
        for k in range(len(vector)):
            entry = vector[k]
            for at in range(BLOCK):
                products[j, at] += matrices[j, k, at] * entry


@kernel
def add_forward_lengths(factor: Array, vectors: Array, lengths: Array) -> None:
    """Overwrite (p, ``BLOCK``) with ``factor^-1 vectors``, and add up their squared lengths."""
    for j in range(len(vectors)):
        for k in range(j):
            entry = factor[j, k]
            for at in range(BLOCK):
                vectors[j, at] -= entry * vectors[k, at]
        inverse = 1 / factor[j, j]
        for at in range(BLOCK):
            vectors[j, at] *= inverse
            lengths[at] += vectors[j, at] ** 2
