"""What the published option settings do from other starts, and what the convergence check says.

Run `python -m benchmarks.var_start`.
"""

import tempfile
import tomllib
from pathlib import Path

import mlsa_dist as mlsa
from benchmarks.authors_var import WORKFLOWS
from mlsa_dist import catalog

STARTS = (2.0, 1.0, 3.0)
ACCURACIES = (32, 64, 128, 256)


def main():
    published = tomllib.loads((WORKFLOWS / "option_var.toml").read_text(encoding="utf-8"))
    problem = catalog.get("quadratic-option")
    target = problem.target("var")
    methods = [
        table | {"start": start, "label": f"{label} from {start}"}
        for table in published["method"]
        if (label := table.get("label", table["name"])) in ("mlsa", "admlsa")
        for start in STARTS
    ]
    study = mlsa.Study(
        target=target,
        methods=methods,
        accuracy=published["accuracy"],
        replicas=200,
        seed=1,
        reference=problem.reference(target),
    ).select(accuracy=[1 / each for each in ACCURACIES])
    with tempfile.TemporaryDirectory() as folder:
        results = mlsa.run(study, Path(folder) / "store.zarr", workers=1, progress=False)
        summary = mlsa.analysis.summarize(results)
    print("Mean error, its standard deviation, replicas flagged, and * if `summary` flags the row")
    print("| | " + " | ".join(f"1/{each}" for each in ACCURACIES) + " |")
    print("|---|" + "--:|" * len(ACCURACIES))
    for label in study.labels:
        rows = (summary.sel({"method": label, "accuracy": 1 / each}) for each in ACCURACIES)
        cells = (
            f"{row.bias.item():+.3f} ± {row.sd.item():.3f}, "
            f"{(row.flagged / row.done).item():.0%}{'*' * row.drifting.item()}"
            for row in rows
        )
        print(f"| {label} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
