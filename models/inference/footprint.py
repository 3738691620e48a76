"""How much memory a run of MCMC will take, from the sizes of one draw."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from covzoo.models.inference.memory import require_memory
from covzoo.models.inference.recorder import Latent, Recorder, evenly_spaced
from covzoo.models.inference.sampling import Run
from covzoo.models.inference.workers import usable_cores
from covzoo.samplers.graph import Values

# The sampler's statistics of one draw.
_STATS = 160
# A sweep's work arrays, in copies of the free variables.
_WORK = 20


def require_room(
    values: Values,
    names: Sequence[str],
    recorder: Recorder,
    state_bytes: int,
    run: Run,
    draws: int,
) -> None:
    """Refuse a run that cannot fit, naming its largest part.

    Parameters
    ----------
    values : Values
        Any point of the model.
    names : list of str
        The variables of the posterior.
    recorder : Recorder
        It is tried on one draw, so that no model has to state its sizes.
    state_bytes : int
        What is added afterwards for each kept path.
    draws : int
        Of each chain.
    """
    trial = Latent()
    with np.errstate(all="ignore"):
        replace(recorder, draws=1, kept=1).record(trial, 0, values)
    once, each_path, each_draw = (
        sum(array.nbytes for array in arrays.values())
        for arrays in (trial.moments, trial.paths, trial.state)
    )
    each_path += state_bytes
    each_draw += _STATS + sum(np.asarray(values[name]).nbytes for name in names)

    workers = min(usable_cores(run.cores), run.chains)
    # The chains are stacked into new arrays; those of workers also travel as pickles.
    copies = 2 if workers == 1 else 2.5
    kept = len(evenly_spaced(draws, recorder.kept)) * run.chains
    point = sum(np.asarray(value).nbytes for value in values.point.values())
    fewer = "Lower draws= or chains=; thin= runs as long and keeps less."
    parts = {
        f"{run.chains} x {draws:,} draws": (copies * run.chains * draws * each_draw, fewer),
        f"{kept:,} whole paths": (copies * kept * each_path, "Lower paths=; its default is 200."),
        "the sampler's own arrays": (
            copies * run.chains * once + workers * _WORK * point,
            "Use fewer days, assets, chains= or cores=.",
        ),
    }
    largest = max(parts, key=lambda name: parts[name][0])
    needed = sum(size for size, _ in parts.values())
    require_memory(needed, "This fit", f"Most of it is for {largest}. {parts[largest][1]}")
