"""Iterations for each level of multilevel SA (Frikha; Crépey, Frikha and Louzi)."""

import math
from collections.abc import Sequence
from typing import Literal

from mlsa_dist.errors import InputError
from mlsa_dist.methods.counts import power, round_up

Framework = Literal["moments", "gaussian", "lipschitz"]
"""What is assumed of the inner noise: finite moments, Gaussian tails, or a Lipschitz conditional
distribution function."""


def disagreement(framework: Framework, h: float, moments: float | None) -> float:
    """The order v of the chance that the fine and coarse indicators differ at bias h."""
    if framework == "moments":
        assert moments is not None
        return float(h ** (moments / (2 * (1 + moments))))
    if framework == "lipschitz":
        return math.sqrt(h)
    if h >= 1:
        raise InputError("The `gaussian` framework needs `coarsest` of at least 2, since ln h = 0.")
    return math.sqrt(-h * math.log(h))


def optimal_iterations(
    shares: Sequence[float], costs: Sequence[float], accuracy: float, rate: float, scale: float
) -> list[int]:
    """N_l = s·ε^(−2/b)·(Σ c)^(1/b)·a_l, for `shares` a, `costs` c and `rate` b."""
    total = scale * power(sum(costs) / accuracy / accuracy, 1 / rate)
    return [round_up(total * share) for share in shares]


def least_cost_iterations(
    variances: Sequence[float], costs: Sequence[float], accuracy: float, rate: float, scale: float
) -> list[int]:
    """The least Σ N_l·C_l at which Σ V_l·N_l^−b is that of s·ε^(−2/b) iterations with V = 1."""
    return var_iterations([1 / cost for cost in costs], variances, accuracy, rate, scale)


def var_iterations(
    biases: Sequence[float], variances: Sequence[float], accuracy: float, rate: float, scale: float
) -> list[int]:
    """The least cost Σ N_l/h_l at which the mean squared error Σ v_l·N_l^−b is of order ε²."""
    shares = [(h * v) ** (1 / (1 + rate)) for h, v in zip(biases, variances, strict=True)]
    costs = [share / h for share, h in zip(shares, biases, strict=True)]
    return optimal_iterations(shares, costs, accuracy, rate, scale)


def es_iterations(biases: Sequence[float], scale: float) -> list[int]:
    """N_l = s·h_L⁻²·L·h_l."""
    return [round_up(scale * (len(biases) - 1) * h / biases[-1] ** 2) for h in biases]


def final_steps(resolutions: Sequence[int], weak_order: float, horizon: float) -> list[float]:
    """Frikha's last step size of each level: n^−2α, and then n_l/(n^2α·L·(M − 1)·T)."""
    first, levels = resolutions[-1] ** (-2 * weak_order), len(resolutions) - 1
    spread = levels * (resolutions[1] / resolutions[0] - 1) * horizon
    return [first, *(first * resolution / spread for resolution in resolutions[1:])]


def romberg_grids(steps: int, split: float) -> tuple[int, int]:
    """(coarse, fine): the divisor of n that is nearest n^b, and n.

    If no divisor is within a factor 2, as for a prime, n is raised to a multiple of n^b instead.
    """
    ideal = steps**split
    near = range(math.ceil(ideal / 2), min(math.floor(2 * ideal), steps - 1) + 1)
    if divisors := [each for each in near if steps % each == 0]:
        # Rounded, so that a tie goes to the cheaper level whatever the last bits say.
        return min(divisors, key=lambda each: round(abs(math.log(each / ideal)), 9)), steps
    coarse = round(ideal)
    return coarse, coarse * math.ceil(steps / coarse)
