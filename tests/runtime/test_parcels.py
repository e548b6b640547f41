"""Large arrays reach a worker once, and arrive as they left."""

import numpy as np
import pytest

from mlsa_dist.kernels.clock import Cancelled
from mlsa_dist.runtime import parcels
from mlsa_dist.runtime.parcels import Packer, Shelf


def frozen(array):
    array.setflags(write=False)
    return array


class Wire:
    """One worker's shelf, and the bytes that it has been sent."""

    def __init__(self):
        self.shelf, self.sent = Shelf(), 0

    def send(self, packer, thing, name=""):
        packed, offered = packer.pack(thing, lasting=bool(name))
        self.sent += len(packed.head or b"")

        def ask(keys):
            for key in keys:
                data, offset = bytes(offered[key]), 0
                while self.shelf.receive(key, offset, data[offset : offset + 70_000]):
                    offset += 70_000
                self.sent += len(data)

        opened = self.shelf.open(packed, name, ask, lambda: False)
        self.shelf.tidy([packed])
        return opened


@pytest.mark.parametrize("seed", range(4))
def test_arrays_arrive_with_their_values_type_and_order(seed):
    rng, wire = np.random.default_rng(seed), Wire()
    table = rng.normal(size=(rng.integers(100, 3000), 7))
    arrays = [table, table.T, table[::2, 1:], frozen(table > 0), table.astype("i4"), table[:1]]
    for name in ("", "target"):
        *opened, values = wire.send(Packer(), [*arrays, table.ravel().tolist()], name)
        assert values == table.ravel().tolist()
        for there, here in zip(opened, arrays, strict=True):
            np.testing.assert_array_equal(there, here, strict=True)
            assert there.flags.writeable == here.flags.writeable
        assert opened[1].flags.f_contiguous


def test_cases_jobs_and_later_runs_share_one_copy():
    table, wire = frozen(np.arange(1e5)), Wire()
    cases = [wire.send(Packer(), (frozen(table.copy()), i), f"case {i}") for i in range(20)]
    jobs = [wire.send(Packer(), lambda: table) for _ in range(20)]
    assert table.nbytes < wire.sent < 1.05 * table.nbytes
    assert [case[1] for case in cases] == list(range(20))
    assert np.shares_memory(cases[0][0], cases[-1][0])
    assert np.shares_memory(cases[0][0], jobs[-1]())


def test_equal_arrays_that_can_be_written_stay_apart():
    wire = Wire()
    scratch, weights = wire.send(Packer(), (np.zeros(10_000), np.zeros(10_000)), "first")
    scratch += 1
    assert not weights.any()
    assert not wire.send(Packer(), np.zeros(10_000), "second").any()


def test_an_array_that_a_plan_changes_between_rounds_is_sent_again():
    rows, wire, packer = np.zeros(100_000), Wire(), Packer()
    for value in range(3):
        rows[:] = value
        assert (wire.send(packer, rows) == value).all()


def test_a_worker_forgets_old_tables_but_not_the_one_in_use(monkeypatch):
    monkeypatch.setattr(parcels, "_KEPT_BYTES", 200_000)
    wire = Wire()
    for number in range(10):
        wire.send(Packer(), frozen(np.full(10_000, number + 0.5)), f"table {number}")
    assert list(wire.shelf._kept) == ["table 7", "table 8", "table 9"]
    assert len(wire.shelf._parcels) == 3
    large, before = frozen(np.arange(1e5)), wire.sent
    for case in range(3):
        wire.send(Packer(), (large, case), f"case {case}")
    assert wire.sent - before < 1.01 * large.nbytes


def test_a_cancelled_task_stops_waiting():
    packed, _ = Packer().pack(np.zeros(10_000), lasting=True)
    asked = []
    with pytest.raises(Cancelled):
        Shelf().open(packed, "target", asked.extend, lambda: bool(asked))
