"""Rank checks of the interaction models, which no regressor's origin or storage can change."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.rank import Span, arithmetic_floors
from panelgroups.data.panel.validate import dependence
from panelgroups.data.precision import double_error, single_error
from panelgroups.numerics.linalg import qr_triangle


def centring(columns: Array, constant: int | None) -> Array:
    """The matrix ``T`` for which ``columns @ T`` is orthogonal to the column ``constant``."""
    matrix = np.eye(columns.shape[1])
    if constant is not None:
        level = columns[:, constant]
        matrix[constant] = -(level @ columns) / (level @ level)
        matrix[constant, constant] = 1.0
    return matrix


def centred(columns: Array, intercept: bool) -> Array:
    """Less their means, if the first column is the constant that can take those back."""
    if not intercept:
        return columns
    return np.hstack([columns[:, :1], columns[:, 1:] - columns[:, 1:].mean(axis=0)])


def span_of(columns: Array, intercept: bool) -> Span:
    net = centred(columns, intercept)
    lengths = np.linalg.norm(net, axis=0)
    errors = np.zeros((2, columns.shape[1]))
    for at, column in enumerate(columns.T):
        for kind, error in enumerate((single_error(column), double_error(column))):
            if error is not None and np.ptp(column) > 0:
                errors[kind, at] = np.linalg.norm(np.broadcast_to(error, column.shape))
    floors = arithmetic_floors(lengths, columns)
    return Span(qr_triangle(net), lengths, floors, np.diag(errors[0]), np.diag(errors[1]))


def refuse_dependent(columns: Array, names: list[str], intercept: bool) -> None:
    span = span_of(columns, intercept)
    for column, share, weights in span.sweep(range(len(names))):
        if share == 0:
            raise dependence([names[at] for at in span.involved(column, weights)], "regressor")
