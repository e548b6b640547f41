"""Wall-clock seconds before work begins. Run `python -m benchmarks.startup` on an idle machine."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

MLSA = Path(sys.executable).with_name("mlsa")
QUICKSTART = Path(__file__).parents[1] / "workflows" / "quickstart.toml"
STUDIES = [
    ("quadratic-option", "mlsa", "1/8", "start = 2.0\nstep.gain = 1\ncoarsest = 2"),
    ("swap", "adaptive-mlsa", "1/16", ""),
    ("vasicek-scr", "ml2r", "200", ""),
    ("implied-volatility", "mlrm", "1/16", ""),
    ("portfolio-choice", "mlsa", "1/8", ""),
    ("alm", "auto", "50", ""),
]


def seconds(*arguments, cache=None, store=None):
    """From the launch until the store appears, which is when work begins, and until the exit."""
    environment = os.environ | ({"MLSA_CACHE_DIR": str(cache)} if cache else {})
    command = [MLSA, *map(str, arguments), *(["--store", store] if store else [])]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    began = time.perf_counter()
    with subprocess.Popen(command, env=environment, **quiet) as process:
        while store and not store.exists() and process.poll() is None:
            time.sleep(0.01)
        ready = time.perf_counter() - began
    assert process.returncode == 0, command
    return ready, time.perf_counter() - began


def main():
    print(f"`mlsa --help`: {min(seconds('--help')[1] for _ in range(5)):.2f} s\n")
    print("| Study | First compilation | Repeat: before work | Repeat: whole run |")
    print("|---|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for model, method, accuracy, settings in STUDIES:
            study = folder / f"{model}.toml"
            study.write_text(
                f'accuracy = "{accuracy}"\n[problem]\nmodel = "{model}"\n'
                f'[[method]]\nname = "{method}"\n{settings}\n'
            )
            runs = [
                seconds(
                    "run",
                    study,
                    cache=folder / f"{model}-{i % 2}",
                    store=folder / f"{model}-{i}.zarr",
                )
                for i in range(5)
            ]
            cold = min(whole for _, whole in runs[:2])
            ready, whole = map(min, zip(*runs[2:], strict=True))
            cells = f"{cold - whole:.1f} | {ready:.1f} | {whole:.1f}"
            print(f"| `{method}` on `{model}` | {cells} |", flush=True)
        whole = seconds("run", QUICKSTART, cache=folder / "empty", store=folder / "q.zarr")[1]
        print(f"\nThe quickstart, with an empty cache: {whole:.1f} s")


if __name__ == "__main__":
    main()
