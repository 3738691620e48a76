"""What the bar of a fit says."""

from types import SimpleNamespace

import numba

from covzoo.models.inference import progress


def test_it_names_each_stage_and_the_time_left(monkeypatch):
    clock, sweeps = SimpleNamespace(now=0.0), [0, 0]
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))

    def said():
        meter._draw()
        return meter._bars.tasks[0].description, meter._bars.tasks[0].fields["note"]

    with progress.Meter(False) as meter:
        assert said() == ("Preparing", "")
        with numba.core.event.trigger_event("numba:compile"):
            assert said()[0] == "Compiling"
        meter.follow(sweeps.__getitem__, [100, 100], tune=40)
        sweeps[:] = 10, 10
        assert said() == ("Tuning", "")
        clock.now, sweeps[:] = 80.0, (50, 50)
        assert said() == ("Drawing", "1:40 left")
        meter.expect("R-hat 1.020, 90 effective", spare=3600)
        assert said()[1] == "1:40 to 1:01:40 left; R-hat 1.020, 90 effective"
