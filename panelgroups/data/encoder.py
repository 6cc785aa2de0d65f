"""From a frame to a sample, the same way when fitting and when predicting."""

from collections.abc import Callable, Hashable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from panelgroups._checks import listing, plain
from panelgroups._typing import Array
from panelgroups.data.formula.design import Design
from panelgroups.data.formula.evaluation import Categories, Evaluator, Value, is_missing
from panelgroups.data.formula.expressions import Changes
from panelgroups.data.formula.scope import Scope
from panelgroups.data.formula.splines import Varying
from panelgroups.data.formula.terms import Spec
from panelgroups.data.frame.columns import Columns, as_numbers
from panelgroups.data.frame.keys import Keys, name_levels, read_keys, read_nests
from panelgroups.data.frame.labels import Coded, encode_jointly
from panelgroups.data.frame.time import TimeAxis
from panelgroups.data.lags import runs
from panelgroups.data.panel.arrays import Panel, indicators
from panelgroups.data.panel.sample import Names, Sample
from panelgroups.exceptions import (
    ExtrapolationWarning,
    IdentificationWarning,
    NoRowsLeft,
    PanelDataError,
    PanelGroupsWarning,
    muted,
    warn,
)


@dataclass(frozen=True)
class Regressors:
    """The columns of a panel that come from the formula; see :class:`Panel`."""

    x: Array
    common: Array
    own: Array
    instruments: Array | None
    omitted: Array | None

    @property
    def estimated(self) -> Array:
        """Grouped columns, common columns and excluded instruments, side by side."""
        excluded = [] if self.instruments is None else [self.instruments]
        return np.hstack([self.x, self.common, *excluded])


@dataclass(frozen=True)
class EncoderState:
    """What a first look at the data has settled, and every later reading keeps to."""

    left_out: pd.Series | None = None  # why, by entity; their rows teach the encoder nothing
    omitted: tuple[str, ...] = ()  # columns that their own term or the effects absorb
    axis: TimeAxis | None = None
    first_release: bool = False  # read as results stored in format version 1 were


class Encoder:
    """Learns levels, periods and stateful transforms from the first frame that it encodes."""

    def __init__(
        self, spec: Spec, scope: Scope, encoder_state: EncoderState, declared_levels: bool = False
    ) -> None:
        self.spec = spec
        self.encoder_state = encoder_state
        self._declared_levels = declared_levels
        self.evaluator = Evaluator(scope, encoder_state.first_release)
        self.axis = encoder_state.axis
        terms = spec.terms
        keeps_unused = declared_levels or encoder_state.first_release
        constant = terms.intercept or spec.entity_effects or bool(spec.time_effects)
        self.grouped = Design(terms.grouped, constant, keeps_unused)
        self.common, self.own, self.instruments, self.traits = (
            Design(role, True, keeps_unused)
            for role in (terms.common, terms.individual, terms.instruments, terms.membership)
        )
        self.periods: pd.Series | None = None  # labels by step
        self.levels: dict[Hashable, pd.Index] = {}  # of the absorbed columns
        self.outcome_levels: tuple[str, ...] = ()
        self._period_means: pd.DataFrame | None = None  # by step
        self.used: list[Hashable] = []
        self._takes_new_periods = False

    def for_forecasts(self) -> "Encoder":
        """A copy that reads any entity in any period, in levels, and without the means of
        ``cce``.
        """
        encoder = copy(self)
        encoder.spec = replace(
            self.spec, cce=False, cce_lags=0, transform="within", classify_by=None
        )
        encoder.encoder_state = replace(self.encoder_state, left_out=None)
        encoder._takes_new_periods = True
        return encoder

    def outcome_of(self, frame: pd.DataFrame, keys: Keys) -> Array:
        """On all the rows of a frame."""
        code = self._outcome_code
        return self._outcome({code: self.evaluator.evaluate(code, Columns(frame), keys)})

    def weights_of(self, frame: pd.DataFrame, keys: Keys) -> Array | None:
        """On all the rows of a frame."""
        return self._weights(Columns(frame), keys)

    def traits_of(self, frame: pd.DataFrame, entities: pd.Index) -> Array | None:
        """(entities, traits), NaN where a frame gives none, or a level that was not fitted.

        None if the model has no traits, or the frame lacks their columns.
        """
        columns = Columns(name_levels(frame))
        read = replace(self.spec.terms, outcome=(), grouped=(), common=(), individual=()).names
        if not self.traits.names or any(n in self.used and n not in columns for n in read):
            return None
        keys = read_keys(columns, self.spec, self.axis)
        values = {
            code: _filled_by_entity(self.evaluator.evaluate(code, columns, keys), keys)
            for code in self.traits.codes
        }
        is_unknown = np.logical_or.reduce([is_missing(value) for value in values.values()])
        for unseen in self.traits.unseen(values).values():
            is_unknown[unseen.index] = True
        rows = keys.order[~is_unknown[keys.order]]
        codes, first = np.unique(keys.entity.codes[rows], return_index=True)
        if not len(rows):
            return None
        found = pd.DataFrame(self.traits.build(values, rows[first]), keys.entity.labels[codes])
        return found.reindex(entities).to_numpy()

    @property
    def designs(self) -> list[Design]:
        return [self.grouped, self.common, self.own, self.instruments, self.traits]

    @property
    def _regressor_designs(self) -> list[Design]:
        return [self.grouped, self.common, self.own]

    def encode(
        self, frame: pd.DataFrame, predicting: bool = False, keys: Keys | None = None
    ) -> Sample:
        """With ``predicting``, the outcome, weights and instruments need not be there.

        ``keys`` are the frame's, if they have been read already.
        """
        spec = self.spec
        columns = Columns(frame)
        learning = self.periods is None
        keys = keys or read_keys(columns, spec, self.axis, self.encoder_state.first_release)
        self.axis = keys.axis
        codes = self._codes(predicting)
        values = self._checked({c: self.evaluator.evaluate(c, columns, keys) for c in codes}, keys)
        self._refuse_stray_lags()
        weights = None if predicting else self._weights(columns, keys)
        offset = self._offset(columns, keys)
        absorbed = {name: _absorbed_codes(columns, name) for name in spec.absorb}
        nests = None if spec.classify_by is None else read_nests(columns, spec.classify_by, keys)

        gaps, own_row = self._missing(keys, absorbed, offset, weights, nests)
        rows = self._complete_rows(keys, values, gaps, own_row)
        n_incomplete = len(frame) - len(rows)
        reasons = self._reasons(keys)
        if (learning or predicting) and reasons.notna().any():
            own_row["an entity of the fit"] = reasons.notna().to_numpy()[keys.entity.codes]
            rows = self._complete_rows(keys, values, gaps, own_row)
        if not learning:
            self._mark_unseen(keys, values, absorbed, rows, gaps, own_row)
            rows = self._complete_rows(keys, values, gaps, own_row)
        elif self.evaluator.is_stateful and not self.encoder_state.first_release:
            needed = np.append(rows, keys.earlier(1)[rows]) if spec.differenced else rows
            values = self._checked(self.evaluator.relearn(codes, columns, keys, needed), keys)
            rows = self._complete_rows(keys, values, gaps, own_row)
        if nests is not None:
            rows = rows[np.argsort(nests.codes[keys.entity.codes[rows]], kind="stable")]
        before = keys.earlier(1)[rows] if spec.differenced else None
        first_look = learning and not self._declared_levels and self.encoder_state.axis is None
        if first_look and keys.has_shifted and self.axis and (doubt := self.axis.doubt(spec.time)):
            warn(doubt, PanelGroupsWarning)

        entity = keys.entity.codes[rows]
        time = keys.time[rows]
        starts = runs(entity)
        entity = entity[starts[:-1]]
        unit = np.arange(len(entity))
        units = keys.entity.labels[entity]
        if nests is not None:
            present, unit = np.unique(nests.codes[entity], return_inverse=True)
            units = nests.labels[present]
        if self.periods is None:
            self.periods = keys.time_labels.loc[np.sort(pd.unique(time))]
        y = self._outcome(values) if self._outcome_code in values else np.zeros(len(frame))
        regressors = self._regressors(values, keys, rows, not predicting)
        traits = (
            self.traits.build(values, rows) if spec.terms.membership and not predicting else None
        )
        names = self._names()
        endogenous = None
        if regressors.instruments is not None:
            terms = dict(zip(self.grouped.names, self.grouped.sources))
            endogenous = np.array([terms.get(n) in spec.terms.endogenous for n in names.grouped])
        outcome = y[rows] if before is None else y[rows] - y[before]
        own = regressors.own
        if spec.cce:
            own = np.hstack([own, self._averages(outcome, regressors, time)])
        panel = Panel(
            y=outcome,
            x=regressors.x,
            common=regressors.common,
            own=own,
            time=time,
            starts=starts,
            unit=unit,
            periods=self.periods.index.to_numpy(),
            entity_effects=bool(spec.entity_effects) and not spec.differenced,
            time_effects=spec.time_effects,
            intercept=spec.has_intercept,
            differenced=spec.differenced,
            weights=None if weights is None else weights[rows] / weights[rows].mean(),
            offset=None if offset is None else offset[rows],
            instruments=regressors.instruments,
            endogenous=endogenous,
            absorbed=self._absorbed(absorbed, rows, before),
            omitted=regressors.omitted,
            traits=traits,
            lag_ranks=None if regressors.instruments is None else self._lag_ranks(),
        )
        self.used = self.used or list(columns.used)
        sample = Sample(
            panel=panel,
            names=names,
            entities=keys.entity.labels[entity],
            units=units,
            periods=pd.Index(self.periods),
            index=frame.index,
            rows=rows.astype(np.int32 if len(frame) < 2**31 else np.int64),
            dropped=_left_out(reasons, entity),
            n_incomplete=n_incomplete,
            level=None if before is None else y[before],
        )
        if not spec.cce_lags:
            return sample
        has_means = np.asarray(~np.isnan(own).any(axis=1))
        sample = sample.keep(has_means, "it has no row after the lags of the period means")
        return replace(sample, n_incomplete=n_incomplete + int(np.sum(~has_means)))

    def _missing(
        self,
        keys: Keys,
        absorbed: dict[Hashable, Any],
        offset: Array | None,
        weights: Array | None,
        nests: Any,
    ) -> tuple[dict[str, Array], dict[str, Array]]:
        """By column, marks on the rows that lack it: for a difference too, and for their own."""
        spec = self.spec
        gaps = {str(name): coded.codes < 0 for name, coded in absorbed.items()}
        own_row = {}
        if offset is not None:
            own_row[str(spec.exposure or spec.offset)] = np.isnan(offset)
        if weights is not None:
            own_row[str(spec.weights)] = ~(weights > 0)
        if nests is not None:
            own_row[str(spec.classify_by)] = nests.codes[keys.entity.codes] < 0
        return gaps, own_row

    def varier(self, frame: pd.DataFrame, rows: Array) -> Callable[[Changes, bool], Regressors]:
        """A function that gives the regressors on some rows of a frame under other values.

        Its second argument says whether categorical factors change too.
        """
        columns = Columns(frame)
        codes = self._codes(predicting=False)
        keys = read_keys(columns, self.spec, self.axis)

        def evaluate(code: str, changes: Changes | None = None) -> Value:
            with muted(ExtrapolationWarning):
                return self.evaluator.evaluate(code, columns, keys, changes)

        actual = {code: evaluate(code) for code in codes if code != self._outcome_code}

        def vary(changes: Changes, categories: bool) -> Regressors:
            values = {}
            for code, value in actual.items():
                if isinstance(value, Categories):
                    values[code] = evaluate(code, changes) if categories else value
                else:
                    values[code] = _where_defined(evaluate(code, changes), value)
            with muted(ExtrapolationWarning):
                return self._regressors(values, keys, rows, True)

        return vary

    @property
    def _outcome_code(self) -> str:
        terms = self.spec.terms.outcome
        if len(terms) > 1 or len(terms[0]) > 1:
            raise PanelDataError("The formula needs one outcome. For a sum, write I(y1 + y2).")
        return terms[0][0]

    def _codes(self, predicting: bool) -> list[str]:
        designs = self._regressor_designs if predicting else self.designs
        codes = [code for design in designs for code in design.codes]
        if self.spec.differenced or not predicting:
            codes.append(self._outcome_code)
        return list(dict.fromkeys(codes))

    def _reasons(self, keys: Keys) -> pd.Series:
        """For each entity of a frame, why the fit left it out; NaN if it did not."""
        labels = keys.entity.labels
        left_out = self.encoder_state.left_out
        if left_out is None:
            return pd.Series(np.nan, labels, name="reason", dtype=object)
        return left_out.reindex(labels)

    def _regressors(
        self, values: dict[str, Value], keys: Keys, rows: Array, instruments: bool
    ) -> Regressors:
        spec = self.spec
        omitted = self.encoder_state.omitted
        before = keys.earlier(1)[rows] if spec.differenced else None
        x, common, own = (
            _matrix(design, values, rows, before) for design in self._regressor_designs
        )
        left_out_columns = excluded = None
        if instruments and spec.terms.instruments:
            excluded = self.instruments.build(values, rows)
            excluded = excluded[:, ~np.isin(self.instruments.names, omitted)]
        if omitted:
            of_x, of_common = (np.isin(d.names, omitted) for d in (self.grouped, self.common))
            left_out_columns = np.hstack([x[:, of_x], common[:, of_common]])
            x = x[:, ~of_x]
            common = common[:, ~of_common]
        if spec.has_intercept:
            x = np.column_stack([np.ones(len(rows)), x])
        if spec.trend:
            own = np.column_stack([own, keys.time[rows] if before is None else np.ones(len(rows))])
        return Regressors(x, common, own, excluded, left_out_columns)

    def _averages(self, outcome: Array, regressors: Regressors, time: Array) -> Array:
        """By row, the fitted sample's means in that period and any before it; NaN for none."""
        if self._period_means is None:
            slopes = regressors.x[:, int(self.spec.has_intercept) :]
            columns = np.column_stack([outcome, slopes, regressors.common])
            self._period_means = pd.DataFrame(columns).groupby(time).mean()
        if self.spec.cce_lags >= len(self._period_means):
            raise PanelDataError(f"cce_lags={self.spec.cce_lags} leaves no period. Use fewer lags.")
        lags = range(self.spec.cce_lags + 1)
        return np.hstack([self._period_means.reindex(time - lag).to_numpy() for lag in lags])

    def _refuse_stray_lags(self) -> None:
        design = self.instruments
        others = {code for each in self.designs if each is not design for code in each.codes}
        for code, whole in self.evaluator.lag_blocks.items():
            if not whole or code in others or (code,) not in design.terms:
                raise PanelDataError(
                    f"In {code!r}, lags() must be a whole term among the instruments, as in "
                    "[L(y) ~ lags(y, 2)]. Elsewhere write L(x, k)."
                )

    def _lag_ranks(self) -> Array | None:
        design = self.instruments
        blocks = self.evaluator.lag_blocks
        if not blocks:
            return None
        ranks = [
            design.sources[: at + 1].count(term) * (term[0] in blocks)
            for at, term in enumerate(design.sources)
        ]
        return np.array(ranks)[~np.isin(design.names, self.encoder_state.omitted)]

    def _names(self) -> Names:
        grouped, common, own, instruments = (
            tuple(name for name in design.names if name not in self.encoder_state.omitted)
            for design in (*self._regressor_designs, self.instruments)
        )
        averaged = (self._outcome_code, *grouped, *common) if self.spec.cce else ()
        return Names(
            self._outcome_code,
            (("Intercept",) if self.spec.has_intercept else ()) + grouped,
            common,
            own
            + (("trend",) if self.spec.trend else ())
            + tuple(
                f"mean({name})" + (f"[-{lag}]" if lag else "")
                for lag in range(self.spec.cce_lags + 1)
                for name in averaged
            ),
            instruments,
            self.outcome_levels,
            (*self.grouped.curves.values(), *self.common.curves.values()),
            self.encoder_state.omitted,
            tuple(self.traits.names),
        )

    def _checked(self, values: dict[str, Value], keys: Keys) -> dict[str, Value]:
        for code, value in values.items():
            if isinstance(value, Varying):
                _refuse_infinite(value.call.x, value.x, keys)
                _refuse_infinite(value.call.by, value.by, keys)
            elif not isinstance(value, Categories):
                _refuse_infinite(code, value, keys)
            elif self._declared_levels and value.levels is None and code != self._outcome_code:
                value.levels = _declared_levels(code, value.values)
        in_equation = {
            code for design in (*self._regressor_designs, self.instruments) for code in design.codes
        }
        for code in set(self.traits.codes) & set(values) - in_equation - {self._outcome_code}:
            values[code] = _filled_by_entity(values[code], keys)
        return values

    def _outcome(self, values: dict[str, Value]) -> Array:
        code = self._outcome_code
        y = values[code]
        if isinstance(y, Categories):
            if self.spec.family in ("probit", "logit"):
                y = self._binary(code, y)
            elif self.spec.family in ("ordinal", "categorical"):
                y = self._ranks(code, y)
            else:
                y = as_numbers(code, y.values)
        if isinstance(y, Varying):
            raise PanelDataError("vary() belongs on the right of the formula.")
        if y.size != len(y):
            raise PanelDataError(f"The outcome {code!r} has {y.shape[1]} columns; it needs one.")
        return y.ravel()

    def _binary(self, code: str, y: Categories) -> Array:
        """Of two levels the later one, in sorted or declared order, counts as 1."""
        if pd.api.types.infer_dtype(y.values) == "boolean":
            return as_numbers(code, y.values)
        seen = y.values.astype("category").cat.remove_unused_categories().cat.categories
        levels = self.outcome_levels or tuple(map(str, seen if y.levels is None else y.levels))
        if len(levels) != 2 or not seen.astype(str).isin(levels).all():
            raise PanelDataError(
                f"A binary outcome needs two levels, but {code!r} has {listing(seen)}. Recode it."
            )
        self.outcome_levels = levels
        return np.where(y.values.isna(), np.nan, y.values.astype(str) == levels[1])

    def _ranks(self, code: str, y: Categories) -> Array:
        """Of the levels, from one, in declared or else sorted order; NaN for a new level."""
        if not self.outcome_levels:
            values = y.values.astype("category")
            levels = values.cat.categories if y.levels is None else pd.Index(y.levels)
            has_order = y.levels is not None or values.cat.ordered or levels.dtype.kind in "iuf"
            if self.spec.family == "ordinal" and not has_order and values.nunique() > 2:
                raise PanelDataError(
                    f"The levels {listing(levels)} of {code!r} have no order. Make it an ordered "
                    f"pd.Categorical, write C({code}, levels=[...]), or use family='categorical'."
                )
            self.outcome_levels = tuple(map(str, levels))
        codes, seen = pd.factorize(y.values)
        ranks = pd.Index(self.outcome_levels).get_indexer([str(level) for level in seen]) + 1
        return np.append(np.where(ranks > 0, ranks, np.nan), np.nan)[codes]

    def _offset(self, columns: Columns, keys: Keys) -> Array | None:
        parts = []
        for role in ("offset", "exposure"):
            if (name := getattr(self.spec, role)) is None:
                continue
            values = as_numbers(name, columns.require(name, role))
            _refuse_infinite(name, values, keys)
            if role == "exposure" and (values <= 0).any():
                raise PanelDataError(
                    f"Exposure must be positive, but {name!r} is "
                    f"{_first(values, values <= 0, keys)}. Leave such rows out."
                )
            parts.append(np.log(values) if role == "exposure" else values)
        return np.sum(parts, axis=0) if parts else None

    def _weights(self, columns: Columns, keys: Keys) -> Array | None:
        name = self.spec.weights
        if name is None:
            return None
        weights = as_numbers(name, columns.require(name, "weights"))
        _refuse_infinite(name, weights, keys)
        if (weights < 0).any():
            raise PanelDataError(
                f"Weights cannot be negative, but {name!r} is {_first(weights, weights < 0, keys)}."
            )
        return weights

    def _complete_rows(
        self,
        keys: Keys,
        values: dict[str, Value],
        gaps: dict[str, Array],
        own_row: dict[str, Array],
    ) -> Array:
        """The usable rows, in order."""
        in_levels = [code for design in self._regressor_designs for code in design.codes]
        gaps = dict(gaps)
        own_row = dict(own_row)
        for code, value in values.items():
            is_instrument = code not in (*in_levels, self._outcome_code)
            (own_row if is_instrument else gaps)[code] = is_missing(value)
        incomplete = np.logical_or.reduce([np.zeros(len(keys.time), bool), *gaps.values()])
        causes = {**gaps, **own_row}
        if self.spec.differenced:
            before = keys.earlier(1)
            causes["the previous period"] = (before < 0) | incomplete[before]
        unusable = np.logical_or.reduce([incomplete, *causes.values()])
        rows = keys.order[~unusable[keys.order]] if unusable.any() else keys.order
        if len(rows) == 0:
            worst = max(causes, key=lambda name: causes[name].sum())
            raise NoRowsLeft(
                f"No complete row is left: {worst!r} is missing in {causes[worst].sum()} of "
                f"{len(unusable)} rows. Lags are missing wherever time skips a step."
            )
        return rows

    def _mark_unseen(
        self,
        keys: Keys,
        values: dict[str, Value],
        absorbed: dict[Hashable, Coded],
        rows: Array,
        gaps: dict[str, Array],
        own_row: dict[str, Array],
    ) -> None:
        """Count as missing the levels and periods for which the fit estimated nothing."""
        unseen: dict[Hashable, pd.Series] = {}
        for design in self.designs:
            unseen.update(design.unseen(values) if set(design.codes) <= set(values) else {})
        for name, coded in absorbed.items():
            new = np.flatnonzero(
                np.append(~coded.labels.isin(self.levels[name]), False)[coded.codes]
            )
            unseen[name] = pd.Series(list(coded.labels[coded.codes[new]]), new, dtype=object)
        in_levels = set(unseen)
        needs_periods = (self.spec.time_effects or self.spec.cce) and not self._takes_new_periods
        if needs_periods and self.periods is not None:
            new = rows[~np.isin(keys.time[rows], self.periods.index)]
            unseen[self.spec.time] = keys.time_labels[keys.time[new]].set_axis(new)
        needed = np.append(rows, keys.earlier(1)[rows]) if self.spec.differenced else rows
        for name, labels in unseen.items():
            labels = labels[labels.index.isin(needed)]
            if len(labels):
                cause = f"Nothing was estimated for {listing(labels.unique())} in {name!r}"
                if np.isin(rows, labels.index).all():
                    raise PanelDataError(f"{cause}. Leave those rows out.")
                warn(f"{cause}, so {len(labels)} row(s) count as missing.", IdentificationWarning)
                mask = np.bincount(labels.index, minlength=len(keys.time)) > 0
                (gaps if name in in_levels else own_row)[f"a fitted value of {name}"] = mask

    def _absorbed(
        self, columns: dict[Hashable, Coded], rows: Array, before: Array | None
    ) -> sparse.csr_array | None:
        blocks = []
        for name, coded in columns.items():
            needed = rows if before is None else np.append(rows, before)
            present = coded.labels[np.unique(coded.codes[needed])]
            levels = self.levels.setdefault(name, present)
            codes = levels.get_indexer(coded.labels)[coded.codes]
            if self.spec.has_intercept:  # the first level is the base of the intercepts
                codes[codes == 0] = -1
            block = indicators(codes[rows], len(levels))
            blocks.append(
                block if before is None else block - indicators(codes[before], len(levels))
            )
        return sparse.hstack(blocks, format="csr") if blocks else None


def _absorbed_codes(columns: Columns, name: Hashable) -> Coded:
    return encode_jointly({part: columns.require(part, "absorb") for part in columns.parts(name)})


def _filled_by_entity(trait: Value, keys: Keys) -> Value:
    """A trait with its gaps filled from the entity's other rows: surveys ask for it only once."""
    missing = is_missing(trait)
    if not missing.any() or isinstance(trait, Varying):
        return trait
    entity = keys.entity.codes
    recorded = np.flatnonzero(~missing & (entity >= 0))
    donor = np.full(len(keys.entity.labels) + 1, -1)  # the last is for rows without an entity
    donor[entity[recorded]] = recorded
    rows = np.where(missing & (donor[entity] >= 0), donor[entity], np.arange(len(entity)))
    if isinstance(trait, Categories):
        filled = trait.values.iloc[rows].set_axis(trait.values.index)
        return Categories(filled, trait.contrast, trait.levels)
    return trait[rows]


def _where_defined(changed: Value, actual: Value) -> Value:
    """A changed value, or the actual one in the rows where the change leaves its domain."""
    if isinstance(changed, np.ndarray) and isinstance(actual, np.ndarray):
        return np.where(np.isfinite(changed), changed, actual)
    return changed


def _matrix(design: Design, values: dict[str, Value], rows: Array, before: Array | None) -> Array:
    if before is None:
        return design.build(values, rows)
    both = design.build(values, np.append(rows, before))
    return both[: len(rows)] - both[len(rows) :]


def _declared_levels(code: str, values: pd.Series) -> list:
    """Levels that do not depend on which rows are at hand."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return list(values.cat.categories)
    if pd.api.types.infer_dtype(values) == "boolean":
        return [False, True]
    raise PanelDataError(
        f"The levels of {code!r} cannot be learnt from one partition of a Dask frame. List them, "
        "as in C(x, levels=[...]), or call .categorize() on the frame."
    )


def _refuse_infinite(name: Hashable, values: Array, keys: Keys) -> None:
    if np.isinf(values).any():
        infinite = np.asarray(np.isinf(values).reshape(len(values), -1).any(axis=1))
        raise PanelDataError(
            f"{name!r} has {infinite.sum()} infinite value(s); it is "
            f"{_first(values, infinite, keys)}. Correct them or set them to NaN."
        )


def _first(values: Array, marked: Array, keys: Keys) -> str:
    row = int(np.argmax(marked))
    if keys.entity.codes[row] < 0:
        return f"{values[row]} in row {row}"
    entity = plain(keys.entity.labels[keys.entity.codes[row]])
    return f"{values[row]} for entity {entity!r} at {keys.time_labels[keys.time[row]]}"


def _left_out(reasons: pd.Series, present: Array) -> pd.Series:
    """Why each entity is absent. ``present`` has the codes of the others."""
    dropped = reasons[np.bincount(present, minlength=len(reasons)) == 0]
    if not len(dropped):
        return dropped
    return pd.concat([dropped[dropped.isna()].fillna("no complete row"), dropped.dropna()])
