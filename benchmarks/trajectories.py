"""What a trajectory paper needs: the peers' maxima, distal outcomes, dropout and survival."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_most, covering, replicate, shown
from benchmarks.trajectory_cases import CASES, read

SHARE = 0.4  # of the higher group
_LEVELS = {"entity_effects": False}


def two_paths(
    seed: int, n_entities: int = 1000, n_periods: int = 6
) -> tuple[pd.DataFrame, np.random.Generator]:
    """``high`` marks a group. The generator goes on to draw the outcomes."""
    rng = np.random.default_rng(seed)
    entity = np.repeat(np.arange(n_entities), n_periods)
    high = 1.0 * (rng.random(n_entities) < SHARE)
    time = np.tile(np.arange(n_periods), n_entities)
    return pd.DataFrame({"entity": entity, "time": time, "high": high[entity]}), rng


def _higher(fit: Any, term: str) -> tuple[int, int]:
    return fit.group_params[term].idxmax(), fit.group_params[term].idxmin()


def distal_draw(model: str, seed: int) -> list[float]:
    """For a normal, a skewed, a binary and a controlled outcome: the gap, over the true one."""
    data, rng = two_paths(seed)
    high = data.groupby("entity")["high"].first()
    data["x"] = rng.normal(size=len(data))
    if model == "logit":
        data["y"] = 1 * (rng.random(len(data)) < special.expit(1.1 * data["high"] - 0.5))
        fit = smf.mixture("y ~ 1", data, **KEYS, family="logit", **_LEVELS).fit(2)
    else:
        data["y"] = 0.6 * data["high"] * data["x"] + rng.normal(size=len(data))
        options = {"spread": False} if model == "mixture" else {}
        fit = getattr(smf, model)("y ~ x", data, **KEYS).fit(2, **options)
    up, down = _higher(fit, "Intercept" if model == "logit" else "x")
    control = high + rng.normal(size=len(high))
    later = pd.DataFrame(
        {
            "normal": high + rng.normal(size=len(high)),
            "skewed": high + (1 + high) * (rng.lognormal(size=len(high)) - np.exp(0.5)) / 2,
            "binary": 1 * (rng.random(len(high)) < 0.2 + 0.4 * high),
            "z": high + 0.5 * control + rng.normal(size=len(high)),
            "w": control,
        }
    ).reset_index()
    figures = [np.mean((fit.groups == up) != high)]
    for formula, truth in _OUTCOMES.values():
        test = fit.distal(formula, later).t_test(f"g{up}:mean - g{down}:mean")
        low, upper = test.conf_int()[0]
        figures += [test.effect[0] / truth, low < truth < upper, upper - low]
    return figures


_OUTCOMES = {
    "normal": ("normal", 1),
    "skewed": ("skewed", 1),
    "binary": ("binary", 0.4),
    "with a control": ("z ~ w", 1),
}


def _judged(fit: Any, truth: dict[str, tuple[float, float]], by: str) -> list[float]:
    """Coverage and width, then the higher group's share and each estimate over its truth."""
    up, down = _higher(fit, by)
    values = {
        f"g{k}:{term}": pair[at] for term, pair in truth.items() for at, k in enumerate((down, up))
    }
    values = pd.Series(values)
    limits = fit.conf_int().loc[values.index]
    share = fit.adequacy().loc[up]
    covers = [*values.between(limits[0], limits[1]), share["lower"] < SHARE < share["upper"]]
    return [
        np.mean(covers),
        np.mean(limits[1] - limits[0]),
        share["share"] / SHARE,
        *(fit.params[values.index] / values),
    ]


def _gaussian(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    high = data["high"]
    return data.assign(
        y=1
        + high
        + (0.2 + 0.2 * high) * data["time"]
        + (1 + 0.5 * high) * rng.normal(size=len(data))
    )


_GAUSSIAN = {"Intercept": (1, 2), "time": (0.2, 0.4), "sigma": (1, 1.5)}


def design_draw(design: str, n_entities: int, seed: int) -> list[float]:
    data, rng = two_paths(seed, n_entities)
    high = data["high"]
    model: dict[str, Any] = {}
    if design in ("ordinal", "categorical", "binomial"):
        index = -1 + 2 * high + (0.2 - 0.4 * high) * data["time"]
        truth = {"Intercept": (-1, 1), "time": (0.2, -0.2)}
        model["family"] = design
        if design == "ordinal":
            data["y"] = np.digitize(index + rng.normal(size=len(data)), [0, 0.8])
        elif design == "binomial":
            data["y"] = rng.binomial(3, special.expit(index))
            model["trials"] = 3
        else:
            utilities = np.column_stack([0 * index, index, -index])
            data["y"] = np.argmax(utilities + rng.gumbel(size=utilities.shape), axis=1)
            truth = {f"1:{term}": pair for term, pair in truth.items()}
        fit = smf.mixture("y ~ time", data, **KEYS, **_LEVELS, **model).fit(2)
        return _judged(fit, truth, next(iter(truth)))
    data = _gaussian(data, rng)
    by_entity = high.groupby(data["entity"]).first().to_numpy()
    if design == "dropout":
        leaves = pd.Series(rng.random(len(data)) < special.expit(-3 + 1.5 * high + 0.1 * data["y"]))
        data = data[leaves.groupby(data["entity"]).cumsum() == leaves]
        model["dropout"] = "y"
    elif design == "late entry":
        lives = rng.weibull(1.5, n_entities) / (0.05 + 0.15 * by_entity)
        entry = rng.uniform(0, 4, n_entities)
        events = pd.DataFrame(
            {"followed": np.minimum(lives, 12), "died": lives < 12, "entry": entry}
        )
        data = data.join(events, "entity").query("entry < followed")
        model["survival"] = ("followed", "died", "entry")
    else:  # the higher group is sampled three times as often
        chance = np.where(by_entity, 0.9, 0.3)
        data = data.assign(weight=1 / chance[data["entity"]])
        data = data[(rng.random(n_entities) < chance)[data["entity"]]]
        model["sampling_weights"] = "weight"
    fit = smf.mixture("y ~ time", data, **KEYS, **_LEVELS, **model).fit(2, variance="group")
    return _judged(fit, _GAUSSIAN, "Intercept")


def _shortfall(name: str, seed: int) -> list[float]:
    case = CASES[name]
    return [case.llf - case.fit(read(case.data), rng=seed).llf]


def run(reps: int = 200) -> Iterator[Figure]:
    for name, case in CASES.items():
        if read(case.data) is not None:
            worst = replicate(partial(_shortfall, name), 10).max().round(4)
            yield at_most(f"{name}: most that ten seeds fall below the peer", worst + 0.0, 0.01)
    for model in ("mixture", "logit", "kmeans"):
        wrong, *figures = replicate(partial(distal_draw, model), reps)
        yield shown(f"distal after {model}: share misclassified", wrong)
        for at, outcome in enumerate(_OUTCOMES):
            ratios, covers, widths = figures[3 * at : 3 * at + 3]
            yield at_most(f"distal after {model}, {outcome}: bias", abs(ratios.mean() - 1), 0.05)
            yield covering(
                f"distal after {model}, {outcome}: intervals cover", covers, widths, 0.92
            )
    for design in (
        "dropout",
        "late entry",
        "sampling weights",
        "ordinal",
        "categorical",
        "binomial",
    ):
        for n_entities in (1000, 200):
            covers, widths, *ratios = replicate(partial(design_draw, design, n_entities), reps // 2)
            what = f"{design}, {n_entities} entities"
            if n_entities == 1000:
                yield at_most(
                    f"{what}: largest bias of shares and paths",
                    np.abs(np.mean(ratios, axis=1) - 1).max(),
                    0.05,
                )
            yield covering(f"{what}: intervals cover", covers, widths, 0.92)
