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


def seconds(*arguments, cache=None):
    began = time.perf_counter()
    environment = os.environ | ({"MLSA_CACHE_DIR": str(cache)} if cache else {})
    subprocess.run([MLSA, *map(str, arguments)], env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def main():
    print(f"`mlsa --help`: {min(seconds('--help') for _ in range(5)):.2f} s\n")
    print("| A study of almost no work | With an empty cache | Again |\n|---|--:|--:|")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for model, method, accuracy, settings in STUDIES:
            study = folder / f"{model}.toml"
            study.write_text(
                f'accuracy = "{accuracy}"\n[problem]\nmodel = "{model}"\n'
                f'[[method]]\nname = "{method}"\n{settings}\n'
            )
            times = [
                seconds("run", study, "--store", folder / f"{model}-{i}.zarr", cache=folder / model)
                for i in range(3)
            ]
            print(
                f"| `{method}` on `{model}` | {times[0]:.1f} | {min(times[1:]):.1f} |", flush=True
            )
        whole = seconds("run", QUICKSTART, "--store", folder / "q.zarr", cache=folder / "empty")
        print(f"\nThe quickstart, with an empty cache: {whole:.1f} s")


if __name__ == "__main__":
    main()
