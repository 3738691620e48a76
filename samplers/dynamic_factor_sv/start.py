"""Where chains start: near principal components, turned so that each serves few assets."""

import numpy as np

from covzoo.kernels.compiled import Floats
from covzoo.samplers.dynamic_factor_sv.panel import Panel
from covzoo.samplers.step import Changes


def start(panel: Panel, rng: np.random.Generator) -> Changes:
    scale, k = panel.scale[:, None], panel.factors
    x = (panel.y / scale).clip(-5, 5)
    # The most volatile days would otherwise decide the components.
    size = np.sqrt(0.3 + (x**2).sum(axis=0) / np.maximum(panel.seen.sum(axis=0), 1))
    x = x / size * rng.uniform(0.5, 1.5, panel.days)
    x /= np.sqrt((x**2).mean(axis=1, keepdims=True))
    own = np.full((panel.assets, 1), 0.5)
    for _ in range(8):
        left, singular, _ = np.linalg.svd(x / np.sqrt(own * panel.days), full_matrices=False)
        B = np.zeros((panel.assets, k))
        B[:, : len(singular)] = left[:, :k] * np.sqrt(np.maximum(singular[:k] ** 2 - 1, 0.05))
        B *= np.sqrt(own)
        own = np.maximum(1 - (B**2).sum(axis=1, keepdims=True), 0.02)
    B[:, 1:] = _varimax(B[:, 1:])
    precision = np.eye(k) + B.T @ (B / own)
    z = np.linalg.solve(precision, (B / own).T @ (panel.y / scale))
    z += np.linalg.solve(np.linalg.cholesky(precision).T, rng.standard_normal(z.shape))
    mu = np.log(own * scale**2)[:, 0] + rng.normal(0, 0.3, panel.assets)
    found = {"B": B * scale, "z": z, "mu": mu, "B_column": 0.01 + (B**2).mean(axis=0)}
    return found | {"h": np.r_[mu, np.zeros(k)][:, None] + np.zeros(panel.days)}


def _varimax(B: Floats) -> Floats:
    """Kaiser (1958)."""
    turned = B
    for _ in range(30 if B.shape[1] > 1 else 0):
        left, _, right = np.linalg.svd(B.T @ (turned**3 - turned * (turned**2).mean(axis=0)))
        turned = B @ left @ right
    return turned
