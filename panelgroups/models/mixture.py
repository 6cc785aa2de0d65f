"""Groups as a finite mixture."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

from panelgroups._checks import suggesting
from panelgroups.core.options import FitRequest, Groups, Seed
from panelgroups.data.formula.scope import callers_names
from panelgroups.data.formula.terms import parse
from panelgroups.data.frame.columns import rows_in_subset
from panelgroups.estimators.latent_classes.rivals import as_latent_classes
from panelgroups.estimators.latent_classes.setup import ClassSetup
from panelgroups.estimators.mixture.method import MixtureMethod
from panelgroups.estimators.mixture.views import MixtureViews, RegressionMixture
from panelgroups.estimators.regression.request import model_request
from panelgroups.exceptions import Unsupported
from panelgroups.grouping.mixture.search import MixtureClassifier
from panelgroups.models.base import register
from panelgroups.models.latent_class import LatentClassModel
from panelgroups.models.options import ModelOptions
from panelgroups.models.regression import GroupedModel, RegressionSpec
from panelgroups.results.choice import mixture_results
from panelgroups.results.mixture import MixtureResults
from panelgroups.results.panel import results_of


@dataclass(frozen=True, kw_only=True)
class MixtureOptions(ModelOptions):
    noise: str | None = "auto"


_PRECISIONS = (
    "weights, which are a Gaussian outcome's precisions, are not supported with {}. For a "
    "survey's weights, pass sampling_weights=."
)
_SPEC = RegressionSpec(
    name="mixture",
    title="Grouped mixture",
    method=MixtureMethod,
    results=MixtureResults,
    supports=frozenset(
        (
            *("dask", "difference", "no entity effects", "time_effects", "time paths"),
            *("absorb", "common", "individual", "trend", "classify_by", "weights", "curves"),
            *("driscoll-kraay", "n_factors", "cce", "noise", "traits", "own units", "raw units"),
            *("bias_correction", "clusters", "bootstrap"),
        )
    ),
    variant=mixture_results,
    problem=RegressionMixture,
    views=MixtureViews,
)


@register(_SPEC)
class GroupedMixture(GroupedModel):
    r"""Groups with probabilities of membership, and slopes that may vary within them.

    Parameters
    ----------
    %(arrays)s

    Notes
    -----
    Entity :math:`i` has its own estimate :math:`b_i`, with a variance :math:`V_i` and degrees of
    freedom :math:`\nu_i` from the noise model. The estimator maximises

    .. math::
        \sum_i \ln \sum_g \pi_g(z_i) \, t_{\nu_i}(b_i \mid \beta_g, V_i + \Sigma)

    over the centres :math:`\beta_g`, the shares :math:`\pi_g`, which are a multinomial logit in
    any traits :math:`z_i`, and the spread :math:`\Sigma`. With one group it is Swamy's model of
    random coefficients.

    References
    ----------
    McLachlan, G. and Peel, D. (2000). *Finite Mixture Models*. Wiley.

    Swamy, P. A. V. B. (1970). Efficient inference in a random coefficient regression model.
    *Econometrica* 38, 311-323.

    Examples
    --------
    >>> from linearmodels.datasets import munnell
    >>> import panelgroups.formula.api as smf
    >>> data = munnell.load()
    >>> results = smf.mixture("D(UNEMP) ~ D(np.log(GSP))", data, "STATE", "YR").fit()
    >>> results.structure, results.n_groups
    ('groups', 2)
    """

    _options = MixtureOptions

    @classmethod
    @suggesting
    def from_formula(  # type: ignore[override]
        cls,
        formula: str | Sequence[str],
        data: Any,
        entity: Hashable | Sequence[Hashable] = None,
        time: Hashable = None,
        *,
        membership: str | None = None,
        random: str | None = None,
        common: str | None = None,
        individual: str | None = None,
        entity_effects: bool = True,
        time_effects: bool | str = False,
        absorb: str | Sequence[Hashable] | None = None,
        n_factors: int | str = 0,
        cce: bool = False,
        cce_lags: int = 0,
        trend: bool = False,
        weights: Hashable = None,
        sampling_weights: Hashable = None,
        classify_by: Hashable = None,
        family: str | Sequence[str] = "gaussian",
        zeros: str | None = None,
        trials: str | int | None = None,
        dropout: str | None = None,
        survival: Sequence[Hashable] | None = None,
        offset: Hashable = None,
        exposure: Hashable = None,
        lower: float | None = None,
        upper: float | None = None,
        transform: str | None = None,
        noise: str | None = "auto",
        scale: str | None = "pooled",
        missing: str = "drop",
        subset: Any = None,
        eval_env: int | Mapping[str, Any] = 0,
    ) -> "GroupedMixture | LatentClassModel":
        """Create the model from a formula and a frame.

        Parameters
        ----------
        random : str, optional
            The terms that vary within a group; see :meth:`LatentClassModel.fit`.
        membership : str, optional
            Traits, constant within an entity, that move the groups' shares: ``"z1 + z2"``.
        formula : str or list of str
            A patsy formula whose terms have group-specific coefficients. A list gives several
            outcomes, which share one grouping and are independent within a group.
        family : str or list of str, default "gaussian"
            Or "logit", "probit", "binomial", "ordinal" (an ordered probit), "categorical" (a
            multinomial logit), "poisson", "negbin", "zip" or "tobit"; one for all the formulas or
            one for each. These give a :class:`LatentClassModel`, which takes ``membership``,
            ``common``, the effects, weights, offsets and censoring points. So do ``random``,
            ``sampling_weights``, ``dropout`` and ``survival``.
        weights : str, optional
            For a Gaussian outcome, each row's precision. In a :class:`LatentClassModel` it weights
            the log-likelihood, as sampling weights do.
        sampling_weights : str, optional
            How many of the population an entity stands for; constant within it, or given once.
        trials : str or int, optional
            With "binomial", the column with each row's number of trials, or one number for all.
        dropout : str, optional
            The terms of each group's logit for leaving for good after a row before the last period.
        survival : tuple of str, optional
            The columns of each entity's time, of a mark on an event, and of any time of late
            entry. Each group has a Weibull distribution.
        zeros : str, optional
            With "zip", the terms of the log odds of a sure zero, besides a constant.
        noise : {"auto", "heteroskedastic", "autoregressive", None}, default "auto"
            None makes the errors independent and normal, with one variance. With
            ``entity_effects=False`` that is the full maximum likelihood of a trajectory model.

        Returns
        -------
        GroupedMixture
        """
        of_rows = (zeros, random, trials, dropout, survival, sampling_weights)
        is_plain = family == "gaussian" and isinstance(formula, str)
        if is_plain and weights is not None and (dropout, survival) != (None, None):
            raise Unsupported(_PRECISIONS.format("dropout or survival"))
        needs_rows = family != "gaussian" or any(argument is not None for argument in of_rows)
        if needs_rows or not isinstance(formula, str):
            unused = {
                "individual": individual is not None,
                "n_factors": bool(n_factors),
                "cce": cce or bool(cce_lags),
                "trend": trend,
                "classify_by": classify_by is not None,
                "transform": transform not in (None, "within"),
                "noise": noise not in ("auto", None),
                "scale": scale != "pooled",
            }
            for name in filter(unused.get, unused):
                raise Unsupported(
                    f"{name} is not supported in a mixture with a family, random=, sampling "
                    "weights, events or several outcomes. It belongs to the entities' own "
                    "least-squares regressions."
                )
            setup = ClassSetup(
                formula=formula,
                entity=entity,
                time=time,
                family=family,
                zeros=zeros,
                trials=trials,
                dropout=dropout,
                survival=survival,
                sampling_weights=sampling_weights,
                membership=membership,
                random=random,
                common=common,
                entity_effects=entity_effects,
                time_effects=time_effects,
                absorb=absorb,
                weights=weights,
                offset=offset,
                exposure=exposure,
                lower=lower,
                upper=upper,
                missing=missing,
            )
            names = callers_names(eval_env, wrappers=1)
            return LatentClassModel(setup.on(rows_in_subset(data, subset), names))
        options = MixtureOptions(
            entity=entity,
            time=time,
            entity_effects=entity_effects,
            time_effects=time_effects,
            absorb=absorb,
            n_factors=n_factors,
            cce=cce,
            cce_lags=cce_lags,
            trend=trend,
            weights=weights,
            classify_by=classify_by,
            family="gaussian",
            offset=offset,
            exposure=exposure,
            lower=lower,
            upper=upper,
            transform=transform,
            noise=noise,
            scale=scale,
            missing=missing,
        )
        terms = parse(formula, common, individual, membership)
        return cls._from_frame(
            formula,
            terms,
            rows_in_subset(data, subset),
            options,
            callers_names(eval_env, wrappers=1),
        )

    @suggesting
    def fit(
        self,
        n_groups: int | Sequence[int] | None = None,
        *,
        spread: bool | str = "auto",
        random: str | None = None,
        group_terms: Sequence[str] | None = None,
        variance: str = "common",
        n_init: int = 3,
        max_iter: int = 1000,
        groups: Groups = None,
        ic: str = "bic",
        ic_penalty: float | None = None,
        refine: bool = False,
        cov_type: str = "cluster",
        cov_kwds: Mapping[str, Any] | None = None,
        bias_correction: str | None = None,
        rng: Seed = 0,
        n_jobs: int = 1,
        progress: bool | None = None,
        penalty: None = None,
    ) -> MixtureResults:
        """Maximise the likelihood for each number of groups, and choose among them.

        Parameters
        ----------
        n_groups : int or sequence of int, optional
            By default the search goes up from one until the criterion has failed to improve
            twice in a row.
        spread : {"auto", True, False}, default "auto"
            Whether slopes vary around their group's centre. "auto" leaves it to the criterion.
        random : str, optional
            The terms that vary, as in ``"1 + t"``. The spread is then normal and the errors have
            one variance, so one group is the linear mixed model. It gives ``LatentClassResults``.
        group_terms : list of str, optional
            Each group's terms, out of the formula's; see :meth:`LatentClassModel.fit`.
        variance : {"common", "group", "error", "spread"}, default "common"
            "group" gives each group its own error variance and its own multiple of any spread.
            This and ``group_terms`` give ``LatentClassResults`` too.
        n_init : int, default 3
            Random starts for each number of groups, besides those that split a group in two.
        max_iter : int, default 1000
            Rounds of accelerated EM.
        ic : {"bic", "icl", "paper"}, default "bic"
            BIC charges :math:`\\ln N` for a parameter. ICL adds twice the entropy of the
            probabilities, and so prefers groups that are far apart.
        cov_type : {"cluster", "driscoll-kraay", "unadjusted", "bootstrap"}, default "cluster"
            All allow for uncertain membership.
        bias_correction : {"jackknife"}, optional
            For dynamic models.

        Returns
        -------
        MixtureResults
        """
        if penalty is not None:
            raise ValueError("The mixture has no penalty. Leave it out, or use classo or pagfl.")
        has_own_parts = group_terms is not None or variance != "common"
        if has_own_parts and self._setup.method.spec.weights is not None:
            raise Unsupported(_PRECISIONS.format("group_terms or variance"))
        if random is not None or has_own_parts:
            if (ic_penalty, refine, bias_correction) != (None, False, None):
                raise Unsupported(
                    "random=, group_terms= and variance= are not supported with ic_penalty, refine "
                    "or bias_correction."
                )
            model = as_latent_classes(model_request(self._setup)).model()
            return model.fit(
                n_groups,
                spread=spread,
                random=random,
                group_terms=group_terms,
                variance=variance,
                n_init=2 * n_init,
                max_iter=max_iter,
                groups=groups,
                ic=ic,
                cov_type=cov_type,
                cov_kwds=cov_kwds,
                rng=rng,
                n_jobs=n_jobs,
                progress=progress,
            )
        assert self._setup.method.noise is not None
        classifier = MixtureClassifier(self._setup.method.noise, spread, n_init, max_iter)
        request = FitRequest(
            n_groups=n_groups,
            groups=groups,
            ic=ic,
            ic_penalty=ic_penalty,
            refine=refine,
            cov_type=cov_type,
            cov_kwds=cov_kwds,
            bias_correction=bias_correction,
            rng=rng,
            n_jobs=n_jobs,
            progress=progress,
        )
        return cast(MixtureResults, results_of(self._fit(classifier, request)))
