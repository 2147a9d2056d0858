import io
import sys
import threading

import pytest

from vip_qacits import _work


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_the_tasks_of_a_round_run_side_by_side():
    both = threading.Barrier(2, timeout=30)
    arrivals = []
    with _work.Workers(2):
        _work.make_round(*[lambda: arrivals.append(both.wait())] * 2)
    assert sorted(arrivals) == [0, 1]


def test_the_bar_moves_on_with_each_round_and_stays_within_its_stage(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    shares = []
    with _work.Workers(1, "Training") as workers:
        for end in (0.5, 1):
            _work.begin_stage("a stage", end)
            for _ in range(20):
                _work.make_round(lambda: None)
                shares.append(workers.bar.n)
    assert shares == sorted(set(shares))
    assert 0.49 < shares[19] < 0.5 < shares[20] < shares[-1] < 1


@pytest.mark.parametrize(("stream", "is_shown"), [(Terminal, True), (io.StringIO, False)])
def test_a_bar_is_shown_in_a_terminal_and_not_in_a_log(monkeypatch, stream, is_shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with _work._progress_bar("Measuring", 10) as bar:
        bar.refresh()
    assert ("Measuring" in sys.stderr.getvalue()) == is_shown


@pytest.mark.parametrize("nproc", [1, 2])
def test_an_error_in_a_round_reaches_the_caller(nproc):
    with pytest.raises(ZeroDivisionError), _work.Workers(nproc):
        _work.make_round(lambda: None, lambda: 1 / 0)


@pytest.mark.parametrize("nproc", [1, 2, 4])
def test_nested_work_keeps_its_order_and_waits_for_no_thread(nproc):
    def row(first):
        return _work.side_by_side(lambda second: (first, second), range(7))

    with _work.Workers(nproc):
        table = _work.side_by_side(row, range(9))
    assert table == [[(first, second) for second in range(7)] for first in range(9)]
    assert _work.side_by_side(str, [1, 2]) == ["1", "2"]  # the threads have gone, and the caller does it all
