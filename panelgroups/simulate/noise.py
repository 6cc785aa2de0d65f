"""Noise as real panels have it: persistent, unequal, and moving with the regressors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups.exceptions import PanelDataError
from panelgroups.simulate.common import SimulatedPanel, assemble, autoregressive, split

_CENTERS = {
    "three": ([[0.4, 1.6], [1.0, 1.0], [1.6, 0.4]], [0.3, 0.3, 0.4]),
    "close": ([[0.85, 1.15], [1.15, 0.85]], [0.5, 0.5]),
    "one": ([[1.0, 1.0]], [1.0]),
}


def noisy(
    n_entities: int = 100,
    n_periods: int = 25,
    *,
    groups: str = "three",
    persistence: float = 0.0,
    unequal: bool = False,
    by_x: bool = False,
    tail_df: float | None = None,
    spread: float = 0.0,
    rng: Any = 0,
) -> SimulatedPanel:
    r"""Design 1 of Su, Shi and Phillips (2016) with harder errors, whose mean variance is one.

    Parameters
    ----------
    n_entities, n_periods : int
    groups : {"three", "close", "one"}, default "three"
        The paper's groups, two equal ones at (0.85, 1.15) and (1.15, 0.85), or one at (1, 1).
    persistence : float, default 0
        The AR(1) coefficient of errors and regressors.
    unequal : bool, default False
        Entity :math:`i`'s errors have the deviation :math:`\exp(0.7 z_i - 0.49)`.
    by_x : bool, default False
        The errors have the variance :math:`(1 + x_1^2) / 2`.
    tail_df : float, optional
        The shocks have a t distribution with these degrees of freedom, above two.
    spread : float, default 0
        The deviation of the entities' slopes around their group's.
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedPanel
    """
    _checks.one_of("groups", groups, _CENTERS)
    if not -1 < persistence < 1 or (tail_df is not None and not tail_df > 2):
        raise ValueError("persistence must lie between -1 and 1, and tail_df above 2.")
    centers, shares = _CENTERS[groups]
    generator = np.random.default_rng(rng)
    shape = (n_entities, n_periods)
    labels = split(n_entities, shares)
    shocks = generator.standard_normal(shape)
    effects = generator.standard_normal((n_entities, 1))
    x1, x2 = (
        0.2 * effects + autoregressive(generator.standard_normal(shape), persistence) for _ in "12"
    )
    if tail_df is not None:
        shocks *= np.sqrt((tail_df - 2) / generator.chisquare(tail_df, shape))
    errors = autoregressive(shocks, persistence)
    if unequal:
        errors *= np.exp(0.7 * generator.standard_normal((n_entities, 1)) - 0.49)
    if by_x:
        errors *= np.sqrt((1 + x1**2) / 2)
    slopes = np.array(centers)[labels] + spread * generator.standard_normal((n_entities, 2))
    y = slopes[:, :1] * x1 + slopes[:, 1:] * x2 + effects + errors
    return assemble({"y": y, "x1": x1, "x2": x2}, labels, centers, ["x1", "x2"], "y ~ x1 + x2")


def real_noise(
    data: pd.DataFrame,
    outcome: str,
    regressors: Sequence[str],
    entity: str,
    time: str,
    *,
    gap: float = 0.0,
    remove_period_means: bool = False,
    rng: Any = 0,
) -> SimulatedPanel:
    """A real panel's regressors, errors with each entity's real spectrum, and a known truth.

    The residuals of the pooled within regression are followed by their mirror image, each Fourier
    coefficient gets a random phase, and the first half of the result is the new error.

    Parameters
    ----------
    data : DataFrame
        A balanced panel.
    outcome, entity, time : str
    regressors : sequence of str
        Names of columns. In the result they are ``x1``, ``x2`` and so on.
    gap : float, default 0
        Added to the first slope of a random half of the entities. Zero leaves one group.
    remove_period_means : bool, default False
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedPanel
    """
    columns = [outcome, *regressors]
    wide = [data.pivot(index=entity, columns=time, values=name) for name in columns]
    values = np.array(wide, float)
    if not np.isfinite(values).all():
        raise PanelDataError("real_noise needs a balanced panel without missing values.")
    if remove_period_means:
        values -= values.mean(axis=1, keepdims=True)
    values -= values.mean(axis=2, keepdims=True)
    y = values[0]
    x = values[1:]
    generator = np.random.default_rng(rng)
    slopes = np.linalg.lstsq(x.reshape(len(x), -1).T, y.ravel(), None)[0]
    fitted = np.tensordot(slopes, x, 1)
    waves = np.fft.rfft(np.hstack([y - fitted, (y - fitted)[:, ::-1]]))
    errors = np.fft.irfft(waves * np.exp(2j * np.pi * generator.random(waves.shape)))
    labels = generator.permutation(split(len(y), [0.5, 0.5] if gap else [1.0]))
    y = fitted + gap * labels[:, None] * x[0] + errors[:, : y.shape[1]]
    terms = [f"x{number + 1}" for number in range(len(x))]
    centers = [slopes, slopes + gap * np.eye(len(x))[0]][: 1 + bool(gap)]
    return assemble(
        {"y": y, **dict(zip(terms, x))}, labels, centers, terms, f"y ~ {' + '.join(terms)}"
    )
