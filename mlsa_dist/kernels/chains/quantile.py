"""The VaR and ES recursions, for one chain or a coupled pair."""

from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.kernels.chains.leaps import LEAP, SUMS, leap_pair, leap_single
from mlsa_dist.kernels.chains.steps import NO_TABLE, next_steps, step_near
from mlsa_dist.kernels.jit import inlined, kernel
from mlsa_dist.kernels.memory import doubles
from mlsa_dist.outcome import Floats

SCRATCH = (SUMS + 8) * LEAP


class State(NamedTuple):
    """A pair of chains, and running sums of the fine one's terms less the coarse one's.

    A single chain keeps `coarse` at its start, so that its sums do not cancel for a large loss.
    """

    fine: float
    coarse: float
    iterates: float = 0.0
    hits: float = 0.0
    """Samples at or above the iterate."""
    disagreements: float = 0.0
    """Iterations at which just one chain had a hit."""
    shortfall: float = 0.0
    """ξ + (X − ξ)⁺/(1 − α), whose running mean is the ES recursion."""
    shortfall_squares: float = 0.0
    projections: float = 0.0
    fine_hits: float = 0.0


@inlined
def load(s: Floats) -> State:
    return State(s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8])


@inlined
def save(s: Floats, state: State) -> None:
    s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8] = state


@inlined
def _move(xi: float, sample: Any, gamma: float, rule: Any) -> tuple[float, float, float, float]:
    """(next iterate, hit, shortfall term, projected)."""
    (x, loss), (odds, low, high) = sample, rule
    hit, term, moved = 0.0, xi, xi - gamma
    if x >= xi:
        hit, term, moved = 1.0, xi + (loss - xi) * odds, xi + gamma * (odds - 1.0)
    if low <= moved <= high:
        return moved, hit, term, 0.0
    return (low if moved < low else high), hit, term, 1.0


@inlined
def advance(s: State, fine: Any, coarse: Any, coupled: bool, gamma: float, rule: Any) -> State:
    """One iteration. `rule` is (1/(1 − α), lower bound, upper bound).

    A sample is a pair: the value that is compared with the iterate, and the value that a hit adds
    to the shortfall. They differ only where the first was refined.
    """
    xi, fine_hit, term, projected = _move(s.fine, fine, gamma, rule)
    eta, other_hit, other_term, other_projected = s.coarse, 0.0, s.coarse, 0.0
    if coupled:
        eta, other_hit, other_term, other_projected = _move(s.coarse, coarse, gamma, rule)
    hit, term = fine_hit - other_hit, term - other_term
    return State(
        xi,
        eta,
        s.iterates + (xi - eta),
        s.hits + hit,
        s.disagreements + abs(hit),
        s.shortfall + term,
        s.shortfall_squares + term * term,
        s.projections + projected + other_projected,
        s.fine_hits + fine_hit,
    )


@inlined
def _walk(state: State, places: Any, count: int, coupled: bool, rule: Any) -> State:
    """Up to `LEAP` iterations: in one leap if it lands, and else one by one."""
    if count == LEAP:
        starts = state.fine, state.coarse
        right, xi, eta = (
            leap_pair(places, starts, rule) if coupled else leap_single(places, starts, rule)
        )
        if right:
            return State(xi, eta, *state[2:])
    x, y, gammas = doubles(places[0]), doubles(places[1]), doubles(places[2])
    for i in range(count):
        other = y[i] if coupled else 0.0
        state = advance(state, (x[i], x[i]), (other, other), coupled, gammas[i], rule)
    return state


@kernel
def run_quantile(
    stored: Floats,
    fine: Floats,
    coarse: Floats,
    scratch: Floats,
    step: Any,
    table: Floats,
    rule: Any,
) -> None:
    """Feed samples to a chain, or to a pair unless `coarse` is empty.

    `step` is (gain, offset + the first iteration's number, power), and holds unless `table` has the
    steps themselves. `scratch` has `SCRATCH` entries.
    """
    state, sums, gammas = load(stored), scratch[: SUMS * LEAP], scratch[SUMS * LEAP :]
    x, y = np.int64(fine.ctypes.data), np.int64(coarse.ctypes.data)
    steps, totals = np.int64(gammas.ctypes.data), np.int64(sums.ctypes.data)
    for i in range(len(sums)):
        sums[i] = 0.0
    for start in range(0, len(fine), len(gammas)):
        next_steps(gammas[: len(fine) - start], step[0], step[1] + start, step[2], table[start:])
        for i in range(start, min(start + len(gammas), len(fine)), LEAP):
            places = x + 8 * i, y + 8 * i, steps + 8 * (i - start), totals
            state = _walk(state, places, min(LEAP, len(fine) - i), len(coarse) > 0, rule)
    save(stored, state)
    for row, field in enumerate((2, 3, 4, 5, 6, 8)):
        for i in range(LEAP):
            stored[field] += sums[row * LEAP + i]


def linear_response(
    step: Any, slope: float, iterations: int, averaged: bool, knots: Floats = NO_TABLE
) -> tuple[float, float]:
    """(memory, variance) of the linearised chain e ← (1 − γ·slope)·e + γ·noise.

    The estimate keeps the share `memory` of the starting error, and has this `variance` for noise
    of variance 1. `step` is (gain, offset, power), and holds unless there are `knots`.
    """
    return _linear_response(step, slope, iterations, averaged, knots)


@kernel
def _linear_response(
    step: Any, slope: float, iterations: int, averaged: bool, knots: Floats
) -> Any:
    """The sum runs backwards over cells in which γ changes by 4% at most."""
    gain, offset, power = step
    stop, carried, variance = float(iterations), 0.0 if averaged else 1.0, 0.0
    while stop > 0:
        size = min(max(np.floor(0.04 * (offset + stop)), 1.0), np.ceil(iterations / 32), stop)
        gamma = gain / (offset + stop - 0.5 * (size - 1)) ** power
        if len(knots):
            gamma = step_near(knots, stop - 0.5 * (size - 1))
        rate = max(gamma * slope, 1e-300)
        kept = np.exp(-rate * size)
        if averaged:
            half = carried * np.sqrt(kept) + np.expm1(-0.5 * rate * size) / np.expm1(-rate)
            variance += size * (gamma * half / iterations) ** 2
            carried = carried * kept + np.expm1(-rate * size) / np.expm1(-rate)
        else:
            variance += (gamma * carried) ** 2 * np.expm1(-2 * rate * size) / np.expm1(-2 * rate)
            carried *= kept
        stop -= size
    return (carried / iterations if averaged else carried), variance
