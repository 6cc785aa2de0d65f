"""Average partial effects on an outcome's mean, from central differences."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from panelgroups._typing import Array
from panelgroups.data.formula.expressions import Changes
from panelgroups.data.frame.columns import Columns, holds_numbers
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.latent_classes.category_means import Target
from panelgroups.inference.combinations import delta_method


def nudged_samples(source: Source, sample: Sample) -> dict[str, tuple[Sample, Sample, float]]:
    """For each numeric variable on the right: the sample with it a step up, a step down, and the
    step.
    """
    terms = source.spec.terms
    columns = Columns(source.frame)
    right = replace(terms, outcome=(), membership=())
    if source.spec.family == "binomial":  # its trials are no regressor
        right = replace(right, individual=())
    vary = source.encoder.varier(source.frame, sample.rows)
    found = {}
    for name in filter(lambda name: holds_numbers(columns[name]), right.names_among(columns)):
        step = 1e-4 * float(columns[name].std() or 1.0)
        sides = []
        for change in (step, -step):
            moved = vary(Changes({name: partial(np.add, change)}), False)
            sides.append(
                replace(
                    sample,
                    panel=sample.panel.replace(x=moved.x, common=moved.common, own=moved.own),
                )
            )
        if any(
            (getattr(sides[0].panel, part) != getattr(sides[1].panel, part)).any()
            for part in ("x", "common", "own")
        ):
            found[name] = sides[0], sides[1], step
    if not found:
        raise ValueError("There is no numeric variable to take a partial effect of.")
    return found


def average_effects(
    targets: Sequence[Target],
    moved: Mapping[str, tuple[Sample, Sample, float]],
    means: Callable[[Target, Panel], Callable[[Array], Array]],
    weights: Array,
    params: Array,
    cov: Array,
) -> tuple[str, list[str], Array, Array]:
    """The outcome, the variables, and each group's average effects with their covariance.

    ``means`` gives the function from parameters to (groups, rows), which ``weights`` average.
    """
    names = []
    pairs = []
    for target in targets:
        for name, (up, down, step) in moved.items():
            names.append(f"{target.name}:{name}" if len(targets) > 1 else name)
            pairs.append((means(target, up.panel), means(target, down.panel), step))

    def effects(flat: Array) -> Array:
        changes = [(up(flat) - down(flat)) / (2 * step) for up, down, step in pairs]
        averages = [np.sum(weights * change, axis=1) / weights.sum(axis=1) for change in changes]
        return np.transpose(averages).ravel()

    title = targets[0].name if len(targets) == 1 else up.names.outcome
    return title, names, *delta_method(effects, params, cov)
