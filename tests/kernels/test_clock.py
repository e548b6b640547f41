import numba
import pytest
from numba.core.compiler_lock import global_compiler_lock

from mlsa_dist import catalog
from mlsa_dist.kernels import clock
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg


def test_compiling_is_not_counted_as_work(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(clock.time, "thread_time", lambda: now[0])
    began = clock.work_seconds()
    now[0] += 1
    with numba.core.compiler_lock.global_compiler_lock:
        now[0] += 10
        with numba.core.compiler_lock.global_compiler_lock:
            now[0] += 100
    assert clock.work_seconds() - began == pytest.approx(1)


def test_a_long_draw_stops_when_told_to():
    sampler = catalog.get("quadratic-option").target().sampler([Leg(2**20)], Stream.named(1))
    answers = iter([False, False, True])
    with clock.interruptible(lambda: next(answers)), pytest.raises(clock.Cancelled):
        sampler.draw(10**6)
    assert sampler.draw(1).shape == (1, 1, 1)


def test_the_clock_stands_still_during_a_compilation():
    before = clock.work_seconds()
    with global_compiler_lock:
        during = clock.work_seconds()
        sum(range(100_000))
        assert clock.work_seconds() == during
    assert before <= during <= clock.work_seconds() < before + 0.1
