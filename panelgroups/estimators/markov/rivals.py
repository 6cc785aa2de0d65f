"""Whether anyone really moves: hidden states beside models in which no one does, by BIC."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from panelgroups.core.fit import Fit, fit_of
from panelgroups.core.request import Request
from panelgroups.core.rivals import RivalTest, Trial
from panelgroups.core.run import rerun
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.formula.terms import side
from panelgroups.data.panel.sample import check_traits
from panelgroups.estimators.latent_classes.rivals import past_outcome
from panelgroups.estimators.markov.problem import MarkovProblem
from panelgroups.estimators.markov.setup import MarkovSetup
from panelgroups.exceptions import PanelDataError, Unsupported, muted

STATE_RIVALS = {
    "fixed groups": "fixed groups",
    "continuum": "a continuum",
    "dynamics": "the outcome's own past",
}
_TIE = 0.01  # of BIC
_SHARED_OPTIONS = ("rng", "n_init", "max_iter")


@dataclass(frozen=True)
class Contender:
    """A fitted model. ``bic`` is on the rows on which it is compared."""

    results: Any
    bic: float
    remedy: str

    @property
    def fit(self) -> Fit:
        return fit_of(self.results)

    @property
    def moves(self) -> bool:
        return self.fit.assignment.rows is not None and self.results.n_groups > 1


@dataclass(frozen=True, kw_only=True)
class StateFinding(RivalTest):
    bic: float = np.nan
    bic_of_states: float = np.nan  # on the same rows


def try_state_rivals(fit: Fit, request: Request, names: Sequence[str]) -> Trial:
    """The states are counted again. The rivals then meet them as they are, and with the lag."""
    with muted():
        return _Contest(fit, request, names).trial()


class _Contest:
    def __init__(self, fit: Fit, request: Request, names: Sequence[str]) -> None:
        self._problem: MarkovProblem = cast(MarkovProblem, fit.problem)
        self._request = request
        self._names = names
        self._findings: dict[str, RivalTest] = {}
        was_searched = len(fit.search.counts or ()) != 1 and fit.search.criterion == "bic"
        if was_searched:
            states = fit.spec.results(rerun(fit, lambda search: search.best()))
        else:
            states = request.changed(None, {"ic": "bic"}, {}).results()
        self._states = Contender(states, states.bic, "")

    def trial(self) -> Trial:
        states = self._states
        static = {name: self._without_moves(name, {}) for name in self._names if name != "dynamics"}
        found = {}
        for name, rival in static.items():
            self._findings[name] = StateFinding(bic=rival.bic, bic_of_states=states.bic)
            if rival.bic < states.bic - _TIE:
                found[name] = rival
        found = dict(sorted(found.items(), key=lambda item: item[1].bic))
        winner = next(iter(found.values()), states)
        if "dynamics" in self._names:
            try:
                winner = self._with_dynamics(static, found) or winner
            except (PanelDataError, Unsupported) as reason:
                self._findings["dynamics"] = StateFinding(note=str(reason))
        return Trial(
            request=winner.fit.request,
            results=winner.results,
            is_changed=bool(found),
            findings={name: self._findings[name] for name in self._names},
            remedies={name: [rival.remedy] for name, rival in found.items()},
            unresolved=[],
        )

    def _without_moves(self, name: str, changes: Mapping[str, Any]) -> Contender:
        """The mixture of the same regressions, with ``changes`` to its arguments."""
        problem = self._problem
        setup = problem.setup
        arguments = {
            k: v
            for k, v in self._request.model_arguments.items()
            if k not in ("initial", "transitions")
        }
        arguments |= {"formula": setup.formulas, "entity_effects": False, **changes}
        if setup.initial is not None and _is_of_traits(setup):
            arguments["membership"] = " + ".join(
                filter(None, (setup.initial, changes.get("membership")))
            )
        options = {k: v for k, v in self._request.fit_arguments.items() if k in _SHARED_OPTIONS}
        if name == "continuum":
            options |= {"n_groups": 1, "spread": True}
        else:
            options["spread"] = False
            if any(item.has_own_second for item in problem.design.equations):
                options["variance"] = "error"
        request = Request(
            "mixture", arguments, options, {"np": np, **self._request.namespace}, self._request.data
        )
        results: Any = request.results()
        bic = problem.price * results.df_model - 2 * results.llf
        if name == "continuum":
            return Contender(results, bic, "smf.mixture with spread=True")
        return Contender(
            results,
            bic if results.n_groups > 1 else np.inf,
            f"smf.mixture with {results.n_groups} groups",
        )

    def _with_dynamics(
        self, static: Mapping[str, Contender], found: dict[str, Contender]
    ) -> Contender | None:
        """The best model with the lagged outcome, if it beats all without. It updates ``found``.

        A lag costs rows, so the states are judged by how they predict the rows that are left.
        """
        setup = self._problem.setup
        outcomes = range(len(setup.samples))
        pairs = zip(setup.outcome_terms(), setup.samples)
        if any(has_lagged_outcome(terms, sample.panel) for terms, sample in pairs):
            raise Unsupported("The model has the lagged outcome.")
        lags = [past_outcome(setup, at, "L") for at in outcomes]
        common = " + ".join(filter(None, (setup.common, *lags)))
        counts = list(range(1, self._states.results.n_groups + 1))
        results: Any = self._request.changed(
            None, {"common": common, "n_groups": counts, "ic": "bic"}, {"np": np}
        ).results()
        price = self._problem.price
        contenders = {
            "dynamics": Contender(
                results, price * results.df_model - 2 * results.llf, f"common={common!r}"
            )
        }
        firsts = " + ".join(past_outcome(setup, at, "first") for at in outcomes)
        for name in list(found)[:1] or [name for name in static if name == "continuum"]:
            try:
                contenders[name] = self._without_moves(name, {"common": f"{common} + {firsts}"})
            except PanelDataError:  # all start alike
                contenders[name] = self._without_moves(name, {"common": common})
        name, best = min(contenders.items(), key=lambda item: item[1].bic)
        fit = self._states.fit
        predicted = cast(Any, fit.views).log_predictive(contenders["dynamics"].fit.assignment.rows)
        of_states = price * self._states.results.df_model - 2 * predicted
        self._findings["dynamics"] = StateFinding(bic=best.bic, bic_of_states=of_states)
        lead = max((self._states.bic - rival.bic for rival in found.values()), default=0.0)
        if best.bic > of_states - lead - _TIE:
            if best.bic < of_states:
                note = "It beats the states, but by less than a model without a lag does."
                self._findings["dynamics"] = replace(self._findings["dynamics"], note=note)
            return None
        if best.moves:
            for beaten in found:
                note = "It beats the states, but not once they have the lag."
                self._findings[beaten] = replace(self._findings[beaten], note=note)
            found.clear()
        elif name != "dynamics":
            if name not in found:
                note = "It beats the states only together with the lagged outcome."
                self._findings[name] = replace(self._findings[name], note=note)
            found[name] = best
        found["dynamics"] = contenders["dynamics"]
        return best


def _is_of_traits(setup: MarkovSetup) -> bool:
    """Whether the terms of the initial shares are constant within entities."""
    try:
        source = setup.source(
            replace(setup.outcome_terms()[0], membership=side(setup.initial)),
            family=setup.families[0],
        )
        check_traits(source.read())
    except PanelDataError:
        return False
    return True
