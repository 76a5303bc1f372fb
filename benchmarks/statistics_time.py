"""The time to measure one network's built-in statistics.

``python -m benchmarks.statistics_time NAME...`` makes the table in docs/statistics.md.
"""

import sys
import time
import timeit
from functools import partial

from maxent_ppl.networks.objective import Code
from maxent_ppl.nulls.ensemble.groups import Overrides, find_groups
from maxent_ppl.nulls.ensemble.measurer import Measurer

from .published import load


def row(name: str) -> str:
    network, trials = load(name)
    groups = find_groups(network.weights, network.roles(), Overrides())
    measurer = Measurer(network, trials, groups, Code.of(network, trials))
    found = measurer(network.weights)  # this call compiles
    smooth, everything = (
        min(timeit.repeat(partial(f, network.weights), timer=time.process_time, number=1, repeat=2))
        for f in (measurer.differentiable, measurer)
    )
    count = found.get("number of stable fixed points")
    return (
        f"{name}: {1e3 * smooth:.0f} ms smooth, {1e3 * everything:.0f} ms all; {count} fixed points"
    )


if __name__ == "__main__":
    print(*map(row, sys.argv[1:]), sep="\n")
