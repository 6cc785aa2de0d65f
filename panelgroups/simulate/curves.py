"""Designs whose groups differ in whole functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.simulate.common import SimulatedPanel, assemble, split

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class SimulatedCurves(SimulatedPanel):
    """A :class:`SimulatedPanel` with the true functions.

    Attributes
    ----------
    curves : dict
        By regressor, a function for each group. In the additive designs ``groups`` is a frame
        with a column per regressor.
    """

    curves: dict[str, Sequence[Function]]


def _polynomial(*coefs: float) -> Function:
    return np.polynomial.Polynomial(coefs)


def _wave(periods: float, phase: float = 0.0) -> Function:
    return lambda u: np.sin(2 * np.pi * (periods * u + phase))


def _by_group(functions: Sequence[Function], labels: Array, u: Array) -> Array:
    return np.choose(labels[:, None], [function(u) for function in functions])


def zhou_quantile(
    design: int = 2,
    n_entities: int = 100,
    n_periods: int = 40,
    *,
    one_group: bool = False,
    rng: Any = 0,
) -> SimulatedCurves:
    """The varying-coefficient designs of Zhou's chapter 3, which have no entity effects.

    Parameters
    ----------
    design : {1, 2, 3, 4}
        Two groups (1), three (2), three with heteroskedastic errors (3), or with two curves (4).
    n_entities, n_periods : int
    one_group : bool, default False
        Put everyone in the first group.
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedCurves
        ``params`` holds the coefficient of ``x`` at the median.
    """
    _checks.one_of("design", design, range(1, 5))
    generator = np.random.default_rng(rng)
    shape = (n_entities, n_periods)
    shares = [1] if one_group else [1, 1] if design == 1 else [3, 3, 4]
    labels = split(n_entities, shares)
    curves = {"z": [_polynomial(0, 5, -2), _polynomial(0, 2, 1), _polynomial(0, -1, 4)]}
    if design == 4:
        curves = {
            "z1": [_polynomial(0, 4, -1), _polynomial(0, 2, 1), _polynomial(0, 0, 3)],
            "z2": [_wave(0.5), _wave(0.5, 0.5), _wave(0.5, 0.25)],
        }
    x = generator.uniform(0 if design == 3 else -1, 1, shape)
    u = generator.uniform(0, 1, shape)
    z = {name: generator.uniform(-1, 1, shape) for name in curves}
    y = (labels[:, None] + 1) * x + generator.standard_normal(shape) * (x if design == 3 else 1)
    y += sum(z[name] * _by_group(curves[name], labels, u) for name in curves)
    formula = " + ".join(["y ~ x", *(f"vary({name}, by=u)" for name in curves)])
    slopes = np.arange(1.0, len(shares) + 1)[:, None]
    panel = assemble({"y": y, "x": x, **z, "u": u}, labels, slopes, ["x"], formula)
    return SimulatedCurves(
        **vars(panel), curves={name: f[: len(shares)] for name, f in curves.items()}
    )


def zhou_additive(
    design: int = 1,
    n_entities: int = 100,
    n_periods: int = 40,
    *,
    one_group: bool = False,
    rng: Any = 0,
) -> SimulatedCurves:
    """The additive designs of Zhou's chapter 4, with regressors uniform on the unit interval.

    Parameters
    ----------
    design : {1, 2, 3}
        Two functions with two groups each (1), three functions (2), or three of which the last
        has three groups (3).
    n_entities, n_periods : int
    one_group : bool, default False
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedCurves
    """
    _checks.one_of("design", design, range(1, 4))
    generator = np.random.default_rng(rng)
    shape = (n_entities, n_periods)
    powers = [_polynomial(-0.5, 1), _polynomial(-1, 0, 3), _polynomial(0.75, 0, -3, 1)]
    sines = [_wave(1), _wave(2)]
    cosines = [_wave(1, 0.25), _wave(2, 0.25)]
    parts = {
        1: [(powers, [1, 1]), (sines, [1, 1])],
        2: [(sines, [1, 3]), (cosines, [1, 1]), (powers, [3, 1])],
        3: [(sines, [1, 3]), (cosines, [1, 1]), (powers, [1, 2, 1])],
    }[design]
    y = generator.standard_normal((n_entities, 1)) + generator.standard_normal(shape)
    x = {}
    groups = {}
    curves = {}
    for number, (functions, shares) in enumerate(parts, 1):
        name = f"x{number}"
        labels = split(n_entities, [1] if one_group else shares)
        x[name] = generator.uniform(0, 1, shape)
        groups[name] = labels + 1
        curves[name] = functions[: labels.max() + 1]
        y += _by_group(functions, labels, x[name])
    panel = assemble({"y": y, **x}, labels, np.empty((0, 0)), [], "y ~ " + " + ".join(x))
    return SimulatedCurves(
        panel.data,
        pd.DataFrame(groups, panel.groups.index),
        panel.params,
        panel.formula,
        dict(curves),
    )


def time_varying(
    n_entities: int = 50, n_periods: int = 100, *, one_group: bool = False, rng: Any = 0
) -> SimulatedCurves:
    """Three groups whose slope on ``x`` rises, waves or falls over time, with entity effects.

    Parameters
    ----------
    n_entities, n_periods : int
    one_group : bool, default False
    rng : int or numpy.random.Generator, default 0

    Returns
    -------
    SimulatedCurves
    """
    generator = np.random.default_rng(rng)
    shape = (n_entities, n_periods)
    shapes = [_polynomial(0, 2), _wave(1), _polynomial(2, -1, -1.5)][: 1 if one_group else 3]
    labels = split(n_entities, [3, 3, 4][: len(shapes)])

    def over_time(function: Function) -> Function:
        return lambda time: function(time / n_periods)

    slopes = list(map(over_time, shapes))
    x, errors = generator.standard_normal((2, *shape))
    time = np.broadcast_to(np.arange(1, n_periods + 1), shape)
    y = generator.standard_normal((n_entities, 1)) + x * _by_group(slopes, labels, time) + errors
    panel = assemble(
        {"y": y, "x": x}, labels, np.empty((len(shapes), 0)), [], "y ~ vary(x, by=time)"
    )
    return SimulatedCurves(**vars(panel), curves={"x": slopes})
