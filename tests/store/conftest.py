import pytest

from mlsa_dist.store import lock


@pytest.fixture(autouse=True)
def no_settling(monkeypatch):
    monkeypatch.setattr(lock, "SETTLING_SECONDS", 0.0)
