"""Effective draws a second of covzoo's default sampler beside R's factorstochvol.

    python benchmarks/factor_sv.py [--panels 1 2 3 fx10 fx16] [--draws 10000]

Both run on one thread, with tuning counted. Without R and factorstochvol, only covzoo runs.
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import panels
from measure import effective_draws, isolated, timed_fit

NAMES = ("B", "phi", "sigma")


def peer_version():
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", 'cat(format(packageVersion("factorstochvol")))']
    done = subprocess.run(command, capture_output=True, text=True)
    return done.stdout if done.returncode == 0 else None


def run_peer(returns, leaders, draws, tune, prior):
    """The peer's draws in covzoo's parameterisation, and its CPU seconds."""
    ordered = returns[leaders + [name for name in returns if name not in leaders]]
    assets, factors = ordered.shape[1], len(leaders)
    with tempfile.TemporaryDirectory() as folder:
        ordered.to_csv(Path(folder, "returns.csv"), index=False)
        script = Path(__file__).with_name("factorstochvol.R")
        command = ["Rscript", str(script), folder, *map(str, (factors, draws, tune, prior))]
        seconds = float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        loadings = np.fromfile(Path(folder, "loadings.bin")).reshape(1, draws, factors, assets)
        parameters = np.fromfile(Path(folder, "parameters.bin")).reshape(1, draws, -1, 3)
        last = np.fromfile(Path(folder, "last.bin")).reshape(1, draws, -1)
    # The peer fixes the factors' levels where covzoo fixes the leaders' loadings.
    B = loadings / np.diagonal(loadings, axis1=2, axis2=3)[..., None]
    posterior = {"B": B, "phi": parameters[..., 1], "sigma": parameters[..., 2]}
    return posterior | {"covariance": covariance(loadings.swapaxes(2, 3), last)}, seconds


def covariance(loadings, h):
    """The entries of one day's covariance, which needs no leaders."""
    assets = loadings.shape[2]
    rows, columns = np.tril_indices(assets)
    common = loadings[:, :, rows] * loadings[:, :, columns] * np.exp(h[:, :, None, assets:])
    return common.sum(axis=3) + np.where(rows == columns, np.exp(h[:, :, rows]), 0)


def rates(posterior, seconds):
    """The median for each of B, phi and sigma, their worst entry, and the covariance's median."""
    each = [effective_draws(posterior[name]) / seconds for name in NAMES]
    last = np.median(effective_draws(posterior["covariance"])) / seconds
    return np.array([*map(np.median, each), min(map(np.min, each)), last])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--panels", nargs="+", default=["1", "2", "3", "fx10", "fx16"])
    parser.add_argument("--draws", type=int, default=10_000)
    parser.add_argument("--tune", type=int, default=1000)
    parser.add_argument(
        "--peer-prior",
        choices=["rowwiseng", "normal"],
        default="rowwiseng",
        help="of the peer's loadings: its own default, which shrinks, or one like covzoo's",
    )
    args = parser.parse_args()
    version = peer_version()
    print(f"factorstochvol {version}" if version else "factorstochvol is not installed in R.")
    print("| Panel | Sampler | B | phi | sigma | Worst | Covariance | Seconds | Peak MB |")
    print("|---" * 9 + "|")

    def row(panel, sampler, numbers, *rest):
        cells = [f"{x:.3g}" if x < 1000 else f"{x:,.0f}" for x in numbers]
        print("|", " | ".join([panel, sampler, *cells, *rest]), "|", flush=True)

    for name in args.panels:
        returns, leaders = (
            panels.simulated(int(name)) if name.isdigit() else getattr(panels, name)()
        )
        options = {"factors": len(leaders), "leaders": leaders}
        posterior, seconds, peak = isolated(
            timed_fit, options, returns, draws=args.draws, tune=args.tune
        )
        last = covariance(posterior["B"].to_numpy(), posterior["last_h"].to_numpy())
        ours = rates(dict(posterior) | {"covariance": last}, seconds)
        order = leaders + [asset for asset in returns if asset not in leaders]
        loadings = posterior["B"].sel(asset=order).median(("chain", "draw")).to_numpy().T
        row(
            f"seed {name}" if name.isdigit() else name,
            "covzoo",
            ours,
            f"{seconds:.0f}",
            f"{peak:.0f}",
        )
        if version:
            posterior, seconds = run_peer(returns, leaders, args.draws, args.tune, args.peer_prior)
            theirs = rates(posterior, seconds)
            row("", "factorstochvol", theirs, f"{seconds:.0f}", "")
            row("", "ratio", ours / theirs, "", "")
            # Once a leader's loading is shrunk to zero, B is noise, and noise mixes very well.
            gap = np.abs(np.median(posterior["B"], axis=(0, 1)) - loadings).max()
            if gap > 1:
                print(f"| | The two B differ by up to {gap:.1f}: their rates do not compare. |")


if __name__ == "__main__":
    main()
