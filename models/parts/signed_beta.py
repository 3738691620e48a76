"""A beta distribution stretched over (-1, 1)."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable


def signed_beta(name: str, alpha: float, beta: float, dims: tuple[str, ...]) -> Variable:
    """A variable x for which (x + 1) / 2 is Beta(alpha, beta)."""
    return pm.CustomDist(
        name,
        alpha,
        beta,
        dist=_dist,
        logp=_logp,
        support_point=_support_point,
        default_transform=pm.distributions.transforms.Interval(-1, 1),
        class_name="SignedBeta",
        dims=dims,
    )


def _dist(alpha: Any, beta: Any, size: Any) -> Variable:
    return 2 * pm.Beta.dist(alpha, beta, size=size) - 1


def _logp(value: Any, alpha: Any, beta: Any) -> Variable:
    return pm.logp(pm.Beta.dist(alpha, beta), (value + 1) / 2) - pt.log(2.0)


def _support_point(rv: Any, size: Any, alpha: Any, beta: Any) -> Variable:
    return pt.full_like(rv, 2 * alpha / (alpha + beta) - 1)
