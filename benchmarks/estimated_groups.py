"""Intervals and sets of the models beyond the regression, where the groups are estimated."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, at_most, covering, replicate, shown
from benchmarks.responses import frame, shocked
from panelgroups.core.fit import fit_of
from panelgroups.exceptions import PanelDataError

# The gap between two groups. When they are close, about a fifth of the entities are misplaced.
_POOLED = 3  # bootstrap draws for each panel
CASES = ("one group", "distant groups", "close groups")
GAPS = {
    "Event study": (0.0, 3.0, 0.85),
    "Local projections": (0.0, 1.2, 0.31),
    "Breaks": (0.0, 2.0, 0.52),
    "Poisson classes": (0.0, 1.5, 0.72),
}


def adoption(gap: float, seed: int, n_entities: int = 400) -> pd.DataFrame:
    """Three quarters adopt between periods 6 and 10 of 16. Odd entities gain ``gap`` more."""
    rng = np.random.default_rng(seed)
    entity, time = np.indices((n_entities, 16)).reshape(2, -1)
    treated = (entity < 0.75 * n_entities) & (time >= rng.integers(6, 11, n_entities)[entity])
    y = rng.normal(size=n_entities)[entity] + treated * (1 + gap * (entity % 2))
    return pd.DataFrame({"entity": entity, "time": time, "d": 1 * treated, "y": rng.normal(y)})


def counts(gap: float, seed: int, n_entities: int = 400) -> pd.DataFrame:
    """Six periods. The slope is zero, or ``gap`` for odd entities."""
    rng = np.random.default_rng(seed)
    entity, time = np.indices((n_entities, 6)).reshape(2, -1)
    x = rng.normal(size=len(entity))
    return pd.DataFrame(
        {"entity": entity, "time": time, "x": x, "y": rng.poisson(np.exp(gap * (entity % 2) * x))}
    )


def turning(gap: float, seed: int, shape: tuple[int, int] = (200, 21)) -> pd.DataFrame:
    """The slope goes from one to two after ten periods, and ``gap`` further for odd entities."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=shape)
    slopes = 1 + (np.arange(shape[1]) >= 10) * (1 + gap * (np.arange(shape[0])[:, None] % 2))
    return frame(y=rng.normal(slopes * x + rng.normal(size=(shape[0], 1))), x=x)


def design(name: str, gap: float, seed: int):
    """The model, and the first group's true coefficient."""
    if name == "Event study":
        return smf.event_study("y ~ 1", adoption(gap, seed, 300), **KEYS, treatment="d"), 1.0
    if name == "Breaks":
        data = turning(gap, seed)
        return smf.breaks("y ~ x", data[data["time"] < data["time"].max()], **KEYS), 2.0
    data = shocked([(0.0, 0.5), (0.0, 0.5 + gap)], seed, (200, 30))
    return smf.local_projections("y ~ shock", data, **KEYS, shock="shock", horizons=2, lags=0), 0.5


def _main_names(fit) -> list[str]:
    """By group: its average effect, its response on impact, or its last slope."""
    names = fit.params.index
    by_group = [names[names.str.startswith(f"g{k}:")] for k in fit.group_sizes.index]
    return [own[0 if own[0].endswith("h[0]") else -1] for own in by_group]


def _judged(fit, names: list[str], truths: list[float]) -> tuple[list[float], pd.Series]:
    """Coverage, width and the share misplaced; and the true labels in the fit's numbers."""
    order = np.argsort(fit.params[names].to_numpy())
    lower, upper = fit.conf_int().loc[names].to_numpy()[order].T
    true = pd.Series(order[fit.groups.index % len(order)] + 1, fit.groups.index)
    truths = truths[: len(order)]
    covers = np.mean((lower <= truths) & (truths <= upper))
    return [covers, np.mean(upper - lower), np.mean(true != fit.groups)], true


def _sets(fit, true: pd.Series) -> list[float]:
    joint, single = (fit.conf_set_membership(simultaneous=each) for each in (True, False))
    holds = single.table.to_numpy()[np.arange(len(true)), true - 1].mean()
    return [joint.contains(true), joint.sizes.mean(), holds, single.sizes.mean()]


def response_draw(name: str, gap: float, seed: int) -> list[float]:
    """With a few draws from each bootstrap, which are enough to pool over the panels."""
    model, base = design(name, gap, seed)
    fit = model.fit(2 if gap else 1)
    names = _main_names(fit)
    figures, true = _judged(fit, names, [base, base + gap])
    which = seed % fit.n_groups
    term = fit.params[names].sort_values().index[which]
    moves = np.full(_POOLED, np.nan)
    with suppress(PanelDataError):  # too many of so few draws failed
        drawn = model.fit(fit.n_groups, cov_type="bootstrap", cov_kwds={"reps": _POOLED}, rng=seed)
        again = drawn.params[_main_names(drawn)].sort_values().index[which]
        found = drawn.bootstrap_params[again] - drawn.params[again]
        moves[: len(found)] = found
    statistic, draw = fit_of(fit).views.likelihood_ratio(fit.n_groups + 1)
    halves = (fit.groups.index.to_series() // 2) % 2  # unrelated to the true groups
    challenge = fit.challenge()
    return [
        *figures,
        *_sets(fit, true),
        np.mean(fit.test_homogeneity()["pvalue"] < 0.05),
        model.fit(groups=halves)
        .test_equal_groups(names[0].split(":")[1] if name != "Breaks" else None)
        .pvalue
        < 0.05,
        bool(challenge.rivals),
        fit.params[term] - base - gap * which,
        statistic,
        *moves,
        *(draw(np.random.default_rng([seed, 1, k])) for k in range(_POOLED)),
    ]


def forecast_draw(gap: float, seed: int) -> list[float]:
    data = turning(gap, seed)
    last = data[data["time"] == data["time"].max()]
    table = design("Breaks", gap, seed)[0].fit(2 if gap else 1).forecast(last.drop(columns="y"))
    y = last["y"].to_numpy()
    return [
        np.mean((table["lower"] < y) & (y < table["upper"])),
        np.mean(table["upper"] - table["lower"]),
    ]


def rival_draw(name: str, seed: int) -> list[bool]:
    """One group, in which entities differ in two ways that the model leaves out."""
    model, _ = design(name, 0.0, seed)
    data = model.frame
    side = 2 * (data["entity"] % 2) - 1
    if name == "Event study":
        data = data.assign(y=data["y"] + 0.25 * side * data["time"])
    else:
        column = "x" if name == "Breaks" else "shock"
        moved = data[column] + 2 * side
        data = data.assign(**{column: moved}, y=data["y"] + 0.2 * moved**2)
    fit = model.fit(1).refit(data, n_groups=None)
    return [fit.n_groups > 1, fit.challenge().results.n_groups == 1]


def small_sample_draw(n_entities: int, seed: int) -> list[float]:
    """Coverage and width by the rule, and with neither of its corrections."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n_entities, 10)).cumsum(axis=1)
    data = frame(y=rng.normal(size=x.shape).cumsum(axis=1), x=x)
    fit = smf.kmeans("y ~ x", data, **KEYS).fit(groups=dict.fromkeys(range(n_entities), 1))
    lower, upper = fit.conf_int().iloc[0]
    plain = fit.group_model(1).fit(cov_type="clustered", cluster_entity=True).std_errors.iloc[0]
    margin = stats.norm.isf(0.025) * plain
    return [lower < 0 < upper, upper - lower, abs(fit.params.iloc[0]) < margin, 2 * margin]


def class_draw(gap: float, seed: int) -> list[float]:
    model = smf.mixture("y ~ x", counts(gap, seed), **KEYS, family="poisson", entity_effects=False)
    fit = model.fit(2 if gap else 1, n_init=2, cov_type="bootstrap", cov_kwds={"reps": 199})
    figures, true = _judged(fit, _main_names(fit), [0, gap])
    return [*figures, *_sets(fit, true), np.mean(fit.test_homogeneity()["pvalue"] < 0.05)]


def _shared_rows(case: str, what: str, found: np.ndarray, has_groups: bool) -> Iterator[Figure]:
    yield covering(f"{case}: {what}", *found[:2], 0.92)
    if has_groups:
        yield shown(f"{case}: share misplaced", found[2])
        yield covering(f"{case}: the joint set holds every label", *found[3:5], 0.92, "size")
        yield covering(f"{case}: an entity's own set covers", *found[5:7], 0.92, "size")
    yield at_most(f"{case}: size of test_homogeneity", found[7], 0.08)


def _pooled_rows(case: str, errors, statistics, *drawn) -> Iterator[Figure]:
    """From a few bootstrap draws for each panel (Giacomini, Politis and White, 2013)."""
    moves, draws = np.split(np.array(drawn), 2)
    yield shown(f"{case}: share of bootstrap draws lost", np.isnan(moves).mean(axis=0))
    low, high = np.nanquantile(moves, [0.025, 0.975])
    covers = (errors + low < 0) & (errors + high > 0)
    yield covering(f"{case}: bootstrap coverage, pooled draws", covers, high - low, 0.92)
    rejects = statistics > np.quantile(draws, 0.95)
    yield at_most(f"{case}: size of test_n_groups, pooled draws", rejects, 0.08)


def run(reps: int = 100) -> Iterator[Figure]:
    for name in ("Event study", "Local projections", "Breaks"):
        for label, gap in zip(CASES, GAPS[name]):
            case = f"{name}, {label}"
            found = replicate(partial(response_draw, name, gap), reps)
            yield from _shared_rows(case, "coverage", found, bool(gap))
            yield at_most(f"{case}: size of test_equal_groups at given labels", found[8], 0.08)
            yield at_most(f"{case}: false alarms of challenge()", found[9], 0.08)
            yield from _pooled_rows(case, *found[10:])
        fooled, cured = replicate(partial(rival_draw, name), reps // 10)
        yield shown(f"{name}, a rival and no groups: fit() has several", fooled)
        yield at_least(f"{name}, a rival and no groups: one after challenge()", cured, 0.9)
    for label, gap in zip(CASES, GAPS["Breaks"]):
        found = replicate(partial(forecast_draw, gap), reps // 10)
        yield covering(f"Breaks, {label}: coverage of forecasts", *found, 0.92)
    for label, gap in zip(CASES, GAPS["Poisson classes"]):
        found = replicate(partial(class_draw, gap), reps // 2)
        yield from _shared_rows(f"Poisson classes, {label}", "bootstrap coverage", found, bool(gap))
    for count in (5, 10, 20, 30):
        found = replicate(partial(small_sample_draw, count), 5 * reps)
        yield covering(f"{count} clusters: coverage", *found[:2], 0.92)
        yield covering(
            f"{count} clusters: coverage, normal and uncorrected",
            *found[2:],
            "none; for comparison",
        )
