"""An event study's data: who adopts when, and which rows can be compared."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.frame.columns import Columns, as_frame, as_numbers
from panelgroups.data.frame.keys import Keys, name_levels, read_keys
from panelgroups.data.frame.time import TimeAxis
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.estimators.by_mixture.setup import EffectsSetup
from panelgroups.estimators.event_study.imputation import Imputation, comparable_rows, has_treatment
from panelgroups.estimators.event_study.poisson import PoissonImputation
from panelgroups.exceptions import IdentificationWarning, PanelDataError, Unsupported, warn


@dataclass(frozen=True, kw_only=True)
class EventSetup(EffectsSetup):
    adoption: Hashable = None
    treatment: Hashable = None
    window: Any = None
    anticipation: int = 0
    family: str = "gaussian"
    exposure: Hashable = None
    classify_by: Hashable = None

    def columns(self) -> list[Hashable]:
        return [*super().columns(), self.adoption, self.treatment, self.exposure, self.classify_by]

    def own_options(self) -> dict[str, Any]:
        return {
            "time_effects": True,
            "family": self.family,
            "exposure": self.exposure,
            "classify_by": self.classify_by,
        }

    @property
    def unit_keys(self) -> tuple[Hashable, ...]:
        return self.keys if self.classify_by is None else (self.classify_by,)

    def with_units(self, frame: pd.DataFrame, column: Hashable) -> "EventSetup":
        if self.classify_by is None:
            return super().with_units(frame, column)
        return replace(self, entity=[column, *self.keys], classify_by=column, stored_frame=frame)

    @property
    def ends(self) -> tuple[float, float]:
        """Of the window."""
        first, last = (None, None) if self.window is None else self.window
        return -np.inf if first is None else first, np.inf if last is None else last

    def read(self) -> Sample:
        return self.rows[0]

    def check(self) -> None:
        self.require_time()
        if (self.adoption is None) == (self.treatment is None):
            raise ValueError(
                "Pass either adoption=, the first treated period, or treatment=, zeros and ones."
            )
        if self.terms()[0].instruments:
            raise Unsupported("event_study is not supported with instruments.")
        if self.window is not None and not _is_window(self.window):
            raise ValueError(
                "window must be two periods around zero, such as (-4, 6) or (-4, None), not "
                f"{self.window!r}."
            )
        _checks.integer("anticipation", self.anticipation)
        _checks.one_of("family", self.family, ("gaussian", "poisson"))
        if self.family == "poisson" and self.trend:
            raise Unsupported(
                "trend is not supported with family='poisson', in which a few counts cannot "
                "tell one. Use absorb=."
            )
        if self.family != "poisson" and self.exposure is not None:
            raise Unsupported("exposure is supported only with family='poisson'.")
        sample, horizon = self.rows
        if self.family == "poisson" and (sample.panel.y < 0).any():
            raise PanelDataError(
                f"With family='poisson', {sample.names.outcome!r} cannot be negative. Use "
                "another family."
            )
        self._refuse_absorbed(self.imputation, sample.names)
        if self.classify_by is not None and len(split := self.split_by_date(sample.panel.unit)):
            raise PanelDataError(
                f"The entities of {_checks.listing(sample.units[split])} adopt at different "
                "dates, but classify_by needs one date for each nest. Use finer nests."
            )

    def split_by_date(self, nests: Array) -> Array:
        """Those of some nests, coded by entity, whose entities do not all adopt together."""
        sample, horizon = self.rows
        dates = pd.Series((sample.panel.time - horizon)[sample.panel.starts[:-1]])
        return np.flatnonzero(dates.groupby(nests).nunique() > 1)

    def _refuse_absorbed(self, imputation: Imputation, names: Names) -> None:
        """Dummies may repeat each other and the effects, as those of regions by years do."""
        panel = imputation.panel
        inverse = imputation.inverse
        size = len(names.grouped)
        is_level = np.array(["[" in name for name in names.grouped], bool)
        may_repeat = is_level | (_is_dummy(panel.x) & ~imputation.is_absorbed[:size])
        if (is_lost := ~inverse.identified[:size] & ~may_repeat).any():
            name = names.grouped[int(np.argmax(is_lost))]
            raise PanelDataError(
                f"In the untreated rows, the effects absorb the control {name!r}. Remove it."
            )
        n_effects = len(np.unique(panel.time)) - 1 - panel.own.shape[1]
        if self.absorb is None and inverse.rank < np.sum(~may_repeat) + n_effects:
            raise PanelDataError(
                "The untreated rows fall into sets of periods that no entity links. Fit each set "
                "alone."
            )

    def _determined(self, sample: Sample, kept: Array, is_affected: Array) -> Array:
        """Marks the kept rows that need no level of a category which the untreated rows lack."""
        imputation = Imputation(sample.panel.keep(kept), is_affected[kept])
        self._refuse_absorbed(imputation, sample.names)
        found = kept.copy()
        found[kept] = imputation.is_determined
        if n_lost := int(np.sum(kept & ~found)):
            warn(
                f"{n_lost} treated row(s) have no untreated row at their levels of the "
                "controls or of absorb=, so nothing shows what would have happened. They are "
                "left out.",
                IdentificationWarning,
            )
        return found

    def _switches(self, keys: Keys, sample: Sample) -> tuple[Array, Array]:
        """By entity, the step of its first treated row or NaN; and whether a gap precedes that."""
        name = self.treatment
        values = as_numbers(name, Columns(self.frame).require(name, "treatment"))
        is_fitted = np.bincount(sample.rows, minlength=len(values)) > 0
        rows = keys.order[(is_fitted | ~np.isnan(values))[keys.order]]
        values = values[rows]
        entity = keys.entity.codes[rows]
        if not np.isin(values, (0, 1)).all():
            raise PanelDataError(
                f"{name!r} must be 0 or 1 in every row. Recode it, or pass adoption=."
            )
        changes = np.where(np.diff(entity) == 0, np.diff(values), 0)
        if (changes < 0).any():
            raise PanelDataError(
                "The treatment switches off for "
                f"{_checks.listing(keys.entity.labels[np.unique(entity[1:][changes < 0])])}. "
                "An event study needs it to last: leave out the rows from then on."
            )
        time = keys.time[rows]
        waves = np.searchsorted(np.unique(time), time)
        after_gap = entity[1:][(changes > 0) & (np.diff(waves) > 1)]
        codes = keys.entity.labels.get_indexer(sample.entities)
        steps = pd.Series(np.where(values > 0, time, np.nan)).groupby(entity).min()
        return steps.reindex(codes).to_numpy(), np.isin(codes, after_gap)

    def _adoption(self, keys: Keys, sample: Sample) -> Array:
        """By entity, the step of its first treated period; NaN if there is none."""
        columns = Columns(self.frame)
        entity = keys.entity.codes[keys.order]
        order = keys.order
        dates = columns.require(self.adoption, "adoption").iloc[order].groupby(entity)
        if (varies := dates.nunique() > 1).any():
            raise PanelDataError(
                f"{self.adoption!r} varies within "
                f"{_checks.listing(keys.entity.labels[varies.index[varies]])}. Give one date for "
                "each entity."
            )
        first = dates.first().reindex(keys.entity.labels.get_indexer(sample.entities))
        is_never = (
            first.isna().to_numpy()
            | (first.isin([np.inf]) | (first.isin([0]) & (0 not in sample.periods))).to_numpy()
        )
        codes, distinct = pd.factorize(first[~is_never])
        steps = np.full(len(first), np.nan)
        if len(distinct):
            axis = cast(TimeAxis, keys.axis)
            steps[~is_never] = axis.first_from(self.adoption, pd.Index(distinct))[codes]
        return steps

    def is_affected(self, horizon: Array) -> Array:
        """Marks the rows that are treated, or that anticipate it."""
        return horizon >= -self.anticipation

    @cached_property
    def rows(self) -> tuple[Sample, Array]:
        """The sample, and each row's periods since adoption; NaN for entities without a treated
        row.
        """
        source = self.reader
        sample = source.read()
        keys = read_keys(Columns(self.frame), source.spec, source.encoder.axis)
        if self.treatment is None:
            steps = self._adoption(keys, sample)
        else:
            steps, is_undated = self._switches(keys, sample)
            if is_undated.any():
                warn(
                    f"{_checks.listing(sample.entities[is_undated])} lack the rows just before "
                    "their first treated one, so their date of adoption is unknown. They are left "
                    "out. Pass adoption= to keep them.",
                    IdentificationWarning,
                )
            sample = sample.drop(is_undated, "a gap hides its date of adoption")
            steps = steps[~is_undated]
        if cast(TimeAxis, keys.axis).calendar == "continuous":
            sample, steps = _counted_in_waves(sample, steps)
        panel = sample.panel
        horizon = panel.time - steps[panel.entity]
        is_affected = self.is_affected(horizon)
        n_untreated = np.add.reduceat(~is_affected, panel.starts[:-1], dtype=np.int64)
        always = (n_untreated <= panel.own.shape[1]) & has_treatment(panel, is_affected)
        lack = "under two untreated rows" if self.trend else "no untreated row"
        if always.any():
            warn(
                f"{_checks.listing(sample.entities[always])} have {lack}, so no effect "
                "can be measured. They are left out.",
                IdentificationWarning,
            )
        sample = sample.drop(
            always,
            f"it has {lack}" if self.trend or self.anticipation else "it is treated in every row",
        )
        horizon = horizon[~always[panel.entity]]
        panel = sample.panel
        kept = comparable_rows(panel, self.is_affected(horizon))
        if not kept.all():
            periods = sample.periods[np.unique(panel.period[~kept])]
            warn(
                f"No entity is untreated in {_checks.listing(periods)}, so nothing shows what "
                "would have happened. Those periods are left out.",
                IdentificationWarning,
            )
        kept &= ~(horizon > self.ends[1])
        if self.absorb is not None or _is_dummy(panel.x).any():
            kept = self._determined(sample, kept, self.is_affected(horizon))
        is_measured = has_treatment(panel, kept & (horizon >= 0))[panel.entity]
        kept &= is_measured | ~self.is_affected(horizon)
        sample = replace(sample, panel=panel.keep(kept), rows=sample.rows[kept])
        horizon = horizon[kept]
        if not (horizon >= 0).any():
            raise PanelDataError(
                "No treated row has an untreated row in its period. An event study needs later "
                "adopters or controls."
            )
        return sample, np.where(
            has_treatment(sample.panel, horizon >= 0)[sample.panel.entity], horizon, np.nan
        )

    @cached_property
    def imputation(self) -> Imputation:
        return self.imputed(self.rows[0].panel, self.is_affected(self.rows[1]))

    def imputed(self, panel: Panel, is_affected: Array) -> Imputation:
        if self.family == "poisson":
            return PoissonImputation.of(panel, is_affected)
        return Imputation(panel, is_affected)

    def horizons_of(self, data: Any, new: Sample) -> tuple[Sample, Array]:
        """A sample of another frame, in this one's steps, and each row's periods since adoption.

        They are NaN for an untreated row, and infinite for a treated one that no date explains.
        """
        sample, horizon = self.rows
        other = replace(self, stored_frame=name_levels(as_frame(data)))
        columns = Columns(other.frame)
        axis = cast(TimeAxis, self.reader.encoder.axis)
        steps = np.full(len(new.entities), np.nan)
        if self.adoption in columns:
            steps = other._adoption(read_keys(columns, self.reader.spec, axis), new)
        if axis.calendar == "continuous":
            new, steps = _counted_in_waves(new, steps)
        if self.adoption not in columns:
            fitted = (sample.panel.time - horizon)[sample.panel.starts[:-1]]
            steps = pd.Series(fitted, sample.entities).reindex(new.entities).to_numpy()
        since = new.panel.time - steps[new.panel.entity]
        if self.treatment in columns:
            is_on = as_numbers(self.treatment, columns[self.treatment])[new.rows] > 0
            since = np.where(is_on == (since >= 0), since, np.where(is_on, np.inf, np.nan))
        return new, since

    def cells(self) -> tuple[Array, sparse.csr_array]:
        """The horizons to show, and by row a dummy for each and one for being treated."""
        _, horizon = self.rows
        is_shown = horizon >= min(self.ends[0], -self.anticipation)
        horizons = np.unique(horizon[is_shown]).astype(np.int64)
        places = np.where(is_shown, np.searchsorted(horizons, horizon), -1)
        dummies = [indicators(places, len(horizons)), 1.0 * (horizon >= 0)[:, None]]
        return horizons, sparse.hstack(dummies, format="csr")


def _counted_in_waves(sample: Sample, steps: Array) -> tuple[Sample, Array]:
    """Waves on no common grid, and the entities' steps of adoption, numbered consecutively."""
    panel = sample.panel
    waves = np.where(np.isnan(steps), np.nan, np.searchsorted(panel.periods, steps))
    counted = panel.replace(time=panel.period, periods=np.arange(len(panel.periods)))
    return replace(sample, panel=counted), waves


def _is_dummy(columns: Array) -> Array:
    return np.asarray(((columns == 0) | (columns == 1)).all(axis=0))


def _is_window(window: Any) -> bool:
    if np.shape(window) != (2,) or not all(end is None or isinstance(end, Real) for end in window):
        return False
    return bool((window[0] or 0) <= 0 <= (window[1] or 0))
