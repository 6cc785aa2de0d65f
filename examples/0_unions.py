"""
Union membership: trajectories, rivals and forecasts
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
# The rivals
# ----------
# Men who differ by degrees draw such paths too, and so does habit: a man who happens to join tends
# to stay. ``challenge`` tries both, and counts the groups again.

challenge = paths.challenge(["continuum", "dynamics"])
print(challenge)

# %%
# No group is left. The model to fit has one group with a spread, last year's membership, and
# membership in 1980 as its initial condition.

results = challenge.results
print(results.summary())
figure = results.plot_spread()

# %%
# Do the groups predict?
# ----------------------
# Each of the last two years is forecast from the years before it.

forecasts = paths.cross_validate(n_origins=2)
print(forecasts)

# %%
# What it means
# -------------
# The four paths forecast far better than one path for all, but no better than a continuum. The
# finding is that men differ lastingly and that membership is a habit, and not that there are kinds
# of men. The four paths are a summary of that.
