"""Normal priors on the scales on which a persistence and degrees of freedom are unbounded."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable


def tanh_normal(
    name: str, mean: TensorLike, sd: TensorLike, dims: tuple[str, ...]
) -> TensorVariable:
    """A variable x for which atanh(x) is normal."""
    return pm.CustomDist(
        name,
        mean,
        sd,
        dist=lambda mean, sd, size: pt.tanh(pm.Normal.dist(mean, sd, size=size)),
        logp=lambda x, mean, sd: _within(abs(x) < 1, pt.arctanh(x), mean, sd, 1 - x**2),
        support_point=lambda rv, size, mean, sd: pt.zeros_like(rv) + pt.tanh(mean),
        default_transform=pm.distributions.transforms.Interval(-1, 1),
        class_name="TanhNormal",
        dims=dims,
    )


def above_two(name: str, mean: TensorLike, sd: TensorLike, dims: tuple[str, ...]) -> TensorVariable:
    """A variable x for which log(x - 2) is normal."""
    return pm.CustomDist(
        name,
        mean,
        sd,
        dist=lambda mean, sd, size: 2 + pm.LogNormal.dist(mean, sd, size=size),
        logp=lambda x, mean, sd: _within(x > 2, pt.log(x - 2), mean, sd, x - 2),
        support_point=lambda rv, size, mean, sd: pt.zeros_like(rv) + 2 + pt.exp(mean),
        default_transform=pm.distributions.transforms.Interval(2, None),
        class_name="TwoPlusLogNormal",
        dims=dims,
    )


def _within(
    inside: TensorVariable, x: TensorVariable, mean: TensorLike, sd: TensorLike, slope: TensorLike
) -> TensorVariable:
    density = -(((x - mean) / sd) ** 2) / 2 - pt.log(slope * np.sqrt(2 * np.pi) * sd)
    return pt.switch(inside, density, -np.inf)
