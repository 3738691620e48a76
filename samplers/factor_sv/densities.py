"""The model that the factor SV kernels assume, in plain NumPy, to hold against the graph."""

import numpy as np
from scipy import stats

from covzoo.kernels.compiled import Floats
from covzoo.samplers.assemble import Density
from covzoo.samplers.factor_sv.panel import Panel
from covzoo.samplers.graph import Values


def densities(panel: Panel) -> dict[str, Density]:
    """Each term that a kernel computes, by its name in the graph."""
    assets = panel.assets

    def column(values: Values, name: str, length: int = assets) -> Floats:
        return panel.vector(values, name, length)[:, None]

    def h(values: Values, base: Values) -> float:
        mu, phi, sigma = (column(values, n, panel.processes) for n in ("mu", "phi", "sigma"))
        gap = values["h"] - mu
        first = _normal(gap[:, :1], sigma**2 / (1 - phi**2))
        return first.sum() + _normal(gap[:, 1:] - phi * gap[:, :-1], sigma**2).sum()

    def f(values: Values, base: Values) -> float:
        return _normal(values["f"], np.exp(values["h"][assets:])).sum()

    def y(values: Values, base: Values) -> float:
        mean = panel.mean_term(base)
        error = panel.returns - panel.explained(values) - (0 if mean is None else mean)
        if panel.has_jumps:
            error -= column(base, "jump_scale") * values["q"] * np.expm1(values["zeta"])
        variance = np.exp(values["h"][:assets]) / (values["lam"] if panel.has_tails else 1)
        return (panel.seen * _normal(error, variance)).sum()

    def lam(values: Values, base: Values) -> float:
        half = column(values, "nu") / 2
        return stats.gamma.logpdf(values["lam"], half, scale=1 / half).sum()

    def q(values: Values, base: Values) -> float:
        kappa = column(values, "kappa")
        return np.log(np.where(values["q"], kappa, 1 - kappa)).sum()

    def zeta(values: Values, base: Values) -> float:
        variance = column(values, "delta") ** 2
        return _normal(values["zeta"] + variance / 2, variance).sum()

    terms: dict[str, Density] = {"h": h, "y": y}
    terms |= {"f": f} if panel.has_factors else {}
    terms |= {"lam": lam} if panel.has_tails else {}
    return terms | ({"q": q, "zeta": zeta} if panel.has_jumps else {})


def _normal(error: Floats, variance: Floats) -> Floats:
    return -0.5 * (np.log(2 * np.pi * variance) + error**2 / variance)
