"""What combines with what. This one table raises the refusals and is a page of the manual."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from panelgroups.exceptions import Unsupported

# What a model, a fit or a request can involve, in the user's words.
FEATURES = {
    "coint": "coint",
    "ecm": "ecm",
    "grouped_quantreg": "grouped_quantreg",
    "additive": "additive",
    "mixture": "mixture",
    "noise": "noise",
    "dask": "a Dask frame",
    "family": "a family other than 'gaussian'",
    "gaussian": "family='gaussian'",
    "not poisson": "a family other than 'poisson'",
    "not tobit": "a family other than 'tobit'",
    "tobit": "family='tobit'",
    "no likelihood": "a family that is not a likelihood",
    "instruments": "instruments",
    "gmm": "GMM",
    "difference": "transform='difference'",
    "differenced least squares": "transform='difference' without instruments",
    "no entity effects": "entity_effects=False",
    "time_effects": "time_effects",
    "time paths": "time_effects='group'",
    "own units": "scale='entity'",
    "raw units": "scale=None",
    "curves": "curves",
    "whitened refit": "noise",
    "common factors": "n_factors",
    "held factors": "n_factors",
    "n_group_factors": "n_group_factors",
    "fusion": "pagfl's classification",
    **{name: name for name in ("absorb", "classify_by", "common", "weights", "n_factors")},
    **{
        name: name
        for name in ("offset", "exposure", "lower", "upper", "cce", "individual", "trend")
    },
    "bias_correction": "bias_correction",
    "analytical": "the analytical correction",
    "clusters": "clusters other than the entity",
    "dask passes": "time effects or the mixture on a Dask frame",
    "traits": "membership=",
    "bootstrap": "the bootstrap",
    "wild": "the wild bootstrap",
    "by rows": "cov_type 'robust' or 'hac'",
    "driscoll-kraay": "cov_type='driscoll-kraay'",
    "refine": "refine",
    "long-run": "cov_type='long-run'",
    "stationary": "a model other than coint",
    "membership": "Dzemski and Okui's membership sets",
    "wald": "Wald membership sets",
    "split": "the split test",
    "homogeneity": "the homogeneity test",
    "plain homogeneity": "robust=False",
    "group_model": "group_model",
    "mean_group": "mean_group",
    "long_run": "long_run",
    "likelihood": "a likelihood family",
    "serial": "the test of serial correlation",
    "dependence": "the test of cross-sectional dependence",
    "diagnose": "diagnose",
    "challenge": "challenge",
    "forecast": "forecasting",
}
_SHARES = "With cov_type='bootstrap', bootstrap_shares shows which labels are in doubt."
_PAIRS = "Use cov_kwds={'method': 'pairs'}."


@dataclass(frozen=True)
class Limit:
    """``feature`` does not combine with any of ``others``."""

    feature: str
    others: tuple[str, ...]
    reason: str
    word: str = "with"


LIMITS = (
    Limit(
        "dask",
        ("time paths", "absorb", "classify_by", "family", "instruments", "n_factors", "traits"),
        "Only each entity's own least-squares moments leave the workers. Call .compute() first. "
        "mixture and markov do take a family, and the former then takes membership= too.",
    ),
    Limit(
        "dask",
        ("bias_correction", "clusters", "wild", "homogeneity", "group_model"),
        "That needs the rows in memory. Call .compute() on the data, or on a part of it.",
    ),
    Limit(
        "bootstrap",
        ("dask passes",),
        "Every draw would need passes over the rows. Use cov_type='cluster'.",
    ),
    Limit(
        "coint",
        ("family", "instruments", "difference", "weights", "absorb", "time paths", "own units"),
        "Its corrections are derived for unweighted least squares in levels.",
    ),
    Limit(
        "ecm",
        ("family", "instruments", "difference", "weights", "absorb", "common", "time_effects")
        + ("classify_by", "own units", "raw units"),
        "Each entity is a Gaussian system of its own, whose units of measurement cancel.",
    ),
    Limit(
        "grouped_quantreg",
        ("family", "instruments", "difference", "n_factors"),
        "The check loss is its own family, and quantiles do not survive projections.",
    ),
    Limit(
        "additive",
        ("family", "instruments", "n_factors", "no entity effects", "time paths"),
        "The functions share one least-squares fit, so no level can belong to one of them.",
    ),
    Limit(
        "mixture",
        ("instruments",),
        "It needs a likelihood. Use classo or kmeans.",
    ),
    Limit(
        "held factors",
        ("difference", "weights", "cce", "dask", "time paths", "mean_group"),
        "Factors are principal components of unweighted residuals in levels, on rows in memory.",
    ),
    Limit(
        "mixture",
        ("analytical", "wild", "by rows", "refine"),
        "Its scores belong to whole entities, none of which is assigned to a group. It has "
        "cov_type 'cluster', 'driscoll-kraay' and 'unadjusted', the pairs bootstrap and the "
        "jackknife.",
    ),
    Limit(
        "noise",
        (
            "family",
            "instruments",
            "n_factors",
            "ecm",
            "grouped_quantreg",
            "additive",
        ),
        "The noise model is that of one least-squares regression for each entity.",
    ),
    Limit(
        "difference",
        ("no entity effects",),
        "Differences remove entity effects. Use transform='within'.",
    ),
    Limit("family", ("instruments", "difference", "own units"), "These need a linear model."),
    Limit("offset", ("gaussian",), "Subtract it from the outcome instead."),
    Limit("exposure", ("not poisson",), "Pass its logarithm as offset= instead."),
    Limit("lower", ("not tobit",), "Only the tobit has censoring points."),
    Limit("upper", ("not tobit",), "Only the tobit has censoring points."),
    Limit(
        "n_factors",
        ("family", "instruments", "difference", "weights"),
        "Factors are principal components of unweighted least-squares residuals in levels.",
    ),
    Limit(
        "n_group_factors",
        ("common factors", "time paths", "wald"),
        "A group's own factors take in common ones and its time path, and depend on its members.",
    ),
    Limit(
        "cce",
        ("family", "instruments", "n_factors", "coint", "ecm", "grouped_quantreg", "dask"),
        "Period means stand in for factors in least squares, on rows in memory. Use classo.",
    ),
    Limit(
        "mean_group",
        ("family", "instruments", "ecm", "grouped_quantreg", "additive", "time paths", "dask"),
        "It averages each entity's own least-squares slopes, from rows in memory.",
    ),
    Limit("mean_group", ("n_factors",), "Use cce=True instead."),
    Limit("long_run", ("coint", "ecm"), "Their coefficients are long-run effects already.", "for"),
    Limit(
        "long_run",
        ("likelihood", "curves"),
        "The long run of a nonlinear model is no ratio of coefficients. See combine.",
    ),
    Limit(
        "serial",
        ("likelihood", "ecm", "dask"),
        "It needs one linear equation's residuals in memory.",
    ),
    Limit("dependence", ("ecm", "dask"), "It needs one equation's residuals in memory."),
    Limit("forecast", ("dask",), "Call .compute() on the data, or on a part of it."),
    Limit("forecast", ("absorb",), "Write those effects as common='C(name)'."),
    Limit("forecast", ("own units", "n_group_factors"), "Fit without it."),
    Limit("challenge", ("dask",), "Call .compute() on the data, or on a part of it."),
    Limit("diagnose", ("dask",), "Call .compute() on the data, or on a part of it."),
    Limit(
        "fusion",
        ("time paths",),
        "Its weights need each entity's own estimate, and a path has a coefficient for every row. "
        "Use kmeans or classo.",
    ),
    Limit("own units", ("curves",), "Dividing a basis by each entity's spreads would bend it."),
    Limit("bias_correction", ("coint",), "method= corrects the bias.", "for"),
    Limit("bias_correction", ("ecm",), "More lags reduce the bias.", "for"),
    Limit(
        "bias_correction",
        ("differenced least squares",),
        "That bias does not shrink with T. Use the within transform, or instruments.",
    ),
    Limit(
        "analytical",
        ("n_factors", "instruments", "grouped_quantreg", "no likelihood"),
        "No formula is known there. Use the jackknife.",
    ),
    Limit("long-run", ("stationary",), "Use 'hac'.", "for"),
    Limit(
        "wild", ("family",), f"Flipped residuals do not have the outcome's distribution. {_PAIRS}"
    ),
    Limit(
        "wild",
        ("grouped_quantreg",),
        f"Flipping signs moves all quantiles but the median. {_PAIRS}",
    ),
    Limit("wild", ("coint", "ecm"), f"It would cut the errors' link to the regressors. {_PAIRS}"),
    Limit("membership", ("dask",), "A membership set needs the rows of the Dask frame in memory."),
    Limit(
        "membership",
        ("coint", "ecm"),
        f"Their theory needs stationary regressors. {_SHARES}",
        "for",
    ),
    Limit(
        "membership", ("n_factors",), f"Their theory ignores the error in the factors. {_SHARES}"
    ),
    Limit("membership", ("grouped_quantreg",), f"Their test needs a smooth loss. {_SHARES}", "for"),
    Limit(
        "membership",
        ("gmm",),
        f"With endogenous regressors, the true group need not fit best. {_SHARES}",
        "after",
    ),
    Limit(
        "wald",
        ("ecm", "grouped_quantreg"),
        f"No own estimate with a sound variance is at hand. {_SHARES}",
        "for",
    ),
    Limit(
        "wald",
        ("tobit",),
        "Its own estimates are too biased for the set to cover. Use method='dzemski-okui'.",
    ),
    Limit(
        "split",
        ("dask", "coint", "ecm", "n_factors"),
        "It refits stationary rows in memory, on half of the periods.",
    ),
    Limit(
        "homogeneity",
        ("family", "instruments", "n_factors", "coint", "ecm", "grouped_quantreg"),
        "It compares least-squares slopes of stationary data.",
    ),
    Limit("plain homogeneity", ("difference",), "Differenced errors are serially correlated."),
    Limit(
        "group_model",
        ("tobit", "no likelihood", "ecm", "grouped_quantreg", "whitened refit", "mixture"),
        "Neither statsmodels nor linearmodels has such a panel model.",
    ),
)


def in_words(used: Mapping[str, object]) -> dict[str, str]:
    """Each feature that is in use, as a message would name it."""
    return {
        name: value if isinstance(value, str) else FEATURES[name]
        for name, value in used.items()
        if value
    }


def refuse_unsupported(features: Mapping[str, object], *requests: str) -> None:
    """Raise for the first limit that the features, and anything asked for besides, run into.

    A feature counts if its value is true; a value that is text names it more closely.
    """
    used = {name: value for name, value in features.items() if value} | dict.fromkeys(
        requests, True
    )
    words = in_words(used)
    for limit in LIMITS:
        for other in limit.others:
            if limit.feature in used and other in used:
                subject = words[limit.feature]
                if " " in subject and "=" not in subject:
                    subject = subject[0].upper() + subject[1:]
                verb = "are" if limit.feature in ("membership", "wald") else "is"
                raise Unsupported(
                    f"{subject} {verb} not supported {limit.word} {words[other]}. {limit.reason}"
                )


def manual_page() -> str:
    """The limits as the rows of a reStructuredText table."""
    rows = [("This", "does not combine with", "Why, and what to do")] + [
        (FEATURES[item.feature], "; ".join(FEATURES[name] for name in item.others), item.reason)
        for item in LIMITS
    ]
    return list_table(rows, ":widths: 20 35 45")


def list_table(rows: Iterable[Sequence[str]], option: str) -> str:
    lines = [".. list-table::", "   :header-rows: 1", f"   {option}", ""]
    for first, *others in rows:
        lines += [f"   * - {first}", *(f"     - {cell}" for cell in others)]
    return "\n".join(lines) + "\n"
