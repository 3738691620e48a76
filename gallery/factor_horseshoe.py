"""Factor SV with a non-centred horseshoe prior on the loadings."""

import pymc as pm

import covzoo as cz


def horseshoe(name, dims):
    overall = pm.HalfCauchy("overall", 1)
    local = pm.HalfCauchy("local", 1, dims=dims)
    return pm.Normal("z", 0, 1, dims=dims) * local * overall


spec = cz.FactorSV(2, priors={"B": horseshoe})
