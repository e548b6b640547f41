import pytest

from mlsa_dist.methods import all_methods
from tests.runtime.support import run, write_study
from tests.runtime.toys import Steering


@pytest.fixture(autouse=True)
def steering_method(monkeypatch):
    monkeypatch.setitem(all_methods(), Steering.name, Steering)


@pytest.fixture
def study_file(tmp_path):
    return write_study(tmp_path / "work")


@pytest.fixture(scope="session")
def undisturbed(tmp_path_factory):
    """What `study_file` gives on one thread."""
    folder = tmp_path_factory.mktemp("undisturbed")
    return run(write_study(folder), folder / "store.zarr")
