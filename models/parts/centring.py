"""Give a non-centred prior back its centred form, which the hand-written steps draw.

``mu = a + b * z`` with a normal ``z`` is the same model as ``mu ~ Normal(a, |b|)``. A thousand days
of data tie z to a and b along a narrow curve, so the centred form also mixes far better.
"""

from contextlib import suppress

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.fgraph import (
    fgraph_from_model,
    model_deterministic,
    model_free_rv,
    model_from_fgraph,
)
from pymc.pytensorf import toposort_replace
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from covzoo.samplers.gaussian_paths import shape_of
from covzoo.samplers.graph import in_terms_of


def centred(model: pm.Model, loadings: str = "B_free") -> pm.Model:
    """The model with each such parameter free, and its ``z`` a deterministic."""
    for name in (loadings, "mu", "sigma"):
        if name in model and model[name] in model.deterministics:
            # PyMC cannot copy a model that has initial values.
            with suppress(NotImplementedError):
                model = _centred(model, name)
    return model


def _centred(model: pm.Model, name: str) -> pm.Model:
    target = model[name]
    every = model.basic_RVs + model.potentials + model.deterministics
    others = [v for v in every if v is not target and v.owner]
    for z in (rv for rv in model.free_RVs if rv in ancestors([target])):
        used = z in ancestors([i for v in others for i in v.owner.inputs], blockers=[target])
        is_normal = getattr(z.owner.op, "name", None) == "normal"
        if not is_normal or used or model.rvs_to_transforms[z] or shape_of(z) != shape_of(target):
            continue
        for logged in (False, True):
            if _is_linear(model, pt.log(target) if logged else target, z):
                return _swapped(model, target, z, logged)
    return model


@np.errstate(all="ignore")
def _is_linear(model: pm.Model, expression: Variable, z: Variable) -> bool:
    """Whether each element is a straight line in its own element of z, and no flat one."""
    rng, function = (
        np.random.default_rng(0),
        in_terms_of(model, [v.name for v in model.free_RVs], expression),
    )
    values = {name: rng.uniform(0.2, 0.8, shape_of(model[name])) for name in function.names}
    if any(model[name].dtype != "float64" for name in values):
        return False
    trials = 3 * rng.standard_normal((3, *shape_of(z)))
    zero, one, *found = (
        function(values | {z.name: x}) for x in (0 * trials[0], 0 * trials[0] + 1, *trials)
    )
    return bool(np.allclose(found, zero + (one - zero) * trials, atol=0) and (one != zero).all())


def _swapped(model: pm.Model, target: Variable, z: Variable, logged: bool) -> pm.Model:
    fgraph, memo = fgraph_from_model(model, inlined_views=True)
    old, shock, shape = memo[target], memo[z], shape_of(z)
    old.owner.inputs[0].name = None  # Or its copies below would be taken for the parameter itself.
    expression = pt.log(old.owner.inputs[0]) if logged else old.owner.inputs[0]
    zero, one = (graph_replace(expression, {shock: pt.full(shape, x, "float64")}) for x in (0, 1))
    law = shock.owner.inputs[0].owner
    mean, sd = law.op.dist_params(law)
    family = pm.LogNormal if logged else pm.Normal
    rv = family.dist(zero + (one - zero) * mean, abs(one - zero) * sd, shape=shape)
    transform = pm.distributions.transforms.log if logged else None
    value = rv.type(name=f"{target.name}_log__" if logged else target.name)
    new = model_free_rv(rv, value, transform, target.name, *old.owner.op.dims)
    solved = ((pt.log(new) if logged else new) - zero) / (one - zero)
    derived = model_deterministic(solved, z.name, *shock.owner.op.dims)
    fgraph.add_input(value)
    toposort_replace(fgraph, [(old, new)])
    toposort_replace(fgraph, [(shock, derived)])
    return model_from_fgraph(fgraph, mutate_fgraph=True)
