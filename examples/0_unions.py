"""
Union membership: trajectories, traits and forecasts
====================================================

Vella and Verbeek's (1998) panel follows 545 young men from 1980 to 1987. Are there kinds of men who
join a union and kinds who do not, or is membership only a habit?
"""

# %%
# Trajectories
# ------------
# Each group has its own intercept and trend in the log odds. BIC alone would take six groups, one
# of them of eleven men, so begin with four.

from linearmodels.datasets import wage_panel

import panelgroups.formula.api as smf

data = wage_panel.load().eval("t = year - 1980")
model = smf.mixture("union ~ t", data, "nr", "year", family="logit", entity_effects=False)
paths = model.fit(n_groups=4)
figure = paths.plot_trajectories()

# %%
# Most men stay out. Of the others some drift in and out, some stay in, and twenty leave.
#
# The rival
# ---------
# A man who happens to join tends to stay, and habit alone draws such paths. So add last year's
# membership, with one coefficient for all, and let BIC choose again.

results = paths.refit(common="L(union)", n_groups=None)
print(results.summary())

# %%
# Habit is strong, and it removes the trends. But two groups remain, which differ in their level.
#
# Who is in which?
# ----------------
# ``explain`` allows for the men who are misclassified. Black men are likelier to be in the group
# that joins.

traits = results.explain("black + educ")
print(traits.summary())

# %%
# Do the groups predict?
# ----------------------
# Each of the last two years is forecast from the years before it. Here "pooled" is habit alone.

forecasts = results.cross_validate(n_origins=2, others={"paths alone": paths})
print(forecasts)

# %%
# What it means
# -------------
# Habit alone forecasts better than the four paths, and two groups with habit better than either.
# Two years are too few for that gain to be significant. And the two levels stand in for a continuum
# of them: one group with a normal intercept has a higher likelihood, with two parameters fewer. The
# finding is that men differ lastingly, and not that there are two kinds.
