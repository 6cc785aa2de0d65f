"""Time and memory of the interaction models as they grow tenfold."""

from collections.abc import Iterator

from benchmarks.common import Figure, at_most, in_new_process, shown

CODE = """
from benchmarks.common import seconds
from benchmarks.networks import fit
from benchmarks.peak import peak_bytes
from panelgroups import simulate
for n in ({n} // 10, {n}):
    truth = simulate.{generator}(n)
    print(seconds(lambda: fit(truth).summary(), 2))
print(peak_bytes() / 1e9)
"""


def run() -> Iterator[Figure]:
    for what, generator, n in [
        ("Network", "zhou_network", 10**5),
        ("Groups", "zhou_groups", 10**6),
    ]:
        output = in_new_process(CODE.format(generator=generator, n=n)).stdout
        small, large, peak = map(float, output.split())
        yield shown(f"{what}, n = {n:,}, formula to summary: seconds", large)
        yield shown(
            f"{what}, n = {n:,}, formula to summary: over the time at a tenth of the size",
            large / small,
        )
        yield at_most(
            f"{what}, n = {n:,}, formula to summary: peak memory of the process, GB", peak, 2
        )
