import importlib
import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

import pytest

from mlsa_dist.kernels.compiler.usercode import Reach, dumps, is_installed

BOOK = """
import math
import numpy as np
RATE = 0.1
TABLE = np.array([1.0, 2.0])
UNUSED = 1
class Curve:
    shift = 0.5
    def at(self, t):
        return t + self.shift
CURVE = Curve()
def helper(x, power=2):
    return RATE * x**power
def make(scale):
    def loss(y, z, p):
        return scale * helper(y) + TABLE[0] + math.exp(sum(v * 3 for v in z)) + CURVE.at(1)
    return loss
loss = make(4.0)
"""


def identity(text):
    scope = {"__name__": "book"}
    exec(text, scope)
    return Reach({"loss": scope["loss"]}).identity


@pytest.mark.parametrize(
    ("old", "new", "culprit"),
    [
        ("RATE = 0.1", "RATE = 0.2", "loss > helper > RATE"),
        ("[1.0, 2.0]", "[1.0, 2.5]", "loss > TABLE"),
        ("RATE * x", "RATE + x", "loss > helper"),
        ("power=2", "power=3", "loss > helper > defaults"),
        ("make(4.0)", "make(5.0)", "loss > scale"),
        ("v * 3", "v * 4", "loss"),
        ("math.exp", "math.sin", "loss"),
        ("shift = 0.5", "shift = 0.6", "loss > CURVE > shift"),
        ("t + self", "t - self", "loss > CURVE > at"),
    ],
)
def test_an_edit_shows_under_the_name_of_what_changed(old, new, culprit):
    before, after = identity(BOOK), identity(BOOK.replace(old, new))
    assert [name for name in before if before[name] != after[name]] == [culprit]


def test_comments_docstrings_and_unused_names_change_nothing():
    edited = BOOK.replace("UNUSED = 1", "UNUSED = 2\n\n# a remark")
    edited = edited.replace("    return RATE", '    """Says what it does."""\n    return RATE')
    assert identity(edited) == identity(BOOK)


def test_code_from_importable_files_travels_by_value(tmp_path, monkeypatch):
    (tmp_path / "far_curves.py").write_text("def double(x):\n    return 2 * x\n")
    (tmp_path / "far_book.py").write_text(
        "import far_curves\ndef loss(x):\n    return far_curves.double(x) + 1\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    loss = importlib.import_module("far_book").loss
    assert "loss > far_curves > double" in Reach({"loss": loss}).identity
    code = "import pickle, sys; print(pickle.loads(sys.stdin.buffer.read())(20))"
    worker = subprocess.run([sys.executable, "-c", code], input=dumps(loss), capture_output=True)
    assert worker.stdout.strip() == b"41"


@pytest.mark.parametrize(
    ("folder", "record", "installed"),
    [
        ("spack/py-curves/lib/python3.11/site-packages", "", True),
        ("target", "curves/__init__.py,sha256=0,1", True),
        ("editable", "__editable__.curves.pth,sha256=0,1", False),
    ],
)
def test_a_package_is_told_from_a_project_wherever_it_is(tmp_path, folder, record, installed):
    for name, text in {"curves/__init__.py": "", "curves-1.dist-info/RECORD": record}.items():
        (file := tmp_path / folder / name).parent.mkdir(parents=True)
        file.write_text(text)
    assert is_installed(str(tmp_path / folder / "curves/__init__.py")) is installed


def test_a_model_travels_when_numpy_and_numba_come_from_pythonpath():
    script = (
        "import pickle, numba, numpy as np, sysconfig\n"
        "from mlsa_dist.kernels.compiler.usercode import dumps\n"
        "assert not np.__file__.startswith(sysconfig.get_path('purelib'))\n"
        "helper = numba.njit(lambda x: x)\n"
        "pickled = dumps(lambda x: np.sum(np.linalg.norm(x)) + (0 if helper else 1))\n"
        "assert len(pickled) < 5000 and pickle.loads(pickled)([3, 4]) == 5\n"
    )
    with tempfile.TemporaryDirectory() as bare:
        venv.create(bare, symlinks=True)
        path = os.pathsep.join([str(Path(__file__).parents[3]), sysconfig.get_path("purelib")])
        python = [f"{bare}/bin/python", "-c", script]
        subprocess.run(python, env=os.environ | {"PYTHONPATH": path}, check=True)
