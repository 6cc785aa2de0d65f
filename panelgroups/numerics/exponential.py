"""The exponential of many numbers. Without AVX-512 numpy takes them one at a time."""

import math

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel, stands_in_for

_BLOCK = 1024  # numbers, which stay in the nearest cache between the two loops
_LN_2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))


@kernel
def exponentiate(values: Array, limit: float) -> None:
    """In place, of a flat array clipped to a ``limit`` of at most 700 either way.

    It is ``2^k exp(r)`` with ``|r| <= ln(2) / 2``, where 13 terms of the series leave 2e-16.
    """
    bits = np.empty(_BLOCK, np.int64)
    powers = bits.view(np.float64)
    for first in range(0, len(values), _BLOCK):
        block = values[first : first + _BLOCK]
        for at in range(len(block)):
            x = block[at]
            x = limit if x > limit else x
            x = -limit if x < -limit else x
            whole = np.floor(x / _LN_2 + 0.5)
            rest = x - whole * _LN_2
            total = 0.0
            for term in _TAYLOR:
                total = total * rest + term
            block[at] = total
            bits[at] = np.int64(np.int32(whole) + 1023) << 52
        for at in range(len(block)):
            block[at] *= powers[at]


@stands_in_for(exponentiate)
def _by_numpy(values: Array, limit: float) -> None:
    np.exp(np.clip(values, -limit, limit), out=values)
