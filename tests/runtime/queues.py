"""Batch systems on loopback, and a site's configuration of Dask that keeps sockets there."""

import json
import os
import shlex
import signal
import subprocess
from contextlib import contextmanager, suppress

from tests.runtime.support import ROOT, started, wait_for

RECIPES = ROOT / "cluster"
SITE = {
    "scheduler-options": {"host": "127.0.0.1"},
    "worker-extra-args": [
        *("--host", "127.0.0.1"),
        *("--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    ],
    "job-script-prologue": [f"export PYTHONPATH={shlex.quote(str(ROOT))}"],
}

# As under PBS, a job starts in the home folder with none of the submitter's environment. Jobs
# run one at a time, and only while the file `open` exists.
QSUB = """
number=$(($(ls "$spool" | grep -c '\\.sh$') + 1))
cp "$1" "$spool/$number.sh"
cd "$spool/home"
env -i HOME="$PWD" PATH="$PATH" setsid flock "$spool/node" sh -c '
    until [ -e "$0/open" ]; do sleep 0.2; done; exec bash "$0/$1.sh"' "$spool" $number \\
    </dev/null >"$spool/$number.out" 2>&1 &
# Until the job leads its own group of processes, a signal to that group would miss it.
while [ -e /proc/$! ] && ! kill -0 -- -$! 2>/dev/null; do sleep 0.01; done
echo $! >"$spool/$number.pid"
echo $number.server
"""
QDEL = """
echo "$1" >>"$spool/deleted"
kill -KILL -- -"$(cat "$spool/$1.pid")" && rm "$spool/$1.pid"
"""
QSTAT = """
echo "Job ID Username Queue Jobname SessID NDS TSK Memory Time S Time"
for file in "$spool"/*.pid; do
    grep -qs '^State:.[^Z]' "/proc/$(cat "$file")/status" && state=R || state=C
    echo "$(basename "$file" .pid).server me batch mlsa 1 1 16 8gb 04:00 $state 00:01"
done
"""


class Pbs:
    def __init__(self, folder):
        self.spool, self.bin = folder / "spool", folder / "bin"
        for each in (self.spool / "home", self.bin):
            each.mkdir(parents=True)
        for name, text in {"qsub": QSUB, "qdel": QDEL, "qstat": QSTAT}.items():
            self.install(name, text)
        (folder / "site.json").write_text(json.dumps({"jobqueue": {"pbs": SITE}}))
        self.environment = {
            "PATH": f"{self.bin}{os.pathsep}{os.environ['PATH']}",
            "DASK_CONFIG": str(folder / "site.json"),
        }

    def install(self, name, text):
        (self.bin / name).write_text(f"#!/bin/bash\nspool={shlex.quote(str(self.spool))}\n{text}")
        (self.bin / name).chmod(0o755)

    def open(self):
        (self.spool / "open").touch()

    def submitted(self):
        return {file.stem for file in self.spool.glob("*.sh")}

    def deleted(self):
        file = self.spool / "deleted"
        return set(file.read_text().split()) if file.exists() else set()

    def end(self, number):
        """End a job without warning, as a node's failure does."""
        with suppress(ProcessLookupError, FileNotFoundError):
            os.killpg(int((self.spool / f"{number}.pid").read_text()), signal.SIGKILL)


@contextmanager
def stand_in_pbs(folder):
    pbs = Pbs(folder)
    try:
        yield pbs
    finally:
        for number in pbs.submitted() - pbs.deleted():
            pbs.end(number)


@contextmanager
def daemon(kind, folder, *ports):
    log = folder.with_suffix(".log")
    command = [RECIPES / "loopback.sh", kind, folder, *ports]
    with started(command, log, stop=signal.SIGTERM) as script:
        wait_for(lambda: "ready" in log.read_text().split(), script, seconds=900)
        yield


def slurm(*command):
    assert "SLURM_CONF" in os.environ, "without it, SLURM would look for a controller by DNS"
    return subprocess.check_output(command, text=True)
