"""The posterior of any factor SV graph, as a function of one vector of whitened coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import fft

from covzoo.kernels.compiled import Floats
from covzoo.kernels.factor_sv.paths import continue_paths
from covzoo.kernels.vector_code import WIDTH, padded
from covzoo.samplers.daywise import CONSTANTS
from covzoo.samplers.factor_sv.joint_code import LEARNED, JointCode
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.factor_sv.paths import as_rows, from_rows
from covzoo.samplers.factor_sv.statement import NEXT_SHOCK, Statement
from covzoo.samplers.graph import Values
from covzoo.samplers.step import Changes

_SHOWN = ("f", "h", "shock", "residual", "score", "pull")
# A normal shock tells one half about its log variance.
_MOST_INFORMATION, _MOST_PULL = 0.6, 15.0


def cosine_transform(rows: Floats) -> Floats:
    return fft.dct(rows, norm="ortho")


def from_cosines(modes: Floats) -> Floats:
    return fft.idct(modes, norm="ortho")


class JointDensity:
    """A position holds the moving parameters, then the standard paths, then the standard factors.

    The paths run on beyond the data under their own law, to a length whose transform is fast.
    Call :meth:`load` first, for the variables that do not move.
    """

    def __init__(self, panel: Panel, names: Sequence[str], paths: bool) -> None:
        self.panel, self.graph, days = panel, panel.graph, panel.days
        self.statement = statement = Statement(self.graph.model, integrate_tails=paths)
        self.lanes = lanes = WIDTH * fft.next_fast_len(padded(days + 1) // WIDTH, real=True)
        self.code = code = JointCode(self.graph, statement, names, paths, lanes)
        self.size, self._rows = code.size, statement.rows if paths else 0
        self.length = code.size + (self._rows + code.factors) * lanes

        counts = dict.fromkeys(["u", "d_u", "modes", "d_modes"], statement.rows)
        counts |= dict.fromkeys(["v", "d_v", "f"], code.factors)
        counts |= {"y": panel.assets, "seen": panel.assets}
        counts |= dict.fromkeys(["offset", "d_offset modes"], panel.processes)
        counts |= {f"shown {name}": panel.processes for name in _SHOWN}
        self.arrays = arrays = {name: np.zeros((count, lanes)) for name, count in counts.items()}
        for name in ("x", "d_x"):
            arrays[name] = np.zeros((statement.rows, code.margin + lanes + 1))
        day, lags = np.arange(lanes), np.arange(code.margin + 1)[:, None]
        arrays["from_day"] = np.vstack([day >= lags, day < days]).astype(float)
        arrays["waves"] = np.where(lags == 0, day == 0, np.cos(np.pi * lags * day / lanes))
        arrays[CONSTANTS], arrays["theta"] = code.constants, np.zeros(code.size)
        arrays["first"] = np.zeros((statement.rows, code.margin))

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        """The log density, with all its constants if the paths move, and its gradient."""
        code, arrays, lanes, size = self.code, self.arrays, self.lanes, self.size
        self.place(position)
        arrays["d_v"].fill(0.0)
        arrays["d_x"].fill(0.0)
        sums = code.days(lanes, arrays)
        value, slope = sums[0], sums[1 : 1 + size]
        if not self._rows:
            return value, np.concatenate([slope, arrays["d_v"].ravel()])
        d_x = arrays["d_x"][:, code.margin : -1]
        d_x[:, : code.margin] += sums[1 + size :].reshape(arrays["first"].shape)
        arrays["d_modes"] = cosine_transform(d_x)
        arrays["d_u"].fill(0.0)
        arrays["d_offset modes"].fill(0.0)
        sums = code.modes_back(lanes, arrays)
        value, slope = value + sums[0], slope + sums[1:]
        if code.offsets_vary:
            arrays["d_offset"] = from_cosines(arrays["d_offset modes"])
            slope += code.offsets_back(lanes, arrays)
        return value, np.concatenate([slope, arrays["d_u"].ravel(), arrays["d_v"].ravel()])

    def place(self, position: Floats) -> None:
        """Make a position the present one."""
        arrays, size = self.arrays, self.size
        arrays["theta"][:] = position[:size]
        rows = position[size:].reshape(-1, self.lanes)
        arrays["v"][:] = rows[self._rows :]
        if self._rows:
            arrays["u"][:] = rows[: self._rows]
            self._offsets()
            self._set_paths(from_cosines(self._filled("modes", self.code.modes)))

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

    def position(self, memory: Mapping[str, Any]) -> Floats:
        """Of the values that were loaded, under the approximation in ``memory``."""
        code, arrays, parts = self.code, self.arrays, [self.arrays["theta"]]
        arrays |= memory.get("approximation", {})
        if self._rows:
            self._offsets()
            arrays["modes"][:] = cosine_transform(arrays["x"][:, code.margin : -1])
            parts.append(self._filled("u", code.standard_paths).ravel())
        if code.reads_days:
            parts.append(self._standard_factors().ravel())
        return np.concatenate(parts)

    def shown(self) -> tuple[dict[str, Floats], Floats]:
        """Rows over the days of the data at the present position, and each asset's log density."""
        rows = {name: self.arrays[f"shown {name}"] for name in _SHOWN[:-1]}
        for row in rows.values():
            row.fill(0.0)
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

    def learn(self, memory: dict[str, Any], weight: float) -> None:
        """Move the approximation in ``memory`` by ``weight`` towards the loaded values."""
        code, arrays, seen, days = self.code, self.arrays, self.panel.process_seen, self.panel.days
        if not code.reads_days:
            return
        ones = np.ones(self.panel.processes)
        arrays |= memory.get("approximation", {"learned": np.outer([0.5, 1, 0, 0], ones)})
        self._standard_factors()
        rows, counts = self.shown()[0], seen.sum(axis=1)
        now = {
            "sharpness": np.clip((seen * rows["score"] ** 2).sum(axis=1) / counts, 0.05, 20),
            "offset": np.clip((seen * rows["residual"]).sum(axis=1) / counts, -2, 2),
        }
        if self._rows:
            pull = np.clip(self._filled("shown pull", code.pull_on_h), -_MOST_PULL, _MOST_PULL)
            shock = seen * np.clip(rows["shock"], -6, 6)
            now |= {"h": arrays["shown h"], "pull": pull, "shock": shock}
            now |= {"pull^2": np.square(np.minimum(pull, 4)).mean(axis=1)}
            now |= {"shock^2": np.square(shock).mean(axis=1), "centre": arrays["x"].mean(axis=1)}
        means = memory.setdefault("means", {name: value.copy() for name, value in now.items()})
        for name, value in now.items():
            means[name] += weight * np.nan_to_num(value - means[name])

        learned = {"information": ones, "revealed": ones} | {n: means[n] for n in LEARNED[1:3]}
        approximation = memory["approximation"] = {}
        if self._rows:
            information = learned["information"] = np.clip(means["pull^2"], 1e-3, _MOST_INFORMATION)
            anchor = means["h"] + means["pull"] / information[:, None]
            approximation |= {"anchor": cosine_transform(anchor), "centre": means["centre"].copy()}
            share = np.square(means["shock"]).mean(axis=1) / (means["shock^2"] + 1e-9)
            learned["revealed"] = np.minimum(share, 1) * counts / days
            typical = np.pad(means["shock"], ((0, 0), (1, self.lanes + code.margin - days)))
            for j in range(code.margin + 1) if self.statement.has_leverage else ():
                approximation[f"shocks_{j}"] = cosine_transform(typical[:, j : j + self.lanes])
        approximation["learned"] = np.array([learned[name] for name in LEARNED])

    def _filled(self, name: str, function: Any) -> Floats:
        self.arrays[name].fill(0.0)
        function(self.lanes, self.arrays)
        return self.arrays[name]

    def _standard_factors(self) -> Floats:
        v = self._filled("v", self.code.standard_factors)
        v[:, self.panel.days :] = self._v_beyond
        return v

    def _offsets(self) -> None:
        if self.code.offsets_vary:
            self.arrays["offset modes"] = cosine_transform(
                self._filled("offset", self.code.offsets)
            )

    def _set_paths(self, x: Floats) -> None:
        self.arrays["x"][:, self.code.margin : -1] = x
        self.arrays["first"][:] = x[:, : self.code.margin]

    def _dynamics(self) -> Floats:
        """Each path's constant, sigma and coefficients."""
        return self.code.dynamics(0, self.arrays).reshape(self.statement.rows, -1)
