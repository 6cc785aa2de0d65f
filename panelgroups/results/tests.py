"""Results of specification tests."""

from dataclasses import dataclass

from scipy import stats


@dataclass(frozen=True)
class HomogeneityTest:
    """Pesaran and Yamagata's test that all entities have the same slopes.

    Attributes
    ----------
    delta : float
        The large-sample statistic, standard normal under the null.
    statistic : float
        The version with the exact small-sample variance, which gives the p-value.
    n_entities : int
        Entities with enough periods to take part.
    """

    delta: float
    statistic: float
    n_entities: int

    @property
    def pvalue(self) -> float:
        """Upper-tail probability: heterogeneity can only raise the dispersion."""
        return float(stats.norm.sf(self.statistic))

    def __str__(self) -> str:
        return (
            f"Slope homogeneity (Pesaran-Yamagata), {self.n_entities} entities: "
            f"delta = {self.delta:.3f}, adjusted = {self.statistic:.3f}, p = {self.pvalue:.4f}"
        )
