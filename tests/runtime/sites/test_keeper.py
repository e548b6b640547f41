"""The keeper's decisions, on a simulated queue with a simulated clock."""

import random
from types import SimpleNamespace

import pytest

from mlsa_dist.errors import MlsaError
from mlsa_dist.runtime.sites.keeper import Keeper, Queue
from mlsa_dist.runtime.sites.queues import QueuedJob


class Simulated(Queue):
    """Jobs wait, connect, and end at their wall time. Those in `broken` never connect."""

    def __init__(self, folder, wait=0, wall_time=1e9, limit=1000, broken=(), lists=True):
        vars(self).update(locals())
        self.now, self.tasks, self.starts, self.cancelled, self.restarting = 0, 1000, {}, {}, set()
        self.listings = 0

    def alive(self, number):
        life = 1 if number in self.broken else self.wall_time
        return number not in self.cancelled and self.now < self.starts[number] + life

    def submit(self):
        if sum(map(self.alive, self.starts)) >= self.limit:
            raise RuntimeError("too many jobs")
        self.starts[number := len(self.starts)] = self.now + self.wait
        job = SimpleNamespace(name=f"job-{number}", job_id=number, shebang="")
        return QueuedJob(job, self.folder)

    def cancel(self, jobs):
        self.cancelled |= {each.job.job_id: self.alive(each.job.job_id) for each in jobs}

    def listing(self):
        self.listings += 1
        return {str(number): self.alive(number) for number in self.starts} if self.lists else None

    def load(self):
        running = [n for n, start in self.starts.items() if start <= self.now and self.alive(n)]
        connected = [n for n in running if n not in self.broken and n not in self.restarting]
        return self.tasks, {f"job-{n}": int(i < self.tasks) for i, n in enumerate(connected)}

    def run(self, keeper, seconds):
        for _ in range(seconds):
            self.now += 1
            while keeper.step(self.now):
                pass
        return len(self.load()[1])


def test_jobs_keep_their_place_in_a_long_queue(tmp_path):
    queue = Simulated(tmp_path, wait=600)
    assert queue.run(Keeper(queue, 0, 20, 16), 601) == 20
    assert (len(queue.starts), queue.cancelled) == (20, {})
    assert queue.listings <= 61


@pytest.mark.parametrize("seed", range(6))
def test_jobs_that_end_are_replaced_within_the_maximum(tmp_path, seed):
    chance = random.Random(seed)
    wait, wall_time, most = chance.randint(0, 90), chance.randint(20, 100), chance.randint(1, 4)
    queue = Simulated(tmp_path, wait, wall_time, lists=seed % 2)
    keeper = Keeper(queue, 0, most, 2)
    for _ in range(4 * (wait + wall_time + 32)):
        queue.run(keeper, 1)
        assert sum(map(queue.alive, queue.starts)) <= most
    assert len(queue.starts) >= 4 * most
    assert not any(queue.cancelled.values())


def test_the_jobs_follow_the_work_and_busy_ones_stay(tmp_path):
    queue = Simulated(tmp_path)
    keeper = Keeper(queue, 2, 20, 4)
    queue.tasks = 30
    assert queue.run(keeper, 2) == 8
    queue.tasks = 3
    assert queue.run(keeper, 50) == 8
    assert queue.run(keeper, 20) == 3
    queue.tasks = 0
    assert queue.run(keeper, 70) == 2


def test_a_job_whose_worker_restarts_slowly_is_kept(tmp_path):
    queue = Simulated(tmp_path)
    queue.run(keeper := Keeper(queue, 0, 1, 1), 2)
    queue.restarting = {0}
    queue.run(keeper, 120)
    assert not queue.cancelled
    assert queue.run(keeper, 200) == 1
    assert queue.cancelled == {0: True}


def test_bad_nodes_do_not_stop_a_run_that_has_good_ones(tmp_path, caplog):
    queue = Simulated(tmp_path, broken=range(1, 6))
    assert queue.run(Keeper(queue, 0, 2, 1), 300) == 2
    assert caplog.text.count("ended before a worker connected") == 1


def test_a_run_stops_once_every_new_job_fails(tmp_path):
    queue = Simulated(tmp_path, wall_time=50, broken=range(2, 1000))
    with pytest.raises(MlsaError, match=r"jobs in a row ended .* left nothing in"):
        queue.run(Keeper(queue, 0, 2, 1), 300)
    assert len(queue.starts) <= 6


def test_a_limit_on_jobs_is_lived_with_and_lasting_refusal_is_not(tmp_path, caplog):
    queue = Simulated(tmp_path, wall_time=1000, limit=3)
    keeper = Keeper(queue, 0, 20, 1)
    assert queue.run(keeper, 900) == 3
    assert caplog.text.count("too many jobs") == 1
    queue.limit = 0
    with pytest.raises(MlsaError, match="refused a job: too many jobs"):
        queue.run(keeper, 900)
