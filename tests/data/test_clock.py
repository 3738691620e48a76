"""The hour that comes twice when summer time ends."""

import numpy as np
import pandas as pd
import pytest

import covzoo as cz
from covzoo.data.returns import as_returns


def returns(zone="Europe/Berlin", start="2021-10-27", step="h", rows=150):
    times = pd.date_range(start, periods=rows, freq=step, tz=zone, name="time")
    return pd.DataFrame(np.random.default_rng(0).normal(0, 0.01, (rows, 2)), times, ["a", "b"])


@pytest.mark.parametrize(
    "frame",
    [
        returns(),
        returns("America/New_York", "2021-11-07", "5min"),
        returns("Australia/Sydney", "2021-04-04", "30min"),
    ],
    ids=["Berlin", "New York", "Sydney"],
)
def test_every_form_keeps_every_row_in_order(tmp_path, frame):
    expected, clock = as_returns(frame), frame.index.tz_localize(None)
    np.testing.assert_array_equal(expected, frame)
    once = ~clock.duplicated(keep=False)
    assert not once.all() and list(expected.index[once]) == list(clock[once])
    shuffled, naive = frame.sample(frac=1, random_state=0), frame.tz_localize(None)
    found = [
        as_returns(x) for x in (shuffled, shuffled.set_axis(shuffled.index.astype(str)), naive)
    ]
    for form in (shuffled, naive, naive[::-1], frame.melt(ignore_index=False)):
        form.to_csv(tmp_path / "a.csv")
        found.append(cz.read_returns(tmp_path / "a.csv"))
    frame.to_parquet(tmp_path / "a.parquet")
    for result in (*found, cz.read_returns(tmp_path / "a.parquet")):
        assert list(result.index) == list(expected.index)
        np.testing.assert_array_equal(result, frame)


def test_a_row_that_is_truly_repeated_is_still_refused():
    frame = returns()
    for form in (frame, frame.tz_localize(None)):
        with pytest.raises(cz.CovzooError, match="2021-10-27 05:00:00 is repeated"):
            as_returns(form.iloc[[*range(6), *range(5, 150)]])


def test_through_a_fit_updates_by_the_hour_and_a_file(tmp_path):
    frame = returns()
    fit = cz.EWMA(decay=0.94).fit(frame[:97], method="ml")
    for row in range(97, 102):
        fit = fit.update(frame[row : row + 1])
    fit.save(tmp_path / "fit.nc")
    times = cz.load(tmp_path / "fit.nc").update(frame[102:]).volatility().get_index("time")
    assert list(times) == list(as_returns(frame).index)
    assert list(times[97:101].strftime("%H:%M")) == ["01:00", "02:00", "02:30", "03:00"]
