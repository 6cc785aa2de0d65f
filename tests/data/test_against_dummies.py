"""Random formulas, gaps, dtypes and options against least squares on columns built by hand."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf
from tests.helpers import KEYS

pytestmark = pytest.mark.filterwarnings("ignore::panelgroups.FewClustersWarning")


def lag(data, name, k=1):
    earlier = pd.MultiIndex.from_arrays([data["entity"], data["time"] - k])
    return data.set_index(["entity", "time"])[name].reindex(earlier).set_axis(data.index)


def known(values, *sources):
    return values.astype(float).mask(pd.concat(sources, axis=1).isna().any(axis=1))


# By term: its one column, with NaN where it is missing.
TERMS = {
    "a": lambda d: d.a,
    "np.tanh(b)": lambda d: np.tanh(d.b),
    "I(a > 0)": lambda d: known(d.a > 0, d.a),
    "I(L(b) > 0)": lambda d: known(lag(d, "b") > 0, lag(d, "b")),
    "L(a > 0.5)": lambda d: lag(d.assign(v=known(d.a > 0.5, d.a)), "v"),
    "np.where(b > 0, a, 1)": lambda d: known(d.a.where(d.b > 0, 1), d.a, d.b),
    "I((a > -0.5) & (b < 0.5))": lambda d: known((d.a > -0.5) & (d.b < 0.5), d.a, d.b),
    "I(word == 'q')": lambda d: known(d.word == "q", d.word),
    "word.isin(['p'])": lambda d: known(d.word == "p", d.word),
    "b.fillna(2)": lambda d: d.b.fillna(2),
    "np.where(a.isna(), 1, a ** 2)": lambda d: (d.a**2).fillna(1),
    "I(sales ** 2 / 1e20)": lambda d: (d.sales / 1e10) ** 2,
    "I(sales * L(sales) / 1e20)": lambda d: d.sales / 1e10 * lag(d, "sales") / 1e10,
    "D(count)": lambda d: d["count"] - lag(d, "count"),
    "F(b, 2)": lambda d: lag(d, "b", -2),
    "a:count": lambda d: d.a * d["count"],
    "treated": lambda d: d.treated,
}
DTYPES = {
    "a": ["float64", "float32", "Float64", "double[pyarrow]", object],
    "sales": ["Int64", "UInt64", "int64[pyarrow]", "float64"],
    "count": ["uint8", "int8", "uint64", "Int16"],
    "word": [object, "string", "category", "string[pyarrow]"],
    "firm": ["Int64", "int64[pyarrow]"],
}


def draw(rng):
    data = pd.MultiIndex.from_product([range(18), range(16)], names=["entity", "time"])
    data = data.to_frame(index=False).sample(frac=0.95, random_state=rng)
    n = len(data)
    data = data.assign(
        a=rng.normal(size=n).astype(np.float32).astype(float),
        b=rng.normal(size=n),
        word=pd.Series(rng.choice(list("pqr"), n), data.index, object),
        sales=rng.integers(10**9, 2 * 10**10, n).astype(float),
        count=rng.integers(0, 120, n).astype(float),
        firm=rng.integers(0, 5, n).astype(float),
        weight=rng.uniform(0.5, 2, n),
        treated=1.0 * (data["time"] > 4 + data["entity"] % 7) * (data["entity"] < 12),
    )
    data["y"] = data.a + data.treated * data.time / 5 + data.firm + rng.normal(size=n)
    for name in ("a", "b", "word", "sales", "firm", "y"):
        data[name] = data[name].mask(rng.random(n) < rng.choice([0, 0.04]))
    stored = data.astype({n: kinds[rng.integers(len(kinds))] for n, kinds in DTYPES.items()})
    stored["firm"] += 10**17
    return data, pl.from_pandas(stored) if rng.random() < 0.25 else stored


@pytest.mark.parametrize("seed", range(60))
def test_one_group_and_known_groups_equal_a_dummy_regression(seed):
    rng = np.random.default_rng(seed)
    data, stored = draw(rng)
    terms = [str(term) for term in rng.choice(list(TERMS), rng.integers(1, 4), replace=False)]
    terms = ["treated"] if seed % 10 == 0 else terms
    common = terms.pop() if len(terms) > 1 and rng.random() < 0.5 else None
    options = {"time_effects": bool(rng.random() < 0.5), "trend": bool(rng.random() < 0.2)}
    options |= {"absorb": "firm"} if rng.random() < 0.3 else {}
    options |= {"weights": "weight"} if rng.random() < 0.3 else {}
    build = [smf.classo, smf.kmeans, smf.pagfl][seed % 3]
    model = build("y ~ " + " + ".join(terms), stored, **KEYS, common=common, **options)

    columns = pd.DataFrame({term: TERMS[term](data) for term in [*terms, *filter(None, [common])]})
    used = columns.notna().all(axis=1) & data.y.notna()
    used &= data.firm.notna() | ("absorb" not in options)
    rows, columns = data[used], columns[used].to_numpy(float)
    effects = ["entity"] + ["time"] * options["time_effects"] + ["firm"] * ("absorb" in options)
    dummies = [pd.get_dummies(rows[name], dtype=float).to_numpy() for name in effects]
    dummies += [dummies[0] * rows[["time"]].to_numpy()] * options["trend"]
    root = np.sqrt(rows[["weight"]].to_numpy()) if "weights" in options else np.ones((len(rows), 1))
    for count in (1, 2):
        member = np.eye(count)[rows.entity % count]
        slopes = [columns[:, : len(terms)] * marks[:, None] for marks in member.T]
        design = np.hstack([*slopes, columns[:, len(terms) :], *dummies])
        coefs = np.linalg.lstsq(root * design, root[:, 0] * rows.y, None)[0]
        fit = model.fit(groups={i: i % 2 for i in range(18)}) if count == 2 else model.fit(1)
        assert fit.nobs == len(rows)
        fitted = fit.fittedvalues.to_numpy()
        assert_allclose(fitted[used.to_numpy()], design @ coefs, atol=1e-7)
        assert_allclose(np.sort(fit.params), np.sort(coefs[: len(fit.params)]), atol=1e-7)
        assert_allclose(fit.predict(stored).to_numpy()[used], fitted[used], atol=1e-7)
