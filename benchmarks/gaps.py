"""What gaps cost: a likelihood's gradient with gaps, over that on the complete panel.

    python benchmarks/gaps.py

A fifth of the series stop halfway through 1,000 days. Each CPU time is the least of five.
"""

import time
import timeit

import numpy as np
from panels import simulated
from threadpoolctl import threadpool_limits

import covzoo as cz
from covzoo.samplers.flat_density import FlatDensity
from covzoo.samplers.graph import Graph

SPECS = [cz.EWMA(), cz.DCC(errors="t"), cz.CholeskyGARCH("banded"), cz.UWAR()]


def seconds(spec, returns):
    graph = Graph(spec.build(returns))
    density = FlatDensity(graph, graph.model.logp(graph.model.observed_RVs))
    vector = density.vector(spec.inference().starting_point(graph, {}))
    assert np.isfinite(density(vector)[0])
    return min(timeit.repeat(lambda: density(vector), timer=time.process_time, number=1))


def main():
    print("| Model | Series | Complete, ms | With gaps, ms | Ratio |\n|---|---|---|---|---|")
    for spec in SPECS:
        for assets in (5, 30):
            whole = simulated(1, assets, factors=1, days=1000)[0]
            gappy = whole.copy()
            gappy.iloc[500:, ::5] = np.nan
            fast, slow = (1000 * seconds(spec, returns) for returns in (whole, gappy))
            print(f"| {spec!r} | {assets} | {fast:.1f} | {slow:.1f} | {slow / fast:.0f} |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
