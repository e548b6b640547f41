"""The dry run's expected time, against tasks whose time is known."""

import pytest

from mlsa_dist.runtime import forecast
from tests.runtime.toys import toy_study


def test_the_set_up_of_tiny_tasks_is_not_scaled_by_cost(tmp_path, monkeypatch):
    monkeypatch.setattr(forecast, "_time_job", lambda job, _: 1e-3 + 2e-9 * job.cost)
    method = {"name": "sa", "start": 2, "step": {"gain": 1}}
    study = toy_study(methods=[method], accuracy=[2.0**-k for k in range(1, 13)], replicas=10)
    rows = forecast.forecast(study, tmp_path / "s.zarr")
    assert [row.cost for row in rows] == [10 * 8.0**k for k in range(1, 13)]
    assert [row.seconds for row in rows] == pytest.approx([1e-2 + 2e-9 * row.cost for row in rows])


def test_a_method_that_steers_itself_has_no_forecast(tmp_path):
    rows = forecast.forecast(toy_study(), tmp_path / "s.zarr")
    assert {(row.replicas, row.tasks, row.seconds) for row in rows} == {(8, None, None)}
