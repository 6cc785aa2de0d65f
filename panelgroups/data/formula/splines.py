"""B-spline bases for coefficients that vary smoothly with another variable."""

import ast
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.interpolate import BSpline

from panelgroups._checks import integer
from panelgroups._typing import Array
from panelgroups.data.frame.time import TimeAxis
from panelgroups.exceptions import ExtrapolationWarning, PanelDataError, warn


@dataclass(frozen=True)
class VaryCall:
    """The arguments of ``vary(x, by, df, degree)``, as code."""

    x: str
    by: str
    df: str = "None"
    degree: str = "3"


def read_vary(code: str) -> VaryCall | None:
    if not code.startswith("vary("):
        return None
    call = ast.parse(code, mode="eval").body
    if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)):
        return None
    try:
        keywords = {str(item.arg): ast.unparse(item.value) for item in call.keywords}
        return VaryCall(*map(ast.unparse, call.args), **keywords)
    except TypeError:
        raise PanelDataError(
            f"Cannot read {code!r}. Write vary(x, by=u, df=None, degree=3)."
        ) from None


@dataclass(frozen=True)
class Varying:
    """An evaluated ``vary`` term. ``axis`` is set where ``by`` counts the steps of dates."""

    call: VaryCall
    x: Array
    by: Array
    df: int | str | None
    degree: int
    axis: TimeAxis | None = None


@dataclass(frozen=True)
class Curve:
    """A basis that is orthonormal in the sample, so distances are those between functions."""

    code: str
    x: str
    by: str
    knots: Array
    degree: int
    rotation: Array
    deciles: Array  # of ``by``: the first, fifth and ninth
    axis: TimeAxis | None = None

    @property
    def size(self) -> int:
        return self.rotation.shape[1]

    @property
    def columns(self) -> list[str]:
        return [f"{self.code}[{at}]" for at in range(self.size)]

    def basis(self, values: Array) -> Array:
        low = self.knots[0]
        high = self.knots[-1]
        outside = (values < low) | (values > high)
        if outside.any():
            warn(
                f"{outside.sum()} value(s) of {self.by!r} lie outside the fitted range, where the "
                "curve is unknown. It is held at its value at the nearer end.",
                ExtrapolationWarning,
            )
        return BSpline(self.knots, self.rotation, self.degree)(np.clip(values, low, high))

    def locate(self, labels: pd.Index) -> Array:
        """The user's values of ``by`` as numbers."""
        return (
            labels.to_numpy() if self.axis is None else self.axis.locate(self.by, labels)
        ).astype(float)


def learn_curve(code: str, term: Varying, rows: Array, centred: bool) -> Curve:
    """Knots at quantiles. A ``centred`` curve has mean zero: an intercept holds its level."""
    values = np.sort(term.by[rows])
    degree = integer(f"The degree of {code}", term.degree)
    distinct = np.unique(values)
    rule = len(rows) ** 0.2
    if term.df is None or term.df == "additive":  # Zhou's rules of chapters 3 and 4
        wanted = int(rule) if term.df is None else round(rule) + degree + 1
        df = max(min(wanted, len(distinct) // 2), degree + 1, 2)
    else:
        df = integer(f"The df of {code}", term.df, max(degree + 1, 1 + centred))
    if len(distinct) < df:
        raise PanelDataError(
            f"{term.call.by!r} has only {len(distinct)} distinct value(s), too few for a curve "
            f"with {df} coefficients. Lower df and degree, or make it an ordinary term."
        )
    levels = np.linspace(0, 1, df - degree + 1)
    points = np.quantile(values, levels)
    if (np.diff(np.searchsorted(distinct, points)) < 1).any():  # ties have piled knots up
        points = np.quantile(distinct, levels)
    deciles = np.quantile(values, [0.1, 0.5, 0.9], method="nearest")
    knots = np.pad(points, degree, mode="edge")
    curve = Curve(code, term.call.x, term.call.by, knots, degree, np.eye(df), deciles, term.axis)
    basis = curve.basis(values)
    kept = linalg.qr(basis.mean(axis=0)[:, None])[0][:, 1:] if centred else np.eye(df)
    scales, vectors = np.linalg.eigh(kept.T @ (basis.T @ basis) @ kept / len(rows))
    if scales[0] < 1e-12 * scales[-1]:
        raise PanelDataError(
            f"The values of {term.call.by!r} are too bunched for df={df}. Lower it."
        )
    return replace(curve, rotation=kept @ (vectors / np.sqrt(scales)) @ vectors.T)
