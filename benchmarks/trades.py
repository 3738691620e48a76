"""Speed and memory of realized covariance from trades.

    python benchmarks/trades.py [--trades N] [--assets P] [--days D]

Speed: `realized_covariance` on parsed trades, against the same estimate in pandas and NumPy, which
is handed the bandwidths. Memory: `covzoo rcov` on one file, against reading that file whole.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from covzoo.data.read_trades import read_trades
from covzoo.data.realized import realized_covariance

COMMAND = """
import argparse
from covzoo.commands import rcov
parser = argparse.ArgumentParser()
rcov.add_arguments(parser)
rcov.run(parser.parse_args([sys.argv[1], "--out", sys.argv[1] + ".out"]))
"""
WHOLE = """
from covzoo.data.read_trades import read_trades
from covzoo.data.realized import realized_covariance
realized_covariance(read_trades(sys.argv[1]))
"""
# On Linux, ru_maxrss would start from this process's peak, which a child inherits.
PEAK = """
import os, re, resource
if os.path.exists("/proc/self/status"):
    print(1024 * int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
else:
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def simulate(day: int, trades: int, assets: int) -> pd.DataFrame:
    """A day of noisy, asynchronous trades in correlated assets, in cents and milliseconds."""
    rng = np.random.default_rng(day)
    asset = rng.integers(assets, size=trades)
    market = rng.normal(0, 0.01 / np.sqrt(trades), trades).cumsum()
    own = pd.Series(rng.normal(0, 0.01 * np.sqrt(assets / trades), trades)).groupby(asset).cumsum()
    clock = np.sort(rng.integers(34_200_000, 57_600_000, trades)).astype("m8[ms]")
    return pd.DataFrame(
        {
            "time": np.datetime64("2020-01-01") + np.timedelta64(day, "D") + clock,
            "asset": pd.Categorical.from_codes(asset, [f"A{i:03}" for i in range(assets)]),
            "price": np.round(100 * np.exp(market + own + rng.normal(0, 1e-4, trades)), 2),
        }
    )


def plain(trades: pd.DataFrame, bandwidth: int) -> np.ndarray:
    """One day's median prices, refresh times, jitter and sum of autocovariances."""
    median = np.log(trades.groupby(["asset", "time"], observed=True)["price"].median())
    series = [median[name] for name in median.index.levels[0]]
    times = [x.index.asi8 for x in series]
    upcoming, refreshed = [0] * len(times), []
    while all(i < len(t) for i, t in zip(upcoming, times, strict=True)):
        tau = max(t[i] for i, t in zip(upcoming, times, strict=True))
        upcoming = [t.searchsorted(tau, side="right") for t in times]
        refreshed.append(upcoming)
    at = np.array(refreshed) - 1
    prices = np.column_stack([x.to_numpy()[at[:, i]] for i, x in enumerate(series)])
    x = np.diff(np.vstack([prices[:2].mean(0), prices[2:-2], prices[-2:].mean(0)]), axis=0)
    total = x.T @ x
    for s in range(1, bandwidth + 1):
        u, gamma = s / (bandwidth + 1), x[s:].T @ x[:-s]
        total += (1 - 6 * u**2 + 6 * u**3 if u <= 0.5 else 2 * (1 - u) ** 3) * (gamma + gamma.T)
    return total


def seconds(call: Callable[[], object]) -> float:
    """The median processor time of three calls."""
    taken = []
    for _ in range(3):
        start = time.process_time()
        call()
        taken.append(time.process_time() - start)
    return float(np.median(taken))


def peak_megabytes(program: str, file: Path) -> float:
    """The largest resident memory of a new process."""
    words = [sys.executable, "-c", "import sys" + program + PEAK, str(file)]
    return int(subprocess.run(words, capture_output=True, check=True).stdout.split()[-1]) / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trades", type=int, default=200_000, help="trades a day")
    parser.add_argument("--assets", type=int, default=10)
    parser.add_argument("--days", type=int, default=40, help="days in the longer file")
    args = parser.parse_args()
    days = [simulate(day, args.trades, args.assets) for day in range(4)]
    trades = pd.concat(days, ignore_index=True)
    ours = realized_covariance(trades)

    def baseline() -> list[np.ndarray]:
        return [plain(x, int(h)) for x, h in zip(days, ours["bandwidth"].values, strict=True)]

    np.testing.assert_allclose(ours, baseline(), rtol=1e-8)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        file = Path(folder) / "trades.csv"
        trades.to_csv(file, index=False)
        print(f"{args.assets} assets, {args.trades:,} trades a day\n\nMillions of trades a second")
        for name, call in {
            "realized_covariance": lambda: realized_covariance(trades),
            "the same in pandas and NumPy": baseline,
            "read_trades": lambda: read_trades(file),
            "pandas.read_csv": lambda: pd.read_csv(file, parse_dates=["time"]),
        }.items():
            print(f"  {name:30}{len(trades) / seconds(call) / 1e6:6.2f}", flush=True)

        print(f"\nPeak memory, MB\n{'days':>6}{'covzoo rcov':>14}{'read whole':>14}")
        for first, last in ((0, 0), (len(days), args.days)):
            for day in range(first, last):
                more = simulate(day, args.trades, args.assets)
                more.to_csv(file, index=False, header=False, mode="a")
            streamed, whole = peak_megabytes(COMMAND, file), peak_megabytes(WHOLE, file)
            print(f"{max(last, len(days)):6}{streamed:14.0f}{whole:14.0f}", flush=True)


if __name__ == "__main__":
    main()
