"""The data of local projections: the shock, its controls, and the outcome at each horizon."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any, cast

import numpy as np

from panelgroups import _checks
from panelgroups._typing import Array
from panelgroups.data.formula.terms import Term, Terms, parse, side, term_of
from panelgroups.data.frame.columns import Columns
from panelgroups.data.frame.keys import read_keys
from panelgroups.data.panel.arrays import Panel
from panelgroups.data.panel.sample import Sample
from panelgroups.estimators.by_mixture.setup import EffectsSetup
from panelgroups.estimators.projections.regressions import Projections, conditioned, linear_loss
from panelgroups.estimators.regression import screening
from panelgroups.exceptions import PanelDataError
from panelgroups.losses.fits import single_group
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.numerics.memory import require_memory

_COPIES = 8  # of the rows at each horizon, that a fit holds at once


@dataclass(frozen=True, kw_only=True)
class ProjectionSetup(EffectsSetup):
    shock: Any
    horizons: Any = 8
    lags: int = 1
    state: str | None = None
    cumulative: bool | str = False
    time_effects: bool = False

    def own_options(self) -> dict[str, Any]:
        return {"time_effects": self.time_effects}

    @property
    def shocks(self) -> list[str]:
        return list(dict.fromkeys(_checks.as_list("shock", self.shock)))

    @property
    def impulses(self) -> list[str]:
        """The term of the responses to each shock in each state."""
        shocks = [f"{name}:" for name in self.shocks] if len(self.shocks) > 1 else [""]
        states = [""] if self.state is None else ["state0:", "state1:"]
        return [f"{shock}{state}h" for shock in shocks for state in states]

    @property
    def ends(self) -> tuple[int, int]:
        """The first horizon and the last."""
        if not isinstance(self.horizons, (tuple, list)):
            return 0, _checks.integer("horizons", self.horizons)
        is_pair = len(self.horizons) == 2 and all(
            isinstance(end, Integral) for end in self.horizons
        )
        if not is_pair or not self.horizons[0] <= 0 <= self.horizons[1]:
            raise ValueError(
                "horizons must be the last one, or two around zero such as (-3, 8), not "
                f"{self.horizons!r}."
            )
        return int(self.horizons[0]), int(self.horizons[1])

    def _term_of(self, shock: str) -> Term:
        """However its factors are ordered, spaced or quoted. A level, as in ``C(a)[T.b]``, has its
        factor's term.
        """
        terms = parse(self.formula).grouped
        names = [":".join(term) for term in terms]
        if isinstance(shock, str):
            if (name := term_of(shock, terms)) in names:
                return terms[names.index(name)]
            with suppress(ValueError):
                for term in terms:
                    if [set(term)] == [set(written) for written in side(shock)]:
                        return term
        raise ValueError(
            f"shock={shock!r} is not an option. Use one of {_checks.listing(names, 9)}."
        )

    def _lagged(self, term: Term, lag: int) -> Term:
        """A column's name may be no Python, and is then in backticks in the formula."""
        quoted = {code for code in term if f"`{code}`" in self.formula and not code.isidentifier()}
        codes = (f"Q({code!r})" if code in quoted else code for code in term)
        return tuple(f"L({code})" if lag == 1 else f"L({code}, {lag})" for code in codes)

    def terms(self) -> list[Terms]:
        """The state travels as an individual term."""
        terms = parse(self.formula, individual=self.state)
        lags = [
            self._lagged(term, lag)
            for term in (terms.outcome[0][:1], *map(self._term_of, self.shocks))
            for lag in range(1, self.lags + 1)
        ]
        return [replace(terms, grouped=tuple(dict.fromkeys([*terms.grouped, *lags])))]

    def check_size(self, columns: Columns) -> None:
        self.require_time()
        n_periods = columns.require(self.time, "time").nunique()
        first, last = self.ends
        for name, reach in (("horizons", max(-first, last)), ("lags", self.lags)):
            if _checks.integer(name, reach) >= n_periods:
                raise PanelDataError(
                    f"{name}={getattr(self, name)} is beyond the data's {n_periods} periods. Use "
                    f"fewer {name}."
                )
        require_memory(
            _COPIES
            * 8.0
            * len(columns.frame)
            * (last - first + 1)
            * (self.lags + 1)
            * len(self.impulses),
            f"Projections with horizons={self.horizons} and lags={self.lags}",
            "Use fewer.",
        )

    def check(self) -> None:
        _checks.one_of("cumulative", self.cumulative, (False, True, "sum"))
        _checks.flag("time_effects", self.time_effects)
        projections = self.projections
        if np.isnan(projections.outcomes).all(axis=0).any():
            raise PanelDataError(
                f"No entity has an outcome at every one of horizons={self.horizons}. Use fewer "
                "horizons."
            )
        if self.state is None:
            screening.check_identified(linear_loss(projections.panel), self.sample.names)
            return
        screening.check_identified(linear_loss(self.stateless.panel), self.stateless.names)
        if not single_group(linear_loss(projections.panel)).identified[projections.shocks].all():
            raise PanelDataError(
                f"The shock does not vary in both states of {self.state!r}. Use a state that "
                "changes more often."
            )

    @cached_property
    def _as_written(self) -> Sample:
        return self.reader.read()

    @property
    def stateless(self) -> Sample:
        """The sample whose columns are not crossed with the state."""
        return self._as_written if self.state is None else _without_state(self._as_written)

    def read(self) -> Sample:
        return self.by_state(self._as_written)

    def by_state(self, sample: Sample) -> Sample:
        """Every column times one less the state, then times the state, and the state itself."""
        if self.state is None:
            return sample
        state = sample.panel.own[:, :1]
        n_own = 2 if self.trend else 1
        if len(sample.names.own) != n_own or ((state < 0) | (state > 1)).any():
            raise PanelDataError(
                f"state={self.state!r} must be one column between 0 and 1. Write a condition, "
                "as in 'I(L(u) > 6.5)'."
            )
        name = sample.names.own[0]
        sample = _without_state(sample)
        panel = sample.panel

        def crossed(columns: Array) -> Array:
            return np.hstack([columns * (1 - state), columns * state])

        def labels(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(f"{column}:state{k}" for k in (0, 1) for column in names)

        panel = panel.replace(x=np.hstack([crossed(panel.x), state]))
        if panel.instruments is not None:
            panel = panel.replace(
                instruments=crossed(panel.instruments),
                endogenous=np.append(np.tile(cast(Array, panel.endogenous), 2), False),
                lag_ranks=None if panel.lag_ranks is None else np.tile(panel.lag_ranks, 2),
            )
        names = sample.names
        names = replace(
            names, grouped=(*labels(names.grouped), name), instruments=labels(names.instruments)
        )
        return replace(sample, panel=panel, names=names)

    @property
    def state_column(self) -> str:
        return self._as_written.names.own[0]

    @cached_property
    def projections(self) -> Projections:
        """Without earlier horizons whose outcome is among the controls, and so cannot respond."""
        sample = self.sample
        shocks = np.array([self._column_of(shock) for shock in self.shocks])
        if self.state is not None:
            shocks = (shocks[:, None] + [0, len(self.stateless.names.grouped)]).ravel()
        first, last = self.ends
        horizons = np.arange(first, last + 1)
        outcomes = self._outcomes(horizons)
        panel = conditioned(sample.panel, shocks)
        is_open = np.array(
            [h >= 0 or not _is_given(panel, y) for h, y in zip(horizons, outcomes.T)]
        )
        return Projections(panel, outcomes[:, is_open], horizons[is_open], shocks)

    def _outcomes(self, horizons: Array) -> Array:
        """(rows, horizons). A cumulative one is zero in the period before the shock."""
        source = self.reader
        sample = self.sample
        keys = read_keys(Columns(self.frame), source.spec, source.encoder.axis)
        # A row that does not exist reads the last value.
        outcome = np.append(source.values_of(sample.names.outcome), np.nan)
        found = np.column_stack([outcome[keys.earlier(-int(h))[sample.rows]] for h in horizons])
        if self.cumulative == "sum":
            before, after = np.hsplit(found, [-horizons[0]])
            later = np.column_stack([before[:, 1:], np.zeros(len(found))])[:, ::-1][
                :, : before.shape[1]
            ]
            return np.hstack([-np.cumsum(later, axis=1)[:, ::-1], np.cumsum(after, axis=1)])
        if self.cumulative:
            found -= outcome[keys.earlier(1)[sample.rows], None]
        return found

    def _column_of(self, shock: str) -> int:
        names = self.stateless.names.grouped
        if shock in names:
            return names.index(shock)
        term = self._term_of(shock)
        design = self.reader.encoder.grouped
        columns = [name for name, of in zip(design.names, design.sources) if of == term]
        if len(columns) > 1:
            raise ValueError(
                f"shock={shock!r} has {len(columns)} columns, and a response is to "
                f"one. Name one of {_checks.listing(columns)}."
            )
        return names.index(columns[0])


def _without_state(sample: Sample) -> Sample:
    panel = sample.panel.replace(own=sample.panel.own[:, 1:])
    return replace(sample, panel=panel, names=replace(sample.names, own=sample.names.own[1:]))


def _is_given(panel: Panel, y: Array) -> bool:
    """Whether the columns fit an outcome exactly."""
    if np.isnan(y).all():
        return False
    if not np.nan_to_num(y).any():
        return True
    loss = LeastSquares(panel.replace(y=y, instruments=None, endogenous=None).keep(~np.isnan(y)))
    return bool(single_group(loss).objective <= 1e-10 * loss.grams[:, loss.y, loss.y].sum())
