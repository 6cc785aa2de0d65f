"""What sets the mixture apart before it is fitted."""

from dataclasses import dataclass

from panelgroups.pipeline.method import Method


@dataclass(frozen=True)
class MixtureMethod(Method):
    """Its likelihood needs the errors' variance, with or without ``noise=``."""

    always_models_noise = True
