"""The VaR schemes against the program of Crépey, Frikha, Louzi and Spence.

    python -m benchmarks.authors_var [REPLICAS]

`ROWS` holds what 1,000 runs of their program (github.com/azarlouzi/ada_mlsa) give at the settings
of the two VaR workflows, with a 64-bit Mersenne Twister. For the σ- schemes it was changed to use
the standard deviation, as their paper does, in place of the variance.
"""

import math
import sys
import tempfile
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

from scipy.stats import kurtosis

import mlsa_dist as mlsa

WORKFLOWS = Path(__file__).parents[1] / "workflows"
RUNS = 1000
INNER_NORMALS = {"option_var": 1, "swap_var": 3}
LIMIT = 3.7
"""Standard errors. By chance, one of the 70 scores passes it in one run out of 70."""


class Row(NamedTuple):
    label: str
    inverse_accuracy: int
    mean: float
    sd: float
    normals: float
    """The mean number drawn, for scenarios and inner samples together."""


ROWS = {
    "option_var": [
        Row("exact-sa", 32, 2.04889, 0.16216, 1_024),
        Row("exact-sa", 64, 2.02434, 0.08295, 4_096),
        Row("exact-sa", 128, 2.01459, 0.04259, 16_384),
        Row("nsa", 32, 2.11533, 0.17079, 33_792),
        Row("nsa", 64, 2.05591, 0.08456, 266_240),
        Row("nsa", 128, 2.03303, 0.04296, 2_113_536),
        Row("adnsa", 32, 2.07597, 0.12082, 68_467),
        Row("adnsa", 64, 2.03974, 0.06129, 538_127),
        Row("adnsa", 128, 2.02115, 0.03042, 4_310_675),
        Row("sigma-adnsa", 32, 2.06252, 0.11835, 83_670),
        Row("sigma-adnsa", 64, 2.03634, 0.0592, 631_058),
        Row("sigma-adnsa", 128, 2.01917, 0.02982, 5_909_087),
        Row("mlsa", 32, 2.04914, 0.10407, 23_434),
        Row("mlsa", 64, 2.0355, 0.08362, 133_328),
        Row("mlsa", 128, 2.024, 0.03111, 1_460_300),
        Row("admlsa", 32, 2.06979, 0.11147, 45_247),
        Row("admlsa", 64, 2.02274, 0.0753, 63_277),
        Row("admlsa", 128, 2.02002, 0.02644, 547_494),
        Row("sigma-admlsa", 32, 2.06967, 0.11215, 36_183),
        Row("sigma-admlsa", 64, 2.0194, 0.0738, 49_220),
        Row("sigma-admlsa", 128, 2.01861, 0.02782, 334_670),
    ],
    "swap_var": [
        Row("exact-sa", 32, 227.67884, 18.65478, 1_024),
        Row("exact-sa", 64, 223.28247, 8.14334, 4_096),
        Row("nsa", 32, 279.32846, 36.07471, 99_328),
        Row("nsa", 64, 254.79032, 21.62978, 790_528),
        Row("adnsa", 32, 249.38001, 25.63049, 309_705),
        Row("adnsa", 64, 235.68394, 15.63922, 2_362_839),
        Row("sigma-adnsa", 32, 240.60113, 24.97833, 785_730),
        Row("sigma-adnsa", 64, 232.13885, 15.47375, 6_257_531),
        Row("mlsa", 32, 215.17694, 7.72506, 135_218),
        Row("mlsa", 64, 217.25761, 2.95548, 786_331),
        Row("admlsa", 32, 214.53916, 7.98185, 80_948),
        Row("admlsa", 64, 211.84547, 2.5973, 126_453),
        Row("sigma-admlsa", 32, 212.88457, 8.10512, 146_077),
        Row("sigma-admlsa", 64, 211.31691, 2.64703, 230_480),
    ],
}


class Comparison(NamedTuple):
    theirs: Row
    ours: Row
    mean_score: float
    sd_score: float
    """Ours less theirs, in standard errors of the difference."""

    @property
    def work(self):
        return self.ours.normals / self.theirs.normals

    @property
    def agrees(self):
        return max(abs(self.mean_score), abs(self.sd_score)) < LIMIT and abs(self.work - 1) < 0.01


def _compared(theirs, cell, inner_normals):
    estimates = cell.estimate.values[:, 0]
    # An exact sample counts as one unit of cost here, and draws no inner normal.
    inner = 0 if theirs.label == "exact-sa" else inner_normals * cell.cost.values.mean()
    normals = inner + cell.level_samples.sum("level").values.mean()
    ours = theirs._replace(mean=estimates.mean(), sd=estimates.std(ddof=1), normals=normals)
    spread = math.sqrt(1 / len(estimates) + 1 / RUNS)
    # The error of a standard deviation grows with the tails, which are heavy on the swap.
    log_sd_error = spread * math.sqrt(max(kurtosis(estimates), 0) + 2) / 2
    mean_score = (ours.mean - theirs.mean) / (theirs.sd * spread)
    return Comparison(theirs, ours, mean_score, math.log(ours.sd / theirs.sd) / log_sd_error)


def compare(workflow, rows, replicas):
    """Run a workflow at these rows, and yield a `Comparison` for each."""
    study = mlsa.Study.from_file(WORKFLOWS / f"{workflow}.toml")
    for label, group in groupby(rows, lambda row: row.label):
        by_accuracy = {1 / row.inverse_accuracy: row for row in group}
        part = study.select([label], list(by_accuracy), replicas)
        with tempfile.TemporaryDirectory() as folder:
            results = mlsa.run(part, Path(folder) / "store.zarr", workers=1, progress=False).load()
        for accuracy, row in by_accuracy.items():
            cell = results.isel(case=0).sel({"method": label, "accuracy": accuracy})
            yield _compared(row, cell, INNER_NORMALS[workflow])


def main(replicas=RUNS):
    print("| Study | Scheme | 1/ε | Mean | Theirs | Score | SD | Theirs | Score | Work ÷ theirs |")
    print("|---|---|" + "--:|" * 8)
    misses = 0
    for workflow, rows in ROWS.items():
        for found in compare(workflow, rows, replicas):
            ours, theirs = found.ours, found.theirs
            misses += not found.agrees
            print(
                f"| {workflow} | `{ours.label}` | {ours.inverse_accuracy} "
                f"| {ours.mean:#.5g} | {theirs.mean:#.5g} | {found.mean_score:.1f} "
                f"| {ours.sd:#.3g} | {theirs.sd:#.3g} | {found.sd_score:.1f} | {found.work:.4f} |",
                flush=True,
            )
    print(f"\n{misses} of {sum(map(len, ROWS.values()))} rows disagree.")
    return int(misses > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
