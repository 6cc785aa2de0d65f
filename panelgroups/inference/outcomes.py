"""Results of specification tests."""

from dataclasses import dataclass

from scipy import stats


@dataclass(frozen=True)
class HomogeneityTest:
    """A test that all entities have the same slopes.

    Attributes
    ----------
    delta : float
        The large-sample statistic, standard normal under the null.
    statistic : float
        The small-sample version, which gives the p-value.
    n_entities : int
        Entities with enough periods to take part.
    robust : bool
        False for Pesaran and Yamagata's test.
    """

    delta: float
    statistic: float
    n_entities: int
    robust: bool = False

    @property
    def pvalue(self) -> float:
        """Upper-tail probability: heterogeneity can only raise the dispersion."""
        return float(stats.norm.sf(self.statistic))

    def __str__(self) -> str:
        name = "robust" if self.robust else "Pesaran-Yamagata"
        return (
            f"Slope homogeneity ({name}), {self.n_entities} entities: "
            f"delta = {self.delta:.3f}, adjusted = {self.statistic:.3f}, p = {self.pvalue:.4f}"
        )


@dataclass(frozen=True)
class ResidualTest:
    """A test that residuals are uncorrelated, across entities or over time.

    Attributes
    ----------
    name : str
    statistic, pvalue : float
    correlation : float
        The mean correlation that was tested.
    """

    name: str
    statistic: float
    pvalue: float
    correlation: float

    def __str__(self) -> str:
        return (
            f"{self.name} = {self.statistic:.3f}, p = {self.pvalue:.4f}; "
            f"correlation {self.correlation:.3f}"
        )
