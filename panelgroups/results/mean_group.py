"""Results of the mean-group estimator."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.long_run import LongRun
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.exceptions import BiasWarning, warn
from panelgroups.inference.mean_group import mean_group
from panelgroups.pipeline.plan import Setup
from panelgroups.postestimation.estimates import Derived, Description
from panelgroups.report.columns import Column
from panelgroups.report.table import Number
from panelgroups.results.base import Contents
from panelgroups.results.derived import DerivedResults
from panelgroups.results.summary import effects_text, name_list


class MeanGroupResults(DerivedResults):
    """The mean of the entities' own slopes, then any common coefficients.

    Attributes
    ----------
    entity_params : DataFrame
        The slopes that were averaged.
    dropped : Series
        The reason for each entity that is not among them.

    Examples
    --------
    >>> import panelgroups.formula.api as smf
    >>> from panelgroups import simulate
    >>> data = simulate.su_shi_phillips(n_entities=60, n_periods=40).data
    >>> smf.classo("y ~ x1 + x2", data, "entity", "time").mean_group().entity_params.shape
    (60, 2)
    """

    def __init__(
        self,
        found: Derived,
        entities: pd.Index,
        slopes: Array,
        dropped: pd.Series,
        sample: Sample | None = None,
    ) -> None:
        super().__init__(found)
        self._sample = sample
        self.entity_params = pd.DataFrame(slopes, entities, list(found.names[: slopes.shape[1]]))
        self.dropped = dropped

    def long_run(self, lagged: str | Sequence[str] | None = None) -> DerivedResults:
        """The long-run effects of the mean slopes; see :meth:`GroupedResults.long_run`."""
        columns = [] if lagged is None else _checks.as_list("lagged", lagged)
        if self._sample is None:  # a file keeps the estimates alone
            names = Names(self._found.description.outcome, self._found.names, (), (), ())
            return self._long_run(LongRun.of(names, columns, None), [""])
        equation = LongRun.of(self._sample.names, columns, self._sample.user_panel)
        return self._long_run(equation, [""])

    def _columns(self) -> list[Column]:
        (column,) = super()._columns()
        facts = {"Entities": Number(len(self.entity_params), 0), **column.facts}
        return [replace(column, label="Mean group", facts=facts)]

    def _contents(self, data: bool) -> Contents:
        own = {"entities": self.entity_params.index, "own_slopes": self.entity_params.to_numpy()}
        return {"kind": "mean group", "estimates": self._found, "dropped": self.dropped, **own}


def mean_group_of(setup: Setup) -> MeanGroupResults:
    sample = setup.sample
    spec = setup.method.spec
    names = setup.sample.names
    slopes, params, cov = mean_group(sample.panel)
    if sample.basis is not None:
        matrix, shift = sample.basis.parameter_map(1, len(names.common))
        slopes = sample.basis.to_user(slopes, params[len(names.grouped) :])[0]
        params = matrix @ params + shift
        cov = matrix @ cov @ matrix.T
    usable = np.asarray(~np.isnan(slopes).any(axis=1))
    kept = sample.drop(~usable, "its own rows do not determine all its slopes")
    notes = [
        "Standard errors in brackets: from the spread of the entities' own slopes.",
        f"Effects: {effects_text(spec, names)}.",
    ]
    used = sample if sample.panel.has_shared_terms else kept
    if left_out := len(sample.index) - used.panel.n_rows:
        notes.append(f"{left_out} of {len(sample.index)} rows were dropped.")
    for reason, lost in used.dropped.groupby(used.dropped):
        notes.append(f"{len(lost)} entities left out: {reason} ({name_list(lost.index, 12)}).")
    if used is sample and not usable.all():
        controls = sample.entities[~usable]
        notes.append(
            f"{len(controls)} entities are not in the mean, because their own rows do not "
            "determine all their slopes. They stay in the estimation and inform the shared terms "
            f"({name_list(controls, 12)})."
        )
    if spec.scale == "entity":
        notes.append("Coefficients are in units of each entity's own standard deviations.")
    if spec.entity_effects and has_lagged_outcome(spec.terms, sample.user_panel):
        notes.append(
            "A lagged outcome biases each entity's slopes, and their mean, in short panels."
        )
        warn(notes[-1], BiasWarning)
    title = f"{'CCE mean-group' if spec.cce else 'Mean-group'} results for {names.outcome}"
    about = Description(
        title, names.outcome, used.panel.n_rows, int(usable.sum()) - 1, tuple(notes)
    )
    df = np.full(len(params), np.inf)
    found = Derived(about, (*names.grouped, *names.common), 0, params, cov, df, None)
    return MeanGroupResults(found, kept.entities, slopes[usable], kept.dropped, sample)
