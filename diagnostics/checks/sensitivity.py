"""How much each parameter's posterior leans on its prior."""

import numpy as np
import pandas as pd
import xarray as xr

from covzoo.models.core import forward
from covzoo.models.core.fit import Fit
from covzoo.models.inference.convergence import scalar_draws

LARGE = 0.5
_DRAWS = 1000


def prior_sensitivity(fit: Fit) -> pd.DataFrame:
    """For each variable, the first-order effect of doubling the weight of its log prior.

    This is the power-scaling of Kallioinen, Paananen, Buerkner and Vehtari (2024), as a derivative.
    The *shift* is of the mean, in posterior standard deviations. The *share* is the fall of the log
    variance, which for normal laws is the prior's part of the posterior's precision.
    """
    record, posterior = fit.record, fit.idata["posterior"].to_dataset()
    total = posterior.sizes["chain"] * posterior.sizes["draw"]
    chosen = np.arange(count := min(total, _DRAWS)) * total // count
    terms, rows = forward.log_prior(record.model(fitted=True), record.parameters(chosen)), {}
    for name in (name for name in terms if name in posterior):
        labels = scalar_draws(xr.Dataset({name: posterior[name][:1, :1]}))["parameter"].to_numpy()
        x, density = record.draws(name)[chosen].astype(float), terms[name]
        # Where each entry has a density of its own, the others' would only add noise.
        density = density if density.shape == x.shape else density.reshape(count, -1).sum(axis=1)
        x, density = (each.reshape(count, -1) for each in (x, density - density.mean(axis=0)))
        varies = x.std(axis=0) > 1e-12 * np.abs(x[0])
        if varies.any() and np.isfinite(density).all():
            z = (x - x.mean(axis=0)) / np.where(varies, x.std(axis=0), np.inf)
            shift, share = (z * density).mean(axis=0), -(z * z * density).mean(axis=0)
            worst = np.maximum(np.abs(shift), share).argmax()
            rows[name] = (
                *(np.median(np.abs(shift[varies])), np.median(share[varies])),
                *(labels[worst], shift[worst], share[worst]),
                f"{(np.maximum(np.abs(shift), share) > LARGE).sum()} of {varies.sum()}",
            )
    columns = [
        "typical shift",
        "typical share",
        "worst entry",
        "its shift",
        "its share",
        "large in",
    ]
    return pd.DataFrame.from_dict(rows, "index", columns=columns).rename_axis("prior of")
