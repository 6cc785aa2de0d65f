"""The rivals of latent classes: a continuum, and terms that are missing for everyone.

The others are tested under a spread, at the count of groups that it leaves, since groups that
stand in for a continuum would make each of them look present.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy import stats

from panelgroups import _checks
from panelgroups.core.coefficients import Coefficient, Coefficients
from panelgroups.core.fit import Fit, fit_of
from panelgroups.core.request import Request
from panelgroups.core.rivals import LEVEL, Evidence, RivalTest, Trial
from panelgroups.data.dynamics import has_lagged_outcome, lacks_initial_condition
from panelgroups.data.formula.terms import written
from panelgroups.data.frame.columns import Columns
from panelgroups.estimators.latent_classes.design import Variant
from panelgroups.estimators.latent_classes.estimates import solver_covariance
from panelgroups.estimators.latent_classes.maxima import Fitted, from_probabilities
from panelgroups.estimators.latent_classes.outcome_setup import COUNTS, OutcomeSetup
from panelgroups.estimators.latent_classes.problem import ClassProblem
from panelgroups.estimators.latent_classes.setup import ClassSetup
from panelgroups.exceptions import PanelDataError, Unsupported, muted

CLASS_RIVALS = {
    "continuum": "a continuum",
    "dynamics": "the outcome's own past",
    "overdispersion": "overdispersion",
    "curvature": "a curved response",
    "shocks": "common shocks",
    "trends": "a trend",
    "break": "a common break",
}
# Of the Gaussian mixture, those that the latent class model has too. It has no noise model.
CLASS_ARGUMENTS = {
    *("formula", "entity", "time", "membership", "common", "entity_effects", "time_effects"),
    *("weights", "missing", "noise"),
}
_CLASS_OPTIONS = ("n_groups", "groups", "n_init", "max_iter", "spread", "rng", "progress")
_MOST_AXES = 3  # a term that would make the spread wider is tried as a common one
_MOST_PERIODS = 30  # that get an effect each
_FEWEST_PERIODS = 10  # for a break, which period effects would not show as well
_ROUNDS = 3
_GLARING = 0.03  # of the deviance; groups that a spread has to stand in for leave less


def as_latent_classes(request: Request, **model_arguments: Any) -> Request:
    """A Gaussian mixture's request, for the model that has the rows' likelihood."""
    if unknown := sorted(set(request.model_arguments) - CLASS_ARGUMENTS):
        raise Unsupported(
            "random=, group_terms= and variance= are not supported with "
            f"{_checks.listing(unknown)}."
        )
    arguments = {name: value for name, value in request.model_arguments.items() if name != "noise"}
    arguments["formula"] = [arguments["formula"]]
    asked = {name: value for name, value in request.fit_arguments.items() if name in _CLASS_OPTIONS}
    return Request("mixture", arguments | model_arguments, asked, request.namespace, request.data)


class _Remedy(NamedTuple):
    changes: dict[str, Any]  # to the model's arguments
    is_boundary: bool = False  # whether its absence is on the edge of the parameters
    new_term: str | None = None  # tested alone, where the rows change and so no likelihoods compare

    def __str__(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.changes.items())


@dataclass(frozen=True)
class _Bench:
    """A model at one count of groups, from whose probabilities its neighbours are fitted."""

    request: Request
    setup: ClassSetup
    found: Fitted

    @classmethod
    def of(cls, request: Request, fit: Fit) -> "_Bench":
        problem = cast(ClassProblem, fit.problem)
        return cls(
            request, problem.setup, problem.solvable(fit.search).candidates[fit.position].solution
        )

    @classmethod
    def pooled(cls, request: Request) -> "_Bench":
        """One group with a normal spread."""
        setup = request.model().arguments
        terms = setup.random_terms(request.fit_arguments.get("random", setup.random))
        found = from_probabilities(
            setup.design_for(Variant(terms)), np.ones((1, len(setup.entities)))
        )
        return cls(request, setup, found.comparable())

    def neighbour(self, remedy: _Remedy | None, has_spread: bool | None = None) -> "_Bench":
        request = self.request
        setup = self.setup
        if remedy is not None:
            request = request.changed(None, remedy.changes, {"np": np})
            setup = request.model().arguments
        variant = self.found.design.variant
        random = None
        if variant.random is not None and has_spread is not False:
            random = setup.random_terms(request.fit_arguments.get("random", setup.random))
        variant = replace(
            variant, random=random, is_skewed=variant.is_skewed and random is not None, fineness=()
        )
        at = self.setup.entities.get_indexer(setup.entities)
        known = None if self.found.known is None else self.found.known[at]
        found = from_probabilities(
            setup.design_for(variant), self.found.posterior.responsibilities[:, at], known
        )
        return _Bench(request, setup, found.comparable())

    def evidence(self, wider: "_Bench", remedy: _Remedy) -> tuple[Evidence, float]:
        """And its statistic less BIC's charge."""
        if remedy.new_term is None:
            statistic = 2 * (
                wider.found.posterior.log_likelihood - self.found.posterior.log_likelihood
            )
            statistic /= self._design_effect
            df = wider.found.n_parameters - self.found.n_parameters
        else:
            statistic, df = wider.wald(remedy.new_term)
        if df < 1:
            raise PanelDataError("The model spans it already.")
        statistic = max(statistic, 0.0)
        pvalue = stats.chi2.sf(statistic, df) / (2 if remedy.is_boundary else 1)
        n_rows = sum(sample.panel.n_rows for sample in wider.setup.samples)
        evidence = Evidence(statistic, float(pvalue), float(-np.expm1((df - statistic) / n_rows)))
        return evidence, statistic - df * np.log(len(wider.setup.entities))

    @property
    def _design_effect(self) -> float:
        """Kish's: by about so much unequal weights inflate a likelihood ratio."""
        weights = self.found.design.weights
        return 1.0 if weights is None else float(np.mean(weights**2))

    def wald(self, term: str) -> tuple[float, int]:
        """That the common coefficients on a term are zero."""
        design = self.found.design
        cov = solver_covariance(self.found.mixture, self.found.posterior, None)[0]
        params = self.found.posterior.params
        rows = design.to_user[design.n_own :, design.n_own :][
            [term in name for name in design.names[design.n_own :]]
        ]
        shared = slice(params.centers.size, params.centers.size + len(params.shared))
        values = rows @ params.shared
        statistic = values @ np.linalg.pinv(rows @ cov[shared, shared] @ rows.T) @ values
        return float(statistic) / self._design_effect, len(values)

    # Each of these lists the ways to allow for a rival, or raises why there is none.

    def _with(self, name: str, *terms: str) -> dict[str, Any]:
        held = getattr(self.setup, name)
        return {name: " + ".join(dict.fromkeys([*([held] if held else []), *terms]))}

    def _with_terms(self, terms: list[str]) -> list[_Remedy]:
        """As common ones, and as the groups' own if the spread stays narrow enough."""
        common = _Remedy(self._with("common", *terms))
        formulas = self.setup.formulas
        if len(formulas) > 1 or len(self.setup.samples[0].names.grouped) + len(terms) > _MOST_AXES:
            return [common]
        formula = " + ".join([formulas[0], *terms])
        return [
            common,
            _Remedy({"formula": formula if isinstance(self.setup.formula, str) else [formula]}),
        ]

    def dynamics(self) -> list[_Remedy]:
        setup = self.setup
        if setup.entity_effects:
            raise Unsupported("These entity effects would bias a lag. Use entity_effects=False.")
        setup.require_time()
        lags = []
        firsts = []
        for at, (terms, sample) in enumerate(zip(setup.outcome_terms(), setup.samples)):
            is_dynamic = has_lagged_outcome(terms, sample.panel)
            if not is_dynamic:
                lags.append(past_outcome(setup, at, "L"))
            if not is_dynamic or lacks_initial_condition(terms, sample.panel):
                firsts.append(past_outcome(setup, at, "first"))
        if not firsts:
            raise Unsupported("The model has the lagged outcome and its initial condition.")
        whole = self._with("common", *lags, *firsts) | self._with("membership", *firsts)
        new_term = "L(" if lags else None
        if any(np.ptp(sample.panel.y[sample.panel.starts[:-1]]) == 0 for sample in setup.samples):
            return [_Remedy(self._with("common", *lags), new_term=new_term)]  # all start alike
        return [_Remedy(whole, new_term=new_term)]

    def overdispersion(self) -> list[_Remedy]:
        families = self.setup.families
        if "poisson" not in families:
            raise Unsupported("Only a Poisson count can have it.")
        if self.setup.entity_effects:
            raise Unsupported("No other count has the conditional likelihood. Try family='negbin'.")
        wider = [
            [other if name == "poisson" else name for name in families]
            for other in ("negbin", "zip")
        ]
        return [_Remedy({"family": names if len(names) > 1 else names[0]}, True) for names in wider]

    def _regressors(self) -> list[str]:
        """The groups' terms that are plain columns with more than two values."""
        sample = self.setup.samples[0]
        return [
            _as_code(written(((name,),), self.setup.frame))
            for name, column in zip(sample.names.grouped, sample.panel.x.T)
            if name in Columns(self.setup.frame) and len(np.unique(column)) > 2
        ]

    def curvature(self) -> list[_Remedy]:
        codes = {
            "".join(code.split()) for terms in self.setup.outcome_terms() for code in terms.codes
        }
        squares = [f"I({code}**2)" for code in self._regressors()]
        if not (squares := [square for square in squares if square not in codes]):
            raise Unsupported("No regressor lacks its square.")
        return [remedy for square in squares for remedy in self._with_terms([square])]

    def shocks(self) -> list[_Remedy]:
        self.setup.require_time()
        if len(self.setup.samples[0].periods) > _MOST_PERIODS:
            raise Unsupported(f"There are over {_MOST_PERIODS} periods.")
        return [_Remedy({"time_effects": True})]

    def trends(self) -> list[_Remedy]:
        self.setup.require_time()
        time = self.setup.time
        if Columns(self.setup.frame)[time].dtype.kind not in "iuf":
            raise Unsupported("The periods are no numbers.")
        if any(time in terms.names for terms in self.setup.outcome_terms()):
            raise Unsupported("The model has one.")
        return self._with_terms([written(((str(time),),), self.setup.frame)])

    def breaks(self) -> list[_Remedy]:
        """At each quartile of the periods."""
        self.setup.require_time()
        periods = self.setup.samples[0].periods
        if len(periods) < _FEWEST_PERIODS:
            raise Unsupported(f"There are under {_FEWEST_PERIODS} periods. See shocks.")
        remedies = []
        for label in map(_checks.plain, periods[len(periods) * np.arange(1, 4) // 4]):
            since = f"since({label if isinstance(label, (int, float)) else str(label)!r})"
            slopes = (f"I({code} * {since})" for code in self._regressors())
            remedies.append(_Remedy(self._with("common", since, *slopes)))
        return remedies


def _as_code(factor: str) -> str:
    """Backticks do not work inside a call."""
    return f"Q({factor[1:-1]!r})" if factor.startswith("`") else factor


def past_outcome(setup: OutcomeSetup, at: int, function: str) -> str:
    """An outcome's lag or first value, as a term on a scale that suits its family."""
    outcome = _as_code(written(setup.outcome_terms()[at].outcome, setup.frame))
    family = setup.families[at]
    if family == "binomial" and isinstance(setup.trials, str):
        outcome += f" / {_as_code(written(((setup.trials,),), setup.frame))}"
    past = f"{function}({outcome})"
    if family in COUNTS:
        return f"np.log1p({past})"
    return f"C({past})" if family in ("ordinal", "categorical") else past


_REMEDIES = {
    "dynamics": _Bench.dynamics,
    "overdispersion": _Bench.overdispersion,
    "curvature": _Bench.curvature,
    "shocks": _Bench.shocks,
    "trends": _Bench.trends,
    "break": _Bench.breaks,
}


@dataclass(frozen=True)
class _Finding(RivalTest):
    strength: float = -np.inf
    remedy: _Remedy | None = None
    wider: _Bench | None = None


def _test(bench: _Bench, rival: str) -> _Finding:
    """By the strongest of its remedies, with Bonferroni's correction for their number."""
    try:
        remedies = _REMEDIES[rival](bench)
    except ValueError as reason:
        return _Finding(note=str(reason))
    best = _Finding(note="The model spans it already, or its data cannot take it.")
    for remedy in remedies:
        try:
            wider = bench.neighbour(remedy)
            evidence, strength = bench.evidence(wider, remedy)
        except PanelDataError:
            continue
        if strength > best.strength:
            evidence = replace(evidence, pvalue=min(evidence.pvalue * len(remedies), 1.0))
            best = _Finding(evidence, strength=strength, remedy=remedy, wider=wider)
    return best


def try_class_rivals(fit: Fit, request: Request, names: Sequence[str]) -> Trial:
    """Search with a spread, allow for each rival that is found, and search again."""
    asked = {name: value for name, value in request.fit_arguments.items() if name != "group_terms"}
    request = replace(request, fit_arguments=asked)  # they would fix the number of groups
    with muted():
        return _Trial(fit, request, names).run()


class _Trial:
    def __init__(self, fit: Fit, request: Request, names: Sequence[str]) -> None:
        self._fit = fit
        self._asked = request
        self._names = names
        self._findings: dict[str, RivalTest] = {}
        self._remedies: dict[str, list[str]] = {}
        # The Gaussian mixture's own spread cannot be skewed, and so is tried again.
        self._is_alike = fit.spec.name == "latent classes"
        had_spread = fit.chosen.has_spread and (self._is_alike or "continuum" not in names)
        self._tries_spread = "continuum" in names and not had_spread
        self._has_spread = had_spread or self._tries_spread

    def run(self) -> Trial:
        request = self._asked
        if self._has_spread:
            request = request.changed(None, {"spread": True}, {})
        if self._has_spread and self._fit.classifies:  # what is glaring would lengthen the search
            bench = _Bench.pooled(request)
            request = self._allow_for_terms(bench, _GLARING).request
        results: Any = request.results()
        for _ in range(_ROUNDS):
            bench = self._allow_for_terms(_Bench.of(request, fit_of(results)))
            if bench.request is request:
                break
            request = bench.request
            results = request.results()
        bench = _Bench.of(request, fit_of(results))
        if "continuum" in self._names:
            self._findings["continuum"] = RivalTest(note="The model has a spread.")
        had_it = self._fit.chosen.has_spread and results.n_groups == self._fit.assignment.n_groups
        if self._tries_spread and not had_it and not self._test_spread(bench):
            request = replace(request, fit_arguments=self._asked.fit_arguments)
            results = None
        if not self._remedies:
            request = replace(self._fit.request, fit_arguments=self._asked.fit_arguments)
            results = None
        return Trial(
            request=request,
            results=results,
            is_changed=bool(self._remedies),
            findings={name: self._findings[name] for name in self._names},
            remedies={name: self._remedies[name] for name in self._names if name in self._remedies},
            unresolved=[],
            is_of_spread=True,
            gap=None
            if self._fit.classifies or results is None
            else _GivenGap.of(self._fit, fit_of(results)),
        )

    def _allow_for_terms(self, bench: _Bench, least_share: float = -np.inf) -> _Bench:
        """The strongest first, and then the others again."""
        names = [name for name in self._names if name in _REMEDIES and name not in self._remedies]
        while names:
            findings = {name: _test(bench, name) for name in names}
            self._findings |= findings
            names = [
                name
                for name in names
                if findings[name].is_significant
                and cast(Evidence, findings[name].evidence).share > least_share
            ]
            if names:
                name = max(names, key=lambda name: findings[name].strength)
                names.remove(name)
                self._remedies[name] = [str(findings[name].remedy)]
                bench = cast(_Bench, findings[name].wider)
        return bench

    def _test_spread(self, bench: _Bench) -> bool:
        """Against the same groups without one. Says whether it is found."""
        evidence = bench.neighbour(None, has_spread=False).evidence(bench, _Remedy({}, True))[0]
        overruled = ""
        is_comparable = self._is_alike and not self._remedies
        if is_comparable and evidence.pvalue < LEVEL and self._fit.details.bic < bench.found.bic:
            overruled = "The groups without a spread have the better BIC."
        finding = self._findings["continuum"] = RivalTest(evidence, overruled=overruled)
        if finding.is_significant:
            self._remedies["continuum"] = ["spread=True"]
        return finding.is_significant


@dataclass
class _GivenGap:
    """The widest between given groups, which no search can merge."""

    groups: tuple[int, int]
    term: str
    before: tuple[float, float]
    after: tuple[float, float]

    @classmethod
    def of(cls, first: Fit, last: Fit) -> "_GivenGap | None":
        def gap(fit: Fit, groups: tuple[int, int], term: str) -> tuple[float, float]:
            found = cast(Coefficients, fit.coefficients)
            contrast = np.zeros(len(found.params))
            for sign, group in zip((1, -1), groups):
                contrast[found.layout.index(Coefficient(group, term))] = sign
            if found.to_user is not None:
                contrast = contrast @ found.to_user[0]
            error = np.sqrt(contrast @ np.nan_to_num(found.cov) @ contrast)
            return float(contrast @ np.nan_to_num(found.params)), max(float(error), 1e-300)

        layout = cast(Coefficients, first.coefficients).layout
        pairs = [((item.group, other), item.term) for item in layout for other in range(item.group)]
        if not pairs:
            return None
        groups, term = max(pairs, key=lambda pair: abs(np.divide(*gap(first, *pair))))
        return cls(groups, term, gap(first, groups, term), gap(last, groups, term))

    def beside(self, rival: str) -> float:
        return np.nan

    def would_be_seen(self) -> bool:
        return abs(self.before[0]) > 3 * self.after[1]
