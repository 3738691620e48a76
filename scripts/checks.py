"""Run several checks side by side, each in a process of its own, and count the failures."""

import os
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

Command = Sequence[str | os.PathLike[str]]

_PATIENCE = 3600  # Seconds. It only keeps a hung check from holding up the rest.
# As in tests/conftest.py.
_SETTINGS = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
_SETTINGS["PYTENSOR_FLAGS"] = f"traceback__limit=0,{os.environ.get('PYTENSOR_FLAGS', '')}"


def run_all(title: str, commands: Mapping[str, Command], jobs: int) -> int:
    """Print each check's outcome and a count. The status is 1 if any failed, or there were none."""
    with ThreadPoolExecutor(jobs) as pool:
        passed = sum(pool.map(_passes, commands, commands.values()))
    print(f"{title}: {passed} passed, {len(commands) - passed} failed")
    return int(passed < len(commands) or not commands)


def _passes(name: str, command: Command) -> bool:
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as empty, tempfile.TemporaryFile() as log:
        process = subprocess.Popen(
            command,
            cwd=empty,
            env=os.environ | _SETTINGS,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        with suppress(subprocess.TimeoutExpired):
            process.wait(_PATIENCE)
        process.kill()
        status = process.wait()
        log.seek(0)
        output = log.read().decode(errors="replace")
    outcome = "passed" if status == 0 else f"FAILED with status {status}"
    details = "" if status == 0 else f"\n{output[-6000:]}"
    print(f"{name} {outcome} in {time.perf_counter() - began:.0f} s{details}", flush=True)
    return status == 0
