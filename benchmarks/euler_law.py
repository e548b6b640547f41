"""The law of Euler's scheme for the catalog's `gbm`, computed without sampling.

After n steps ln X is a sum of n independent terms, so its characteristic function is a power, which
is inverted numerically. A factor is negative with a chance below 1e-23 from 16 steps on.
"""

import math

import numpy as np
from scipy.optimize import brentq

SPOT, RATE, VOL = 100.0, 0.05, 0.4


class EulerLaw:
    def __init__(self, steps):
        z = np.linspace(-9.0, 9.0, 181)
        weights = np.exp(-z * z / 2)
        weights /= weights.sum()
        logs = np.log(1 + RATE / steps + VOL / math.sqrt(steps) * z)
        self.steps, self._u = steps, (np.arange(800) + 0.5) * 0.05
        tilted = np.exp(np.outer(logs, range(3))) * weights[:, None]
        self._wholes = tilted.sum(0) ** steps
        self._transforms = (np.exp(1j * np.outer(self._u, logs))[..., None] * tilted).sum(
            1
        ) ** steps

    def moment(self, power, level):
        """E[X^power; X > level] for a power of 0 to 2, by Gil-Pelaez's formula."""
        shifted = self._transforms[:, power] * np.exp(-1j * self._u * math.log(level / SPOT))
        integral = 0.05 * (shifted.imag / self._u).sum()
        return SPOT**power * (self._wholes[power] / 2 + integral / math.pi)

    def call(self, strike):
        return math.exp(-RATE) * (self.moment(1, strike) - strike * self.moment(0, strike))

    def quantile(self, alpha):
        return brentq(lambda x: 1 - self.moment(0, x) - alpha, 30.0, 300.0)

    def strike(self, price):
        return brentq(lambda x: self.call(x) - price, 30.0, 300.0)

    def quantile_noise(self, alpha):
        """(h′, E[H²]) at the quantile, for H = 1 − 1{X ≥ θ}/(1 − α)."""
        x = self.quantile(alpha)
        density = (self.moment(0, x - 1e-3) - self.moment(0, x + 1e-3)) / 2e-3
        return density / (1 - alpha), alpha / (1 - alpha)

    def strike_noise(self, price):
        """(h′, E[H²]) at the strike, for H = price − the discounted call."""
        k = self.strike(price)
        m0, m1, m2 = (self.moment(power, k) for power in range(3))
        return math.exp(-RATE) * m0, math.exp(-2 * RATE) * (m2 - 2 * k * m1 + k * k * m0) - price**2
