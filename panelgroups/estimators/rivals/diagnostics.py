"""The checks behind ``diagnose``."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from panelgroups._typing import Array
from panelgroups.core.fit import fit_of
from panelgroups.core.rivals import Answer, Check, Question, pvalue_text
from panelgroups.core.search import Search
from panelgroups.core.views import Rivals
from panelgroups.estimators.regression import screening
from panelgroups.estimators.regression.fit import RegressionFit
from panelgroups.estimators.regression.request import request_of
from panelgroups.estimators.regression.specification import removes_common_shocks
from panelgroups.estimators.rivals.trial import BenchTrial
from panelgroups.exceptions import (
    BiasWarning,
    PanelDataError,
    PanelGroupsWarning,
    Unsupported,
    muted,
)
from panelgroups.grouping.classifiers.base import Classifier
from panelgroups.grouping.classifiers.classo import CLassoClassifier
from panelgroups.grouping.classifiers.fusion import FusionClassifier
from panelgroups.grouping.classifiers.kmeans import SketchedKMeans
from panelgroups.grouping.criteria import Classification, Criteria
from panelgroups.grouping.mixture.search import MixtureClassifier
from panelgroups.inference.homogeneity import TOO_FEW
from panelgroups.losses.base import Loss
from panelgroups.losses.factors.components import Grid
from panelgroups.losses.factors.count import robust_count
from panelgroups.losses.least_squares import LeastSquares
from panelgroups.losses.noise.model import NoiseModel
from panelgroups.numerics.linalg import cross_codes
from panelgroups.numerics.solvers.kmeans import search_effort

_LEVEL = 0.01  # one table holds several tests, and 5% would raise a false alarm in every fourth
_NO_SIGN = 0.1  # a p-value above which a test lends no support to a difference
_ALIKE = 0.8  # an adjusted Rand index; about one entity in twenty then differs
_PATIENCE = 5  # the full k-means search costs a hundred fits where groups are many and vague
_MAX_FUSED = 300  # units; on more, pagfl alone would take longer than all the rest
_MAX_FUSED_COEFS = 1500  # units times their coefficients, for the same reason
_READINGS = {
    "one slope": "Nothing speaks against one set of slopes for all.",
    "continuum": "Slopes differ, but by degrees: groups would only cut a range into pieces.",
    "groups": "Slopes fall into groups. The rows above say how firm they are.",
    "omitted factor": "Common shocks can fake or hide groups, so deal with them first.",
    "explained": "What looked like groups is a term that is missing from everyone's equation.",
    "undecided": "Only least squares has the tests that tell groups from a continuum.",
}


def adjusted_rand(first: Array, second: Array) -> float:
    """Hubert and Arabie (1985): one for the same partition, near zero for unrelated ones."""
    both, left, right = (
        special.comb(np.bincount(codes), 2).sum()
        for codes in (cross_codes(first, second), first, second)
    )
    chance = left * right / max(special.comb(len(first), 2), 1)
    return 1.0 if both == left == right else float((both - chance) / ((left + right) / 2 - chance))


def _structure_of(found: Classification) -> str:
    if len(found.centers) > 1:
        return "groups"
    return "continuum" if found.has_spread else "one slope"


@dataclass
class Diagnostics:
    results: Any
    fit: RegressionFit
    challenge: Callable[[], tuple[BenchTrial, Any]]  # with its ``Challenge``

    def questions(self) -> list[Question]:
        return [
            ("slopes", "Do slopes differ at all?", self._slopes),
            ("structure", "Groups or a continuum?", self._structure),
            ("challenge", "Do groups survive their rivals?", self._survival),
            ("homogeneous", "Is each group homogeneous?", self._homogeneous),
            ("held_out", "Do the groups differ on held-out periods?", self._held_out),
            *self._other_classifiers(),
            ("persistent", "Are errors persistent?", self._persistent),
            ("unequal", "Are error variances unequal?", self._unequal),
            ("correlated", "Are errors correlated across entities?", self._correlated),
        ]

    def verdict(self, checks: dict[str, Check]) -> tuple[str, str]:
        """With its reading."""
        if checks["correlated"].verdict == "yes":
            return "omitted factor", _READINGS["omitted factor"]
        if not self._is_least_squares:
            if checks["challenge"].verdict == "explained":
                return "explained", _READINGS["explained"]
            return "undecided", _READINGS["undecided"]
        verdict = _structure_of(self._mixture)
        challenge = self._challenge
        if challenge is not None and challenge.rivals:
            had_groups = verdict == "groups" or self.results.n_groups > 1
            verdict = _structure_of(self._challenged_mixture)
            if challenge.verdict == "undecided":
                return "undecided", challenge.sentence
            if had_groups and verdict != "groups":
                return "explained", _READINGS["explained"]
            return verdict, f"Allowing for the rivals: {_READINGS[verdict]}"
        if (conflict := self._conflict(verdict, checks["slopes"])) is not None:
            return "undecided", conflict
        count = len(self._mixture.centers)
        if verdict != "continuum" and (count > 1) != (self.results.n_groups > 1):
            return verdict, (
                f"This fit has {self.results.n_groups} group(s), but the mixture, which models "
                f"the noise, finds {count}. {_READINGS[verdict]}"
            )
        return verdict, _READINGS[verdict]

    @cached_property
    def _challenged(self) -> tuple[BenchTrial, Any] | None:
        try:
            with muted(PanelGroupsWarning):
                return self.challenge()
        except (Unsupported, PanelDataError):
            return None

    @property
    def _trial(self) -> BenchTrial:
        assert self._challenged is not None
        return self._challenged[0]

    @property
    def _challenge(self) -> Any:
        return self._challenged and self._challenged[1]

    def _survival(self) -> Answer:
        fit_of(self.results).require("challenge", [Rivals])
        if (challenge := self._challenge) is None:
            raise PanelDataError("The model cannot be fitted with its rivals. See challenge().")
        advice = "; ".join(remedy for steps in self._trial.remedies.values() for remedy in steps)
        return Answer(challenge.verdict, challenge.sentence, len(challenge.rivals), advice)

    @cached_property
    def _challenged_mixture(self) -> Classification:
        if self._challenge is None or not self._trial.is_changed:
            return self._mixture
        bench = self._trial.last
        loss = bench.setup.loss
        if not isinstance(loss, LeastSquares):  # it has factors, which are held where they are
            loss = LeastSquares(bench.panel)
        noise, loss = bench.setup.modelled(loss)
        return self._search(MixtureClassifier(noise), loss, "bic")

    def model_to_fit(self) -> str:
        """The request with the rivals allowed for; as a mixture, if that tells another story."""
        if self._challenge is None:
            return request_of(self.fit.plan).call
        request = self._trial.request
        if not self._is_least_squares or not self.fit.plan.classifies:
            return request.call
        found = self._challenged_mixture
        if not found.has_spread and len(found.centers) == self._challenge.results.n_groups:
            return request.call
        if self.fit.chosen.maximum is not None:
            return request.call
        arguments = {k: v for k, v in request.model_arguments.items() if k != "noise"}
        return replace(request, name="mixture", model_arguments=arguments, fit_arguments={}).call

    def _conflict(self, verdict: str, slopes: Check) -> str | None:
        """Why no verdict stands, where the test of equal slopes and the mixture disagree."""
        if self.fit.spec.time_effects == "group":  # the groups may differ in their paths alone
            return None
        if verdict in ("groups", "continuum") and slopes.value > _NO_SIGN:
            return (
                "The mixture finds differences between the entities, but the test of equal slopes "
                "does not. They may be biases of the entities' own estimates."
            )
        if verdict == "one slope" and slopes.verdict == "yes":
            return (
                "The test rejects equal slopes, but the mixture finds neither groups nor a spread. "
                "A few entities may stand apart: see plot_entities()."
            )
        return None

    @property
    def _is_least_squares(self) -> bool:
        try:
            self.fit.plan.setup.refuse("homogeneity")
        except Unsupported:
            return False
        return True

    @cached_property
    def _modelled(self) -> tuple[NoiseModel, LeastSquares]:
        if not self._is_least_squares:
            raise Unsupported("It needs plain least squares on stationary data.")
        return self.fit.plan.setup.modelled(self.fit.plan.loss)

    def _pvalues(self, labels: Array) -> Array:
        plan = self.fit.plan
        plan.setup.refuse("homogeneity")
        has_slopes = plan.loss.panel.x.shape[1] > 0
        tests = plan.setup.homogeneity_tests(plan.loss, labels) if has_slopes else []
        pvalues = special.ndtr([-statistic for _, statistic, _ in tests])
        if np.isnan(pvalues).all():
            raise PanelDataError(TOO_FEW)
        return pvalues

    def _slopes(self) -> Answer:
        (pvalue,) = self._pvalues(np.zeros(self.fit.sample.panel.n_units, np.int64))
        figure = f"Robust test of equal slopes: {pvalue_text(pvalue)}."
        if pvalue < _LEVEL:
            return Answer("yes", figure, pvalue)
        return Answer(
            "no evidence", figure, pvalue, "n_groups=1" if self.results.n_groups > 1 else ""
        )

    def _search(self, classifier: Classifier, loss: Loss, ic: str = "icl") -> Classification:
        blank = {"n_groups": None, "penalty": None, "ic_penalty": None, "refine": False}
        options = replace(self.fit.plan.options, **blank, ic=ic, progress=False)  # type: ignore[arg-type]
        criteria = Criteria(loss, classifier.paper_criterion(loss, None))
        found = classifier.search(loss, options, criteria)
        return found[Search(tuple(found), ic, None).best()]

    @cached_property
    def _mixture(self) -> Classification:
        noise, loss = self._modelled
        return self._search(MixtureClassifier(noise), loss, "bic")

    def _structure(self) -> Answer:
        found = self._mixture
        count = len(found.centers)
        verdict = _structure_of(found)
        spread = "with" if found.has_spread else "without"
        figure = f"The mixture's BIC chooses {count} group(s) {spread} a spread."
        if verdict == "continuum":
            return Answer(verdict, figure, count, "model.mean_group(), or smf.mixture")
        if verdict == "one slope":
            return Answer(verdict, figure, count, "n_groups=1" if self.results.n_groups > 1 else "")
        is_news = found.has_spread or count != self.results.n_groups
        advice = "smf.mixture" if is_news and self.fit.chosen.maximum is None else ""
        return Answer(
            "groups with a spread" if found.has_spread else "groups", figure, count, advice
        )

    def _homogeneous(self) -> Answer:
        pvalues = self._pvalues(self.fit.estimate.grouped.labels)
        worst = int(np.nanargmin(pvalues))
        pvalue = min(pvalues[worst] * np.isfinite(pvalues).sum(), 1.0)
        figure = (
            f"Least so is group {worst + 1}: {pvalue_text(pvalue)}, after Bonferroni's correction."
        )
        if pvalue >= _LEVEL:
            return Answer("yes", figure, pvalue)
        return Answer("no", figure, pvalue, "a larger n_groups, or the mixture's spread=True")

    def _held_out(self) -> Answer:
        if self.results.n_groups == 1 or not self.fit.sample.names.grouped:
            raise Unsupported("There are no two groups' slopes to compare.")
        estimated = self.fit.plan.classifies
        pvalue = float(
            self.results.test_equal_groups(method="split" if estimated else "wald").pvalue
        )
        if np.isnan(pvalue):
            raise PanelDataError("Half of the periods do not determine the groups' slopes.")
        how = "Classified on early periods, tested on late ones" if estimated else "Groups given"
        if pvalue < 5 * _LEVEL:  # half the periods give it little power
            return Answer("yes", f"{how}: {pvalue_text(pvalue)}.", pvalue)
        return Answer("no evidence", f"{how}: {pvalue_text(pvalue)}.", pvalue, "a smaller n_groups")

    def _other_classifiers(self) -> Iterator[tuple[str, str, Callable[[], Answer]]]:
        plan = self.fit.plan
        rivals = {
            "classo": lambda: self._search(CLassoClassifier(), self._sorter),
            "kmeans": self._kmeans,
            "pagfl": self._fusion,
            "mixture": lambda: self._mixture,
        }
        ours = plan.setup.method.name
        if ours not in rivals or self.fit.spec.n_group_factors:
            rivals = {}
        for name, search in rivals.items():
            if name != ours or not plan.classifies:
                yield name, f"Does {name} find the same groups?", lambda s=search: self._agrees(s())  # type: ignore[misc]
        search_ = self.fit.search
        for name in ("icl", "paper") if len({c.n_groups for c in search_.candidates}) > 1 else ():
            if name != search_.criterion:
                yield name, f"Does ic={name!r} choose the same groups?", partial(self._by, name)

    @cached_property
    def _sorter(self) -> Loss:
        plan = self.fit.plan
        return (plan.sorting if plan.classifies else plan.setup.method.sorting(plan.loss)).loss

    def _kmeans(self) -> Classification:
        loss = self._sorter
        patience = int(_PATIENCE * search_effort(loss.panel.n_active))
        return self._search(SketchedKMeans(patience=patience), loss)

    def _fusion(self) -> Classification:
        plan = self.fit.plan
        plan.setup.refuse("fusion")
        panel = plan.loss.panel
        if panel.n_active > _MAX_FUSED:
            raise Unsupported(f"It is not run on over {_MAX_FUSED} entities. Fit smf.pagfl.")
        if panel.n_active * panel.n_grouped > _MAX_FUSED_COEFS:
            raise Unsupported(
                f"It is not run where the entities have over {_MAX_FUSED_COEFS:,} coefficients "
                "in all. Fit smf.pagfl."
            )
        return self._search(FusionClassifier(), self._sorter)

    def _by(self, criterion: str) -> Answer:
        search = self.fit.search
        found = search.candidates[search.best(criterion)]
        verdict, figure, value, advice = self._agrees(found)
        if found.n_groups == max(item.n_groups for item in search.candidates):
            figure += " That is the most that was tried."
        return Answer(verdict, figure, value, f"ic={criterion!r}" if advice else "")

    def _agrees(self, found: Classification) -> Answer:
        active = self.fit.sample.panel.active
        count = len(found.centers)
        index = adjusted_rand(
            found.assignment.labels[active], self.fit.estimate.grouped.labels[active]
        )
        figure = f"{count} group(s); adjusted Rand index {index:.2f}."
        if count != self.results.n_groups:
            return Answer("no", figure, index, f"n_groups={count}, and report both")
        if index < _ALIKE:
            return Answer("only their number", figure, index, "conf_set_membership()")
        return Answer("yes", figure, index)

    def _remedy(self, otherwise: str) -> str:
        try:
            self.fit.plan.setup.refuse("noise")
        except Unsupported:
            return otherwise
        return "noise='auto'" if self.fit.spec.noise is None else ""

    def _persistent(self) -> Answer:
        test = self.results.test_serial_correlation()
        figure = f"{test.name} = {test.statistic:.2f}, {pvalue_text(test.pvalue)}"
        figure += f"; correlation {round(test.correlation, 2) + 0:.2f}."
        if test.pvalue >= _LEVEL:
            return Answer("no evidence", figure, test.pvalue)
        if self._is_least_squares and self._modelled[0].partials is not None:
            figure += (
                " The first three checks filter that out. If lags are missing from the model, "
                "they then compare short-run slopes."
            )
            return Answer("yes", figure, test.pvalue, self._remedy("more lags") or "adding lags")
        advice = "deeper lags as instruments" if self.fit.spec.terms.instruments else "more lags"
        return Answer("yes", figure, test.pvalue, advice)

    def _unequal(self) -> Answer:
        noise, loss = self._modelled
        if np.isinf(noise.prior.df):
            return Answer("no evidence", "BIC prefers one variance for all.", 1.0)
        low, high = np.sqrt(np.quantile(np.asarray(loss.panel.variances), [0.1, 0.9]))
        figure = f"The middle 80% of the entities' deviations span a factor of {high / low:.1f}."
        return Answer("yes", figure, high / low, self._remedy(""))

    def _correlated(self) -> Answer:
        spec = self.fit.spec
        panel = self.fit.plan.loss.panel
        if spec.time is None:
            raise Unsupported("It needs to know the periods. Pass time=.")
        with muted(BiasWarning):
            test = self.results.test_cross_dependence()
        if not removes_common_shocks(self.fit) and test.pvalue < _LEVEL:
            figure = f"{test.name} = {test.statistic:.2f}, {pvalue_text(test.pvalue)}."
            return Answer(
                "yes", figure, test.pvalue, "time_effects=True, cce=True or n_factors='auto'"
            )
        grid = Grid(panel)
        table = grid.wide(self.results.resid.to_numpy()[self.fit.sample.rows])
        count = robust_count(lambda _: table, grid, screening.max_factors(panel))
        figure = f"{count} common factor(s) are left in the residuals."
        if not removes_common_shocks(self.fit):  # loadings of both signs cancel in CD
            figure = f"{test.name} = {test.statistic:.2f}, {pvalue_text(test.pvalue)}. {figure}"
        if not count:
            return Answer("no evidence", figure, count)
        return Answer(
            "yes", figure, count, "n_factors='auto'" if spec.cce else "cce=True or more n_factors"
        )
