import pytest

from mlsa_dist.methods import all_methods
from mlsa_dist.store import lock
from tests.runtime.toys import Steering


@pytest.fixture(autouse=True)
def steering_method(monkeypatch):
    monkeypatch.setitem(all_methods(), Steering.name, Steering)
    monkeypatch.setattr(lock, "SETTLING_SECONDS", 0.0)
