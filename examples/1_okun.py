"""
Okun's law: one slope or two?
=============================

When a state's output grows by one percent, how far does its unemployment fall, and is the answer
the same everywhere? Munnell's (1990) panel has 48 US states from 1970 to 1986.
"""

# %%
# Fit
# ---
# ``D`` takes the change within a state. The fit removes state effects, chooses the number of
# groups, classifies the states and refits each group.

from linearmodels.datasets import munnell

import panelgroups
import panelgroups.formula.api as smf

data = munnell.load().eval("output = 100 * log(GSP)")
formula, keys = "D(UNEMP) ~ D(output)", {"entity": "STATE", "time": "YR"}
results = smf.classo(formula, data, **keys).fit()
print(results.summary())

# %%
# There are two groups. In 39 states a percent of growth takes 0.36 points off unemployment; in the
# other nine, mostly farm and energy states, only 0.10. Each dot below is one state's own slope.

figure = results.plot_entities()

# %%
# Who is in which?
# ----------------
# Sixteen changes say little about one state. The mixture gives each a probability instead of a
# label, and the confidence set holds all 48 true labels at once with probability 0.95. It settles
# 23 states; for the others, both groups remain possible.

mixture = smf.mixture(formula, data, **keys).fit()
sets = mixture.conf_set_membership()
print(sets.summary(max_rows=5))

# %%
figure = sets.plot()

# %%
# Would a referee believe it?
# ---------------------------

diagnosis = results.diagnose()
print(diagnosis)

# %%
# The classifiers agree, and the groups differ on periods that took no part in finding them. But
# the errors move together: all states share the national business cycle. So try the two remedies,
# year effects and each state's own response to the national averages.

two_way = smf.mixture(formula, data, **keys, time_effects=True).fit()
cce = smf.mixture(formula, data, **keys, cce=True).fit()
print(f"With year effects: {two_way.structure}. With cce=True: {cce.structure}.")
print(panelgroups.compare({"Plain": mixture, "Years": two_way, "CCE": cce}))

# %%
# The challenge tests this and four other rivals, and allows for shocks with estimated factors
# instead.

challenge = mixture.challenge()
print(challenge)
figure = challenge.plot()

# %%
# Two groups survive that, but less than half of the gap between them is left. The two remedies
# disagree on whether the rest is there.
#
# What it means
# -------------
# The two groups are real as a description: in the farm and energy states, output moves for reasons
# that have little to do with jobs. They are not evidence that labour markets there work
# differently. Once each state has its own exposure to the national cycle, one slope of -0.12 serves
# them all. None of these slopes is causal, since output and unemployment are determined together.
