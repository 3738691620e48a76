import numpy as np
import pandas as pd
import pytest

import covzoo as cz

# Calm days, then days of another size, then calm ones again.
SCALE = np.repeat([1.0, 4.0, 1.0], 150)[:, None]
RETURNS = pd.DataFrame(SCALE * np.random.default_rng(0).standard_normal((450, 2)))


def fits(returns):
    def sure_of(variance):
        options = {"delta": 1, "beta": "identity", "n0": 1e6, "P0": 1e-9}
        return cz.MatrixDLM(initial_covariance=variance, **options).fit(returns)

    return {"calm": sure_of(1.0), "tiny": sure_of(0.01), "wild": sure_of(16.0)}


def test_follows_the_regimes_and_never_looks_ahead():
    whole = fits(RETURNS)
    choice = cz.sequential_choice(whole, threshold=1e4)
    chosen = choice["chosen"].to_numpy()
    assert (chosen[:151] == "calm").all() and (chosen[160:301] == "wild").all()
    assert (chosen[315:] == "calm").all()
    for name, fit in whole.items():
        days = chosen == name
        np.testing.assert_allclose(choice["log_predictive"][days], fit.log_predictive()[days])
    assert cz.sequential_choice(fits(RETURNS[:200]), 1e4).equals(choice.isel(time=slice(200)))


def test_the_evidence_is_that_of_the_best_run_of_latest_days():
    both = {name: fit for name, fit in fits(RETURNS[:150]).items() if name != "tiny"}
    daily = (both["wild"].log_predictive() - both["calm"].log_predictive()).to_numpy()
    expected = [max(daily[start : t + 1].sum() for start in range(t + 1)) for t in range(150)]
    evidence = cz.sequential_choice(both, 1e9)["evidence"].sel(model="wild")
    np.testing.assert_allclose(evidence, expected)


def test_refusals():
    some = fits(RETURNS[:50])
    with pytest.raises(cz.CovzooError, match="same returns"):
        cz.sequential_choice(some | {"wild": fits(RETURNS[:60])["wild"]})
    with pytest.raises(cz.CovzooError, match="two or more"):
        cz.sequential_choice({"calm": some["calm"]})
    with pytest.raises(cz.CovzooError, match="above 1"):
        cz.sequential_choice(some, 0.5)
