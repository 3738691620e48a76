"""The inverse Wishart distribution, which PyMC lacks."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.distributions.multivariate import multigammaln
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import CholeskyCovTransform, _default_transform
from pymc.pytensorf import normalize_rng_param
from pytensor.graph.basic import Variable
from pytensor.tensor.random.utils import normalize_size_param


def log_det_and_trace(matrix: Variable, other: Variable) -> tuple[Variable, Variable]:
    """log |matrix| and tr(matrix^-1 other), for a positive definite ``matrix``."""
    root = pt.linalg.cholesky(matrix)
    solved = pt.linalg.cho_solve((root, True), other)
    return _log_det(root), pt.diagonal(solved, axis1=-2, axis2=-1).sum(axis=-1)


def _log_det(root: Variable) -> Variable:
    return 2 * pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)


class InverseWishartRV(SymbolicRandomVariable):
    name = "inverse_wishart"
    extended_signature = "[rng],[size],(),(k,k)->[rng],(k,k)"
    _print_name = ("InverseWishart", "\\operatorname{InverseWishart}")

    @classmethod
    def rv_op(cls, nu: Variable, scale: Variable, *, size: Any = None, rng: Any = None) -> Variable:
        rng, size = normalize_rng_param(rng), normalize_size_param(size)
        identity = pt.eye(scale.type.shape[-1] or scale.shape[-1])
        next_rng, standard = pm.Wishart.dist(
            nu, scale_chol=identity, size=size, rng=rng, return_next_rng=True
        )
        root = pt.linalg.cholesky(scale)
        draw = root @ pt.linalg.solve(standard, root.mT)
        draw = pt.specify_shape((draw + draw.mT) / 2, draw.type.shape[:-2] + scale.type.shape[-2:])
        return cls(inputs=[rng, size, nu, scale], outputs=[next_rng, draw])(rng, size, nu, scale)


class InverseWishart(Continuous):
    """A positive definite matrix whose inverse is Wishart(nu, scale^-1).

    Parameters
    ----------
    nu : float
        Degrees of freedom, above k - 1. They need not be whole.
    scale : (k, k)
        The mean is ``scale / (nu - k - 1)``.
    """

    rv_type = InverseWishartRV
    rv_op = InverseWishartRV.rv_op

    @classmethod
    def dist(cls, nu: Any, scale: Any, **kwargs: Any) -> Variable:
        return super().dist([pt.as_tensor(x).astype("float64") for x in (nu, scale)], **kwargs)

    def support_point(rv: Variable, size: Variable, nu: Variable, scale: Variable) -> Variable:
        centre = scale / nu[..., None, None]
        return centre if rv_size_is_none(size) else pt.full_like(rv, centre)

    def logp(value: Variable, nu: Variable, scale: Variable) -> Variable:
        k = scale.type.shape[-1] or scale.shape[-1]
        log_det, trace = log_det_and_trace(value, scale)
        constant = nu * (_log_det(pt.linalg.cholesky(scale)) - k * np.log(2))
        density = (constant - (nu + k + 1) * log_det - trace) / 2 - multigammaln(nu / 2, k)
        density = pt.switch(pt.isnan(log_det), -np.inf, density)
        return check_parameters(density, nu > k - 1, msg="nu > k - 1")


@_default_transform.register(InverseWishartRV)
def _transform(op: InverseWishartRV, rv: Variable) -> CholeskyCovTransform:
    return CholeskyCovTransform(n=rv.type.shape[-1] or rv.owner.inputs[-1].shape[-1])
