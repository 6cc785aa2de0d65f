"""The designs of Huang's dissertation."""

from typing import Any

import numpy as np
from scipy.signal import lfilter

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.simulate.common import SimulatedPanel, assemble, split

_SLOPES = np.array([[0.4, 1.6], [1.0, 1.0], [1.6, 0.4]])
_MEMORY = 20
# Of the error, the regressors' innovations, a stationary regressor, and the entity effect.
_CORRELATIONS = np.array(
    [
        [1, 0.3, 0.2, 0.2, 0],
        [0.3, 1, 0.2, 0, 0.2],
        [0.2, 0.2, 1, 0, 0.2],
        [0.2, 0, 0, 1, 0.2],
        [0, 0.2, 0.2, 0.2, 1],
    ]
)


def _linear_process(
    covariance: Array, count: int, length: int, generator: np.random.Generator
) -> Array:
    """Moving averages with weights ``j ** -3.5``: series, period, component."""
    shocks = generator.standard_normal((count, length + _MEMORY, len(covariance)))
    weights = np.arange(1, _MEMORY + 1) ** -3.5
    return lfilter(weights, [1.0], shocks @ np.linalg.cholesky(covariance).T, axis=1)[:, _MEMORY:]


def _equicorrelated(size: int) -> Array:
    return 0.2 + 0.8 * np.eye(size)


def _three_groups(n_entities: int, one_group: bool) -> tuple[Array, Array]:
    shares = [1.0] if one_group else [0.3, 0.4, 0.3]
    return _SLOPES[1:2] if one_group else _SLOPES, split(n_entities, shares)


def _cointegrated(
    coefs: Array,
    labels: Array,
    steps: Array,
    errors: Array,
    prefix: str,
    first: int = 1,
    **others: Array,
) -> SimulatedPanel:
    x = steps.cumsum(axis=1)
    terms = [f"x{at + 1}" for at in range(coefs.shape[1])]
    y = np.einsum("itj,ij->it", x, coefs[labels]) + errors
    columns = {"y": y, **dict(zip(terms, np.moveaxis(x, 2, 0))), **others}
    return assemble(columns, labels, coefs, terms, f"y ~ {prefix}{' + '.join(terms)}", first)


def huang_cointegration(
    design: int = 2,
    n_entities: int = 100,
    n_periods: int = 40,
    *,
    one_group: bool = False,
    rng: Any = 0,
) -> SimulatedPanel:
    """The cointegrated panels of Huang's chapter 1.

    Parameters
    ----------
    design : {1, 2, 3, 4, 5}
        Three groups with exogenous (1) or endogenous (2) regressors, or with a stationary
        regressor ``w`` too (3); one regressor with two (4) or three (5) unequal groups.
    n_entities, n_periods : int
        Period 0 is added, because the paper's dynamic OLS uses the change into period 1.
    one_group : bool, default False
        Give everyone the second group's coefficients.
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedPanel
    """
    _checks.one_of("design", design, range(1, 6))
    generator = np.random.default_rng(rng)
    coefs, labels = _three_groups(n_entities, one_group)
    shocks = 0.5 * _linear_process(_CORRELATIONS, n_entities, n_periods + 1, generator)
    if design == 1:
        shocks = generator.standard_normal(shocks.shape)
    if design > 3:
        slopes, shares = {4: ([0.9, -0.7], [9, 1]), 5: ([0.9, 0.2, -0.6], [5, 3, 2])}[design]
        coefs = np.array(slopes[1:2] if one_group else slopes)[:, None]
        labels = labels if one_group else split(n_entities, shares)
    errors = shocks[:, :, 0] + shocks[:, :1, 4]
    others = {}
    if design == 3:
        others["w"] = shocks[:, :, 3]
        errors += generator.normal(0.5, 1, (n_entities, 1)) * others["w"]
    return _cointegrated(
        coefs, labels, shocks[:, :, 1 : 1 + coefs.shape[1]], errors, "", 0, **others
    )


def huang_factors(
    design: int = 2,
    n_entities: int = 100,
    n_periods: int = 40,
    *,
    one_group: bool = False,
    rng: Any = 0,
) -> SimulatedPanel:
    """The cointegrated panels with common factors of Huang's chapter 2, without entity effects.

    The factors' innovations are correlated with each other but not with the entities'.

    Parameters
    ----------
    design : {1, 2, 3, 4}
        Two stationary factors (1), two integrated ones (2), or two integrated and one
        stationary, with independent (3) or weakly correlated (4) loadings.
    n_entities, n_periods : int
    one_group : bool, default False
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedPanel
    """
    _checks.one_of("design", design, range(1, 5))
    generator = np.random.default_rng(rng)
    coefs, labels = _three_groups(n_entities, one_group)
    count = 2 + (design > 2)
    covariance = _equicorrelated(3)
    covariance[0, 0] = 0.25
    shocks = _linear_process(covariance, n_entities, n_periods, generator)
    factors = _linear_process(_equicorrelated(count), 1, n_periods, generator)[0]
    if design == 1:
        shocks, factors = (generator.standard_normal(part.shape) for part in (shocks, factors))
    integrated = np.arange(count) < 2 * (design > 1)
    factors = np.where(integrated, factors.cumsum(axis=0), 0.5 * factors)
    link = 2 / 3 / np.sqrt(n_entities) * (design == 4)
    loadings = generator.multivariate_normal(
        np.ones(count), link + (1 - link) * np.eye(count), n_entities, method="cholesky"
    )
    return _cointegrated(
        coefs, labels, shocks[:, :, 1:], shocks[:, :, 0] + loadings @ factors.T, "0 + "
    )


def huang_ecm(
    design: int = 1,
    n_entities: int = 40,
    n_periods: int = 50,
    *,
    one_group: bool = False,
    rng: Any = 0,
) -> SimulatedPanel:
    """The error-correction models of Huang's chapter 3: three variables of rank two.

    An adjustment matrix that would make its entity explode is drawn again.

    Parameters
    ----------
    design : {1, 2, 3}
        No factors (1), two factors in the levels (2), and serial correlation too (3).
    n_entities, n_periods : int
        Period 0 is added for the first lag.
    one_group : bool, default False
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedPanel
    """
    _checks.one_of("design", design, range(1, 4))
    generator = np.random.default_rng(rng)
    coefs = np.array([[1 / 3, 1.0], [1.0, 1 / 3]])[int(one_group) :]
    labels = split(n_entities, [1] if one_group else [0.4, 0.6])
    impact = np.empty((n_entities, 3, 3))
    for entity, label in enumerate(labels):
        turned = np.column_stack([np.eye(2), -coefs[label]])
        while True:
            alpha = generator.normal([[-0.3, 0.3], [0.3, -0.2], [0.2, 0.3]], 0.2)
            if np.abs(np.linalg.eigvals(np.eye(2) + turned @ alpha)).max() < 1:
                break
        impact[entity] = np.eye(3) + alpha @ turned
    shapes = ((n_entities, n_periods + 1, 3), (1, n_periods + 1, 2))
    y, factors = (
        _linear_process(_equicorrelated(size), count, length, generator)
        if design == 3
        else generator.standard_normal((count, length, size))
        for count, length, size in shapes
    )
    for t in range(1, n_periods + 1):
        y[:, t] += np.einsum("ijk,ik->ij", impact, y[:, t - 1])
    if design > 1:
        y += factors @ generator.standard_normal((n_entities, 2, 3))
    columns = {f"y{at + 1}": y[:, :, at] for at in range(3)}
    return assemble(columns, labels, coefs, ["y1~y3", "y2~y3"], "y1 + y2 ~ y3", 0)
