"""How much memory a run of MCMC will take, from the sizes of one draw."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from covzoo.models.inference.chains import Recorder
from covzoo.models.inference.memory import require_memory
from covzoo.models.inference.sampling import Run, evenly_spaced, free_cores
from covzoo.samplers.graph import Values

# The sampler's statistics of one draw.
_STATS = 160
# A sweep's work arrays, in copies of the free variables.
_WORK = 20


def require_room(
    values: Values,
    names: Sequence[str],
    recorder: Callable[[int, int], Recorder | None],
    state_bytes: int,
    run: Run,
    paths: int,
) -> None:
    """Refuse a run that cannot fit, naming its largest part.

    Parameters
    ----------
    values : Values
        Any point of the model.
    names : list of str
        The variables of the posterior.
    recorder : function of (draws, paths)
        It is tried on two draws and one path, so that no model has to state its sizes.
    state_bytes : int
        What is added afterwards for each kept path.
    paths : int
        Of each chain.
    """
    # Bytes by the length of the dimension "draw": none, one for each path, one for each draw.
    sizes = {0: 0, 1: state_bytes, 2: _STATS + sum(np.asarray(values[n]).nbytes for n in names)}
    if (trial := copy.deepcopy(recorder(2, 1))) is not None:
        with np.errstate(all="ignore"):
            trial.record(0, values)
            trial.record(1, values)
            for group in trial.groups([trial], 2).values():
                for variable in group.data_vars.values():
                    sizes[variable.sizes.get("draw", 0)] += variable.nbytes

    workers = min(run.cores or free_cores(), run.chains)
    # The chains are stacked into new arrays; those of workers also travel as pickles.
    copies = 2 if workers == 1 else 2.5
    kept = len(evenly_spaced(run.draws, paths)) * run.chains
    point = sum(np.asarray(value).nbytes for value in values.point.values())
    fewer = "Lower draws= or chains=; thin= runs as long and keeps less."
    parts = {
        f"{run.chains} x {run.draws:,} draws": (copies * run.chains * run.draws * sizes[2], fewer),
        f"{kept:,} whole paths": (copies * kept * sizes[1], "Lower paths=; its default is 200."),
        "the sampler's own arrays": (
            copies * run.chains * sizes[0] + workers * _WORK * point,
            "Use fewer days, assets, chains= or cores=.",
        ),
    }
    largest = max(parts, key=lambda name: parts[name][0])
    needed = sum(size for size, _ in parts.values())
    require_memory(needed, "This fit", f"Most of it is for {largest}. {parts[largest][1]}")
