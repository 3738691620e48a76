"""The option or edit that addresses each fault."""

from dataclasses import fields, is_dataclass

_T = 'cz.DCC(errors="t")'


def cure(spec: object, fault: str, new_days: bool) -> str:
    """What to try, for a key of ``KINDS``. It goes by the options that the spec has."""
    own = {f.name: getattr(spec, f.name) for f in fields(spec)} if is_dataclass(spec) else {}
    of_rcov, of_factors = getattr(spec, "of_rcov", False), "factors" in own and "jumps" in own

    def off(option: str, value: object = False) -> bool:
        return option in own and isinstance(own[option], type(value)) and own[option] == value

    fixed = [name for name in ("decay", "delta", "beta") if own.get(name) is not None]
    memory = [(bool(fixed), f"{''.join(fixed[:1])}=None, so that it is estimated")]
    memory += [("window" in own, "a shorter window=")]
    memory += [("max_window" in own, "more components=, or an edit of mean_matrix")]
    level = [
        (off("k", "paper") or off("k", "1/delta"), 'k="calibrated"'),
        (new_days, "a fit to more recent days"),
        (off("errors", "normal") and fault == "large", 'errors="t", as outliers inflate it'),
        (bool(own.get("priors")), "the default priors="),
        *memory,
        (True, f"a model with a long-run level for each series, such as {_T}"),
    ]
    asymmetry = [
        (off("asymmetric"), "asymmetric=True"),
        (off("leverage"), "leverage=True"),
        ("leverage" in own, "leverage in each series, as in gallery/factor_leverage.py"),
        (
            of_factors,
            "the leverage hook, as in gallery/factor_leverage.py",
        ),
        (of_rcov, "an edit of mean_matrix, as in gallery/wishart_after_falls.py"),
        (bool(own.get("asymmetric")), "leverage in a hidden volatility: cz.DynamicFactorSV()"),
        (True, "a model with leverage, such as cz.DCC(asymmetric=True)"),
    ]
    moving = [
        (off("drift"), "drift=True"),
        ("drift" in own, "more factors=, or a wider prior on drift_size"),
        (off("dynamic"), "dynamic=True"),
        (of_factors, "more factors=, or cz.DynamicFactorSV(), whose loadings drift"),
        *memory,
        (not hasattr(spec, "target"), f"a model whose correlations move, such as {_T}"),
        (True, "a model that forgets its long-run correlations, such as cz.MatrixDLM()"),
    ]
    correlation = [
        (isinstance(own.get("factors"), int), "more factors="),
        (own.get("structure", "unstructured") != "unstructured", "a freer structure="),
        (new_days, "a fit to more recent days"),
        *moving,
    ]
    options = {
        "large": level,
        "small": level,
        "thin": [
            (off("errors", "normal"), 'errors="t"'),
            (off("jumps"), "jumps=True"),
            (of_rcov, "an edit of matrix_law, as in gallery/wishart_heavy_tails.py"),
            ("errors" not in own, f"a model with its own tails, such as {_T}"),
            (True, "a look at the worst days, and a model with tails for each series: "
             'cz.FactorSV(errors="t", jumps=True)'),
        ],
        "thick": [
            (off("errors", "t"), 'errors="normal", or cz.FactorSV(errors="t"), which has tails '
             "for each series"),
            *memory,
            (True, f"a model with its own tails, such as {_T}"),
        ],
        "clustering": [
            (off("common"), "common=True"),
            ("common" in own, "pooled=False, or a regressor in log_variance"),
            (of_factors, "more factors=, or two components of volatility, as in "
             "gallery/factor_components.py"),
            *memory,
            (True, "a model in which each series' variance moves at its own pace, such as "
             "cz.FactorSV()"),
        ],
        "falls": asymmetry,
        "rises": asymmetry,
        "low": correlation,
        "high": correlation,
        "break": [(True, f"a fit to the days since, or {_first(moving)}")],
        "products": moving,
    }  # fmt: skip
    return _first(options["thin" if fault == "spreads" else fault])


def _first(options: list[tuple[bool, str]]) -> str:
    return next(words for applies, words in options if applies)
