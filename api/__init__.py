"""Bayesian models for covariance matrices that change over time.

Examples
--------
>>> import covzoo as cz
>>> fit = cz.FactorSV(factors=2).fit(cz.datasets.fx(start="2010", end="2014"))  # doctest: +SKIP
>>> cz.report(fit, "report.html")  # doctest: +SKIP
"""

import importlib
from typing import Any

from covzoo._caches import find_writable_caches

find_writable_caches()

# Each public name and its module. They load on first use, as PyMC takes seconds to import.
_HOMES = {
    "Spec": "models.core.spec",
    "Fit": "models.core.fit",
    "Forecast": "models.core.forecast",
    "load": "models.core.loading",
    "FactorSV": "models.factor_sv.model",
    "WishartRCOV": "models.wishart_rcov.model",
    "UWAR": "models.uwar.model",
    "MatrixDLM": "models.matrix_dlm.model",
    "CholeskyGARCH": "models.cholesky_garch.model",
    "StructuredCorrelation": "models.structured_correlation.model",
    "CCC": "models.rivals.ccc",
    "DCC": "models.rivals.dcc",
    "BEKK": "models.rivals.bekk",
    "VECH": "models.rivals.vech",
    "OrthogonalGARCH": "models.rivals.orthogonal_garch",
    "FactorGARCH": "models.rivals.factor_garch",
    "EWMA": "models.rivals.smoothers",
    "RollingWindow": "models.rivals.smoothers",
    "ConstantCovariance": "models.rivals.smoothers",
    "LatentWishart": "models.rivals.latent_wishart.model",
    "RecursiveModel": "models.parts.recursive_model",
    "one_step": "models.parts.sequential.one_step",
    "bayes_factors": "models.parts.bayes_factors",
    "dlm_states": "models.matrix_dlm.results",
    "datasets": "data.datasets",
    "read_returns": "data.read_returns",
    "read_rcov": "data.read_rcov",
    "read_trades": "data.read_trades",
    "realized_covariance": "data.realized",
    "summary": "diagnostics.summary",
    "marginal_likelihood": "diagnostics.evidence",
    "compare": "diagnostics.compare",
    "backtest": "diagnostics.backtest.run",
    "Backtest": "diagnostics.backtest.result",
    "report": "diagnostics.report",
    "plot_volatility": "diagnostics.plots",
    "plot_correlation": "diagnostics.plots",
    "plot_loadings": "diagnostics.plots",
    "plot_trace": "diagnostics.plots",
    "plot_forecast": "diagnostics.plots",
    "plot_check": "diagnostics.plots",
    "CovzooError": "data.errors",
    "CovzooWarning": "data.errors",
    "ConvergenceWarning": "data.errors",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'covzoo' has no attribute {name!r}")
    module = importlib.import_module(f"covzoo.{_HOMES[name]}")
    return module if name == "datasets" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(__all__)
