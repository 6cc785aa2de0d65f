"""The exponential and the logistic function of many numbers.

Without AVX-512 numpy takes them one at a time.
"""

import math

import numpy as np

from panelgroups._typing import Array
from panelgroups.numerics.jit import kernel, stands_in_for

_BLOCK = 1024  # numbers, which stay in the nearest cache between the two loops
_LN_2 = math.log(2)
_TAYLOR = tuple(1 / math.factorial(power) for power in range(12, -1, -1))
_ARCTANH = tuple(2 / (2 * power + 1) for power in range(10, -1, -1))
_LARGEST_LOG = 700.0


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


def log_logistic(z: Array) -> tuple[Array, Array, Array]:
    """``-ln(1 + exp(-z))``, its derivative, and minus its second."""
    flat = np.ascontiguousarray(z, float).ravel()
    value, slope, curvature = (part.reshape(np.shape(z)) for part in _log_logistic(flat))
    return value, slope, curvature


@kernel
def _log_logistic(z: Array) -> tuple[Array, Array, Array]:
    """With ``u = exp(-|z|)``, which cannot overflow, and ``ln v = 2 artanh((v - 1) / (v + 1))``.

    ``v`` is ``1 + u`` or half of it, whichever is nearer one, so 11 terms leave 1e-18.
    """
    value = np.empty(len(z))
    slope = np.empty(len(z))
    odds = np.empty(len(z))
    for at in range(len(z)):
        odds[at] = -abs(z[at])
    exponentiate(odds, _LARGEST_LOG)
    for at in range(len(z)):
        shift = 1.0 if odds[at] > 0.4 else 0.0
        ratio = (odds[at] - shift) / (odds[at] + shift + 2)
        total = 0.0
        for term in _ARCTANH:
            total = total * (ratio * ratio) + term
        value[at] = (0.0 if z[at] > 0 else z[at]) - (ratio * total + shift * _LN_2)
    for at in range(len(z)):
        likelier = 1 / (1 + odds[at])
        slope[at] = likelier if z[at] < 0 else likelier * odds[at]
        odds[at] *= likelier * likelier
    return value, slope, odds


@stands_in_for(_log_logistic)
def _log_logistic_in_numpy(z: Array) -> tuple[Array, Array, Array]:
    odds = np.exp(-np.abs(z))
    likelier = 1 / (1 + odds)
    slope = np.where(z < 0, likelier, likelier * odds)
    return np.minimum(z, 0.0) - np.log1p(odds), slope, odds * likelier**2
