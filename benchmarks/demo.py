"""How long `covzoo demo` takes from cold caches, and its fit alone once they are warm.

CPU seconds are split into the main process's and the workers', so that they can be read on a busy
machine: on two idle cores the wait is about the first and half the second.
"""

import os
import subprocess
import sys
import tempfile

TIMED = """
import os
{prepare}
before = os.times()
{work}
user, system, *workers, wall = (after - at for after, at in zip(os.times(), before))
print(f"{name}: {{wall:.0f}} s. CPU: {{user + system:.0f}} s, {{sum(workers):.0f}} s in workers")
"""
DEMO = """
import sys
from covzoo.cli import main
sys.argv = ["covzoo", "demo", "--cores", "2", "--no-progress"]
main()
"""
LOAD = "import covzoo as cz; done = cz.load('covzoo-demo/fit.nc')"
FIT = """
returns = done.idata["observed_data"]["y"].to_pandas()
fit = done.spec.fit(returns, cores=2, random_seed=1, progressbar=False)
print(fit.idata["posterior"].sizes["draw"], "draws a chain")
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cold = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        for name, prepare, work in (("The demo, cold", "", DEMO), ("Its fit, warm", LOAD, FIT)):
            command = [sys.executable, "-c", TIMED.format(name=name, prepare=prepare, work=work)]
            subprocess.run(command, cwd=folder, env=os.environ | cold, check=True)


if __name__ == "__main__":
    main()
