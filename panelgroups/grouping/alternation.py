"""Classifying and refitting in turns.

There is one loop. What differs between losses and classifiers is the rule that, shown a partition,
refits whatever it needs and either poses the next problem or calls a halt.
"""

from dataclasses import replace
from typing import Protocol

import numpy as np

from panelgroups._typing import Array
from panelgroups.losses.base import HasSurrogate, Loss
from panelgroups.losses.fits import better_labels, compact, quick_kmeans, single_group
from panelgroups.losses.smooth import SmoothLoss
from panelgroups.losses.values import GroupFit
from panelgroups.numerics.linalg import apply
from panelgroups.numerics.solvers.problem import (
    Classify,
    Partition,
    Quadratic,
    without_unclassifiable,
)

Step = tuple[Quadratic, Partition] | None  # a problem and the answer to resume from

_SMALL_STEP = 1e-4  # of the information: a hundredth of a residual's deviation per row
_FEW_MOVERS = 0.002  # of the units; in a large panel some always sit on a boundary
_STALLS = 2  # steps in a row, none shorter by a fifth than the shortest, that mark a cycle
_CYCLE_STEP = 1e-2  # of the information; longer steps are still on their way
_MAX_REPEATS = 6  # of one partition, after which units are only swapping back and forth


def alternate(
    loss: Loss, classify: Classify, warm: Partition | None = None
) -> tuple[Partition, GroupFit]:
    """A classifier's answer, with everything that the units share fitted to it."""
    working = loss.surrogate if isinstance(loss, HasSurrogate) else loss
    classify = without_unclassifiable(classify, loss.panel.unclassifiable)
    partition = classify(working.start, warm)
    rule: _Rule = _UntilRepeated(working)
    if isinstance(working, SmoothLoss):
        rule = _WhileImproving(working) if partition.charge is None else _NewtonSteps(working)
    for _ in range(rule.max_rounds):
        if (step := rule.advance(partition)) is None:
            break
        partition = classify(*step)
    partition, grouped = rule.answer()
    if step is not None:
        partition = replace(partition, converged=False)
    if working is not loss:
        grouped = loss.fit_groups(compact(partition.labels))
    if loss.tuning.tries_kmeans:
        other = quick_kmeans(loss.start, loss.panel, len(partition.centers))
        rival = loss.fit_groups(other.labels)
        gain = loss.panel.n_rows * (loss.deviance(grouped).icl - loss.deviance(rival).icl)
        if gain > 1:  # less is within the likelihood's noise
            return other, rival
    return partition, grouped


def needs_coefs(loss: Loss) -> bool:
    """Whether a penalised classifier must return each unit's coefficients, to expand around."""
    return isinstance(loss, (SmoothLoss, HasSurrogate))


def refine(loss: Loss, grouped: GroupFit) -> tuple[GroupFit, Array, bool]:
    """Move units to the group that fits them best and refit, until none moves.

    Also returns which of the original groups remain, and whether the moves came to rest.
    """
    remaining = np.arange(grouped.n_groups)
    seen = set()
    while (key := hash(grouped.labels.tobytes())) not in seen:
        seen.add(key)
        labels = better_labels(loss, grouped)
        if np.array_equal(labels, grouped.labels):
            return grouped, remaining, True
        remaining = remaining[np.unique(labels)]
        grouped = loss.fit_groups(compact(labels))
    return grouped, remaining, False


class _Rule(Protocol):
    max_rounds: int

    def advance(self, partition: Partition) -> Step: ...

    def answer(self) -> tuple[Partition, GroupFit]: ...


class _UntilRepeated:
    """For quadratic losses: refit until a partition repeats, and take the best of its cycle."""

    max_rounds = 50

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self.visited: list[tuple[Partition, GroupFit]] = []

    def advance(self, partition: Partition) -> Step:
        labels = compact(partition.labels)
        for at, (_, grouped) in enumerate(self.visited):
            if np.array_equal(grouped.labels, labels):
                self.visited = [min(self.visited[at:], key=lambda pair: pair[1].objective)]
                return None
        self.visited.append((partition, grouped := self.loss.fit_groups(labels)))
        return (self.loss.around(grouped), partition) if self.loss.tuning.reclassifies else None

    def answer(self) -> tuple[Partition, GroupFit]:
        return self.visited[-1]


class _WhileImproving:
    """For k-means on a smooth loss: take approximate, then exact, moves while the loss falls."""

    max_rounds = 61

    def __init__(self, loss: Loss) -> None:
        self.loss = loss
        self.best: tuple[Partition, GroupFit] | None = None

    def advance(self, partition: Partition) -> Step:
        if self.best is None:
            self.best = partition, self.loss.fit_groups(partition.labels)
        elif not self._take(partition):
            kept, grouped = self.best
            if not self._take(replace(kept, labels=better_labels(self.loss, grouped))):
                centers = self.loss.coordinates.from_data(grouped.centers)
                self.best = replace(kept, centers=centers), grouped
                return None
        return self.loss.around(self.best[1]), self.best[0]

    def _take(self, partition: Partition) -> bool:
        labels = partition.labels
        grouped = self.answer()[1]
        if np.array_equal(labels, grouped.labels) or len(np.unique(labels)) < grouped.n_groups:
            return False
        if improves := (trial := self.loss.fit_groups(labels)).objective < grouped.objective:
            self.best = partition, trial
        return improves

    def answer(self) -> tuple[Partition, GroupFit]:
        assert self.best is not None
        return self.best


class _NewtonSteps:
    """For a penalty on a smooth loss: expand around the units' penalised coefficients."""

    max_rounds = 61

    def __init__(self, loss: SmoothLoss) -> None:
        self.loss = loss
        self.grouped = single_group(loss)
        _, self.point, _ = loss.own_start
        self.held = self.grouped.shared(loss.panel)
        self.seen: list[Array] = []
        self.shortest = np.inf
        self.cycle = list[Partition]()

    def advance(self, partition: Partition) -> Step:
        loss = self.loss
        self.partition = partition
        is_first = not self.seen
        if not is_first and self._step_settles(partition):
            return None
        self.seen.append(partition.labels)
        if loss.objective.has_scale or loss.panel.has_shared_terms:
            before = self.held
            grouped = self.answer()[1]
            if grouped is not self.grouped:
                self.grouped = grouped
                self.held = grouped.shared(loss.panel)
                self.point = loss.point(self.point.index + self.held - before, grouped.scale)
        if is_first:  # that answer rests on the ridge, so it is only a start
            self.coefs = np.asarray(partition.coefs)
            index = loss.expansion(self.point, self.held)[1](self.coefs)
            self.point = loss.point(index, self.point.scale)
        self.problem, self.predictor = loss.expansion(self.point, self.held)
        return self.problem, partition

    def _step_settles(self, partition: Partition) -> bool:
        """Search along the step to the classifier's coefficients, and say if it is the last."""
        panel = self.loss.panel
        target = partition.coefs
        cost = partition.charge
        assert target is not None and cost is not None
        move = target - self.coefs
        self.point, length = self.loss.line_search(
            self.point,
            self.predictor(target),
            lambda share: panel.mean_length * cost(self.coefs + share * move),
        )
        self.coefs = self.coefs + length * move
        size = np.vdot(move, apply(self.problem.hessians, move)) * panel.n_rows
        size /= self.loss.information * len(move)
        if size < _SMALL_STEP and np.mean(partition.labels != self.seen[-1]) <= _FEW_MOVERS:
            return True
        if size < 0.8 * self.shortest or size > _CYCLE_STEP:
            self.shortest = min(size, self.shortest)
            self.cycle = []
        self.cycle.append(partition)
        if len(self.cycle) > _STALLS:  # units on a boundary now swap back and forth
            fit = self.loss.regression.fit_groups
            self.partition = min(self.cycle, key=lambda item: fit(compact(item.labels)).objective)
            return True
        return sum(np.array_equal(partition.labels, labels) for labels in self.seen) >= _MAX_REPEATS

    def answer(self) -> tuple[Partition, GroupFit]:
        labels = compact(self.partition.labels)
        is_current = np.array_equal(self.grouped.labels, labels)
        return self.partition, self.grouped if is_current else self.loss.fit_groups(labels)
