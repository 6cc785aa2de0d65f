"""The formula interface; see :mod:`panelgroups.formula.api`."""
