"""Any marginal law, as a function from one normal to one draw that a model can call.

The function is F⁻¹(Φ(u)), tabulated as a polynomial in u on each of many cells. Cells are chosen
in x and mapped to u through the law's two tails, which are quicker and more precise than its
quantiles. A cell is halved until the polynomial is right between its nodes, as in Derflinger,
Hörmann and Leydold's inversion, but on the normal scale, where far tails keep their precision.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mlsa_dist.errors import InputError
from mlsa_dist.outcome import Floats

_FARTHEST = 37.0
"""Of u. Beyond it a tail's mass underflows, and the draw is the one at the table's end."""
_NODES = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2
"""Places in a cell. The even ones fix a polynomial of degree 5, and the odd ones test it."""
_TOLERANCE, _FAR_TOLERANCE, _FAR = 1e-10, 1e-7, 10.0
"""The error allowed in u, and that beyond `_FAR`, where a tight one would multiply the cells."""
_NOISE, _LEAST_GAIN = 1e4, 3.0
"""An error of up to so many tolerances is taken for noise in the law's own cdf, if halving the
cell did not cut it by this factor."""
_MOST_CELLS = 200_000
_COUNTS_LISTED = 2**18
"""Values of a discrete law that get a cell each. Further ones are found by rounding a curve up."""
_SMALL_TAIL = 1e-4
"""Below this, a tail that SciPy takes as 1 − cdf has lost digits that matter."""
_LEAST_INTEGRAL = 1e-50
"""Such a tail is integrated instead, which is slow, and so only out to this mass (u = 15)."""


class _Law:
    """The little that is needed of either of SciPy's two kinds of distribution."""

    def __init__(self, law: Any) -> None:
        from scipy import stats

        family = getattr(law, "dist", law)
        if family is law and getattr(law, "shapes", None):
            raise InputError(
                f"`marginal` needs the law's parameters, as in stats.{law.name}({law.shapes})."
            )
        if not all(hasattr(law, name) for name in ("cdf", "support", "median")):
            raise InputError(
                "`marginal` takes a frozen scipy.stats law of one variable, such as "
                f"stats.gamma(2.5, scale=100), not {law!r}."
            )
        low, high = law.support()
        if np.ndim(low) or np.isnan(low):
            raise InputError("`marginal` needs one valid number for each parameter of the law.")
        self.low, self.high, self.law = float(low), float(high), law
        self.sf = getattr(law, "sf", None) or law.ccdf
        self.quantile = getattr(law, "ppf", None) or law.icdf
        self.median = float(self.quantile(0.5))
        self.is_discrete = isinstance(family, stats.rv_discrete) or (
            not hasattr(law, "sf") and hasattr(law, "pmf") and law.pmf(self.median) > 0
        )
        self.atoms = getattr(family, "xk", None)
        # Without a formula, SciPy sums the masses one by one, however far out it is asked.
        self.sums_masses = getattr(type(family), "_cdf", None) is getattr(
            stats.rv_discrete, "_cdf", False
        )

    def _density(self, x: Floats) -> Floats:
        if not self.is_discrete:
            return np.nan_to_num(self.law.pdf(x))
        whole = self.median + np.floor(x - self.median)
        left, right = self.law.pmf(whole), self.law.pmf(whole + 1)
        return np.nan_to_num(left + (x - whole) * (right - left))

    def mass_above(self, x: Floats) -> Floats:
        """The upper tail, by integrating the density."""
        from scipy.integrate import tanhsinh

        start = x + 0.5 * self.is_discrete
        reach = start - self.median

        def stretched(t: Floats, start: Floats, reach: Floats) -> Floats:
            return self._density(start + reach * t) * reach

        ends = (self.high - start) / reach
        mass = tanhsinh(stretched, 0.0, ends, args=(start, reach), maxlevel=6).integral
        return np.where(mass < _LEAST_INTEGRAL, 0.0, mass)

    def normal_of(self, x: Floats) -> Floats:
        """The u with Φ(u) = F(x), from the smaller tail."""
        from scipy.special import ndtri

        u, upper = np.empty(x.shape), x > self.median
        u[~upper] = ndtri(self.law.cdf(x[~upper]))
        x = x[upper]
        tail = np.zeros(len(x)) if self.sums_masses else np.array(self.sf(x), np.float64)
        rounded = ~(tail > _SMALL_TAIL) & ~(1 - (1 - tail) != tail) & (x < self.high)
        is_few_atoms = self.is_discrete and self.high < math.inf and not self.sums_masses
        if rounded.any() and not is_few_atoms:
            tail[rounded] = self.mass_above(x[rounded])
        u[upper] = -ndtri(tail)
        return u


class _Cells(NamedTuple):
    """Each cell's nodes in u, and its polynomial in Newton's form, both as (node, cell)."""

    nodes: Floats
    terms: Floats


def _walk(law: _Law, start: float, side: int, step: float) -> list[float]:
    """Points from `start` out to the end of a tail, at doubling distances or closing on a bound."""
    end, points = (law.high if side > 0 else law.low), [start]
    while True:
        x, step = start + side * step, 2 * step
        if side * (end - x) < side * (end - points[-1]) / 2:
            x = points[-1] + (end - points[-1]) / 2
        x = start + float(np.round(x - start)) if law.is_discrete else x
        if x in (points[-1], end) or not 1e-300 < (abs(x) or 1.0) < 1e300:
            return points
        u = law.normal_of(np.array([x]))[0]
        if side * u < _FARTHEST:
            points.append(x)
        elif abs(x - points[-1]) > 1e-3 * abs(x - start):
            end = x  # it is too far out, so close in on it
        else:
            return points


def _evaluate(cells: _Cells, u: Floats) -> Floats:
    x = cells.terms[-1]
    for node, term in zip(cells.nodes[-2::-1], cells.terms[-2::-1], strict=True):
        x = x * (u - node) + term
    return x


def _fit(law: _Law, knots: Floats) -> list[_Cells]:
    """Cells that cover the span of these knots."""
    left, right, done = knots[:-1], knots[1:], []
    before = np.full(len(left), np.inf)
    while len(left):
        if len(left) > _MOST_CELLS:
            raise InputError("`marginal` cannot tabulate this law: its cdf is too rough.")
        x = left + (right - left) * _NODES[:, None]
        x[-1] = right
        x = left + np.round(x - left) if law.is_discrete else x
        u = law.normal_of(x)
        cells = _Cells(u[::2], x[::2].copy())
        for k in range(1, len(cells.terms)):
            cells.terms[k:] = np.diff(cells.terms[k - 1 :], axis=0) / (u[::2][k:] - u[::2][:-k])
        width, size = u[-1] - u[0], right - left
        miss = np.abs(_evaluate(cells, u[1::2]) - x[1::2]).max(axis=0)
        rounding = 8 * np.spacing(np.maximum(np.abs(left), np.abs(right)))
        error = np.where(miss <= rounding, 0.0, miss / size * width)
        error[~(np.diff(u, axis=0) > 0).all(axis=0) | np.isnan(error)] = np.inf
        is_far = np.minimum(np.abs(u[0]), np.abs(u[-1])) > _FAR
        tolerance = np.where(is_far, _FAR_TOLERANCE, _TOLERANCE)
        is_noise = (error < _NOISE * tolerance) & (_LEAST_GAIN * error > before)
        is_right = (error < tolerance) | is_noise
        # A straight line serves a cell that has next to no mass, or no room for more nodes.
        is_thin = ~(width > tolerance) | (size <= np.maximum(8 * rounding, law.is_discrete))
        is_thin &= ~is_right
        cells.terms[1:, is_thin] = 0.0
        cells.terms[1, is_thin] = (size / width)[is_thin]
        is_done = is_thin | is_right
        keep = is_done & (width > 0) & np.isfinite(u).all(axis=0)
        done.append(_Cells(cells.nodes[:, keep], cells.terms[:, keep]))
        middle, before = x[len(_NODES) // 2, ~is_done], np.tile(error[~is_done], 2)
        left, right = np.append(left[~is_done], middle), np.append(middle, right[~is_done])
    return done


def _curve(cells: list[_Cells]) -> Callable[[Any], Any]:
    """The cells' polynomials as one function, in operations that vectorise."""
    nodes, terms = (np.concatenate(part, axis=1) for part in zip(*cells, strict=True))
    order = np.argsort(nodes[0])
    nodes, terms = nodes[:, order], terms[:, order]
    powers = np.zeros_like(terms)  # of the distance from a cell's first node
    for node, term in zip(nodes[::-1], terms[::-1], strict=True):
        powers = np.vstack([term, powers[:-1]]) - (node - nodes[0]) * powers
    starts, edges, powers = nodes[0].copy(), nodes[0, 1:].copy(), powers.T.copy()
    least, most = float(nodes[0, 0]), float(nodes[-1, -1])

    def curve(u: Any) -> Any:
        k = np.searchsorted(edges, u)
        t = np.minimum(np.maximum(u, least), most) - starts[k]
        high = powers[k, 3] + t * (powers[k, 4] + t * powers[k, 5])
        return powers[k, 0] + t * (powers[k, 1] + t * (powers[k, 2] + t * high))

    return curve


def _continuous(law: _Law) -> Callable[[Any], Any]:
    step = float(law.quantile(0.75) - law.quantile(0.25)) / 2
    if not 0 < step < math.inf:
        raise InputError("`marginal` cannot tabulate this law: its quartiles are not apart.")
    knots = np.unique([x for side in (-1, 1) for x in _walk(law, law.median, side, step)])
    return _curve(_fit(law, knots))


def _listed(law: _Law) -> tuple[Floats, bool]:
    """The values of a discrete law from the least on, and whether they are all of them."""
    if law.atoms is not None:
        return np.asarray(law.atoms - law.atoms[0] + law.low, np.float64), True
    first, last = law.low, law.high
    if law.median - first > _COUNTS_LISTED / 2:
        first = max(first, _walk(law, law.median, -1, 1)[-1] - 2)
    if not law.sums_masses:
        last = min(last, _walk(law, law.median, 1, 1)[-1] + 2)
    count = last - first + 1
    return first + np.arange(min(count, _COUNTS_LISTED)), count <= _COUNTS_LISTED


def _discrete(law: _Law) -> Callable[[Any], Any]:
    from scipy.special import ndtr, ndtri

    values, is_complete = _listed(law)
    masses = np.asarray(law.law.pmf(values), np.float64)
    if law.atoms is not None:
        masses = np.asarray(getattr(law.law, "dist", law.law).pk, np.float64)
    # Sums of masses from each end keep their precision in both tails.
    beyond = 0.0 if is_complete else float(ndtr(-law.normal_of(values[-1:])[0]))
    below = np.cumsum(masses)
    above = beyond + np.append(np.cumsum(masses[:0:-1])[::-1], 0.0)
    steps = np.maximum.accumulate(np.where(below < above, ndtri(below), -ndtri(above)))
    inside = np.flatnonzero(np.abs(steps) < _FARTHEST + 1)
    first, last = (inside[0], inside[-1] + 1) if len(inside) else (int(masses.argmax()),) * 2
    edges, counts = np.append(steps[first:last], np.inf), values[first : last + 1]
    counts = np.append(counts, counts[-1])

    def listed(u: Any) -> Any:
        return counts[np.searchsorted(edges, u)]

    end, top = float(steps[-1]), float(values[-1])
    if is_complete or end >= _FARTHEST:
        return listed
    knots = np.array(_walk(law, top, 1, 1))
    curve, most = _curve(_fit(law, knots)), float(law.normal_of(knots[-1:])[0])
    room = law.high - top

    def listed_or_rounded(u: Any) -> Any:
        return listed(u) + (u > end) * np.minimum(np.ceil(curve(u) - top) + (u > most), room)

    return listed_or_rounded


def marginal(law: Any) -> Callable[[Any], Any]:
    """For a frozen `scipy.stats` law, the function that turns a standard normal into a draw of it.

    Make it once, outside the model, and call it inside: `claim = marginal(stats.gamma(2))`, then
    `claim(z[0])`. It rises with its argument, so correlated normals give a Gaussian copula. It
    takes an array too. A discrete law gives its values as floats.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # SciPy warns of underflow in the far tails
        known = _Law(law)
        return _discrete(known) if known.is_discrete else _continuous(known)
