"""The mixture for counts, choices and censored outcomes, and for several outcomes at once."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from panelgroups import _checks
from panelgroups._checks import suggesting
from panelgroups._typing import Array
from panelgroups.core.options import Groups, Seed, read_cov_type, read_seed
from panelgroups.core.search import PATIENCE, lone_entities
from panelgroups.data.dynamics import has_lagged_outcome
from panelgroups.data.formula.terms import Terms, parse, side
from panelgroups.data.frame.columns import Columns
from panelgroups.data.panel.sample import Sample
from panelgroups.data.source import Source
from panelgroups.estimators.latent_classes.design import CONDITIONAL, Design, Equation
from panelgroups.estimators.latent_classes.estimates import (
    ClassFit,
    bic_of,
    by_size,
    class_fit,
    fit_warnings,
)
from panelgroups.estimators.latent_classes.search import Maximum, Path, polished
from panelgroups.estimators.regression import screening
from panelgroups.exceptions import (
    BiasWarning,
    IdentificationWarning,
    PanelDataError,
    SelectionWarning,
    Unsupported,
    warn,
)
from panelgroups.grouping.mixture.em import Mixture
from panelgroups.grouping.mixture.newton import Outcomes, maximise
from panelgroups.grouping.mixture.rows import FAMILIES, row_family
from panelgroups.inference.covariance.kinds import ENOUGH_CLUSTERS
from panelgroups.losses.smooth import uninformative
from panelgroups.models.standalone import Arguments, StandaloneModel, given_groups, read_counts
from panelgroups.numerics.parallel import progress_bar
from panelgroups.results.latent_class import ClassRecord, LatentClassResults

_MAX_GROUPS = 10  # of the open search; real counts seldom stop asking for one more
_COUNTS = ["poisson", "negbin", "zip"]


@dataclass(frozen=True, kw_only=True)
class ClassArguments(Arguments):
    family: Any = "gaussian"
    zeros: str | None = None
    membership: str | None = None
    common: str | None = None
    entity_effects: bool = True
    time_effects: bool | str = False
    weights: Hashable = None
    offset: Hashable = None
    exposure: Hashable = None
    lower: float | None = None
    upper: float | None = None
    missing: str = "drop"

    @property
    def formulas(self) -> list[str]:
        return _checks.as_list("formula", self.formula)

    @property
    def families(self) -> list[str]:
        given = _checks.as_list("family", self.family)
        if len(given) not in (1, len(self.formulas)):
            raise ValueError(
                f"There are {len(self.formulas)} formulas and {len(given)} families. Give one, or "
                "one for each."
            )
        if "huber" in given:
            raise Unsupported(
                "mixture is not supported with family='huber', which is no likelihood. Use classo "
                "or kmeans."
            )
        for name in given:
            _checks.one_of("family", name, FAMILIES)
        return given if len(given) > 1 else given * len(self.formulas)

    def terms(self) -> list[Terms]:
        """The terms for sure zeros travel as individual ones."""
        return [
            replace(
                parse(formula, self.common, None, self.membership),
                individual=side(self.zeros if family == "zip" else None),
            )
            for formula, family in zip(self.formulas, self.families)
        ]

    def columns(self) -> list[Hashable]:
        return [self.weights, self.offset, self.exposure]


class LatentClassModel(StandaloneModel):
    """What ``smf.mixture`` returns for a ``family`` other than "gaussian", or several formulas."""

    stored_name = "latent classes"
    smf_name = "mixture"
    arguments_type = ClassArguments
    results_type = LatentClassResults

    def check(self) -> None:
        given = self.arguments
        for name, needs in (
            ("zeros", ["zip"]),
            ("lower", ["tobit"]),
            ("upper", ["tobit"]),
            ("exposure", _COUNTS),
        ):
            if getattr(given, name) is not None and not set(needs) & set(given.families):
                raise Unsupported(f"{name} is supported only with family {_checks.listing(needs)}.")
        if any(terms.instruments for terms in given.terms()):
            raise Unsupported("mixture is not supported with instruments. Use classo or kmeans.")
        if given.time_effects == "group":
            raise Unsupported(
                "time_effects='group' is not supported with a family. Put C(time) in the formula."
            )
        if len({terms.outcome for terms in given.terms()}) < len(given.formulas):
            raise PanelDataError("Two formulas have the same outcome. Leave one out.")
        if not self.design.n_own:
            raise PanelDataError(
                "Nothing differs between groups. Put a regressor in the formula, or pass "
                "entity_effects=False."
            )
        self.design.start()

    @cached_property
    def sources(self) -> list[Source]:
        given = self.arguments
        shared = {
            name: getattr(given, name)
            for name in (
                "entity_effects",
                "time_effects",
                "weights",
                "offset",
                "lower",
                "upper",
                "missing",
            )
        }
        return [
            self.source(
                terms,
                family=family,
                exposure=given.exposure if family in _COUNTS else None,
                **shared,
            )
            for terms, family in zip(given.terms(), given.families)
        ]

    @cached_property
    def whole_samples(self) -> list[Sample]:
        """By outcome, with the entities that a conditional likelihood drops."""
        samples = []
        for source in self.sources:
            sample, spec = source.read(), source.spec
            screening.check_traits(sample)
            panel, family = sample.panel, row_family(spec.family, spec.lower, spec.upper).base
            if not (is_valid := family.admits(panel.y)).all():
                entity = _checks.plain(sample.entities[panel.entity[np.argmin(is_valid)]])
                raise PanelDataError(
                    f"With family={spec.family!r}, {sample.names.outcome!r} must be "
                    f"{family.domain}, but is {panel.y[~is_valid][0]:g} for entity {entity!r}. "
                    "Recode it."
                )
            samples.append(sample)
        return samples

    @cached_property
    def samples(self) -> list[Sample]:
        samples = []
        for source, sample in zip(self.sources, self.whole_samples):
            spec, panel = source.spec, sample.panel
            if spec.entity_effects and spec.family in CONDITIONAL:
                family = row_family(spec.family, None, None).base
                says_nothing = uninformative(panel, family) | (panel.lengths < 2)
                sample = sample.drop(
                    says_nothing, "given its total, its outcome could not have been otherwise"
                )
            samples.append(sample)
        return samples

    @cached_property
    def entities(self) -> pd.Index:
        return reduce(pd.Index.union, (sample.entities for sample in self.samples))

    @cached_property
    def design(self) -> Design:
        equations = []
        for sample, source in zip(self.samples, self.sources):
            spec, position = source.spec, self.entities.get_indexer(sample.entities)
            if (np.diff(position) < 0).any():
                raise PanelDataError("The entities' labels cannot be sorted. Use numbers or text.")
            family = row_family(spec.family, spec.lower, spec.upper)
            equations.append(
                Equation(
                    sample.panel, sample.names, spec.family, family, position, len(self.entities)
                )
            )
        return Design(tuple(equations))

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        spread: bool | str = "auto",
        n_init: int = 6,
        max_iter: int = 1000,
        groups: Groups = None,
        ic: str = "bic",
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        rng: Seed = 0,
        progress: bool | None = None,
    ) -> LatentClassResults:
        """Maximise the likelihood for each number of groups, and choose among them.

        Parameters
        ----------
        n_groups : int or sequence of int, optional
            By default the search goes up from one until the criterion has failed to improve twice
            in a row, or to ten.
        spread : {"auto", False}, default "auto"
            These families have no spread of slopes within a group.
        n_init : int, default 6
            Random starts for each number of groups, besides those along the entities' scores.
        max_iter : int, default 1000
            Steps of accelerated EM.
        groups : Series or mapping, optional
            Known labels by entity.
        ic : {"bic", "icl"}, default "bic"
            ICL adds twice the entropy of the probabilities.
        cov_type : {"cluster", "unadjusted"}, default "cluster"
            The sandwich of the entities' scores, or the inverse observed information. With several
            groups the first is never less than the second.
        cov_kwds : dict, optional
            ``clusters``, a column that is constant within entities.
        rng : int or numpy.random.Generator, default 0
            The source of the random starts.
        progress : bool, optional
            Show a progress bar.

        Returns
        -------
        LatentClassResults

        Examples
        --------
        >>> from linearmodels.datasets import wage_panel
        >>> import panelgroups.formula.api as smf
        >>> model = smf.mixture("union ~ lwage", wage_panel.load(), "nr", "year", family="logit")
        >>> model.fit(1).n_groups
        1
        """
        if spread not in ("auto", False):
            raise Unsupported(
                "spread=True is not supported with a family: only Gaussian slopes can have one."
            )
        _checks.one_of("ic", ic, ("bic", "icl"))
        asked: dict[str, Any] = {
            "n_groups": read_counts(n_groups, len(self.entities)),
            "n_init": _checks.repetitions("n_init", n_init, 1),
            "max_iter": _checks.integer("max_iter", max_iter, 1),
            "groups": None if groups is None else given_groups(groups, self.entities, n_groups),
            "ic": ic,
            "cov_type": read_cov_type(cov_type, ("cluster", "unadjusted")),
            "cov_kwds": dict(cov_kwds) if cov_kwds else None,
            "rng": read_seed(rng),
        }
        clusters = self.clusters(asked)
        mixture, maxima = self._maxima(asked, progress)
        best = int(np.argmin([_candidate(found)[ic] for found in maxima]))
        found = maxima[best] = polished(mixture, maxima[best], max_iter)
        table = pd.DataFrame([_candidate(found) for found in maxima])
        table["selected"] = table.index == best
        fit = class_fit(self.design, *by_size(mixture, found.posterior), clusters)
        notes = self._warned(fit, found, n_groups is None and groups is None, clusters)
        return LatentClassResults(self, self._record(fit, found, table, asked, notes), asked)

    def clusters(self, asked: Mapping[str, Any]) -> Array | None:
        """A code for each entity, or None for unadjusted errors."""
        cov_type = asked["cov_type"]
        keywords = asked["cov_kwds"] or {}
        _checks.known_keys(
            f"cov_type={cov_type!r}", keywords, ["clusters"] if cov_type == "cluster" else []
        )
        if "clusters" not in keywords:
            return np.arange(len(self.entities)) if cov_type == "cluster" else None
        labels = Columns(self.frame).require(keywords["clusters"], "clusters")
        rows = np.concatenate([sample.rows for sample in self.samples])
        entity = np.concatenate(
            [item.position[item.panel.entity] for item in self.design.equations]
        )
        codes, found = pd.factorize(labels.iloc[rows])[0], np.zeros(len(self.entities), np.int64)
        found[entity] = codes
        if (found[entity] != codes).any() or codes.min() < 0 or codes.max() < 1:
            raise PanelDataError(
                "There must be several clusters, each of whole entities. Use another column."
            )
        return found

    def _maxima(
        self, asked: dict[str, Any], progress: bool | None
    ) -> tuple[Mixture[Outcomes], list[Maximum]]:
        mixture, start = self.design.mixture, self.design.start()
        path = Path(mixture, start, asked["n_init"], asked["max_iter"], asked["rng"])
        if asked["groups"] is not None:
            allowed = asked["groups"].to_numpy() == np.arange(1, asked["groups"].max() + 1)[:, None]
            mixture = replace(mixture, allowed=allowed)
            start = path.maximum(1).posterior.params.of_groups(np.zeros(len(allowed), int))
            return mixture, [Maximum(*maximise(mixture, start, 1e-9, asked["max_iter"]), 1, 1)]
        counts = asked["n_groups"] or range(1, min(_MAX_GROUPS, len(self.entities)) + 1)
        maxima: list[Maximum] = []
        with progress_bar(progress, "group counts", None) as bar:
            for count in _checks.as_list("n_groups", counts):
                maxima.append(path.maximum(count))
                bar.update()
                best = np.argmin([_candidate(found)[asked["ic"]] for found in maxima])
                if asked["n_groups"] is None and len(maxima) - 1 - best >= PATIENCE:
                    break
        return mixture, maxima

    @property
    def has_lags_beside_effects(self) -> bool:
        return self.arguments.entity_effects and any(
            has_lagged_outcome(source.spec.terms, sample.panel)
            for source, sample in zip(self.sources, self.samples)
        )

    def _warned(
        self, fit: ClassFit, found: Maximum, is_open: bool, clusters: Array | None
    ) -> list[str]:
        messages: list[tuple[str, type[Warning]]] = [
            (text, IdentificationWarning) for text in fit_warnings(self.design, fit)
        ]
        if not found.converged:
            messages.append(
                (
                    "The fit did not converge, so its estimates may be off. Raise max_iter.",
                    ConvergenceWarning,
                )
            )
        if is_open and len(fit.coefs) == _MAX_GROUPS:
            messages.append(
                (
                    f"The criterion still falls at {_MAX_GROUPS} groups, which probably stand in "
                    "for a continuum. Give n_groups.",
                    SelectionWarning,
                )
            )
        sizes = np.bincount(fit.probabilities.argmax(axis=1))
        if is_open and (lone := lone_entities(sizes)):
            messages.append((lone, SelectionWarning))
        if self.has_lags_beside_effects:
            messages.append(
                (
                    "These entity effects need strictly exogenous regressors, so a lagged outcome "
                    "biases the estimates.",
                    BiasWarning,
                )
            )
        for message, category in messages:
            warn(message, category)
        notes = [message for message, _ in messages]
        if clusters is not None:
            notes += _few_clusters(clusters, fit.probabilities.argmax(axis=1))
        if found.n_best == 1 < found.n_starts:
            notes.append(
                "Only one start reached this maximum, so there may be a higher one. Raise n_init."
            )
        return notes

    def _record(
        self,
        fit: ClassFit,
        found: Maximum,
        table: pd.DataFrame,
        asked: dict[str, Any],
        notes: list[str],
    ) -> ClassRecord:
        design, size = self.design, self.design.n_own
        shared = np.array(design.names[size:], object)
        is_shown = np.array([not re.fullmatch(r"_\d+", name) for name in shared], bool)
        values, slopes = fit.coefs[0, size:].copy(), np.ones(len(shared))
        for equation, places in zip(design.equations, design.places):
            for name, at in zip(equation.shared_names, places[len(equation.own_names) :] - size):
                if name == equation.family.second_name:
                    values[at] = slopes[at] = np.exp(values[at])
                elif name == "sigma_u":
                    values[at], slopes[at] = abs(values[at]), np.copysign(1.0, values[at])
        n_grouped = len(fit.coefs) * size
        shown = np.append(np.ones(n_grouped, bool), is_shown)
        slopes = np.append(np.ones(n_grouped), slopes)
        dropped = pd.concat([sample.dropped for sample in self.samples])
        nobs = len(np.unique(np.concatenate([sample.rows for sample in self.samples])))
        errors = "from the observed information"
        if asked["cov_type"] == "cluster":
            errors = f"clustered by {(asked['cov_kwds'] or {}).get('clusters', 'entity')}"
        notes = [f"Standard errors in brackets: {errors}.", *notes]
        if nobs < len(self.frame):
            notes.append(f"{len(self.frame) - nobs} of {len(self.frame)} rows were dropped.")
        return ClassRecord(
            entities=self.entities,
            labels=fit.probabilities.argmax(axis=1),
            dropped=dropped[~dropped.index.isin(self.entities) & ~dropped.index.duplicated()],
            nobs=nobs,
            notes=tuple(notes),
            terms=tuple(design.names[:size]),
            common=tuple(shared[is_shown]),
            params=np.append(fit.coefs[:, :size], values)[shown],
            cov=(fit.cov * np.outer(slopes, slopes))[np.ix_(shown, shown)],
            cov_type=asked["cov_type"],
            candidates=table,
            converged=found.converged,
            coefs=fit.coefs,
            coefs_cov=fit.cov,
            logits=fit.logits,
            logit_cov=fit.logit_cov,
            traits=self.samples[0].names.traits,
            probabilities=fit.probabilities,
            shares=fit.shares,
            llf=fit.llf,
            bic=fit.bic,
            n_starts=found.n_starts,
            n_best_starts=found.n_best,
            outcomes=", ".join(
                f"{item.names.outcome} ({item.family_name})" for item in design.equations
            ),
            effects=self._effects(),
        )

    def _effects(self) -> str:
        kinds = ["an intercept for each group"]
        if self.arguments.entity_effects:
            kinds = [
                "entity, by the conditional likelihood"
                if family in CONDITIONAL
                else "entity, as normal intercepts that move with the regressors' means"
                for family in self.arguments.families
            ]
        return "; ".join(
            [*dict.fromkeys(kinds), *(["time"] if self.arguments.time_effects else [])]
        )


def _few_clusters(clusters: Array, labels: Array) -> list[str]:
    counts = {k + 1: len(np.unique(clusters[labels == k])) for k in np.unique(labels)}
    return [
        f"Group {group} has only {count} cluster(s), so its errors are unreliable."
        for group, count in counts.items()
        if count < ENOUGH_CLUSTERS
    ]


def _candidate(found: Maximum) -> dict[str, Any]:
    posterior = found.posterior
    bic = bic_of(posterior)
    return {
        "n_groups": len(posterior.params.centers),
        "llf": posterior.log_likelihood,
        "bic": bic,
        "icl": bic + 2 * float(special.entr(posterior.responsibilities).sum()),
        "n_best_starts": found.n_best,
    }
