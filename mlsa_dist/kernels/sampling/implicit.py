"""The equation y = c + h·drift(y) of a drift-implicit step, solved for many paths side by side.

It is Newton's method, with a Jacobian by forward differences. A path halves its step until the next
correction is smaller than the last (Deuflhard's natural monotonicity test), which needs no common
unit for the coordinates. All vectors here are consecutive rows of lanes.
"""

from mlsa_dist.kernels.jit import Routine, inlined
from mlsa_dist.kernels.memory import ROW, ROW_BYTES, call, doubles
from mlsa_dist.kernels.sampling.blocks import as_draw, copy, fill
from mlsa_dist.kernels.sampling.pathplan import plan_of

_MOST_ITERATIONS = 100
"""Far from its root, Newton's method takes a third off a cubic drift's state at each iteration."""
_MOST_HALVINGS = 40
_TOLERANCE = 1e-7
"""The last correction, as a share of how far the step moves. It is applied, so less is left."""
_LEAST_MOVE = 1e-6
"""A coordinate at rest counts as moving by this share of its typical range."""
_ROUNDING = 1e-13
"""A correction within this share of the terms that it was computed from is their rounding."""
_NUDGE, _LEAST_NUDGE = 1e-6, 1e-10
"""The step of a difference, as a share of how far the coordinate moves, and of its size."""
_INSIDE = 1.0 - 2.0**-20
"""The drift is taken just before the step ends, so that it is never that of the next cell."""

# The vectors of the workspace, which two single rows and then the matrix follow.
_START, _GOAL, _TRIAL, _DRIFT, _STEP, _NEXT, _NOISE, _VECTORS = range(8)


def workspace_rows(dimension: int) -> int:
    return (_VECTORS + dimension) * dimension + 2


@inlined
def _vector(address: int, index: int) -> int:
    plan = plan_of(address)
    return as_draw(address).sums + plan.workspace + index * plan.dimension * ROW_BYTES


@inlined
def _entry(address: int, i: int, j: int) -> int:
    return _vector(address, _VECTORS) + (2 + i * plan_of(address).dimension + j) * ROW_BYTES


@inlined
def _evaluate(address: int, n: int, y: int, out: int, params: int) -> None:
    """The drift is NaN in a lane where it is not defined."""
    plan = plan_of(address)
    call(plan.drift, (n, y, 0, n, out, params, plan.t + _INSIDE * plan.h, 0.0, 0.0))


@inlined
def _subtract_product(target: int, left: int, right: int, n: int) -> None:
    into, a, b = doubles(target), doubles(left), doubles(right)
    for k in range(n):
        into[k] -= a[k] * b[k]


@inlined
def _multiply(target: int, factor: int, n: int) -> None:
    into, values = doubles(target), doubles(factor)
    for k in range(n):
        into[k] *= values[k]


@inlined
def _linearise(address: int, n: int, y: int, params: int) -> None:
    """Set the matrix to I − h·Jacobian at y, and `_NOISE` to the rounding of each equation."""
    plan = plan_of(address)
    d, h = plan.dimension, plan.h
    start, goal = doubles(_vector(address, _START)), doubles(_vector(address, _GOAL))
    drift, nudged = doubles(_vector(address, _DRIFT)), doubles(_vector(address, _NEXT))
    noise, saved, state = doubles(_vector(address, _NOISE)), _vector(address, _VECTORS), doubles(y)
    old = doubles(saved)
    for i in range(d):
        fill(_vector(address, _NOISE) + i * ROW_BYTES, 0.0, n)
    for j in range(d):
        copy(saved, y + j * ROW_BYTES, n)
        least = _LEAST_MOVE * doubles(plan.ranges)[j]
        for k in range(j * ROW, j * ROW + n):
            moved = abs(goal[k] - start[k]) + abs(state[k] - start[k]) + least
            nudge = _NUDGE * moved + _LEAST_NUDGE * abs(state[k])
            state[k] += nudge if nudge > 0.0 else _LEAST_NUDGE * h * abs(drift[k]) + 1e-100
        _evaluate(address, n, y, _vector(address, _NEXT), params)
        for i in range(d):
            entry, unit = doubles(_entry(address, i, j)), 1.0 * (i == j)
            for k in range(n):
                slope = (nudged[i * ROW + k] - drift[i * ROW + k]) / (state[j * ROW + k] - old[k])
                entry[k] = unit - (h * slope if slope == slope else 0.0)
                noise[i * ROW + k] += _ROUNDING * abs(entry[k] * old[k])
        copy(y + j * ROW_BYTES, saved, n)


@inlined
def _factorise(address: int, n: int) -> None:
    """LU in place, with the reciprocals of the pivots on the diagonal.

    Lanes cannot swap rows one by one. The matrix of a stable drift needs no swap.
    """
    d = plan_of(address).dimension
    for j in range(d):
        pivot = doubles(_entry(address, j, j))
        for k in range(n):
            pivot[k] = 1.0 / pivot[k]
        for i in range(j + 1, d):
            factor, needed = _entry(address, i, j), False
            for k in range(n):
                needed |= doubles(factor)[k] != 0.0
            if needed:  # skipping zeros makes a banded Jacobian cost d², not d³
                _multiply(factor, _entry(address, j, j), n)
                for column in range(j + 1, d):
                    above = _entry(address, j, column)
                    _subtract_product(_entry(address, i, column), factor, above, n)


@inlined
def _correct(address: int, n: int, y: int, out: int) -> None:
    """Newton's correction to y, at which `_DRIFT` was evaluated."""
    plan = plan_of(address)
    d, h, state, into = plan.dimension, plan.h, doubles(y), doubles(out)
    goal, drift = doubles(_vector(address, _GOAL)), doubles(_vector(address, _DRIFT))
    for i in range(d):
        for k in range(i * ROW, i * ROW + n):
            into[k] = (goal[k] - state[k]) + h * drift[k]
        for j in range(i):
            _subtract_product(out + i * ROW_BYTES, _entry(address, i, j), out + j * ROW_BYTES, n)
    for i in range(d - 1, -1, -1):
        for j in range(i + 1, d):
            _subtract_product(out + i * ROW_BYTES, _entry(address, i, j), out + j * ROW_BYTES, n)
        _multiply(out + i * ROW_BYTES, _entry(address, i, i), n)


@inlined
def _judge(address: int, n: int) -> tuple[int, int]:
    """Halve the step of each lane whose trial is no better. Returns how many there are, and how
    many coordinates are not yet within the tolerance."""
    start, goal = doubles(_vector(address, _START)), doubles(_vector(address, _GOAL))
    trial, noise = doubles(_vector(address, _TRIAL)), doubles(_vector(address, _NOISE))
    step, further = doubles(_vector(address, _STEP)), doubles(_vector(address, _NEXT))
    gain, share = doubles(_vector(address, _VECTORS)), doubles(_entry(address, 0, -1))
    fill(_vector(address, _VECTORS), 0.0, n)
    worse = open_ = 0
    for i in range(plan_of(address).dimension):
        pivot = doubles(_entry(address, i, i))
        least = _LEAST_MOVE * doubles(plan_of(address).ranges)[i]
        for lane in range(n):
            k = i * ROW + lane
            moved = abs(goal[k] - start[k]) + abs(trial[k] - start[k]) + least
            allowed = _TOLERANCE * moved + noise[k] * abs(pivot[lane])
            within = abs(further[k]) <= allowed
            open_ += not within
            left = 0.0 if within else abs(further[k])
            gain[lane] += (abs(step[k]) - left) / (moved + abs(step[k]) + allowed + 1e-300)
    for lane in range(n):
        better = gain[lane] >= 0.0  # false for a trial outside the drift's domain
        worse += not better
        share[lane] *= 1.0 if better else 0.5
    return worse, open_


@Routine
def solve_step(address: int, n: int, y: int, params: int) -> int:
    """Replace c, which is at `y`, by the solution. Returns 1 if some lane has none in reach.

    The search begins at the state before the step, which the caller has put in `_START`. Unlike c,
    it is known to lie in the drift's domain.
    """
    d, state = plan_of(address).dimension, doubles(y)
    trial, step, further = (
        _vector(address, _TRIAL),
        _vector(address, _STEP),
        _vector(address, _NEXT),
    )
    share = _entry(address, 0, -1)
    for row in range(0, d * ROW_BYTES, ROW_BYTES):
        copy(_vector(address, _GOAL) + row, y + row, n)
        copy(y + row, _vector(address, _START) + row, n)
    _evaluate(address, n, y, _vector(address, _DRIFT), params)
    for _ in range(_MOST_ITERATIONS):
        _linearise(address, n, y, params)
        _factorise(address, n)
        _correct(address, n, y, step)
        fill(share, 1.0, n)
        worse = open_ = 0
        for _ in range(_MOST_HALVINGS):
            for i in range(d):
                for lane in range(n):
                    k = i * ROW + lane
                    doubles(trial)[k] = state[k] + doubles(share)[lane] * doubles(step)[k]
            _evaluate(address, n, trial, _vector(address, _DRIFT), params)
            _correct(address, n, trial, further)
            worse, open_ = _judge(address, n)
            if worse == 0:
                break
        if worse:
            return 1
        for i in range(d):
            for k in range(i * ROW, i * ROW + n):
                state[k] = doubles(trial)[k] + (0.0 if open_ else doubles(further)[k])
        if open_ == 0:
            return 0
    return 1
