import numpy as np
import pymc as pm

import covzoo as cz

RETURNS = cz.datasets.fx(["EUR", "JPY", "GBP"], start="2012")[:60]


class Lagged(cz.CholeskyGARCH):
    def mean_term(self, returns):
        yesterday = returns.shift(time=1).fillna(0).to_numpy()
        return (1 - pm.Gamma("<b>", 2, 0.5, dims="asset")) * yesterday


def test_a_description_follows_the_edits():
    spec = Lagged(priors={"garp": pm.Laplace.dist(0, 0.5), "omega": 1e-6})
    model = pm.do(spec.build(RETURNS), {"beta": np.full(3, 0.5)})
    with model:
        pm.Potential("small", -(model["alpha"] ** 2).sum())
    described = spec.describe(RETURNS, model=model)
    text = str(described)
    for line in (
        "Equations, before the edits below",
        "def mean_term(self, returns):",
        "~ Laplace(0, 0.5)",
        "omega[asset] = 1e-06",
        "beta[asset] = 0.5",
        "<b>[asset] ~ Gamma(shape=2, scale=2)",
        "log density += -sum(alpha^2)",
        "mean=(1 - <b>) * data",
        "<b>: NUTS",
        "garp: HamiltonianGarps",
    ):
        assert line in text
    assert "<b>" not in described._repr_html_() and "&lt;b&gt;" in described._repr_html_()


def test_a_built_in_model_has_its_equations_and_no_edits():
    sections = cz.EWMA(0.94).describe(RETURNS).sections
    assert "H[t + 1] = decay * H[t]" in sections["Equations"] and "Edits" not in sections
    assert sections["Samplers, in the order of a sweep"] == "None: every parameter is fixed."
