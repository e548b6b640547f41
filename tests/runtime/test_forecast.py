"""The dry run's expected time, against tasks whose time is known."""

from functools import partial

import numpy as np
import pytest

from mlsa_dist.methods.base import Result
from mlsa_dist.runtime import forecast, rehearsal
from tests.runtime.support import run
from tests.runtime.toys import Draw, toy_study


def test_the_set_up_of_tiny_tasks_is_not_scaled_by_cost(tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "_time_job", lambda job, _: 1e-3 + 2e-9 * job.cost)
    method = {"name": "sa", "start": 2, "step": {"gain": 1}}
    study = toy_study(methods=[method], accuracy=[2.0**-k for k in range(1, 13)], replicas=10)
    rows = forecast.forecast(study, tmp_path / "s.zarr")
    assert [row.cost for row in rows] == [10 * 8.0**k for k in range(1, 13)]
    assert [row.seconds for row in rows] == pytest.approx([1e-2 + 2e-9 * row.cost for row in rows])


def test_a_short_method_that_steers_itself_is_measured(tmp_path):
    study = toy_study(replicas=1, accuracy=0.25)
    (row,) = forecast.forecast(study, tmp_path / "s.zarr")
    results = run(study, tmp_path / "s.zarr")
    assert (row.rehearsed, row.whole) == (True, True)
    assert (row.cost, row.tasks) == (results.cost.item(), results.draws.count().item())
    assert forecast.forecast(study, tmp_path / "s.zarr")[0][2:6] == (0, 0, 0, 0)


@pytest.fixture
def clock(monkeypatch):
    """Jobs take a simulated microsecond for each unit of their cost."""
    spent = [0.0]

    def trial(job, target, parts, stop):
        for _ in range(10):
            spent[0] += job.cost * 1e-7
            if stop():
                return None
        return Result(np.zeros(1), job.cost, job.cost * 1e-6)

    monkeypatch.setattr(rehearsal, "trial", trial)
    monkeypatch.setattr(rehearsal, "work_seconds", lambda: spent[0])
    return spent


def pilot_then_one_round(accuracy, pilot=2e5):
    yield [Draw("pilot", pilot)]
    yield [Draw(f"level-{level}", 100 * accuracy**-2.5) for level in range(3)]


def ever_larger_rounds(accuracy, pilot=2e5):
    yield [Draw("pilot", pilot)]
    done = 0
    while more := min(100 * accuracy**-2.5 - done, 1000 + 2 * done):
        yield [Draw(f"block-{done}-{block}", more / 8) for block in range(8)]
        done = min(done + more, 100 * accuracy**-2.5)


@pytest.mark.parametrize("accuracies", [[0.5, 0.1, 1e-3], [1e-4], [0.02, 1e-5]])
@pytest.mark.parametrize("begin", [pilot_then_one_round, ever_larger_rounds])
def test_fine_accuracies_are_forecast_from_a_few_seconds_of_work(clock, begin, accuracies):
    # The theory's exponent is not needed where the main round is known as soon as it is asked for.
    exponent = 2.5 if begin is ever_larger_rounds else float("nan")
    works = rehearsal.Rehearsal(begin, None, (), exponent, 2.0).forecast(accuracies)
    for accuracy, work in works.items():
        cost = sum(job.cost for jobs in begin(accuracy) for job in jobs)
        assert work.whole
        assert (work.cost, work.seconds) == pytest.approx((cost, cost * 1e-6), rel=1e-6)
    assert clock[0] < 10


def test_a_pilot_that_is_too_long_gives_a_lower_bound(clock):
    begin = partial(ever_larger_rounds, pilot=1e9)
    work = rehearsal.Rehearsal(begin, None, (), 2.5, 2.0).forecast([0.01])[0.01]
    assert (work.whole, work.cost) == (False, 1e9)
