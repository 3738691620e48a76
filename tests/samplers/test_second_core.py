"""A second thread, and running ahead of the prior, change the time taken and nothing else."""

import threading
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import covzoo as cz
from covzoo.kernels.factor_sv import meeting
from covzoo.models.inference import chains
from covzoo.samplers import second_core
from covzoo.samplers.factor_sv import volatility_tuning
from covzoo.samplers.factor_sv.cross_section import CrossSection

pytestmark = pytest.mark.filterwarnings("ignore::covzoo.ConvergenceWarning")


def draws(spec, **options):
    returns = cz.datasets.fx(["EUR", "JPY", "GBP", "CHF"], start="2014", end="2014-03")
    settings = {"draws": 8, "tune": 8, "chains": 1, "cores": 1, "progressbar": False}
    return spec.fit(returns, random_seed=1, **settings | options).idata["posterior"].to_dataset()


def test_one_thread_and_two_give_the_same_draws(monkeypatch):
    spec, shared = cz.FactorSV(errors="t", jumps=True), []

    def alternate(pace, seconds):
        shared.append(pace.shared)
        pace.shared = len(shared) % 5 > 0

    monkeypatch.setattr(second_core.Pace, "record", alternate)
    alone = draws(spec)
    assert not shared
    assert draws(spec, cores=2).equals(alone)
    assert 0.5 < np.mean(shared) < 1


@pytest.mark.parametrize(("count", "cores", "spare"), [(1, 1, 0), (1, 2, 1), (2, 3, 0), (4, 2, 0)])
def test_chains_share_no_core(monkeypatch, count, cores, spare):
    def report(job, *_):
        raise LookupError(int(job.spare_core))

    monkeypatch.setattr(chains.Job, "run", report)
    with pytest.raises(LookupError, match=str(spare)):
        chains.run_chains(chains.Job([], [], [], None, 1, 0, 1), [None] * count, cores, False)


@pytest.mark.parametrize("failing", [0, 1])
def test_an_error_in_one_thread_does_not_hang_the_other(monkeypatch, failing):
    def work(board, mine):
        if mine[0] == failing:
            raise MemoryError
        for _ in range(3):
            meeting.pool(np.zeros((3, meeting.SUMS)), board, mine)

    monkeypatch.setattr(second_core, "Pace", lambda: SimpleNamespace(shared=True))
    with second_core.second_core(True), pytest.raises(MemoryError):
        second_core.together(work)


def test_the_helper_wakes_from_sleep_and_ends_with_the_chain(monkeypatch):
    monkeypatch.setattr(second_core, "Pace", lambda: SimpleNamespace(shared=True, record=abs))
    monkeypatch.setattr(meeting, "linger", lambda *_: None)
    with second_core.second_core(True):
        threads = [second_core.each_half(lambda _: threading.current_thread()) for _ in range(3)]
    [(ours, helper)] = set(threads)
    assert ours is threading.current_thread() is not helper and not helper.is_alive()


def test_lingering_ends_even_if_nothing_is_posted():
    board = meeting.new_board()
    meeting.linger(board, 1, 3.0, 4.0)
    assert board.sum() == board[1].sum() == 3


def share_of_calls_shared(costs):
    pace, shared = second_core.Pace(), []
    for alone, together in costs:
        shared.append(pace.shared)
        pace.record(together if pace.shared else alone)
    return np.mean(np.reshape(shared, (2, -1)), axis=1)


def test_the_second_thread_is_used_only_while_it_pays():
    free, level, busy = [(1.0, 0.7)] * 4000, [(1.0, 0.97)] * 4000, [(1.0, 50.0)] * 4000
    assert (share_of_calls_shared(free + busy) > [0.9, 0.01]).tolist() == [True, False]
    assert (share_of_calls_shared(level + free) > [0.1, 0.85]).tolist() == [False, True]


def tied(name, dims):
    return pm.MvNormal(name, np.full(5, -11.0), 0.9 + 0.1 * np.eye(5), dims=dims)


def test_running_ahead_on_a_wrong_table_decides_as_the_graph_does(monkeypatch):
    spec = cz.FactorSV(priors={"mu": tied, "phi": pm.Uniform.dist(0.8, 0.97)})
    take_back, taken_back = CrossSection.take_back, []

    def counted(section, first):
        taken_back.append(first)
        take_back(section, first)

    monkeypatch.setattr(CrossSection, "take_back", counted)
    monkeypatch.setattr(volatility_tuning.Tuning, "batch", 100)
    ahead = draws(spec)
    assert len(taken_back) > 3
    monkeypatch.setattr(volatility_tuning.Tuning, "batch", 1)
    for name, one_at_a_time in draws(spec).items():
        np.testing.assert_allclose(ahead[name], one_at_a_time, rtol=1e-6)
