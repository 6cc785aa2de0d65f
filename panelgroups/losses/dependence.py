"""Serial dependence: kernels, bandwidths and long-run variances within entities."""

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.panel.arrays import Panel
from panelgroups.numerics.jit import kernel, stands_in_for
from panelgroups.numerics.linalg import pieces, run_of_row

KERNELS = {
    "bartlett": "bartlett",
    "newey-west": "bartlett",
    "parzen": "parzen",
    "gallant": "parzen",
    "qs": "qs",
    "quadratic-spectral": "qs",
    "andrews": "qs",
}
_MAX_PERSISTENT = 0.97
_SMOOTH = 0.4  # a regressor's autocorrelation; a law that changes once has more from T = 6 on
_SHORT = 30  # periods; with more, a fitted column lowers an autocorrelation by under 0.1


def kernel_weights(name: str, width: float, n_lags: int) -> Array:
    """``k(j / width)`` for lags 0 to ``n_lags``, without trailing zeros."""
    if width <= 0:
        return np.ones(1)
    z = np.arange(1, n_lags + 1) / width
    if name == "qs":
        angle = 6 * np.pi * z / 5
        return np.append(1.0, 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2)
    z = z[z < 1]
    if name == "bartlett":
        return np.append(1.0, 1 - z)
    return np.append(1.0, np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3))


def andrews_width(name: str, rho: Array, variance: Array, length: float) -> float:
    """Andrews' (1991) AR(1) rule, from each series' coefficient and innovation variance."""
    rho = np.clip(rho, -_MAX_PERSISTENT, _MAX_PERSISTENT)
    weight = variance**2 / (1 - rho) ** 4
    if not weight.sum() > 0:
        return 0.0
    if name == "bartlett":
        alpha = weight @ (2 * rho / (1 - rho**2)) ** 2 / weight.sum()
        return float(1.1447 * (alpha * length) ** (1 / 3))
    alpha = weight @ (2 * rho / (1 - rho) ** 2) ** 2 / weight.sum()
    return float((1.3221 if name == "qs" else 2.6614) * (alpha * length) ** (1 / 5))


def weights_for(name: str, bandwidth: float, n_lags: int) -> Array:
    """As in linearmodels: a truncated kernel's bandwidth is the last lag that it weights."""
    return kernel_weights(name, bandwidth if name == "qs" else int(bandwidth) + 1, n_lags)


def lag_window(
    name: str,
    bandwidth: float | None,
    series: Array,
    time: Array,
    starts: Array,
    pooled: bool = False,
) -> tuple[Array, float]:
    """Weights by lag and their bandwidth, by default Andrews' for an entity or for all of them."""
    if bandwidth is None:
        moments = lag_moments(np.ascontiguousarray(series), time, starts).sum(axis=1)
        lengths = np.diff(starts)
        length = lengths.sum() if pooled else lengths.mean()
        bandwidth = automatic_bandwidth(name, moments, length, lengths.max())
    return weights_for(name, bandwidth, int(np.ptp(time))), float(bandwidth)


def automatic_bandwidth(name: str, moments: Array, length: float, longest: int) -> float:
    """From ``lag_moments`` summed over the entities."""
    rho, variance = _autoregression(moments)
    variance = variance / np.where(moments[3] > 0, moments[3], np.inf)  # free of units
    width = min(andrews_width(name, rho, variance, length), longest)
    return float(width if name == "qs" else max(np.ceil(width) - 1, 0.0))


@kernel
def smooth(values: Array, time: Array, starts: Array, weights: Array) -> Array:
    """Each row's sum of its entity's rows, weighted by their distance in time."""
    smoothed = values * weights[0]
    for entity in range(len(starts) - 1):
        for row in range(starts[entity], starts[entity + 1]):
            for other in range(row + 1, starts[entity + 1]):
                lag = time[other] - time[row]
                if lag >= len(weights):
                    break
                for column in range(values.shape[1]):
                    smoothed[row, column] += weights[lag] * values[other, column]
                    smoothed[other, column] += weights[lag] * values[row, column]
    return smoothed


@stands_in_for(smooth)
def _smooth_in_numpy(values: Array, time: Array, starts: Array, weights: Array) -> Array:
    smoothed = values * weights[0]
    rows = np.arange(starts[0], starts[-1])
    stops = starts[1:][run_of_row(starts)]
    for step in range(1, int(np.diff(starts).max(initial=0))):
        earlier = rows[rows + step < stops]
        earlier = earlier[time[earlier + step] - time[earlier] < len(weights)]
        if not len(earlier):
            break
        later = earlier + step
        shares = weights[time[later] - time[earlier], None]
        smoothed[earlier] += shares * values[later]
        smoothed[later] += shares * values[earlier]
    return smoothed


@kernel
def lag_moments(values: Array, time: Array, starts: Array) -> Array:
    """Per entity and column, over consecutive periods: count, then sums of
    lagged squares, of products with the lag, and of current squares."""
    sums = np.zeros((4, len(starts) - 1, values.shape[1]))
    for entity in range(len(starts) - 1):
        for row in range(starts[entity] + 1, starts[entity + 1]):
            if time[row] == time[row - 1] + 1:
                for column in range(values.shape[1]):
                    now = values[row, column]
                    before = values[row - 1, column]
                    sums[0, entity, column] += 1
                    sums[1, entity, column] += before * before
                    sums[2, entity, column] += now * before
                    sums[3, entity, column] += now * now
    return sums


def _autoregression(moments: Array) -> tuple[Array, Array]:
    """AR(1) coefficients and innovation variances from ``lag_moments`` or sums of them."""
    count, before, product, now = moments
    rho = product / np.where(before > 0, before, np.inf)
    return rho, np.maximum(now - rho * product, 0) / np.maximum(count, 1)


def yule_walker(values: Array, time: Array, starts: Array) -> Array:
    """AR(1) coefficients and innovation variances of centred series, by entity and column.

    Least squares would now and then put one series near a unit root, and Andrews' rule would
    follow that series alone. A series with under two consecutive pairs gets no variance.
    """
    pairs, _, product, _ = lag_moments(values, time, starts)
    lengths = np.diff(starts)[:, None]
    squares = np.add.reduceat(values**2, starts[:-1])
    usable = (pairs >= 2) & (squares > 0)
    rho = product * (lengths - 1) / np.where(usable, pairs * squares, np.inf)
    rho = np.clip(rho, -_MAX_PERSISTENT, _MAX_PERSISTENT)
    return np.array([rho, usable * (1 - rho**2) * squares / lengths])


def noise_sums(regressors: Array, residuals: Array, panel: Panel) -> Array:
    """What ``noise_inflation`` needs, a column per regressor. It adds up over entities."""
    return sum(
        (
            _noise_sums(regressors[rows], residuals[rows], panel.time[rows], starts)
            for _, rows, starts in pieces(panel.starts)
        ),
        np.zeros((3, 3, regressors.shape[1])),
    )


def _noise_sums(regressors: Array, residuals: Array, time: Array, starts: Array) -> Array:
    regressors, residuals = map(np.ascontiguousarray, (regressors, residuals))
    scores = _score_moments(regressors, residuals, time, starts)
    of_x, of_errors = (
        lag_moments(values, time, starts).sum(axis=1)[1:]
        for values in (regressors, residuals.reshape(-1, 1))
    )
    return np.array([scores, of_x, np.broadcast_to(of_errors, of_x.shape)])


def noise_inflation(sums: Array, panel: Panel, own_fit: bool) -> float:
    """The scores' long-run variance over its value under independent errors, at least one."""
    plain, squares, _ = sums[0][:, sums[0, 1] > 0]
    uneven = max(1.0, squares.sum() / plain.sum()) if len(plain) else 1.0
    return float(min(uneven * serial_inflation(sums, panel, own_fit), panel.lengths.mean()))


def serial_inflation(sums: Array, panel: Panel, own_fit: bool) -> float:
    """The scores' long-run variance over their variance, at least one.

    Scores are taken to be AR(1). The coefficient is the larger of their own autocorrelation
    and the product of the regressor's and the error's, which short panels estimate better.
    The worst regressor counts, because noise is sorted along its widest direction.
    """
    _, squares, products = sums[0]
    usable = squares > 0
    if not usable.any():
        return 1.0
    length = panel.lengths.mean()
    direct = (products[usable] / squares[usable]).max()
    rho_x = max(_autocorrelation(*sums[1]).max(), 0.0)
    rho_e = _autocorrelation(*sums[2])[0]
    # Each smooth column fitted within an entity drags rho down by about (1 + 3 rho) / T.
    fitted = panel.entity_effects + panel.own.shape[1] + own_fit * len(squares) * rho_x
    rho_e = min(rho_e + fitted * (1 + 3 * max(rho_e, 0)) / length, 1.0)
    rho = np.clip(max(direct + own_fit / length, rho_x * rho_e), 0, 0.9)
    return float(min((1 + rho) / (1 - rho), length))


def has_smooth_regressors(sums: Array, panel: Panel) -> bool:
    """Whether own regressions can absorb enough of persistent errors to hide that persistence."""
    return bool(
        panel.lengths.mean() < _SHORT and _autocorrelation(*sums[1]).max(initial=0) > _SMOOTH
    )


def _autocorrelation(before: Array, product: Array, now: Array) -> Array:
    return product / np.sqrt(np.where(before * now > 0, before * now, np.inf))


@kernel
def _score_moments(regressors: Array, residuals: Array, time: Array, starts: Array) -> Array:
    """Sums over entities of error variance, score variance and score autocovariance."""
    sums = np.zeros((3, regressors.shape[1]))
    for entity in range(len(starts) - 1):
        start = starts[entity]
        stop = starts[entity + 1]
        for column in range(regressors.shape[1]):
            length = errors = squares = products = before = 0.0
            for row in range(start, stop):
                score = regressors[row, column] * residuals[row]
                length += regressors[row, column] ** 2
                errors += residuals[row] ** 2
                squares += score**2
                if row > start and time[row] == time[row - 1] + 1:
                    products += score * before
                before = score
            if length > 0:
                sums[0, column] += errors / (stop - start)
                sums[1, column] += squares / length
                sums[2, column] += products / length
    return sums


@kernel
def one_sided(values: Array, time: Array, starts: Array, weights: Array) -> Array:
    """Per entity, the weighted sums of products of each column with the others' past."""
    width = values.shape[1]
    sums = np.zeros((len(starts) - 1, width, width))
    for entity in range(len(starts) - 1):
        for row in range(starts[entity], starts[entity + 1]):
            for earlier in range(row, starts[entity] - 1, -1):
                lag = time[row] - time[earlier]
                if lag >= len(weights):
                    break
                for j in range(width):
                    for k in range(width):
                        sums[entity, j, k] += weights[lag] * values[row, j] * values[earlier, k]
    return sums
