"""Panels whose slopes seem to differ because the model is wrong in the same way for everyone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.signal import lfilter

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.simulate.common import SimulatedPanel, assemble, split

_RIVALS = ("shocks", "trends", "curvature", "break", "dynamics", "lagged outcome")
_BURN_IN = 50


def rival(
    rivals: str | Sequence[str] | None = None,
    n_entities: int = 100,
    n_periods: int = 30,
    *,
    gap: float = 0.0,
    strength: float = 1.0,
    n_regressors: int = 1,
    rng: Any = 0,
) -> SimulatedPanel:
    """A panel with one slope, or two groups, and terms that ``y ~ x1`` leaves out.

    Regressors have persistence 0.5 and errors 0.3, both with variance one. Each rival splits the
    entities at random into two kinds, which only seem to have different slopes on ``x1``.

    Parameters
    ----------
    rivals : str or sequence of str, optional
        "shocks": a factor moves ``x1``, and moves ``y`` with loadings near -0.5 or 1.5.
        "trends": ``x1`` trends, and ``y`` has trends near -1 or 1, in standard deviations of time.
        "curvature": ``y`` has ``-0.12 x1**2``, and ``x1`` is centred near -2 or 2.
        "break": the slope goes from 0.5 to 1.5, and ``x1`` varies mostly early or mostly late.
        "dynamics": ``y`` has ``1.2 L(x1)``, and the persistence of ``x1`` is 0 or 0.9.
        "lagged outcome": the same, with ``0.6 L(y)`` instead.
    n_entities, n_periods : int
    gap : float, default 0
        Added to the first slope of a random half of the entities.
    strength : float, default 1
        Multiplies the rivals' effects on ``y``.
    n_regressors : int, default 1
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedPanel
    """
    names = [] if rivals is None else _checks.as_list("rivals", rivals)
    for name in names:
        _checks.one_of("rivals", name, _RIVALS)
    generator = np.random.default_rng(rng)
    shape = (n_entities, n_periods + _BURN_IN)

    def persistent(rho: float, size: tuple[int, ...] = shape) -> Array:
        return lfilter([np.sqrt(1 - rho**2)], [1, -rho], generator.normal(size=size))

    def two_kinds(first: float, second: float, spread: float = 0.0) -> Array:
        kinds = generator.choice([first, second], (n_entities, 1))
        return kinds + spread * generator.normal(size=kinds.shape)

    x = [persistent(0.5) for _ in range(_checks.integer("n_regressors", n_regressors, 1))]
    time = (np.arange(shape[1]) - _BURN_IN - (n_periods - 1) / 2) / np.arange(n_periods).std()
    omitted = np.zeros(shape)
    if {"dynamics", "lagged outcome"} & set(names):
        x[0] = np.where(two_kinds(0, 1) > 0, persistent(0.9), persistent(0.0))
    if "break" in names:
        x[0] *= np.where((time > 0) == (two_kinds(0, 1) > 0), 1.35, 0.4)
    if "shocks" in names:
        factor = persistent(0.5, shape[1:])
        x[0] += factor
        omitted += two_kinds(-0.5, 1.5, 0.1) * factor
    if "trends" in names:
        x[0] += time
        omitted += two_kinds(-1, 1, 0.1) * time
    if "curvature" in names:
        x[0] += two_kinds(-2, 2, 0.2)
        omitted -= 0.12 * x[0] ** 2
    if "break" in names:
        omitted += 0.5 * np.sign(time) * x[0]
    if "dynamics" in names:
        omitted += 1.2 * np.roll(x[0], 1, axis=1)
    labels = generator.permutation(split(n_entities, [0.5, 0.5] if gap else [1.0]))
    y = sum(x) + gap * labels[:, None] * x[0] + strength * omitted
    if "lagged outcome" in names:
        y = lfilter([1], [1, -0.6 * strength], y + persistent(0.0))
    else:
        y += persistent(0.3)
    y += generator.normal(size=(n_entities, 1))
    terms = [f"x{number + 1}" for number in range(len(x))]
    columns = {
        name: values[:, _BURN_IN:] for name, values in {"y": y, **dict(zip(terms, x))}.items()
    }
    centers = [np.ones(len(x)), np.ones(len(x)) + gap * np.eye(len(x))[0]][: 2 if gap else 1]
    return assemble(columns, labels, centers, terms, f"y ~ {' + '.join(terms)}")
