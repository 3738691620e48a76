"""The joint-distribution test of Geweke (2004).

A chain that alternates a sampler's sweep with a fresh draw of the data keeps the prior if, and
only if, the sweep keeps the posterior. Each short chain here starts from its own exact draw of the
joint distribution, so the chains are independent and the standard errors need no estimate of
autocorrelation.
"""

import numpy as np
from pymc.step_methods.compound import CompoundStep

# With some fifty statistics, a right sampler passes this 99.9 % of the time.
LIMIT = 4.3


def z_scores(sweep, prior, redraw_data, statistics, *, chains, length, tune=100, seed=1):
    """How far each statistic's mean along the chains is from its mean at their starts.

    `prior(rng)` gives natural values of all free variables, `redraw_data(rng, values)` puts new
    data where the steps read them, and `statistics(values)` gives a dict of numbers.
    """
    rng = np.random.default_rng(seed)
    graph, step = sweep.graph, CompoundStep(sweep)
    step.setup_chain(rng, tune, chains * length)

    def run(sweeps):
        point = graph.write(graph.read(graph.default_point), prior(rng))
        redraw_data(rng, graph.read(point))
        rows = [statistics(graph.read(point))]
        for _ in range(sweeps):
            point, _ = step.step(point)
            # Before the redraw, so that a statistic can tell how well the sweep fitted the data.
            rows.append(statistics(graph.read(point)))
            redraw_data(rng, graph.read(point))
        return list(rows[0]), np.array([list(row.values()) for row in rows], dtype=float)

    names, _ = run(tune)
    step.stop_tuning()
    tables = [run(length)[1] for _ in range(chains)]
    drift = np.array([table[1:].mean(axis=0) - table[0] for table in tables])
    scores = drift.mean(axis=0) / drift.std(axis=0, ddof=1) * np.sqrt(chains)
    assert np.isfinite(scores).all(), dict(zip(names, scores, strict=True))
    return dict(zip(names, scores, strict=True))


def failures(scores):
    return {name: round(float(z), 1) for name, z in scores.items() if abs(z) > LIMIT}
