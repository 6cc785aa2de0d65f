"""The design of the membership paper."""

from typing import Any

import numpy as np
from scipy.signal import lfilter

from panelgroups._typing import Array
from panelgroups.simulate.common import SimulatedPanel, assemble, autoregressive

_COEFS = np.array(
    [[0.55, 0.63, 0.51], [-0.03, 0.60, 0.61], [0.06, 0.34, 0.41], [-0.25, 0.47, 0.53]]
)
_DIRECTION = np.array([0.610, 0.158, 0.777])


def _regressors(shocks: Array) -> Array:
    """A VAR(1) with one explosive root, along ``_DIRECTION``, and two stable ones across it."""
    axes = np.linalg.svd(_DIRECTION[None])[2]
    steps = np.column_stack([0.669 * shocks[:, 0, 0], 0.0925 * shocks[:, 1:, 0]])
    growing = lfilter([1.0], [1.0, -1.0245], steps, axis=1)
    stable = 0.0446 * autoregressive(shocks[:, :, 1:], 0.634)
    return (growing[:, :, None] * axes[0] + stable @ axes[1:])[:, 1:]


def dzemski_okui(
    n_entities: int = 50,
    n_periods: int = 60,
    *,
    sigma: float = 0.1,
    serial_correlation: float = 0.0,
    rng: Any = 0,
) -> SimulatedPanel:
    r"""The design of Dzemski and Okui (2024, section 7): four equally likely groups.

    Entity :math:`i` has errors of spread :math:`\sigma \chi^2_4 / 4` and no effect. The paper
    draws regressors from a VAR(1) fitted to county data, which it does not print. The one here
    has a root of 1.0245 and two of 0.634. Its seven parameters were fitted by simulated moments
    to three columns of the paper's Table 3 that do not describe the sets: the estimation error,
    the naive coverage and the oracle bandwidth.

    Parameters
    ----------
    n_entities, n_periods : int
    sigma : float, default 0.1
    serial_correlation : float, default 0
        AR(1) coefficient of the errors.
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedPanel
    """
    generator = np.random.default_rng(rng)
    labels = generator.integers(4, size=n_entities)
    x = _regressors(generator.standard_normal((n_entities, n_periods + 1, 3)))
    errors = autoregressive(generator.standard_normal((n_entities, n_periods)), serial_correlation)
    errors *= sigma * generator.chisquare(4, (n_entities, 1)) / 4
    y = np.einsum("itj,ij->it", x, _COEFS[labels]) + errors
    terms = ["x1", "x2", "x3"]
    columns = {"y": y, **{name: x[:, :, at] for at, name in enumerate(terms)}}
    return assemble(columns, labels, _COEFS, terms, "y ~ 0 + x1 + x2 + x3")
