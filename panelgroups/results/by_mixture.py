"""What the results share whose groups come from a mixture of the entities' own estimates."""

from panelgroups.results.coefficients import CoefficientResults


class OwnMixtureResults(CoefficientResults):
    @property
    def structure(self) -> str:
        """What was found: "one slope", "continuum", "groups" or "groups with a spread"."""
        if self._fit.chosen.figures["spread"]:
            return "groups with a spread" if self.n_groups > 1 else "continuum"
        return "groups" if self.n_groups > 1 else "one slope"
