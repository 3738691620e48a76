"""A linear pool of forecasts, with weights that follow the members' record."""

import json
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pymc as pm
import xarray as xr

from covzoo.data.errors import ConvergenceWarning, CovzooError, warn, whole_number
from covzoo.data.rcov import as_rcov
from covzoo.models.core.catalogue import catalogue
from covzoo.models.core.fit import Fit
from covzoo.models.core.members import arguments, counted, reads_x, single_models
from covzoo.models.core.options import Data, call
from covzoo.models.core.record import Record
from covzoo.models.core.regressors import with_regressors
from covzoo.models.core.spec import Spec, require_new_days
from covzoo.models.inference.convergence import judge
from covzoo.models.inference.likelihood import LikelihoodInference
from covzoo.models.inference.resuming import kept_seed
from covzoo.models.parts.rcov_days import with_returns
from covzoo.models.pool.results import PoolResults, member_densities, pooled

_FEWEST_RETURNS = 40


@dataclass(frozen=True)
class Pool(Spec):
    """A mixture of several models' forecasts, with weights learned from earlier days.

    ::

        p(y[t])   = sum over members k of w[t, k] p_k(y[t])
        w[t+1, k] = w[t, k] + (w[t, k] p_k(y[t]) / p(y[t]) - w[t, k]) / min(t + 1, memory)

    Each ``p_k`` is a member's density given the days before, with parameters fitted before day t.
    The weights start equal, and move by online EM towards those with the best log score.

    Parameters
    ----------
    members : dict or list
        Specs by name. A model's command-line name, such as "dcc", stands for its default spec.
    holdout : int
        The last fitted days, at most a fifth of all, from which the weights are first learned.
        For them each member is fitted once more, to the days before and with one chain.
    memory : int
        About how many days the weights remember.

    Examples
    --------
    >>> returns = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2013", end="2014")
    >>> pool = cz.Pool({"dcc": cz.DCC(errors="t"), "dlm": cz.MatrixDLM()})
    >>> pool.fit(returns).forecast(10).value_at_risk()
    """

    members: Mapping[str, Spec | str] | Sequence[Spec | str] = ("dcc", "matrix-dlm")
    _: KW_ONLY
    holdout: int = 100
    memory: int = 100

    command_name = "pool"

    def __post_init__(self) -> None:
        object.__setattr__(self, "members", _named(self.members))
        whole_number("holdout", self.holdout, 0)
        whole_number("memory", self.memory, 2)
        if self.priors is not None:
            raise CovzooError("A pool has no priors. Give them to its members.")
        super().__post_init__()

    @property
    def _specs(self) -> dict[str, Spec]:
        return _named(self.members)

    @property
    def of_rcov(self) -> bool:  # type: ignore[override]
        return any(spec.of_rcov for spec in self._specs.values())

    @classmethod
    def of(cls, fits: Mapping[str, Fit], *, memory: int = 100) -> Fit[Self]:
        """Pool fits of the same days that you already have. The weights start equal."""
        if not isinstance(fits, Mapping) or not all(isinstance(f, Fit) for f in fits.values()):
            raise CovzooError('Pool.of takes fits by name, such as {"a": fit_a, "b": fit_b}.')
        spec = cls({name: fit.spec for name, fit in fits.items()}, holdout=0, memory=memory)
        return pooled(spec, list(fits.values()), np.empty((0, len(fits))))

    def fits(self, fit: Fit) -> dict[str, Fit]:
        """The members' own fits, moved through the same days as the pool's."""
        if not isinstance(results := fit.results, PoolResults):
            raise CovzooError("This is not the fit of a pool.")
        return results.fits

    def fit(self, data: Data, *, x: Data | None = None, **options: Any) -> Fit[Self]:
        """Fit each member, with the options of :meth:`Spec.fit`.

        A member that has no likelihood to maximise is sampled whatever the ``method``.
        """
        if stray := [name for name in ("model", "initvals") if options.get(name) is not None]:
            raise CovzooError(f"A pool takes no {stray[0]}=. Fit the members, then use Pool.of.")
        more = {"returns": options.pop("returns")} if "returns" in options else {}
        days = with_regressors(call(self, self.prepare, data, **more), x)
        days = counted([self], days)
        reading = {name: x is not None and reads_x(s, days) for name, s in self._specs.items()}
        if x is not None and not any(reading.values()):
            raise CovzooError("No member of the pool reads x. Leave it out.")
        if isinstance(seed := options.get("random_seed"), np.random.Generator):
            seed = int(seed.integers(2**31))
        options["random_seed"] = kept_seed(folder := options.get("checkpoint"), seed)

        def fit_each(known: xr.Dataset, **changes: Any) -> list[Fit]:
            fits = []
            for number, (name, spec) in enumerate(self._specs.items()):
                if folder is not None:
                    changes["checkpoint"] = Path(folder, f"{number}-{known.sizes['time']}")
                fits.append(_fit(name, spec, known, reading[name], options | changes))
            return fits

        last = min(self.holdout, days.sizes["time"] // 5)
        densities = np.empty((0, len(reading)))
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            fits = fit_each(days)
        interrupted = any(fit.idata.attrs.get("interrupted") for fit in fits)
        if last and not interrupted:
            # A series that has only just begun cannot be fitted without its last days.
            ready = (days["y"][:-last].count("time") >= min(_FEWEST_RETURNS, 2 * last)).to_numpy()
            some = days.isel(asset=ready, asset2=ready, missing_dims="ignore")
            try:
                with warnings.catch_warnings(action="ignore"):
                    earlier = fit_each(some.isel(time=slice(-last)), chains=1)
                    densities = member_densities(earlier, some.isel(time=slice(-last, None)))
            except CovzooError as error:
                warn(f"The weights start equal, as the fit without {last} days failed. {error}")
        fit = pooled(self, fits, densities)
        kept = ("method", "draws", "tune", "chains", "thin", "paths")
        again = {name: options[name] for name in kept if name in options}
        fit.idata.attrs["member_options"] = json.dumps(again, default=int)
        if not (verdict := judge(fit.idata)).converged:
            warn(str(verdict), ConvergenceWarning)
        return fit

    def prepare(self, data: Data, returns: Data | None = None) -> xr.Dataset:
        if self.of_rcov == (returns is None):
            raise CovzooError(
                "A pool's weights come from the returns. Pass the matrices first, then returns=."
                if self.of_rcov
                else "No member of this pool takes realized covariances. Pass only the returns."
            )
        if self.of_rcov:
            return with_returns(as_rcov(data, missing=True), returns, fresh=False)
        return super().prepare(data)

    def scored(self, data: xr.Dataset) -> xr.Dataset:
        return counted([self], data)[["y"]]

    def graph(self, data: xr.Dataset) -> pm.Model:
        raise CovzooError(
            "A pool has no model of its own. Ask its members: fit.spec.fits(fit) has their fits."
        )

    def results(self, record: Record) -> PoolResults:
        return PoolResults(record, self._specs, self.memory)


def _named(members: object) -> dict[str, Spec]:
    if isinstance(members, list | tuple):
        names = [each if isinstance(each, str) else repr(each) for each in members]
        members = dict(zip(names, members, strict=True))
    if not isinstance(members, Mapping) or len(members) < 2:
        raise CovzooError(
            'A pool takes two or more different specs, such as {"a": cz.DCC(), "b": cz.UWAR()}.'
        )
    found = {}
    for name, member in members.items():
        if isinstance(member, str):
            by_command = {cls.command_name: cls for cls in catalogue().values()}
            if member not in by_command:
                raise CovzooError(f"There is no model {member!r}. Take {', '.join(by_command)}.")
            member = by_command[member]()
        if not isinstance(member, Spec):
            cure = " For fits, use cz.Pool.of." if isinstance(member, Fit) else ""
            raise CovzooError(
                f"{name!r} must be a spec such as cz.DCC(), not {type(member).__name__}.{cure}"
            )
        found[str(name)] = member
    return found


def _fit(name: str, spec: Spec, days: xr.Dataset, with_x: bool, options: dict[str, Any]) -> Fit:
    (data, more), x = arguments(spec, days), days["x"] if with_x else None
    require_new_days(name, spec, data, x, 1, **more)
    optimised = (isinstance(s.inference(), LikelihoodInference) for s in single_models([spec]))
    if options.get("method") in ("map", "ml") and not any(optimised):
        options = options | {"method": "mcmc"}
    try:
        return spec.fit(data, x=x, **more, **options)
    except CovzooError as error:
        raise CovzooError(f"In {name!r}: {error}") from error
