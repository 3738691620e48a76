"""The posterior of any factor SV graph, as a function of one vector of whitened coordinates."""

import copy
import math
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any, Self

import numpy as np
from scipy import fft, fftpack

from covzoo.kernels import noise
from covzoo.kernels.compiled import Array, Floats
from covzoo.kernels.factor_sv.paths import continue_paths
from covzoo.kernels.vector_code import WIDTH, padded
from covzoo.samplers.daywise import CONSTANTS
from covzoo.samplers.factor_sv.joint_code import JointCode
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.statement import NEXT_SHOCK, Statement
from covzoo.samplers.gaussian_paths import as_rows, from_rows
from covzoo.samplers.graph import Values
from covzoo.samplers.step import Changes

_SHOWN = ("f", "h", "shock", "residual", "score", "pull")
_WORK = ("u", "d_u", "modes", "d_modes", "x", "d_x", "d_v", "squares")
# A normal shock tells one half about its log variance.
_MOST_INFORMATION, _MOST_PULL = 0.6, 15.0
_TAILS = 4.0


def cosine_transform(rows: Floats) -> Floats:
    return fftpack.dct(rows, norm="ortho")


def from_cosines(modes: Floats) -> Floats:
    return fftpack.idct(modes, norm="ortho", overwrite_x=True)


def _fast_length(least: int) -> int:
    """With small factors, but no large power of two: such rows would share their cache lines."""
    blocks = fft.next_fast_len(padded(least) // WIDTH)
    return _fast_length(WIDTH * blocks + 1) if blocks % 16 == 0 else WIDTH * blocks


class JointDensity:
    """A position holds the moving parameters, then the standard paths, then the standard factors.

    The paths run on beyond the data under their own law, to a length whose transform is fast.
    A position that ends at ``moving`` leaves the standard factors as they are. Call :meth:`load`
    first, for the variables that do not move.
    """

    def __init__(self, panel: Panel, names: Sequence[str], paths: bool) -> None:
        self.panel, self.graph, days = panel, panel.graph, panel.days
        self.statement = statement = Statement(self.graph.model, integrate_tails=paths)
        self.lanes = lanes = _fast_length(days + 1)
        self.code = code = JointCode(self.graph, statement, names, paths, lanes)
        self.size, self._rows = code.size, statement.rows if paths else 0
        self.moving = code.size + self._rows * lanes
        self.length = self.moving + code.factors * lanes

        counts = dict.fromkeys(["u", "d_u", "modes", "d_modes"], statement.rows)
        counts |= dict.fromkeys(["v", "d_v", "f"], code.factors)
        counts |= dict.fromkeys(["y", "seen", "squares"], panel.assets) | {"each day": 1}
        counts |= (
            {"shown rest": panel.processes, "shown effects": code.effect_count} if paths else {}
        )
        counts |= {f"shown {name}": panel.processes for name in _SHOWN}
        self.arrays: dict[str, Floats] = {n: np.zeros((rows, lanes)) for n, rows in counts.items()}
        arrays = self.arrays
        for name in ("x", "d_x"):
            arrays[name] = np.zeros((statement.rows, code.margin + lanes + 1))
        day, lags = np.arange(lanes), np.arange(code.margin + 1)[:, None]
        arrays["from_day"] = np.vstack([day >= lags, day < days]).astype(float)
        arrays["waves"] = np.where(lags == 0, day == 0, np.cos(np.pi * lags * day / lanes))
        arrays[CONSTANTS], arrays["theta"] = code.constants, np.zeros(code.size)
        # The error that rounding leaves has a variance of the cells times its cube.
        arrays["rounding"] = np.array([1 / np.cbrt(panel.seen.sum())])
        arrays["first"] = np.zeros((statement.rows, code.margin))
        self.functions, self._single = code.exact, dict[str, Array]()

    def roughly(self) -> Self:
        """A twin for the values that were loaded, which gives only the gradient, and to 1e-4.

        It is twice as fast. A trajectory may be steered by any function of its position.
        """
        twin, single = copy.copy(self), self._single
        for name in {name for function in self.code.rough.values() for name in function.rows}:
            if name not in single:
                single[name] = self.arrays[name].astype(np.float32)
            elif name not in _WORK:
                single[name][:] = self.arrays[name]
        twin.functions, twin.arrays = self.code.rough, self.arrays | single
        return twin

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        """The log density, with all its constants if the paths move, and its gradient."""
        self.place(position)
        return self.evaluate(len(position))

    def evaluate(self, length: int) -> tuple[float, Floats]:
        """The same at the present position, with the gradient's first ``length`` entries."""
        code, arrays, lanes, size = self.code, self.arrays, self.lanes, self.size
        slope = np.empty(length)
        if self._rows:
            arrays["d_x"].fill(0.0)
        sums = self.functions["days"](lanes, arrays)
        value, slope[:size] = sums[0], sums[1 : 1 + size]
        if self._rows:
            d_x = arrays["d_x"][:, code.margin : -1]
            d_x[:, : code.margin] += sums[1 + size :].reshape(arrays["first"].shape)
            arrays["d_modes"][:] = cosine_transform(d_x.astype(np.float32, copy=False))
            sums = self.functions["modes_back"](lanes, arrays)
            value += sums[0]
            slope[:size] += sums[1:]
            slope[size : self.moving] = arrays["d_u"].ravel()
        slope[self.moving :] = arrays["d_v"].ravel()[: length - self.moving]
        return value, slope

    def place(self, position: Floats) -> None:
        """Make a position the present one."""
        arrays, size = self.arrays, self.size
        arrays["theta"][:] = position[:size]
        if len(position) > self.moving:
            arrays["v"].ravel()[:] = position[self.moving :]
        if self._rows:
            arrays["u"].ravel()[:] = position[size : self.moving]
            self._set_paths(from_cosines(self._filled("modes", self.functions["modes"])))

    def squares(self) -> Floats:
        """The squared variates of the t errors at the present position, and zero at the gaps."""
        return self._filled("squares", self.functions["squares"]).astype(float, copy=False)

    def move_factors(self, rng: np.random.Generator, heavy: bool) -> float:
        """Propose each day's standard factors afresh, from a normal law or a ``heavy`` one.

        Returns the share of the days that take them.
        """
        v, shocks = self.arrays["v"], noise.normals(rng, self.arrays["v"].shape)

        def misfit() -> Floats:
            squares = (v * v).sum(axis=0)
            proposal = (_TAILS + len(v)) * np.log1p(squares / _TAILS) if heavy else squares
            return self._filled("each day", self.code.each_day)[0] + proposal / 2

        before, threshold = v.copy(), misfit() - rng.standard_exponential(self.lanes)
        v[:] = shocks / np.sqrt(rng.chisquare(_TAILS, self.lanes) / _TAILS) if heavy else shocks
        taken = misfit() > threshold
        v[:] = np.where(taken, v, before)
        return taken[: self.panel.days].mean()

    def load(self, values: Values, rng: np.random.Generator) -> None:
        """Make these values the present ones, and draw the paths' days beyond the data."""
        code, arrays, statement, days = self.code, self.arrays, self.statement, self.panel.days
        stored = (values.point[self.graph.key(name)] for name in code.names)
        arrays["theta"][:] = np.concatenate([np.zeros(0), *map(np.ravel, stored)])
        self.give(values)
        if not code.reads_paths:
            return
        x = np.empty((statement.rows, self.lanes))
        x[:, :days] = np.concatenate([as_rows(values[p.name], days) for p in statement.paths])
        shocks = rng.standard_normal((statement.rows, self.lanes - days))
        if statement.has_leverage:
            shocks[: statement.processes, 0] = values[NEXT_SHOCK]
        continue_paths(x, self._dynamics(), shocks)
        self._set_paths(x)
        if not self._rows:
            arrays["from_day"][:-1, days:] = 0.0  # Given days that were drawn would slow the move.
        for name in statement.others:
            rows = as_rows(values[name], days).astype(float)
            arrays[f"daily {name}"] = np.pad(rows, ((0, 0), (0, self.lanes - days)), mode="edge")
        if code.reads_days:
            arrays["y"][:, :days], arrays["seen"][:, :days] = self.panel.returns, self.panel.seen
            arrays["f"][:, :days] = self.panel.factor_paths(values)
            self._v_beyond = rng.standard_normal((code.factors, self.lanes - days))

    def give(self, values: Values) -> None:
        """Take the parameters that do not move from these values."""
        given = (np.ravel(values[name]) for name in self.code.given)
        self.arrays["given"] = np.concatenate([np.zeros(0), *given])

    def given(self, name: str) -> Floats:
        """Where the compiled code reads one of those."""
        first, shapes = 0, self.code.given
        for before in takewhile(name.__ne__, shapes):
            first += math.prod(shapes[before])
        return self.arrays["given"][first : first + math.prod(shapes[name])]

    def position(self, memory: Mapping[str, Any]) -> Floats:
        """Of the values that were loaded, under the approximation in ``memory``."""
        code, arrays, parts = self.code, self.arrays, [self.arrays["theta"]]
        arrays |= memory.get("approximation", {})
        if self._rows:
            arrays["modes"][:] = cosine_transform(arrays["x"][:, code.margin : -1])
            parts.append(self._filled("u", code.standard_paths).ravel())
        if code.reads_days:
            parts.append(self._standard_factors().ravel())
        return np.concatenate(parts)

    def shown(self) -> tuple[dict[str, Floats], Floats]:
        """Rows over the days of the data at the present position, and each asset's log density."""
        rows = {name: self.arrays[f"shown {name}"] for name in _SHOWN[:-1]}
        sums = self.code.shown(self.lanes, self.arrays)
        return {name: row[:, : self.panel.days] for name, row in rows.items()}, sums

    def changes(self, values: Values) -> Changes:
        """The moving variables' natural values at the present position."""
        code, statement, days, point = (
            self.code,
            self.statement,
            self.panel.days,
            dict(values.point),
        )
        theta = self.arrays["theta"].copy()
        for key in map(self.graph.key, code.names):
            point[key], theta = (
                theta[: point[key].size].reshape(point[key].shape),
                theta[point[key].size :],
            )
        moved = self.graph.read(point)
        changes = {name: moved[name] for name in code.names}
        if code.factors:
            changes["f"] = self.shown()[0]["f"][: code.factors].copy()
        x = self.arrays["x"][:, code.margin :]
        if self._rows and statement.has_leverage:
            constant, sigma, *lags = self._dynamics()[: statement.processes].T
            lead = x[: statement.processes]
            expected = constant + sum(lag * lead[:, days - j] for j, lag in enumerate(lags, 1))
            changes[NEXT_SHOCK] = (lead[:, days] - expected) / sigma
        for path in statement.paths if self._rows else ():
            changes[path.name], x = from_rows(x[: path.rows, :days], path.shape), x[path.rows :]
        return changes

    def learn(self, memory: dict[str, Any], weight: float, renew: bool = True) -> None:
        """Move the means in ``memory`` towards the loaded values, and ``renew`` the coordinates."""
        code, arrays, seen, days = self.code, self.arrays, self.panel.process_seen, self.panel.days
        if not code.reads_days:
            return
        shape = arrays["shown h"].shape
        arrays |= memory.get("approximation") or {
            "sharpness": np.ones(shape),
            "offset": np.zeros(shape[0]),
            "centre": arrays["x"].mean(axis=1),
        }
        self._standard_factors()
        rows, counts = self.shown()[0], seen.sum(axis=1)
        residual, score = (seen * np.clip(rows[n], -100, 100) for n in ("residual", "score"))
        now = {"r^2": residual**2, "r score": residual * score}
        now |= {"r": residual.sum(axis=1) / counts, "score": score.sum(axis=1) / counts}
        if self._rows:
            pull = np.clip(self._filled("shown pull", code.pull_on_h), -_MOST_PULL, _MOST_PULL)
            shock = seen * np.clip(rows["shock"], -6, 6)
            now |= {"effects": self._filled("shown effects", code.effects)}
            now |= {"h": arrays["shown h"] - arrays["shown rest"], "pull": pull, "shock": shock}
            now |= {"pull^2": np.square(np.minimum(pull, 4)).mean(axis=1)}
            now |= {"shock^2": np.square(shock).mean(axis=1), "centre": arrays["x"].mean(axis=1)}
        if (means := memory.get("means")) is None:
            means = memory["means"] = {name: value.copy() for name, value in now.items()}
        for name, value in now.items():
            gap = value - means[name]
            means[name] += weight * (gap if np.isfinite(gap.sum()) else np.nan_to_num(gap))
        if not renew:
            return

        # The line through zero that best fits each cell's score. A normal law's is that line.
        sharpness, slope = np.ones(shape), (weight - means["r score"]) / (weight + means["r^2"])
        sharpness[:, :days] = np.clip(slope, 0.05, 20)
        offset = np.clip(means["r"] + means["score"] / sharpness.mean(axis=1), -2, 2)
        approximation = memory["approximation"] = {"sharpness": sharpness, "offset": offset}
        if self._rows:
            information = np.clip(means["pull^2"], 1e-3, _MOST_INFORMATION)
            anchor = means["h"] + means["pull"] / information[:, None]
            share = np.square(means["shock"]).mean(axis=1) / (means["shock^2"] + 1e-9)
            approximation |= {
                "information": information,
                "anchor": cosine_transform(anchor),
                "effects": cosine_transform(means["effects"]),
                "centre": means["centre"].copy(),
                "revealed": np.minimum(share, 1) * counts / days,
            }
            typical = np.pad(means["shock"], ((0, 0), (1, self.lanes + code.margin - days)))
            for j in range(code.margin + 1) if self.statement.has_leverage else ():
                approximation[f"shocks_{j}"] = cosine_transform(typical[:, j : j + self.lanes])

    def _filled(self, name: str, function: Any) -> Floats:
        function(self.lanes, self.arrays)
        return self.arrays[name]

    def _standard_factors(self) -> Floats:
        v = self._filled("v", self.code.standard_factors)
        v[:, self.panel.days :] = self._v_beyond
        return v

    def _set_paths(self, x: Floats) -> None:
        self.arrays["x"][:, self.code.margin : -1] = x
        self.arrays["first"][:] = x[:, : self.code.margin]

    def _dynamics(self) -> Floats:
        """Each path's constant, sigma and coefficients."""
        return self.code.dynamics(0, self.arrays).reshape(self.statement.rows, -1)
