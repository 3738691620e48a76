"""Copy a model file out of the installed package, edit it and fit it, as a user would."""

import importlib
import inspect
import re
import sys
from pathlib import Path

import covzoo as cz

assert Path(cz.__file__).is_relative_to(sys.prefix), f"{cz.__file__} is not the installed package."

# The edit pools sigma through a new variable.
source, edits = re.subn(
    r"sigma = prior\(.*",
    'sigma = pm.Uniform("sigma", 0.5, pm.Uniform("most", 0.6, 0.7), dims="process")',
    Path(inspect.getfile(cz.FactorSV)).read_text(encoding="utf-8"),
)
assert edits == 1, "The line to edit has changed."
Path("my_model.py").write_text(source, encoding="utf-8")
importlib.invalidate_caches()
spec = importlib.import_module("my_model").FactorSV()

returns = cz.datasets.fx(["EUR", "JPY", "GBP", "CHF"], start="2014", end="2014")
fit = spec.fit(returns, draws=30, tune=30, chains=1, random_seed=1, progressbar=False)
sigma = fit.idata["posterior"]["sigma"]
assert 0.5 <= sigma.min() < sigma.max() <= 0.7, "The fit did not follow the edited prior."
assert fit.idata["posterior"]["most"].std() > 0, "The new variable never moved."

# After covzoo, which finds PyTensor a cache if the home directory is read-only.
prior = importlib.import_module("pymc").draw(fit.model["most"], 20, random_seed=1)
assert 0.6 <= prior.min() < prior.max() <= 0.7, "PyTensor's compiled code draws wrongly."

fit.save("copy.nc")
risk = cz.load("copy.nc", spec=spec).forecast(2, random_seed=1).value_at_risk()
assert (risk > 0).all(), "The saved fit does not forecast."
