from pathlib import Path

import pymc as pm
import pytest

import covzoo as cz

LAYERS = ("api", "data", "diagnostics", "kernels", "models", "samplers")


@pytest.mark.parametrize(
    ("model", "cure"),
    [(cz.FactorSV, "mean_term"), (cz.UWAR, "mean_term"), (cz.DCC, "mean=True")],
)
def test_a_method_called_mean_is_not_ignored(model, cure):
    with pytest.raises(cz.CovzooError, match=cure):
        type("WithLag", (model,), {"mean": lambda self, returns: 0.1})


def test_every_warning_goes_through_the_function_that_finds_the_user_s_line():
    root = Path(__file__).parents[3]
    sources = [path for layer in LAYERS for path in (root / layer).rglob("*.py")]
    direct = [path.name for path in sources if "warnings.warn(" in path.read_text("utf-8")]
    assert direct == ["errors.py"]


def test_a_warning_from_a_nested_call_names_the_user_s_line():
    returns = cz.datasets.fx(["EUR", "JPY"], "2014", "2014")
    with pytest.warns(cz.ConvergenceWarning) as caught:
        cz.UWAR(A="scalar", priors={"A": pm.Uniform.dist(0.5, 0.6)}).criteria(returns, [0.9])
    assert {each.filename for each in caught} == {__file__}
