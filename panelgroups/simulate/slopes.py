"""Designs with grouped slopes on stationary data."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.simulate.common import BURN_IN, SimulatedPanel, assemble, autoregressive, split

_STATIC = [[0.4, 1.6], [1.0, 1.0], [1.6, 0.4]]
_SU_SHI_PHILLIPS = {
    1: _STATIC,
    2: [[0.4, 1.6, 1.6], [0.6, 1.0, 1.0], [0.8, 0.4, 0.4]],
    3: [[1.0, -1.0, 0.5], [0.5, 0.0, -0.25], [0.0, 1.0, 0.0]],
    4: [[0.2, 1.8], [1.0, 1.0], [1.8, 0.2]],
}
_EIGHT = [-4, -3, -2, -1, 1, 2, 3, 4]
_MEHRABANI = {
    1: _STATIC,
    2: _STATIC,
    3: _STATIC,
    4: [[0.8, 0.4, 1.6], [0.6, 1.0, -1.0], [0.4, 1.6, 1.0]],
    5: [[k, -k] for k in _EIGHT],
    6: [[-k / 5, k, -k] for k in _EIGHT],
}
_PRESAMPLE = 3  # periods that the dynamic designs' lags and instruments use up


def su_shi_phillips(
    design: int = 1,
    n_entities: int = 100,
    n_periods: int = 25,
    *,
    one_group: bool = False,
    serial_correlation: float = 0.0,
    rng: Any = 0,
) -> SimulatedPanel:
    """The designs of Su, Shi and Phillips (2016): three groups with shares 0.3, 0.3 and 0.4.

    Parameters
    ----------
    design : {1, 2, 3, 4}
        Static, dynamic, dynamic probit, or static with an endogenous regressor.
    n_entities, n_periods : int
        Periods before 1 are added where the formula's lags use them up. Design 2 has three,
        for its instruments; ``data.query("time >= 0")`` leaves least squares ``n_periods``.
    one_group : bool, default False
        Give everyone the middle group's coefficients.
    serial_correlation : float, default 0
        Design 1 only: makes errors and regressors AR(1), with unchanged variances.
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedPanel
    """
    coefs, labels = _groups(_SU_SHI_PHILLIPS, design, n_entities, [0.3, 0.3, 0.4], one_group)
    if serial_correlation and design != 1:
        raise ValueError("serial_correlation is only supported in design 1.")
    generator = np.random.default_rng(rng)
    shape = (n_entities, n_periods)
    if design == 1:
        errors = autoregressive(generator.standard_normal(shape), serial_correlation)
        return _static(coefs, labels, errors, generator, serial_correlation)
    build = {2: _dynamic, 3: _probit, 4: _endogenous}[design]
    return build(coefs, labels, n_periods, generator)


def mehrabani(
    design: int = 1,
    n_entities: int = 100,
    n_periods: int = 20,
    *,
    one_group: bool = False,
    rng: Any = 0,
) -> SimulatedPanel:
    """The designs of Mehrabani (2023).

    Parameters
    ----------
    design : {1, 2, 3, 4, 5, 6}
        Three static groups with independent (1), AR(1) (2) or GARCH (3) errors; three dynamic
        groups (4); eight static (5) or dynamic (6) groups.
    n_entities, n_periods : int
        The dynamic designs add three periods before 1, for lags and instruments.
    one_group : bool, default False
        Give everyone the second group's coefficients.
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedPanel
    """
    shares = [0.3] + [0.1] * 7 if design in (5, 6) else [0.4, 0.3, 0.3]
    coefs, labels = _groups(_MEHRABANI, design, n_entities, shares, one_group)
    generator = np.random.default_rng(rng)
    if design in (4, 6):
        return _dynamic(coefs, labels, n_periods, generator)
    errors = generator.standard_normal((n_entities, n_periods + BURN_IN * (design == 3)))
    if design == 2:
        errors = autoregressive(errors, 0.5) / np.sqrt(0.75)
    if design == 3:
        variance = np.ones(n_entities)
        for t in range(errors.shape[1]):
            errors[:, t] *= np.sqrt(variance)
            variance = 0.05 + 0.05 * errors[:, t] ** 2 + 0.9 * variance
    return _static(coefs, labels, errors[:, -n_periods:], generator, 0.0)


def _groups(
    designs: dict[int, Any], design: int, n_entities: int, shares: Sequence[float], one_group: bool
) -> tuple[Array, Array]:
    _checks.one_of("design", design, designs)
    coefs = np.array(designs[design], dtype=float)
    return (coefs[1:2], split(n_entities, [1])) if one_group else (coefs, split(n_entities, shares))


def _static(
    coefs: Array, labels: Array, errors: Array, generator: np.random.Generator, rho: float
) -> SimulatedPanel:
    effects = generator.standard_normal((len(labels), 1))
    slopes = coefs[labels]
    x1, x2 = (
        0.2 * effects + autoregressive(generator.standard_normal(errors.shape), rho) for _ in "12"
    )
    y = slopes[:, :1] * x1 + slopes[:, 1:] * x2 + effects + errors
    return assemble({"y": y, "x1": x1, "x2": x2}, labels, coefs, ["x1", "x2"], "y ~ x1 + x2")


def _dynamic(
    coefs: Array, labels: Array, n_periods: int, generator: np.random.Generator
) -> SimulatedPanel:
    effects = generator.standard_normal(len(labels))
    slopes = coefs[labels]
    x1, x2, y = generator.standard_normal((3, len(labels), BURN_IN + n_periods))
    y += slopes[:, 1:2] * x1 + slopes[:, 2:] * x2 + (effects * (1 - slopes[:, 0]))[:, None]
    for t in range(1, y.shape[1]):
        y[:, t] += slopes[:, 0] * y[:, t - 1]
    kept = slice(BURN_IN - _PRESAMPLE, None)
    columns = {"y": y[:, kept], "x1": x1[:, kept], "x2": x2[:, kept]}
    terms = ["L(y)", "x1", "x2"]
    return assemble(columns, labels, coefs, terms, "y ~ L(y) + x1 + x2", 1 - _PRESAMPLE)


def _probit(
    coefs: Array, labels: Array, n_periods: int, generator: np.random.Generator
) -> SimulatedPanel:
    effects = generator.standard_normal((len(labels), 1))
    slopes = coefs[labels]
    noise, errors = generator.standard_normal((2, len(labels), BURN_IN + n_periods))
    x = 0.1 * effects + noise
    latent = slopes[:, 1:2] * x + slopes[:, 2:] + effects - errors
    y = np.zeros(x.shape, int)
    for t in range(1, y.shape[1]):
        y[:, t] = latent[:, t] + slopes[:, 0] * y[:, t - 1] > 0
    columns = {"y": y[:, BURN_IN - 1 :], "x": x[:, BURN_IN - 1 :]}
    return assemble(columns, labels, coefs[:, :2], ["L(y)", "x"], "y ~ L(y) + x", 0)


def _endogenous(
    coefs: Array, labels: Array, n_periods: int, generator: np.random.Generator
) -> SimulatedPanel:
    effects = generator.standard_normal((len(labels), 1))
    slopes = coefs[labels]
    x2, z1, z2, errors, noise = generator.standard_normal((5, len(labels), n_periods + 1))
    x1 = 0.2 * effects + 0.5 * (z1 + z2 + 0.3 * errors + np.sqrt(1 - 0.3**2) * noise)
    y = slopes[:, :1] * x1 + slopes[:, 1:] * x2 + effects + errors
    columns = {"y": y, "x1": x1, "x2": x2, "z1": z1, "z2": z2}
    return assemble(columns, labels, coefs, ["x1", "x2"], "y ~ [x1 ~ D(z1) + D(z2)] + x2", 0)
