"""The base of a user's own model: priors in PyMC, and a recursion in NumPy."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.models.core.options import Data
from covzoo.models.inference.base import Inference, Task
from covzoo.models.parts.program import Numbers, Parameters, State
from covzoo.models.parts.recursive_spec import RecursionGraph, RecursiveSpec, with_own_numbers
from covzoo.models.parts.rival import Rival, RivalInference, tails_and_mean


@dataclass(frozen=True)
class RecursiveRival(RecursiveSpec, Rival):
    """A stated recursion, with the options ``errors`` and ``mean``."""

    _reserved: ClassVar[Mapping[str, str]] = {
        "y": "the returns",
        "mu": "the mean of mean=True",
        "nu": 'the tails of errors="t"',
    }

    def degrees_of_freedom(self, state: State, p: Parameters) -> Numbers:
        """Of the day's multivariate Student-t, which has the covariance. Infinity is the normal."""
        return p.nu if self.errors == "t" else np.inf


@dataclass(frozen=True)
class RecursiveModel(RecursiveRival):
    """A model of your own, in which each day's covariance follows from the returns before it.

    ::

        state[0]     = initial(p)
        y[t]         ~ Normal or StudentT(mu, covariance(state[t], p))
        state[t + 1] = advance(state[t], y[t] - mu, p)

    Write :meth:`parameters`, :meth:`initial` and :meth:`advance`, and :meth:`covariance` unless the
    state is the covariance. The last three are plain NumPy. They are recorded once, and replayed at
    compiled speed with an exact gradient; docs/own-model.md lists the functions that they may call,
    and the methods that give a day another law.

    Parameters
    ----------
    errors : {"normal", "t"}
        The t law is scaled to have the recursion's covariance, which can read ``p.nu``.
    mean : bool
        Whether the returns have a constant mean ``mu``.
    priors : dict, optional
        For ``nu``, ``mu`` and any random variable that :meth:`parameters` names.

    Examples
    --------
    >>> class Smoother(cz.RecursiveModel):
    ...     def parameters(self, returns):
    ...         return {"decay": pm.Beta("decay", 20, 1.5), "S": returns.cov()}
    ...
    ...     def initial(self, p):
    ...         return p.S
    ...
    ...     def advance(self, H, y, p):
    ...         return p.decay * H + (1 - p.decay) * np.outer(y, y)
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> Smoother().fit(returns, method="map").forecast(5)
    """

    def prepare(self, data: Data) -> xr.Dataset:
        return with_own_numbers(self, super().prepare(data))

    def graph(self, data: xr.Dataset) -> pm.Model:
        with pm.Model(coords=dict(data.indexes)) as model:
            recursion = RecursionGraph(self, data)
            nu, mu = tails_and_mean(self, data)
            recursion.observe({"nu": nu} if self.errors == "t" else {}, mean=mu)
        return model

    def inference(self) -> Inference:
        return OwnInference(self)


class OwnInference(RivalInference):
    def reported(self, task: Task) -> list[str]:
        # Results need every entry of `parameters`, even one that pm.Data or pm.do holds.
        return list(dict.fromkeys(super().reported(task) + [v.name for v in task.model.data_vars]))
