"""Vectorised NumPy baselines, on blocks of samples that fit the cache. Each returns its work."""

import math

import numpy as np

BLOCK = 2**13
rng = np.random.default_rng(2)


def positive(x):
    return np.maximum(x, 0.0)


def first_level():
    for _ in range(128):
        positive(100 * (1.05 + 0.4 * rng.standard_normal(BLOCK)) - 100).var()
    return 128 * BLOCK


def growth(vols, steps, ratio, paths=BLOCK, mix=None, milstein=False):
    """Of geometric Brownian motions, on a grid and on one `ratio` times as coarse."""
    h, fine, coarse = 1 / steps, 1.0, 1.0

    def factor(h, dw):
        moved = vols * dw
        return 1 + 0.05 * h + (moved + 0.5 * (moved * moved - vols**2 * h) if milstein else moved)

    for _ in range(steps // ratio):
        whole = 0.0
        for _ in range(ratio):
            dw = math.sqrt(h) * rng.standard_normal(paths if mix is None else (len(mix), paths))
            dw = dw if mix is None else mix @ dw
            fine, whole = fine * factor(h, dw), whole + dw
        coarse = coarse * factor(ratio * h, whole)
    return fine, coarse


def euler():
    fine, coarse = growth(0.4, 64, 2)
    (positive(fine - 1) - positive(coarse - 1)).sum()
    return 96 * BLOCK


def two_factors():
    mix = np.array([[1, 0], [0.5, math.sqrt(0.75)]])
    fine, coarse = growth(np.array([[0.3], [0.4]]), 64, 2, mix=mix)
    (positive(fine.max(0) - 1) - positive(coarse.max(0) - 1)).sum()
    return 96 * BLOCK


def strike_chains():
    for paths in growth(0.4, 64, 2):
        strike = 100.0
        for n, x in enumerate(paths.tolist(), 21):
            strike -= 3 / n * (18.02 - 0.951 * max(100 * x - strike, 0.0))
    return 96 * BLOCK


def mlrm():
    vol, cost = 0.1, 0
    for n in range(1, 33):
        price, level = 0.0, 1
        while level == 1 or 4 ** (level - 1) < n * n:
            paths, steps = math.ceil(n**3 / 8**level), 4**level
            dw = rng.standard_normal((steps, paths)) / math.sqrt(steps)
            for sign, each in [(1, dw), (-1, dw.reshape(-1, 4, paths).sum(1))][: min(level, 2)]:
                h = 1 / len(each)
                x = (1 + 0.05 * h + vol * each + 0.5 * vol**2 * (each * each - h)).prod(0)
                price, cost = price + sign * positive(10 * x - 11).mean(), cost + each.size
            level += 1
        vol = min(max(vol - 0.7 / n * (0.951 * price - 0.6), 0.05), 0.5)
    return cost


def grid(steps):
    """A call on a 9 × 9 grid, less its interpolation from the grid below. 0 steps is exact."""
    spots, vols = (
        x[..., None] for x in np.meshgrid(np.linspace(80, 120, 9), np.linspace(0.1, 0.4, 9))
    )
    below, above = np.arange(9) // 2 * 2, (np.arange(9) + 1) // 2 * 2
    for _ in range(16):
        if steps:
            fine, coarse = growth(vols, steps, 4, 256)
            values = positive(spots * fine - 100) - positive(spots * coarse - 100)
        else:
            values = positive(
                spots * np.exp(0.05 - vols**2 / 2 + vols * rng.standard_normal(256)) - 100
            )
        sides = values[below] + values[above]
        (values - (sides[:, below] + sides[:, above]) / 4).var(-1)
    return 16 * 256 * 81 * (1.25 * steps or 1)


def _nested(year, first, years, value, inner):
    for _ in range(4):
        books = year(first, (BLOCK // inner, 1), 0)
        for t in range(1, years):
            books = year(books, (BLOCK // inner, inner), t)
        (value(*books).mean(1) > 0).mean()
    return 4 * BLOCK


def alm(inner):
    def year(books, shape, t):
        gain = (0.03875 if t else 0.06875) + 0.15 * rng.standard_normal(shape)
        reserve = books[1] * (1 + positive(0.85 * gain))
        paid = reserve * (0.02 if t < 9 else 1.0)
        return books[0] * np.exp(gain) - paid, reserve - paid

    return _nested(year, (1000.0, 1000.0), 10, lambda assets, _: -419 - 0.64 * assets, inner)


def vasicek(inner):
    level, kept = 0.0364 + 0.5061 * 0.006 / 0.1449, math.exp(-0.1449)
    shared = (1 - kept) / 0.1449
    own = math.sqrt(shared * (1 + kept) / 2 - shared**2)

    def year(books, shape, t):
        (assets, account, rate, capital, discount), (a, b, c) = (
            books,
            rng.standard_normal((3, *shape)),
        )
        after = level + (rate - level) * kept + 0.006 * (shared * a + own * b)
        interest = level + (rate - after + 0.006 * a) / 0.1449
        grown = assets * np.exp(interest - 0.5 * 0.0428**2 + 0.0428 * (0.9982 * c - 0.0597 * a))
        earnings = 0.5 * (grown - assets)
        credit = np.maximum(0.035 * account, 0.9 * earnings)
        flow = positive(earnings - credit) - positive(account + credit - grown)
        discount = discount * np.exp(-interest)
        return grown - flow, account + credit, after, capital + discount * flow, discount

    def value(assets, account, rate, capital, discount):
        return 1256.59 - capital - discount * (assets - account)

    return _nested(year, (11_000.0, 10_000.0, 0.0419, 0.0, 1.0), 10, value, inner)
