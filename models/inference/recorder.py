"""What a fit keeps of its latent variables, which are too large to keep whole for every draw."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.graph import Values

Reader = Callable[[Values], Mapping[str, Array]]


@dataclass
class Latent:
    """One chain's part: two groups of arrays (draw, ...), and sums over ``count`` draws."""

    state: dict[str, Array] = field(default_factory=dict)
    paths: dict[str, Array] = field(default_factory=dict)
    moments: dict[str, Floats] = field(default_factory=dict)
    count: int = 0


@dataclass(frozen=True)
class Recorder:
    """Fills the groups ``state``, ``paths`` and ``moments``.

    Attributes
    ----------
    dims, coords : mapping
        The dimensions of each ``"group/name"`` but ``chain`` and ``draw``, and their labels.
    state, paths : function
        What to keep of every draw, and of ``kept`` evenly spaced draws of each chain.
    add_moments : function
        Adds a draw to sums, whose means over ``summed`` draws of each chain are kept.
    """

    dims: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    coords: Mapping[str, ArrayLike] = field(default_factory=dict)
    state: Reader | None = None
    paths: Reader | None = None
    add_moments: Callable[[Values, dict[str, Floats]], None] | None = None
    draws: int = 1
    kept: int = 1
    # Neighbouring draws are correlated, so more would add cost and little else.
    summed: int = 250

    def record(self, latent: Latent, draw: int, values: Values) -> None:
        """See one kept draw of a chain."""
        if self.state is not None:
            store(latent.state, self.state(values), draw, self.draws)
        if self.paths is not None and draw in (thinned := evenly_spaced(self.draws, self.kept)):
            store(latent.paths, self.paths(values), thinned.index(draw), len(thinned))
        if self.add_moments is not None and draw in evenly_spaced(self.draws, self.summed):
            self.add_moments(values, latent.moments)
            latent.count += 1

    def groups(self, chains: Sequence[Latent], draws: int) -> dict[str, xr.Dataset]:
        """Groups for the fit, from all chains, of which the first ``draws`` count."""
        thinned, found = [d for d in evenly_spaced(self.draws, self.kept) if d < draws], {}
        for group, kept in (("state", list(range(draws))), ("paths", thinned)):
            stores = [getattr(chain, group) for chain in chains]
            arrays = {name: np.stack([s[name][: len(kept)] for s in stores]) for name in stores[0]}
            if arrays:
                labelled = self._labelled(group, arrays, ("chain", "draw"))
                found[group] = labelled.assign_coords(chain=np.arange(len(chains)), draw=kept)
        if count := sum(chain.count for chain in chains):
            means = {
                n: sum(chain.moments[n] for chain in chains) / count for n in chains[0].moments
            }
            found["moments"] = self._labelled("moments", means, ()).assign_attrs(draws=count)
        return found

    def _labelled(
        self, group: str, arrays: Mapping[str, ArrayLike], lead: tuple[str, ...]
    ) -> xr.Dataset:
        found = xr.Dataset({n: (lead + self.dims[f"{group}/{n}"], x) for n, x in arrays.items()})
        return found.assign_coords({d: self.coords[d] for d in self.coords if d in found.dims})


def store(arrays: dict[str, Array], row: Mapping[str, ArrayLike], at: int, length: int) -> None:
    """Put a row of values into arrays of this length, which are made when first needed."""
    for name, value in row.items():
        if name not in arrays:
            arrays[name] = np.zeros((length, *np.shape(value)), np.asarray(value).dtype)
        arrays[name][at] = value


def evenly_spaced(total: int, wanted: int) -> range:
    """At most ``wanted`` indices below ``total``, starting at the first."""
    return range(0, total, math.ceil(total / wanted))
