"""Every kernel family against its baselines, in one run on one core.

    python -m benchmarks.kernels [--avx2] [PATTERN]

`--avx2` compiles both numba and the C++ for a CPU without AVX-512. NumPy keeps all it has.
"""

import importlib
import os
import pkgutil
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

AVX2 = "--avx2" in sys.argv
if AVX2:
    os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES="+avx2,+fma")

HERE = Path(__file__).parent


def build_baseline(folder):
    """The C++ program, or None without a compiler."""
    if not (compiler := shutil.which("g++") or shutil.which("clang++")):
        return None
    flags = ["-std=c++17", "-O3", f"-march={'haswell' if AVX2 else 'native'}"]
    program = Path(folder) / "baseline"
    subprocess.run([compiler, *flags, HERE / "baseline.cpp", "-o", program], check=True)
    return program


def normals_alone():
    import numba

    from mlsa_dist.kernels.random.normals import Pool, take
    from mlsa_dist.kernels.random.streams import Stream

    @numba.njit
    def loop(address):
        for _ in range(4096):
            take(address, 1024)
        return 4096 * 1024

    pool = Pool(Stream.named("benchmark"), 1024)
    return lambda: loop(pool.address)


def row(case, limit, program):
    from benchmarks.timing import nanoseconds

    contenders = {"ours": case.ours, "numba": case.numba, "numpy": case.numpy, "limit": limit}
    best = nanoseconds({name: timed for name, timed in contenders.items() if timed})
    if program and case.cpp:
        best["cpp"] = float(subprocess.check_output([program, *case.cpp]))
    ours = best["ours"]
    gains = [
        f"{best[name] / ours:.1f}" if name in best else "" for name in ("numba", "numpy", "cpp")
    ]
    over = f"{ours / best['limit'] / case.normals:.2f}" if case.normals > 0.5 else ""
    return f"| {' | '.join([case.name, f'{ours:.2f}', *gains, over])} |"


def main():
    pattern = next((argument for argument in sys.argv[1:] if argument != "--avx2"), "")
    print("| Kernel | ns a sample | × numba | × NumPy | × C++ | Over the limit |")
    print("|---|--:|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as folder:
        program, limit = build_baseline(folder), normals_alone()
        for found in pkgutil.iter_modules([str(HERE)]):
            if found.name.startswith("speed_"):
                for case in importlib.import_module(f"benchmarks.{found.name}").cases():
                    if re.search(pattern, case.name):
                        print(row(case, limit, program), flush=True)


if __name__ == "__main__":
    main()
