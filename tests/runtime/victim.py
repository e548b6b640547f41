"""A driver to be killed. It imports and compiles once, then forks a real process for each run.

Each line of input is JSON: the study's stage, the store, and when to die by SIGKILL: after so many
`seconds`, or in place of the `rename` with that number, which ends every write. The answer is the
exit status. The log gets each finished job, and the start and the end of each commit.
"""

import itertools
import json
import os
import signal
import sys
import threading
import traceback
from pathlib import Path

from mlsa_dist.methods import all_methods
from mlsa_dist.runtime import recorder
from mlsa_dist.runtime.engine import Engine
from mlsa_dist.runtime.running import execute
from mlsa_dist.store.writer import Store
from tests.runtime.toys import Steering, toy_study

SA = {"name": "mlsa", "start": 2.0, "coarsest": 2, "step": {"gain": 1, "offset": 100}}
STEERING = {"name": "steering", "pause": 0.004}


def stage(number):
    """Each stage extends the one before."""
    return toy_study(
        methods=[STEERING, SA][: 1 + (number >= 2)],
        accuracy=[0.25, 0.01][: 1 + (number >= 1)],
        replicas=6 + 4 * number,
        sweep={"alpha": [0.975, 0.9]} if number >= 3 else None,
    )


def after(cls, name, note):
    usual = getattr(cls, name)

    def wrapped(*arguments):
        usual(*arguments)
        note(*arguments[1:])

    setattr(cls, name, wrapped)


def drive(order):
    log = os.open(order["log"], os.O_WRONLY | os.O_APPEND | os.O_CREAT)

    def write(line):
        os.write(log, f"{line}\n".encode())

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def replace(path, target, usual=Path.replace, count=itertools.count(1)):  # noqa: B008
        if next(count) == order.get("rename"):
            die()
        return usual(path, target)

    def take(self, replicas, usual=recorder.Recorder._journal):
        write("begin")
        usual(self, replicas)

    Path.replace = replace
    recorder.COMMIT_SECONDS = 0.02
    recorder.Recorder._journal = take
    after(Engine, "_deliver", lambda task, _: write(f"job {task.replica.parts} {task.job.name}"))
    after(Store, "commit", lambda _: write("end"))
    if "seconds" in order:
        threading.Timer(order["seconds"], die).start()
    execute(stage(order["stage"]), order["store"], None, 2, True, False)


if __name__ == "__main__":
    all_methods()[Steering.name] = Steering
    execute(stage(2).select(replicas=1), sys.argv[1], None, 1, True, False)
    for thread in set(threading.enumerate()) - {threading.current_thread()}:
        thread.join()
    for line in sys.stdin:
        if not (pid := os.fork()):
            try:
                drive(json.loads(line))
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        print(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), flush=True)
