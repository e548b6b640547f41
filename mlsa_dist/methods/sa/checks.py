"""The estimate that a method's chains give together, and the checks on it.

The convergence check asks of the whole estimator, not of each chain, whether it has forgotten its
start. A slow coarse chain is harmless when the corrections above it are as slow, for their errors
telescope. Two statistics are summed over the levels and divided by their standard errors:

- The mean of H, which is zero at the root. It is taken over the second half of a chain that has
  had time to move, and over the whole of one that has not.
- For an estimate that is an average, the first half's mean less the second half's.

Short corrections drown both in noise. So a third statistic looks at the coarsest and the finest
chain alone: if the mean of H is off zero on the same side for both, level 0 is still on its way and
the start was not the answer. It is the smaller of their two scores. `drift` is the largest of the
three.

A chain that starts at the answer passes all this without moving. So the steps are judged as well,
against the slope that the chain measured.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlsa_dist.errors import SampleError
from mlsa_dist.methods.base import Result
from mlsa_dist.methods.sa.chains import DRIFT_LIMIT, Chain, ChainReport, reported
from mlsa_dist.outcome import Extra, Flag, Floats, Outcome
from mlsa_dist.targets.domains import Domain

_LEANING = 0.3
"""An estimate that keeps more of its starting error than this leans on its start. A start at the
answer would then take about this share off its variance, and flatter it in a comparison."""
_THROWN = 2.0
"""A step that corrects more than twice the error leaves a larger error than it found."""
_ENOUGH_FOR_A_SLOPE = 8192
"""A shorter chain may end too far from its root, or hold too few samples, to judge the gain by."""


def combine(
    chains: Sequence[Chain],
    weights: Sequence[float],
    results: Sequence[Result],
    domain: Domain | None = None,
    start_given: bool = True,
) -> Outcome:
    """The weighted sum of the levels, with its standard error and its checks.

    A start that is not given comes from a pilot, and so is itself the outcome of counted samples.
    """
    tables = np.array([reported(result)[: len(ChainReport._fields)] for result in results])
    reports, w = ChainReport(*tables.swapaxes(0, 1)), np.asarray(weights)  # each field by level
    estimate, stderr = w @ reports.estimate, np.sqrt(w**2 @ reports.variance)

    def score(terms: Floats, variances: Floats) -> Floats:
        return np.asarray(w @ terms / np.sqrt(np.maximum(w**2 @ variances, 1e-300)))

    residual = score(reports.residual, reports.residual_variance)
    projected, bouncing = reports.projected.any(), reports.bouncing.any()
    if projected and not bouncing and _pinned(reports, residual):
        raise SampleError(
            "The chain is pinned on the boundary of its domain, at "
            f"{', '.join(f'{value:.6g}' for value in estimate[:8])}. The root may lie outside it."
        )
    first, last = reports.own[0], reports.own[-1]
    ends = np.where(first * last > 0, np.where(np.abs(first) < np.abs(last), first, last), 0.0)
    scores = np.array([residual, score(reports.halves, reports.halves_variance), ends])
    drift = scores[np.abs(scores).argmax(0), np.arange(len(estimate))]
    flags = Flag.START if (np.abs(drift) > DRIFT_LIMIT).any() else Flag(0)
    flags |= chains[0].doubts(reports.slope)
    # A last iterate recovers from steps that overshot earlier, but an average keeps them.
    if bouncing or (chains[0].averaged and reports.stride[0, 0] > 1):
        flags |= Flag.VARIANCE
    elif domain is not None and projected and _on_boundary(domain, estimate, stderr):
        flags |= Flag.BOUNDARY
    leans, advice = _judge_steps(chains, reports, start_given)
    if Flag.START in flags and not advice and _first_stride(chains[0], reports) > _THROWN:
        advice = "the first steps are long enough to throw a chain far off: raise the offset"
    checks = {
        "drift": Extra(("component",), drift),
        "start_weight": Extra((), reports.memory[0, 0]),
        "leans_on_start": Extra((), float(leans)),
    }
    pairs = zip(chains, results, strict=True)
    return Outcome(
        estimate=estimate,
        stderr=stderr,
        levels=[level for chain, result in pairs for level in chain.levels(result)],
        flags=flags,
        message=advice,
        extras=checks | _records(chains, results),
    )


def _judge_steps(
    chains: Sequence[Chain], reports: ChainReport, start_given: bool
) -> tuple[bool, str]:
    """Whether the estimate leans on its start, and advice on steps that are too short or long."""
    if reports.bouncing.any() or reports.stride[0, 0] > 1:
        late = "to the end" if reports.bouncing.any() else "for half of the run or more"
        return False, (
            f"the steps are too long: they overshoot the root {late}. "
            "Lower the gain, or raise the offset"
        )
    long = (i for i, chain in enumerate(chains) if chain.iterations >= _ENOUGH_FOR_A_SLOPE)
    level = max(long, default=0)
    steps, count, needed = chains[0].steps, chains[level].iterations, chains[-1].least_gain
    # Late in a run the starting error falls as n^-(gain × slope), with this in place of the gain.
    gain = steps.at(count) * (steps.offset + count)
    if gain * reports.slope[level].min() < chains[0].slope_margin * needed:
        if steps.power == 1 and not chains[0].averaged:
            return True, (
                f"gain × slope is below the {needed:g} that the theory's rate needs, so the "
                "estimate leans on its start: raise the gain, or average"
            )
        return True, (
            "the steps are too short for a run of this length, so the estimate leans on its start "
            "and on the noise of its first steps: raise the gain"
        )
    if start_given and reports.memory[0, 0] > _LEANING:
        return True, (
            f"the estimate leans on its start, and keeps over {_LEANING:.0%} of the error there: "
            "lower the offset, or raise the gain or `scale`"
        )
    return False, ""


def _first_stride(chain: Chain, reports: ChainReport) -> float:
    steps = chain.steps
    return float(reports.stride[0, 0] * steps.at(1) / steps.at(chain.iterations // 2 + 1))


def _pinned(reports: ChainReport, residual: Floats) -> bool:
    """Whether H is off zero overall, and by two standard errors at a level that is held back."""
    pressed = (reports.projected > 0) & (reports.residual**2 > 4 * reports.residual_variance)
    return bool((pressed & (np.abs(residual) > DRIFT_LIMIT)).any())


def _on_boundary(domain: Domain, estimate: Floats, stderr: Floats) -> bool:
    """Whether the estimate is within two standard errors of the boundary."""
    points = [*estimate + 2 * np.diag(stderr), *estimate - 2 * np.diag(stderr)]
    return not all(np.allclose(domain.project(point), point, 1e-12, 0) for point in points)


def _padded(rows: Sequence[Floats]) -> Floats:
    out = np.full((len(rows), max(map(len, rows)), *rows[0].shape[1:]), np.nan)
    for into, row in zip(out, rows, strict=True):
        into[: len(row)] = row
    return out


def _records(chains: Sequence[Chain], results: Sequence[Result]) -> dict[str, Extra]:
    """The trajectories and the counts of refinements, where the chains kept any."""
    extras = {}
    if chains[0].trajectory:
        points = _padded([reported(result)[len(ChainReport._fields) :] for result in results])
        steps = _padded([np.array(chain.trajectory_steps()) for chain in chains])
        extras["trajectory"] = Extra(("level", "point", "component"), points)
        extras["trajectory_step"] = Extra(("level", "point"), steps)
    counts = [chain.refinements(result) for chain, result in zip(chains, results, strict=True)]
    if any(map(len, counts)):
        extras["refinements"] = Extra(("level", "depth"), _padded(counts))
    return extras
