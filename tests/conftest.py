import gc
import os
from collections import Counter

import pytest

# Before NumPy loads: the test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# Noting where each variable of a graph was made takes a twelfth of the time.
os.environ.setdefault("PYTENSOR_FLAGS", "traceback__limit=0")

# Graphs and numba make millions of small objects: collecting as often as Python would takes a fifth
# of the time.
gc.set_threshold(50_000)

_SECONDS: Counter[str] = Counter()


def pytest_collection_modifyitems(items):
    """The readers' files are many and quick. At the end they let the workers finish together."""
    items.sort(key=lambda item: item.path.parent.name == "data")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    item.began = sum(os.times()[:4])
    return (yield)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    report.cpu_seconds = sum(os.times()[:4]) - item.began
    return report


def pytest_runtest_logreport(report):
    _SECONDS[report.nodeid] = round(getattr(report, "cpu_seconds", 0), 2)


def pytest_terminal_summary(terminalreporter, config):
    """Name the costliest files. ``pytest --cache-show=seconds`` lists every test's last cost."""
    if hasattr(config, "cache"):
        config.cache.set("seconds", config.cache.get("seconds", {}) | _SECONDS)
    files: Counter[str] = Counter()
    for test, seconds in _SECONDS.items():
        files[test.partition("::")[0]] += seconds
    if len(files) > 20:
        terminalreporter.section(f"{files.total():.0f} CPU seconds, of which")
        for name, seconds in files.most_common(20):
            terminalreporter.line(f"{seconds:5.0f} {name}")
