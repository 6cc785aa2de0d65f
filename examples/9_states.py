"""
Unemployment regimes: does anyone really move?
==============================================

The 48 contiguous states from 1970 to 1986 (Munnell, 1990). Does a state pass between regimes of low
and high unemployment, or does its unemployment only change slowly?
"""

# %%
# Two regimes
# -----------

from linearmodels.datasets import munnell

import panelgroups.formula.api as smf

data = munnell.load()
results = smf.markov("UNEMP ~ 1", data, "STATE", "YR").fit(2)
print(results.summary())
figure = results.plot_flows()

# %%
# The likeliest paths
# -------------------

figure = results.plot_paths()

# %%
# The rivals
# ----------

challenge = results.challenge()
print(challenge)
