"""Factor SV with a non-centred hierarchical prior on the levels of the log variances."""

import pymc as pm

import covzoo as cz


def pooled(name, dims):
    typical, spread = pm.Normal("typical", -5, 5), pm.HalfNormal("spread", 2)
    return typical + spread * pm.Normal("z", 0, 1, dims=dims)


spec = cz.FactorSV(2, priors={"mu": pooled})
