"""The engine against a slow, obvious driver, and the batches that it forms."""

import numpy as np
import pytest

from mlsa_dist import catalog
from mlsa_dist.errors import SampleError
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Plan, Result
from mlsa_dist.runtime import drive
from mlsa_dist.runtime.batch import Batch, Report, run_batch
from mlsa_dist.runtime.engine import Engine, Listener, Series
from mlsa_dist.runtime.pool import Pool
from tests.runtime.support import assert_same_numbers, run
from tests.runtime.toys import Draw, Steering, toy_study

TARGET = catalog.get("quadratic-option").target()


def by_hand(rounds, *parts):
    results, cost = None, 0.0
    try:
        while True:
            jobs = rounds.send(results)
            results = [job.run(TARGET, Stream.named(*parts, job.name)) for job in jobs]
            cost += sum(result.cost for result in results)
    except StopIteration as stop:
        return stop.value, cost


def test_a_store_holds_what_each_replica_gives_by_hand(tmp_path):
    results = run(toy_study(), tmp_path / "s.zarr", workers=2)
    assert len(set(results.level_cost.count("level").values.flat)) > 1
    for accuracy in (0.5, 0.25):
        for replica in range(8):
            rounds = Steering().plan(TARGET, accuracy).rounds()
            outcome, cost = by_hand(rounds, 5, "", "steering", accuracy, replica)
            cell = results.sel(accuracy=accuracy, replica=replica).squeeze()
            assert (cell.estimate, cell.cost) == (outcome.estimate[0], cost)
            assert (cell["flags"], cell.message) == (outcome.flags, outcome.message)
            assert list(cell.draws.dropna("draw")) == outcome.extras["draws"].values
            stored = cell.level_estimate.dropna("level")
            assert list(stored) == [level.estimate[0] for level in outcome.levels]


@pytest.mark.parametrize(("workers", "fuse"), [(1, False), (2, True), (2, False)])
def test_threads_and_fusing_change_nothing(study_file, tmp_path, undisturbed, workers, fuse):
    results = run(study_file, tmp_path / "s.zarr", workers=workers, fuse=fuse)
    assert_same_numbers(results, undisturbed)


def test_no_two_tasks_share_a_stream(tmp_path):
    methods = [{"name": "steering", "label": label} for label in "ab"]
    study = toy_study(methods=methods, sweep={"alpha": [0.9, 0.975]})
    draws = run(study, tmp_path / "s.zarr").draws.values
    draws = draws[np.isfinite(draws)]
    assert len(set(draws)) == len(draws) > 200


def test_drive_needs_no_store():
    outcome, cost, seconds = drive(Steering().plan(TARGET, 0.1).rounds(), TARGET, (1, "x"))
    expected, expected_cost = by_hand(Steering().plan(TARGET, 0.1).rounds(), 1, "x")
    assert (outcome.estimate, cost) == (expected.estimate, expected_cost)
    assert seconds > 0


def test_drive_raises_a_failure_and_refuses_endless_work():
    def asking(job):
        yield [job]

    with pytest.raises(SampleError, match="draw-0-0: ValueError: sleep length"):
        drive(asking(Draw("draw-0-0", 1, pause=-1)), TARGET, ())
    with pytest.raises(SampleError, match="over the limit"):
        drive(asking(Draw("draw-0-0", 1e30)), TARGET, ())


class Ledger(Pool):
    """Finishes one batch a call, and reports a millisecond for each unit of cost."""

    slots, overhead = 2, 2e-4

    def __init__(self):
        super().__init__()
        self.batches, self.waiting, self.most_waiting = [], [], 0

    def submit(self, batch, targets):
        self.batches.append(batch)
        self.waiting.append(batch)
        self.most_waiting = max(self.most_waiting, len(self.waiting))

    def collect(self, timeout):
        if not self.waiting:
            return []
        batch = self.waiting.pop(0)
        costs = [job.cost for *_, job in batch.items]
        results = [Result(np.zeros(1), cost) for cost in costs]
        return [(batch.key, Report(results, [cost / 1000 for cost in costs]))]

    def cancel(self):
        pass


class Watcher(Listener):
    def __init__(self):
        self.count, self.most_open, self.shares = 0, 0, []

    def finished(self, replica, value):
        self.count += 1

    def tick(self, engine):
        self.most_open = max(self.most_open, len(engine.open))
        done, left = engine.progress()
        if done:
            self.shares.append(done / (done + left))


def series(label, costs, replicas):
    plan = Plan.fixed([Draw(f"level-{i}", cost) for i, cost in enumerate(costs)], len)
    parts = lambda replica: (label, replica)  # noqa: E731
    return Series(
        label, label, "abc123", "t", TARGET, plan.rounds, plan.jobs, parts, range(replicas)
    )


def schedule(*all_series, fuse=True):
    pool, watcher = Ledger(), Watcher()
    Engine(pool, all_series, watcher, fuse).run()
    assert watcher.count == sum(len(each.replicas) for each in all_series)
    return pool, watcher


def test_short_jobs_are_fused_within_a_bounded_window():
    pool, watcher = schedule(series("a", [1, 1], 20_000))
    sizes = [len(batch.items) for batch in pool.batches]
    assert sum(sizes) == 40_000
    assert 100 <= np.median(sizes) <= max(sizes) <= 300
    assert sizes[-2] < 20, "the last batches are short, so that no worker waits for another"
    assert pool.most_waiting <= 6
    assert watcher.most_open < 1000


def test_unfused_levels_are_tasks_with_readable_keys_and_the_longest_go_first():
    pool, _ = schedule(series("short", [1, 2], 2), series("long", [5, 900], 1), fuse=False)
    names = [batch.key.partition("-abc123")[0] for batch in pool.batches]
    assert names[:3] == [
        "long-replica=0-level-1",
        "long-replica=0-level-0",
        "short-replica=0-level-1",
    ]
    assert len(set(names)) == 6


def test_progress_is_weighted_by_work():
    _, watcher = schedule(series("long", [900], 1), series("short", [1], 100), fuse=False)
    assert watcher.shares[0] == pytest.approx(0.9)
    assert watcher.shares[-1] == 1


def test_a_batch_that_overruns_or_is_stopped_hands_back_the_rest():
    items = [("t", (), Draw(f"draw-0-{block}", 1, pause=0.01)) for block in range(3)]
    for seconds, stop, count in (60, False, 3), (0.001, False, 1), (60, True, 0):
        report = run_batch(Batch("key", items, seconds), {"t": TARGET}, lambda stop=stop: stop)
        assert len(report.results) == count
