"""
Wage trajectories, item by item through the GRoLTS checklist
============================================================

Journals ask trajectory papers for the sixteen items of van de Schoot and others (2017). Here they
are for the log wages of 545 young men from 1980 to 1986 (Vella and Verbeek, 1998). Whether a man is
married in 1987 is the later outcome.
"""

# %%
# Items 1 to 5: the data
# ----------------------
# Time is in years since 1980 (1), and all men are seen in the same years (2). No wage is missing,
# since the source kept only complete histories (3); with attrition, ``dropout=`` would model it.
# The wages have a long left tail (4), which a mixture can mistake for a group. The software is
# panelgroups (5).

import pandas as pd
from linearmodels.datasets import wage_panel

import panelgroups.formula.api as smf

everything = wage_panel.load().eval("t = year - 1980")
data = everything.query("year < 1987")
wages = data.groupby("year")["lwage"].agg(["count", "mean", "std", "skew"])
print(wages.round(2))

# %%
# Items 6 and 7: variances and shapes
# -----------------------------------
# With two groups, try a spread within them (6a), variances of their own (6b), and curved paths (7).

model = smf.mixture("lwage ~ t + I(t**2)", data, "nr", "year", entity_effects=False)
lines = ["t", "t"]
tried = {
    "lines": model.fit(group_terms=lines),
    "lines, own variances": model.fit(group_terms=lines, variance="group"),
    "lines, own variances, spread": model.fit(group_terms=lines, variance="group", random="1"),
    "parabolas, own variances, spread": model.fit(2, variance="group", random="1"),
}
bic = pd.Series({name: fit.bic for name, fit in tried.items()})
print(bic.round(0))

# %%
# Own variances and a spread each lower BIC by hundreds. Parabolas raise it, so keep lines.
#
# Items 9 to 13: the number of groups
# -----------------------------------
# The table has every model from one group on (11), with its criteria (10), its smallest share (12),
# its entropy (13) and its starts (9).

model = smf.mixture("lwage ~ t", data, "nr", "year", entity_effects=False, random="1")
search = model.fit([1, 2, 3, 4], variance="group")
print(search.criterion_table())

# %%
# BIC still falls at four groups, but the fourth has lower entropy and is small. Take three.
#
# Item 14: the plots
# ------------------
# First the paths for each count (14b), then those of three groups (14a) over the men's own (14c).

figure = search.plot_trajectories(n_groups="all")

# %%
results = search.select(3)
figure = results.plot_trajectories(entities=True)

# %%
# Item 15: the solution in numbers
# --------------------------------

print(results.group_params.round(3))
print(results.adequacy().round(2))

# %%
# One group starts high and stays, one starts lower and overtakes it, and one is erratic. All pass
# Nagin's checks: mean probabilities above 0.7, and odds of correct classification above 5.
#
# Item 8: traits, and a later outcome
# -----------------------------------
# Both are related to the groups afterwards, corrected for misclassification, and so move no one.

traits = results.explain("educ + black")
print(traits.summary())
later = results.distal("married", everything.query("year == 1987"))
print(later.summary())

# %%
# Schooling raises the odds of the climbing path. The groups do not differ in marriage. This page is
# the syntax (16).
#
# What it means
# -------------
# The checklist makes a paper reproducible; it does not make groups real. These differ most in their
# variance, and a criterion that keeps falling is the mark of a continuum. Report them as a summary.
