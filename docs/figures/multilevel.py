"""Draws the picture of docs/multilevel.md: python docs/figures/multilevel.py"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

SPOT, RATE, VOL, STRIKE = 100.0, 0.05, 0.4, 100.0
LEVELS, RATIO = 5, 4
BLUE, ORANGE = "#0072B2", "#D55E00"


def euler(increments: NDArray[np.float64]) -> NDArray[np.float64]:
    """Paths of a stock over one year, from Brownian increments as (path, step)."""
    growth = 1 + RATE / increments.shape[1] + VOL * increments
    return SPOT * np.cumprod(np.insert(growth, 0, 1.0, axis=1), axis=1)


def coupled(rng: np.random.Generator, paths: int, steps: int) -> list[NDArray[np.float64]]:
    fine = rng.normal(0, steps**-0.5, (paths, steps))
    return [euler(fine), euler(fine.reshape(paths, -1, min(RATIO, steps)).sum(axis=2))]


def main() -> None:
    rng = np.random.default_rng(3)
    figure = Figure(figsize=(10, 3), layout="constrained")
    paths, variances, samples = figure.subplots(1, 3)
    for (path,), colour in zip(coupled(rng, 1, 16), (BLUE, ORANGE), strict=True):
        times = np.linspace(0, 1, len(path))
        paths.plot(times, path, "o-", ms=3, color=colour, label=f"{len(path) - 1} steps")
    paths.set(title="Two grids share their randomness", xlabel="time", ylabel="stock price")

    steps = RATIO ** np.arange(LEVELS)
    plain, correction = np.empty((2, LEVELS))
    for level, count in enumerate(steps):
        fine, coarse = (np.maximum(x[:, -1] - STRIKE, 0) for x in coupled(rng, 20_000, count))
        plain[level], correction[level] = fine.var(), (fine - coarse * (level > 0)).var()
    variances.semilogy(plain, "s--", color="0.5", label="payoff")
    variances.semilogy(correction, "o-", color=BLUE, label="fine less coarse")
    variances.set(title="so their difference varies little,", ylabel="variance")

    work = steps + np.append(0, steps[:-1])
    counts = np.sqrt(correction / work) * np.sqrt(correction * work).sum() / 0.01**2
    samples.bar(range(LEVELS), counts, color=BLUE, log=True, label="multilevel")
    samples.plot([LEVELS - 1], [plain[-1] / 0.01**2], "s", color="0.5", label="one level")
    samples.set(title="and fine levels need few.", ylabel="samples for an error of 0.01")
    for axes in (variances, samples):
        axes.set_xticks(range(LEVELS), steps)
        axes.set_xlabel("time steps")
    for axes, place in zip(figure.axes, ("best", "lower left", "upper center"), strict=True):
        axes.legend(frameon=False, loc=place)
        axes.spines[["top", "right"]].set_visible(False)
    samples.set_ylim(top=counts[0] * 12)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=130)


if __name__ == "__main__":
    main()
