"""Bayesian models for covariance matrices that change over time.

Examples
--------
>>> import covzoo as cz
>>> fit = cz.FactorSV(factors=2).fit(cz.datasets.fx(start="2014", end="2014"))
>>> cz.report(fit, "report.html")
"""

import ast
import functools
from pathlib import Path
from typing import TYPE_CHECKING

from covzoo.caches import find_writable_caches

find_writable_caches()

# Editors and mypy read these imports. A program runs each on first use, as PyMC takes seconds.
if TYPE_CHECKING:
    from covzoo.data import datasets
    from covzoo.data.errors import ConvergenceWarning, CovzooError, CovzooWarning
    from covzoo.data.read_rcov import read_rcov
    from covzoo.data.read_returns import read_returns
    from covzoo.data.read_trades import read_trades
    from covzoo.data.realized import realized_covariance
    from covzoo.diagnostics.backtest.result import Backtest
    from covzoo.diagnostics.backtest.run import backtest
    from covzoo.diagnostics.checks.panels import plot_prior, plot_replicates
    from covzoo.diagnostics.checks.result import FitCheck, check_fit
    from covzoo.diagnostics.compare import compare
    from covzoo.diagnostics.evidence import marginal_likelihood
    from covzoo.diagnostics.plots import (
        plot_check,
        plot_correlation,
        plot_forecast,
        plot_loadings,
        plot_trace,
        plot_volatility,
    )
    from covzoo.diagnostics.report import report
    from covzoo.diagnostics.summary import summary
    from covzoo.models.cholesky_garch.model import CholeskyGARCH
    from covzoo.models.core.fit import Fit
    from covzoo.models.core.forecast import Forecast
    from covzoo.models.core.loading import load
    from covzoo.models.core.outside import Outside
    from covzoo.models.core.spec import Spec
    from covzoo.models.dynamic_factor_sv.model import DynamicFactorSV
    from covzoo.models.factor_sv.model import FactorSV
    from covzoo.models.matrix_dlm.model import MatrixDLM
    from covzoo.models.matrix_dlm.results import dlm_states
    from covzoo.models.parts.bayes_factors import bayes_factors, sequential_choice
    from covzoo.models.parts.inverse_wishart import InverseWishart
    from covzoo.models.parts.recursive_model import RecursiveModel
    from covzoo.models.parts.sequential.one_step import one_step
    from covzoo.models.pool.model import Pool
    from covzoo.models.rivals.bekk import BEKK
    from covzoo.models.rivals.ccc import CCC
    from covzoo.models.rivals.dcc import DCC
    from covzoo.models.rivals.factor_garch import FactorGARCH
    from covzoo.models.rivals.har_drd import HARDRD
    from covzoo.models.rivals.latent_wishart.model import LatentWishart
    from covzoo.models.rivals.orthogonal_garch import OrthogonalGARCH
    from covzoo.models.rivals.smoothers import EWMA, ConstantCovariance, RollingWindow
    from covzoo.models.rivals.vech import VECH
    from covzoo.models.structured_correlation.model import StructuredCorrelation
    from covzoo.models.uwar.model import UWAR
    from covzoo.models.wishart_rcov.averages import matrix_power
    from covzoo.models.wishart_rcov.model import WishartRCOV

__all__ = [
    "BEKK",
    "CCC",
    "DCC",
    "EWMA",
    "HARDRD",
    "UWAR",
    "VECH",
    "Backtest",
    "CholeskyGARCH",
    "ConstantCovariance",
    "ConvergenceWarning",
    "CovzooError",
    "CovzooWarning",
    "DynamicFactorSV",
    "FactorGARCH",
    "FactorSV",
    "Fit",
    "FitCheck",
    "Forecast",
    "InverseWishart",
    "LatentWishart",
    "MatrixDLM",
    "OrthogonalGARCH",
    "Outside",
    "Pool",
    "RecursiveModel",
    "RollingWindow",
    "Spec",
    "StructuredCorrelation",
    "WishartRCOV",
    "backtest",
    "bayes_factors",
    "check_fit",
    "compare",
    "datasets",
    "dlm_states",
    "load",
    "marginal_likelihood",
    "matrix_power",
    "one_step",
    "plot_check",
    "plot_correlation",
    "plot_forecast",
    "plot_loadings",
    "plot_prior",
    "plot_replicates",
    "plot_trace",
    "plot_volatility",
    "read_rcov",
    "read_returns",
    "read_trades",
    "realized_covariance",
    "report",
    "sequential_choice",
    "summary",
]


@functools.cache
def _homes() -> dict[str, str]:
    """The module that each of the imports above names."""
    nodes = ast.walk(ast.parse(Path(__file__).read_bytes()))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom)]
    return {alias.name: str(node.module) for node in imports for alias in node.names}


if not TYPE_CHECKING:  # Or mypy would take any misspelt name for a lazy one.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module 'covzoo' has no attribute {name!r}")
        return getattr(__import__(_homes()[name], fromlist=[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
