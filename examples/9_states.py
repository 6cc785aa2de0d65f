"""
Joining and leaving a union: does anyone really move?
=====================================================

The 545 young men of Vella and Verbeek (1998) say each year, from 1980 to 1987, whether they are in
a union. Do they pass between hidden states, or does each keep a leaning of his own?
"""

# %%
# Two states
# ----------
# In one state a man is hardly ever a member, and in the other he nearly always is. Each year 3% of
# the first move to the second, and 8% move back.

from linearmodels.datasets import wage_panel

import panelgroups.formula.api as smf

data = wage_panel.load().eval("t = year - 1980")
results = smf.markov("union ~ t", data, "nr", "year", family="logit").fit(2)
print(results.summary())
figure = results.plot_flows()

# %%
# Each man's likeliest path
# -------------------------
# Most men never change their state.

figure = results.plot_paths()

# %%
# The rivals
# ----------
# The states beat fixed groups. But a continuum of leanings does better than the states, and so does
# last year's membership as a regressor. The moves are a description, and no evidence of regimes.

challenge = results.challenge()
print(challenge)
