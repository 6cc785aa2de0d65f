"""The savings panel as people bring it: the clean result, or an error that names the cause."""

import io

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose

import panelgroups.formula.api as smf
from panelgroups import PanelDataError

FORMULA = "savings ~ L(savings) + inflation + interest + growth"


@pytest.fixture(scope="module")
def clean(read_data):
    data = read_data("savings.csv")
    return data.drop(index=[5, 77, 300]).reset_index(drop=True)  # gaps make time matter


def fit(data, formula=FORMULA):
    return smf.classo(formula, data, entity="country", time="year", scale="entity").fit(2)


def timed(convert):
    return lambda data: data.assign(year=[convert(t) for t in data["year"] - data["year"].min()])


def through_csv(data, **options):
    return pd.read_csv(
        io.StringIO(data.to_csv(index=False, **options)), sep=options.get("sep", ",")
    )


def through_stata(data):
    stream, dates = io.BytesIO(), pd.to_datetime(data["year"].astype(str), format="%Y")
    labelled = data.assign(country=data["country"].astype("category"), year=dates)
    labelled.to_stata(stream, write_index=False, convert_dates={"year": "ty"}, version=118)
    return pd.read_stata(io.BytesIO(stream.getvalue()))


def through_excel(data):
    stream = io.BytesIO()
    data.to_excel(stream, index=False)
    return pd.read_excel(stream)


def month(t):
    return pd.Timestamp("2001-07-01") + pd.DateOffset(months=t)


def with_a_cell(column, value):
    def change(data):
        data = data.astype({column: object})
        data.loc[20, column] = value(data.loc[20, column])
        return through_csv(data) if column != "growth" else data

    return change


SAME = {
    "nullable": lambda data: data.convert_dtypes(),
    "pyarrow": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda data: data.astype(object),
    "categorical": lambda data: data.astype({"country": "category", "year": "category"}),
    "polars": polars.from_pandas,
    "stata": through_stata,
    "excel": through_excel,
    "float years": lambda data: data.astype({"year": float}),
    "text years": lambda data: data.astype({"year": str}),
    "2001Q3": timed(lambda t: str(pd.Period("2001Q3") + t)),
    "2001m7": timed(lambda t: f"{month(t).year}m{month(t).month}"),
    "Jan 2001": timed(lambda t: month(t).strftime("%b %Y")),
    "month ends": timed(lambda t: month(t) + pd.offsets.MonthEnd(0)),
    "business days": timed(lambda t: pd.Timestamp("2001-07-02") + pd.offsets.BDay(t)),
    "five-year steps": timed(lambda t: 1940 + 5 * t),
    "day first": timed(lambda t: (month(t) + pd.offsets.MonthEnd(0)).strftime("%d/%m/%Y")),
    "empty rows": lambda data: through_csv(data.reindex(range(-2, len(data) + 3))),
    "no entity": lambda data: pd.concat([data, data[:3].assign(country=[None, "", " "])]),
}
REFUSED = {
    "'savings'.*\\d,\\d": lambda d: through_csv(d, sep=";", decimal=","),
    "'growth'.*'1,234'": with_a_cell("growth", lambda _: "1,234"),
    "'interest'.*'\\.\\.'": with_a_cell("interest", lambda _: ".."),
    "'growth'.*'n/a'": with_a_cell("growth", lambda _: "n/a"),
    "'country'.*case": with_a_cell("country", str.upper),
    "'country'.*spaces": with_a_cell("country", lambda name: name + " "),
    "'country'.*dot": with_a_cell("country", lambda name: name + "."),
    "'country'.*encoding": with_a_cell(
        "country", lambda name: chr(ord(name[0]) + 0xFEE0) + name[1:]
    ),
    "'country'.*treated as two": with_a_cell("country", lambda name: name + "\u200b"),
    "'year'.*day or the month": timed(lambda t: month(t).strftime("%d/%m/%Y")),
}


@pytest.mark.parametrize("form", SAME)
def test_gives_the_clean_result(clean, form):
    ours, expected = fit(SAME[form](clean)), fit(clean)
    assert ours.groups.to_dict() == expected.groups.to_dict()
    assert_allclose([ours.params, ours.bse], [expected.params, expected.bse], rtol=1e-9)


@pytest.mark.parametrize("message", REFUSED)
def test_is_refused_with_the_column_and_a_value(clean, message):
    with pytest.raises(PanelDataError, match=message):
        fit(REFUSED[message](clean))


def test_names_with_spaces_and_accents(clean):
    data = clean.rename(columns={"savings": "épargne", "interest": "taux d'intérêt (%)"})
    ours = fit(data, "épargne ~ L(épargne) + inflation + `taux d'intérêt (%)` + growth")
    assert np.array_equal(ours.params, fit(clean).params)
    assert ours.params.index[2] == "g1:taux d'intérêt (%)"
