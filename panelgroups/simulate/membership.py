"""The design of the membership paper."""

from typing import Any

import numpy as np

from panelgroups.simulate.common import SimulatedPanel, assemble, autoregressive

_COEFS = np.array(
    [[0.55, 0.63, 0.51], [-0.03, 0.60, 0.61], [0.06, 0.34, 0.41], [-0.25, 0.47, 0.53]]
)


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
    draws regressors from a VAR fitted to county data, which it does not print; here one is
    a small AR(1) series and two are random walks with drift, set so that the point estimate has
    every label right about as often as in the paper.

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
    shocks = generator.standard_normal((n_entities, n_periods, 3))
    x = (0.1 * shocks + 0.027).cumsum(axis=1)
    x[:, :, 0] = 0.02 * autoregressive(shocks[:, :, 0], 0.9)
    errors = autoregressive(generator.standard_normal((n_entities, n_periods)), serial_correlation)
    errors *= sigma * generator.chisquare(4, (n_entities, 1)) / 4
    y = np.einsum("itj,ij->it", x, _COEFS[labels]) + errors
    terms = ["x1", "x2", "x3"]
    columns = {"y": y, **{name: x[:, :, at] for at, name in enumerate(terms)}}
    return assemble(columns, labels, _COEFS, terms, "y ~ 0 + x1 + x2 + x3")
