"""Does Okun's law hold alike in all US states? A file name as argument gets the picture."""

import sys

from linearmodels.datasets import munnell

import panelgroups.formula.api as smf

data = munnell.load().eval("output = 100 * log(GSP)")
formula, keys = "D(UNEMP) ~ D(output)", {"entity": "STATE", "time": "YR"}
results = smf.classo(formula, data, **keys).fit()
print(results.summary())

print("\n1. The mixture allows for real noise, and asks whether these are groups at all.\n")
mixture = smf.mixture(formula, data, **keys).fit()
print(f"It finds {mixture.structure}:\n{mixture.group_params}")

print("\n2. Whose group is in doubt?\n")
print(mixture.conf_set_membership().summary(max_rows=5))

print("\n3. What will a referee ask?\n")
print(results.diagnose())

if sys.argv[1:]:
    figure = results.plot_entities()
    figure.set_size_inches(7, 2.8)
    figure.savefig(sys.argv[1], dpi=100)
