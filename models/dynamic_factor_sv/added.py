"""Added paths after the fit: a normal law of each row's last days, lane by lane."""

import numpy as np

from covzoo.kernels.compiled import Array, Floats
from covzoo.samplers.dynamic_factor_sv.state import State
from covzoo.samplers.gaussian_paths import as_rows

DIMS: dict[str, tuple[str, ...]] = dict.fromkeys(("added_last", "added_phi"), ("added", "lag"))
DIMS |= dict.fromkeys(("added_constant", "added_sigma"), ("added",))
DIMS |= dict.fromkeys(("added_weight", "added_row"), ("added_path", "process"))


def kept(state: State) -> dict[str, Array]:
    """The rows of all added paths, end to end. The last days have the latest first."""
    paths, values, rows = state.panel.added_paths, state.values, 0
    width = max([1, *(path.order for path in paths)])
    found: dict[str, list[Array]] = {name: [] for name in DIMS}
    for path in paths:
        constant, sigma, *phi = path.law(values)[2:]
        last = as_rows(values[path.name], path.days)[:, : -width - 1 : -1]
        lags = np.transpose(phi + [0 * sigma] * (width - path.order))
        parts = last, lags, constant, sigma, [path.weights(values)], [path.owner + rows]
        for name, part in zip(DIMS, parts, strict=True):
            found[name].append(np.asarray(part))
        rows += path.rows
    return {name: np.concatenate(parts) for name, parts in found.items() if parts}


class Added:
    """Means ``x`` are (lane, row, lag), and their covariances (lane, row, lag, lag)."""

    def __init__(self, draws: dict[str, Floats], lanes: int, processes: int) -> None:
        sizes = {"added": 0, "lag": 1, "added_path": 0, "process": processes}
        self.last, phi, self.constant, self.sigma, self.weight, row = (
            draws.get(name, np.zeros((lanes, *map(sizes.__getitem__, dims))))
            for name, dims in DIMS.items()
        )
        self.row = row.astype(int)
        self.step = np.eye(phi.shape[2], k=-1) + np.zeros((*phi.shape[:2], 1, 1))
        self.step[:, :, 0] = phi

    def settled(self) -> tuple[Floats, Floats]:
        """The law a year after a draw: for most paths, the stationary one."""
        x, covariance = self.last, 0 * self.step
        for _ in range(250 if x.size else 0):
            x, covariance = self.next_day(x, covariance)
        return x, covariance

    def next_day(self, x: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        x, covariance = np.matvec(self.step, x), self.step @ covariance @ self.step.mT
        x[..., 0] += self.constant
        covariance[..., 0, 0] += self.sigma**2
        return x, covariance

    def moments(self, x: Floats, covariance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance (lane, process) of what is added to each log variance."""
        mean, variance = (self._of_processes(each) for each in (x[..., 0], covariance[..., 0, 0]))
        return (self.weight * mean).sum(axis=1), (self.weight**2 * variance).sum(axis=1)

    def observe(
        self, x: Floats, covariance: Floats, score: Floats, information: Floats
    ) -> tuple[Floats, Floats]:
        """After a day with this score and information (lane, process) on the log variances."""
        each = self.weight**2 * information[:, None]
        total, column = self._of_rows(each), covariance[..., 0]
        # Each process's score takes the row's uncertainty for its own, though they share it.
        others = total - self._of_rows(each**2) / (total + 1e-300)
        gain = column / (1 + column[..., 0] * others)[..., None]
        x = x + gain * self._of_rows(self.weight * score[:, None])[..., None]
        return x, covariance - total[..., None, None] * gain[..., None] * column[..., None, :]

    def draw(self, x: Floats, covariance: Floats, owner: Array, rng: np.random.Generator) -> Floats:
        """(path, row, lag), of which path i follows lane ``owner[i]``."""
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(values.clip(0))[..., None, :]
        return x[owner] + np.matvec(root[owner], rng.standard_normal(x[owner].shape))

    def simulate(self, x: Floats, owner: Array, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The next day of such draws, and what it adds (path, process)."""
        x = np.matvec(self.step[owner], x)
        x[..., 0] += rng.normal(self.constant[owner], self.sigma[owner])
        return x, (self.weight[owner] * self._of_processes(x[..., 0], owner)).sum(axis=1)

    def _of_processes(self, of_rows: Floats, lanes: Array | slice = slice(None)) -> Floats:
        return of_rows[np.arange(len(of_rows))[:, None, None], self.row[lanes]]

    def _of_rows(self, of_processes: Floats) -> Floats:
        sums = np.zeros(self.sigma.shape)
        np.add.at(sums, (np.arange(len(sums))[:, None, None], self.row), of_processes)
        return sums
