"""Does Okun's law hold alike in all US states? Munnell's panel, 1970-1986."""

from linearmodels.datasets import munnell

import panelgroups.formula.api as smf

model = smf.classo("D(UNEMP) ~ D(np.log(GSP))", munnell.load(), entity="STATE", time="YR")
print(model.test_homogeneity(), end="\n\n")

results = model.fit()
print(results.summary(), end="\n\n")
print(results.conf_set_membership().summary(max_rows=10))
