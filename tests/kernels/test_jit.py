import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from mlsa_dist.kernels.jit import source_digest

ROOT = Path(__file__).parents[2]


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": str(ROOT)} | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return np.array(done.stdout.split(), float)


def test_the_cache_key_follows_imports_at_any_depth(tmp_path):
    def digest(constant, unrelated):
        (tmp_path / "kernels").mkdir(exist_ok=True)
        (tmp_path / "kernels/a.py").write_text("from mlsa_dist.kernels import b\n")
        (tmp_path / "kernels/b.py").write_text("from mlsa_dist.kernels.c import (\n    X,\n)\n")
        (tmp_path / "kernels/c.py").write_text(f"X = {constant}\n")
        (tmp_path / "kernels/d.py").write_text(f"Y = {unrelated}\n")
        return source_digest.__wrapped__(tmp_path / "kernels/a.py", tmp_path)

    assert digest(1, 1) == digest(1, 2) != digest(2, 2)


def test_a_cache_is_used_and_survives_edits_damage_and_an_unwritable_folder(tmp_path):
    def run(factor, folder):
        (tmp_path / "loop.py").write_text(
            f"from mlsa_dist.kernels.jit import kernel\nFACTOR = {factor}\n"
            "@kernel\ndef scale(x):\n    return FACTOR * x\n"
        )
        code = (
            f"import sys; sys.path.insert(0, {str(tmp_path)!r}); from loop import scale;"
            "print(scale(1), sum(scale.stats.cache_hits.values()))"
        )
        return python(code, MLSA_CACHE_DIR=str(folder), PYTHONDONTWRITEBYTECODE="1").tolist()

    cache = tmp_path / "cache"
    assert [run(2, cache), run(2, cache), run(3, cache)] == [[2, 0], [2, 1], [3, 0]]
    for entry in cache.iterdir():
        entry.write_bytes(entry.read_bytes()[:-100])
    assert run(3, cache) == [3, 0]
    assert run(3, tmp_path / "loop.py" / "not-a-folder") == [3, 0]


@pytest.mark.skipif(os.uname().machine != "x86_64", reason="names x86 instruction sets")
def test_a_generic_cpu_gives_the_same_samples_to_rounding():
    code = """
import math
import mlsa_dist as mlsa
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models import Leg
def loss(y, z, p):
    return math.exp(y + z[0]) + math.log(1 + z[0] ** 2) + math.erfc(z[0]) + abs(y) ** z[0]
model = mlsa.NestedModel(lambda u, p: 1 + 0.1 * u[0], loss, 1, 1)
print(*mlsa.Mean(model).sampler([Leg(4), Leg(2)], Stream.named(1)).draw(500).ravel())
"""
    generic = python(code, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    np.testing.assert_allclose(generic, python(code), rtol=1e-13)
