"""Short binary series, counts of factors, groups' own factors, and real integrated regressors."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import pandas as pd

import panelgroups.formula.api as smf
from benchmarks.common import KEYS, Figure, at_least, replicate, shown, timed
from benchmarks.literature import STUDIES
from benchmarks.peers import labels_of
from panelgroups import simulate
from panelgroups.simulate.common import assemble, autoregressive, split

_ERRORS = {
    "unequal variances": ({"unequal": True}, 1.0),
    "persistence of 0.8": ({"persistence": 0.8}, 1.0),
    "10% of rows missing": ({}, 0.9),
    "factors in the regressor too": ({}, 1.0),
}
_REGRESSORS = {"House prices": "log(income)", "Parity": "ld"}
_ERROR_PERSISTENCE = 0.7


def one_binary_group(model: str, family: str, n_periods: int, slope: float, seed: int) -> bool:
    generator, shape = np.random.default_rng(seed), (200, n_periods)
    effects = generator.normal(size=(shape[0], 1))
    x = generator.normal(size=shape) + 0.3 * effects
    draw = generator.logistic if family == "logit" else generator.normal
    y = 1.0 * (draw(slope * x + effects) > 0)
    data = assemble({"y": y, "x": x}, np.zeros(len(y), int), [[slope]], ["x"], "").data
    return getattr(smf, model)("y ~ x", data, **KEYS, family=family).fit().n_groups == 1


def factor_count(model: str, errors: str, count: int, seed: int) -> bool:
    options, share = _ERRORS[errors]
    generator = np.random.default_rng([seed, 1])
    data = simulate.noisy(60, 30, rng=seed, **options).data
    common = generator.normal(size=(60, count)) @ generator.normal(size=(count, 30))
    data["y"] += common.ravel()
    if model != "classo":
        walk = data.groupby("entity")["x1"].cumsum()
        data["y"], data["x1"] = data["y"] + walk - data["x1"], walk
        data["y"] -= data["x2"] * np.array([1.6, 1.0, 0.4])[split(60, [3, 3, 4])][data["entity"]]
    if errors.startswith("factors"):
        data["x1"] += common.ravel() / 2
        data["y"] += common.ravel() / 2
    formula = "y ~ x1 + x2" if model == "classo" else "y ~ x1"
    data = data.sample(frac=share, random_state=seed)
    return getattr(smf, model)(formula, data, **KEYS, n_factors="auto").n_factors == count


def own_factors(n_entities: int, n_periods: int, seed: int) -> simulate.SimulatedPanel:
    """Three groups with close slopes, each with a factor that also drives the regressors."""
    generator, shape = np.random.default_rng(seed), (n_entities, n_periods)
    labels, slopes = split(n_entities, [1, 1, 1]), np.array([[0.7, 1.3], [1.0, 1.0], [1.3, 0.7]])
    common = (
        generator.normal(1, 0.5, (n_entities, 1)) * generator.normal(size=(3, n_periods))[labels]
    )
    x1, x2 = 0.3 * common + generator.normal(size=(2, *shape))
    y = slopes[labels, :1] * x1 + slopes[labels, 1:] * x2 + common + generator.normal(size=shape)
    return assemble({"y": y, "x1": x1, "x2": x2}, labels, slopes, ["x1", "x2"], "y ~ x1 + x2")


def against_peer(n_entities: int, n_periods: int, seed: int) -> list[float]:
    """Seconds, share correct and squared error of the slopes: ours, then the peer's."""
    from groupedpaneldatamodels import GroupedInteractiveFixedEffects

    truth = own_factors(n_entities, n_periods, seed)
    values = truth.data[["y", "x1", "x2"]].to_numpy().reshape(n_entities, n_periods, 3)

    def ours() -> tuple[pd.Series, np.ndarray]:
        options = {"n_group_factors": 1, "entity_effects": False}
        fit = smf.kmeans("y ~ x1 + x2 - 1", truth.data, **KEYS, **options).fit(3)
        return fit.groups - 1, fit.group_params.to_numpy()

    def theirs() -> tuple[pd.Series, np.ndarray]:
        np.random.seed(seed)  # the peer draws its starts from numpy's global state
        model = GroupedInteractiveFixedEffects(
            values[:, :, :1], values[:, :, 1:], 3, hide_progressbar=True
        ).fit()
        labels = labels_of(model, n_entities)
        return pd.Series(labels), np.asarray(model.params["beta"]).reshape(3, 2)

    figures = []
    for work, repeats in ((ours, 3), (theirs, 1)):
        elapsed, (labels, slopes) = timed(work, repeats, warm=seed == 0)
        errors = slopes[labels.to_numpy()] - truth.params.loc[truth.groups].to_numpy()
        figures += [elapsed, simulate.accuracy(labels, truth.groups), np.mean(errors**2)]
    return figures


@cache
def _regressor(name: str) -> np.ndarray | None:
    study = STUDIES[name]
    if (data := study.data()) is None:
        return None
    data = data.assign(x=data.eval(_REGRESSORS[name]))
    return data.pivot(index=study.entity, columns=study.time, values="x").to_numpy()


def integrated(name: str, n_groups: int, seed: int) -> bool:
    """Unequal AR(1) errors, a third as wide as the regressor; slopes of 1, or of 1 and 2."""
    x, generator = _regressor(name), np.random.default_rng(seed)
    labels = generator.permutation(split(len(x), [1] * n_groups))
    errors = autoregressive(generator.normal(size=x.shape), _ERROR_PERSISTENCE)
    errors *= np.median(x.std(axis=1)) / 3 * np.exp(0.3 * generator.normal(size=(len(x), 1)))
    data = assemble(
        {"y": (1 + labels[:, None]) * x + errors, "x": x}, labels, [[1]], ["x"], ""
    ).data
    return smf.coint("y ~ x", data, **KEYS).fit().n_groups == n_groups


def run(reps: int = 100) -> Iterator[Figure]:
    for model in ("classo", "kmeans", "pagfl"):
        for n_periods in (8, 15):
            for family, slope in (("logit", 0.0), ("logit", 1.0), ("probit", 1.0)):
                found = replicate(partial(one_binary_group, model, family, n_periods, slope), reps)
                what = (
                    f"{model}, {family} with slope {slope:g} at (200, {n_periods}): finds one group"
                )
                yield at_least(what, found, 0.9)
    for model in ("classo", "coint"):
        for errors in _ERRORS:
            for count in range(3):
                found = replicate(partial(factor_count, model, errors, count), reps)
                yield at_least(f"{model}, {errors}: counts {count} factor(s)", found, 0.9)
    for name in _REGRESSORS:
        for n_groups, target in [(1, 0.9), (2, 0.8)] * (_regressor(name) is not None):
            found = replicate(partial(integrated, name, n_groups), reps)
            yield at_least(f"coint, regressor of {name}: finds {n_groups} group(s)", found, target)
    for size in ((60, 20), (150, 40)):
        ours, theirs = np.mean([against_peer(*size, seed) for seed in range(10)], 0).reshape(2, 3)
        where = f"Groups' own factors at {size}"
        yield shown(f"{where}: milliseconds", 1000 * ours[0])
        yield at_least(
            f"{where}: times faster than groupedpaneldatamodels", theirs[0] / ours[0], 10
        )
        yield at_least(f"{where}: share correct, against the peer's", ours[1], theirs[1])
        yield at_least(f"{where}: the peer's RMSE over ours", (theirs[2] / ours[2]) ** 0.5, 1)
