"""Is union membership only habit? A file name as argument gets the picture."""

import sys

from linearmodels.datasets import wage_panel

import panelgroups.formula.api as smf

data = wage_panel.load().eval("t = year - 1980")
model = smf.mixture(
    "union ~ t", data, "nr", "year", common="L(union)", family="logit", entity_effects=False
)
results = model.fit()
print(results.summary())
print(results.explain("black + educ").summary())
print(results.cross_validate(n_origins=2))

if sys.argv[1:]:
    figure = results.plot_trajectories()
    figure.set_size_inches(7, 2.8)
    figure.savefig(sys.argv[1], dpi=100)
