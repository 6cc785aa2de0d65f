"""Phillips and Sul's (2007, 2009) test of convergence, and their search for clubs.

``values`` is (entities, periods). Sets of entities are tested many at once, from their sums.
"""

from dataclasses import dataclass

import numpy as np

from panelgroups._typing import Array

CRITICAL = -1.65


@dataclass(frozen=True)
class Rules:
    trim: float = 1 / 3  # of the periods, dropped from the start
    ranking: float = 0.0  # the last share of the periods whose mean ranks; zero for the last one
    threshold: float = 0.0  # of the sieve
    raises_threshold: bool = True  # until the club passes its own test


def smoothed(values: Array, weight: float | None) -> Array:
    """The Hodrick-Prescott trend."""
    if weight is None:
        return values
    bends = np.diff(np.eye(values.shape[1]), 2, axis=0)
    return np.linalg.solve(np.eye(values.shape[1]) + weight * bends.T @ bends, values.T).T


class LogT:
    """Regresses ``ln(H_1 / H_t) - 2 ln ln t`` on ``ln t``, with ``H_t`` the variance of ``x /
    mean``.
    """

    def __init__(self, values: Array, trim: float) -> None:
        first = max(round(values.shape[1] * trim), 1)
        self.values = values[:, np.append(0, np.arange(first, values.shape[1]))]
        self._log_t = np.log(np.arange(first + 1, values.shape[1] + 1))
        self._centred = self._log_t - self._log_t.mean()

    def _test(self, origin: Array, sums: Array, squares: Array, counts: Array | int) -> Array:
        """(3, sets): slope, error and t, from the sets' sums of deviations from ``origin``."""
        means = sums / counts
        spreads = np.log(np.maximum(squares / counts - means**2, 1e-300) / (origin + means) ** 2)
        y = spreads[:, :1] - spreads[:, 1:] - 2 * np.log(self._log_t)
        length = y.shape[1]
        x = self._centred
        slopes = y @ x / (x @ x)
        errors = y - y.mean(axis=1, keepdims=True) - slopes[:, None] * x
        head = errors[:, :-1]
        rho = np.sum(head * errors[:, 1:], axis=1) / (np.sum(head**2, axis=1) + 1e-300)
        widths = 1.3221 * (4 * length * rho**2 / (1 - rho) ** 4) ** 0.2
        angles = 1.2 * np.pi * np.arange(1, length - 1) / np.maximum(widths, 1e-9)[:, None]
        weights = 3 * (np.sin(angles) / angles - np.cos(angles)) / angles**2  # quadratic spectral
        products = np.fft.irfft(np.abs(np.fft.rfft(head, 2 * length)) ** 2)[:, 1 : length - 1]
        variance = (np.sum(errors**2, axis=1) + 2 * np.sum(weights * products, axis=1)) / (
            length - 1
        )
        bse = np.sqrt(np.maximum(variance, 1e-300) / (x @ x))
        # Series that are the same have converged.
        is_same = (squares - sums * means <= 1e-24 * counts * origin**2).all(axis=1)
        return np.where(
            is_same, np.array([[np.nan], [np.nan], [np.inf]]), [slopes, bse, slopes / bse]
        )

    def of(self, members: Array) -> Array:
        origin = self.values[members[0]]
        gaps = self.values[members] - origin
        return self._test(
            origin, gaps.sum(axis=0)[None], (gaps**2).sum(axis=0)[None], len(members)
        )[:, 0]

    def pairs(self, ranked: Array) -> Array:
        """The t of each entity with the next."""
        origins = self.values[ranked[:-1]]
        gaps = self.values[ranked[1:]] - origins
        return self._test(origins, gaps, gaps**2, 2)[2]

    def joined(self, core: Array, others: Array, in_turn: bool) -> Array:
        """The t of the core with each of the others, alone or with all those before it."""
        origin = self.values[core[0]]
        own = self.values[core] - origin
        gaps = self.values[others] - origin
        squares = gaps**2
        counts = np.ones((len(others), 1))
        if in_turn:
            gaps, squares, counts = (part.cumsum(axis=0) for part in (gaps, squares, counts))
        return self._test(
            origin, own.sum(axis=0) + gaps, (own**2).sum(axis=0) + squares, len(core) + counts
        )[2]


def find_clubs(values: Array, rules: Rules) -> Array:
    """Labels from zero, from the top; -1 for entities that diverge."""
    test = LogT(values, rules.trim)
    labels = np.full(len(values), -1)
    last = values[:, -max(round(values.shape[1] * rules.ranking), 1) :].mean(axis=1)
    left = np.lexsort((-values.sum(axis=1), -last))
    while len(left) > 1:
        club = left if test.of(left)[2] > CRITICAL else _club(test, left, rules)
        if club is None:
            break
        labels[club] = labels.max() + 1
        left = left[labels[left] < 0]
    return labels


def _club(test: LogT, ranked: Array, rules: Rules) -> Array | None:
    if (core := _core(test, ranked)) is None:
        return None
    others = ranked[~np.isin(ranked, core)]
    ratios = test.joined(core, others, False)
    joining = others[np.argsort(-ratios, kind="stable")][: np.sum(ratios > rules.threshold)]
    if rules.raises_threshold and len(joining):
        passes = np.flatnonzero(test.joined(core, joining, True) > CRITICAL)
        joining = joining[: passes[-1] + 1 if len(passes) else 0]
    return np.append(core, joining)


def _core(test: LogT, ranked: Array) -> Array | None:
    """From the first neighbours that pass, the run with the largest t before one fails."""
    for top in (ranked[:20], ranked):  # the first pair is nearly always near the top
        if (passes := test.pairs(top) > CRITICAL).any():
            run = ranked[passes.argmax() :]
            ratios = test.joined(run[:1], run[1:], True)
            return run[: ratios[: np.append(ratios <= CRITICAL, True).argmax()].argmax() + 2]
    return None


def merged(values: Array, labels: Array, trim: float) -> Array:
    """In one pass from the top, a block absorbs the next club while the two pass together."""
    test = LogT(values, trim)
    found = np.where(labels == 0, 0, -1)
    for club in range(1, labels.max() + 1):
        block = found.max()
        passes = test.of(np.flatnonzero((found == block) | (labels == club)))[2] > CRITICAL
        found[labels == club] = block if passes else block + 1
    return found


def clubmates_kept(before: Array, after: Array) -> Array:
    """By entity, the share of its clubmates that it still has. One that diverged must do so
    again.
    """
    pairs = np.unique(
        np.column_stack([before, after]), axis=0, return_inverse=True, return_counts=True
    )
    together = np.where(after < 0, 1, pairs[2][pairs[1].ravel()]) - 1
    mates = np.bincount(before + 1)[before + 1] - 1
    return np.where(before < 0, after < 0, together / np.where(mates > 0, mates, np.nan))
