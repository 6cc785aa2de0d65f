"""
From a wide spreadsheet to a LaTeX table
========================================

Did the world's countries go through the fall in fertility together, or in waves? statsmodels ships
the World Bank's series just as it is downloaded: a row per country, and a column per year.
"""

# %%
from pathlib import Path

import pandas as pd
from statsmodels.datasets import fertility

import panelgroups
import panelgroups.formula.api as smf

sheet = pd.read_csv(Path(fertility.__file__).with_name("fertility.csv"))
print(sheet.iloc[:4, [0, 1, 4, 5, 6]])

# %%
# Make it long
# ------------
# A panel has a row per country and year. Every fifth year is enough, since the years between are
# often interpolated. A download also has rows for whole regions, which are not countries. If yours
# writes gaps as ``..``, read it with ``na_values=".."``.

countries = sheet[~sheet["Country Name"].str.contains("income|classification|developing")]
data = countries.rename(columns={"Country Name": "country"}).melt(
    id_vars="country",
    value_vars=[str(year) for year in range(1960, 2011, 5)],
    var_name="year",
    value_name="births",
)
data["year"] = data["year"].astype(int)

# %%
# Group the paths
# ---------------
# There is no regressor: groups differ in their time paths alone, which are Bonhomme and Manresa's
# grouped fixed effects. Empty cells need no attention; they are dropped and counted.

keys = {"entity": "country", "time": "year", "entity_effects": False}
paths = smf.kmeans("births ~ 1", data, **keys, time_effects="group").fit(n_groups=4)
figure = paths.plot_time_effects()

# %%
# One group had few births already in 1960. The other three all began above six per woman, and
# started to fall ten to twenty years apart.
#
# The table
# ---------
# Describe each group by its level in 1985 and its change per decade, beside the pooled line.

data["decades"] = (data["year"] - 1985) / 10
lines = smf.kmeans("births ~ decades", data, **keys)
table = panelgroups.compare(
    {"Pooled": lines.fit(n_groups=1), "By path": lines.fit(groups=paths.groups)},
    rename={"Intercept": "Level in 1985", "decades": "Change per decade"},
    digits=2,
    title="Births per woman, 1960-2010",
)
print(table)

# %%
# This is ready for ``\input``, and needs only the booktabs package.

print(table.as_latex())

# %%
# What it means
# -------------
# The four groups are a summary, and four was our choice: left to itself the criterion takes more,
# because the date at which fertility began to fall varies continuously. The standard
# errors take the groups as known, so they understate the doubt. Nothing here says why a
# country is in its group.
