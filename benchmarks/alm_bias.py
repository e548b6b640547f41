"""The bias of nested estimates of `alm`'s 99.5% quantile, by convolution of the inner law.

    python -m benchmarks.alm_bias [STORE]

Given the store of workflows/alm_published.toml, it also prints the RMSE that this bias and the
runs' own standard errors imply, which is far sharper than the RMSE of a few dozen replicas.
"""

import sys
from functools import cache
from statistics import NormalDist

import numpy as np

import mlsa_dist as mlsa
from mlsa_dist.catalog import alm

P = mlsa.catalog.get("alm").model.values.attributes()
NORMALS = np.linspace(-6, 1, 71)
CELLS, WIDTH, PATHS = 2**15, 2.0, 400_000
TAIL = NormalDist().inv_cdf(0.005)


def exact(u):
    return alm.exact(alm.scenario([u], P), P)


@cache
def spectra():
    """The characteristic function of the inner noise in each scenario."""
    rng, growth, paid, reserve = np.random.default_rng(0), 1.0, 0.0, 1.0
    for lapse in [P.lapse] * 8 + [1.0]:
        gain = P.rate - P.vol**2 / 2 + P.vol * rng.standard_normal(PATHS)
        reserve = reserve * (1 + np.maximum(P.participation * gain, 0))
        growth, paid = growth * np.exp(gain), paid * np.exp(gain) + lapse * reserve
        reserve = reserve * (1 - lapse)
    rows = []
    for u in NORMALS:
        assets, reserve = alm.scenario([u], P)
        noise = np.exp(-9 * P.rate) * (paid * reserve - growth * assets)
        cell, part = np.divmod((noise - noise.mean()) / WIDTH, 1)
        cells = np.concatenate([cell, cell + 1]).astype(int) % CELLS
        rows.append(
            np.fft.rfft(np.bincount(cells, np.concatenate([1 - part, part]), CELLS)) / PATHS
        )
    return np.array(rows)


@cache
def bias(inner):
    """The excess chance of the tail with so many inner samples, over the density there."""
    laws = np.fft.fftshift(np.fft.irfft(spectra() ** inner), axes=1).cumsum(axis=1)
    edges, normal = (np.arange(CELLS) - CELLS // 2 + 0.5) * WIDTH, NormalDist()
    chance = sum(
        0.1 * normal.pdf(u) * (1 - np.interp(inner * (exact(TAIL) - exact(u)), edges, law))
        for u, law in zip(NORMALS, laws, strict=True)
    )
    return (chance - 0.005) * (exact(TAIL - 1e-4) - exact(TAIL)) / (1e-4 * normal.pdf(TAIL))


def main():
    second, first = np.polyfit([1 / 64, 1 / 128], [64 * bias(64), 128 * bias(128)], 1)
    print(f"bias_constant {first:.0f}, bias_growth {second / first:.1f}")

    def expanded(inner):
        return bias(int(inner)) if inner <= 64 else first / inner + second / inner**2

    for store in sys.argv[1:]:
        found = mlsa.open_results(store).sel(accuracy=0.565).squeeze()
        for label in found.method.values:
            one = found.sel({"method": label})
            one = one.isel(replica=one.status.values == 1)
            levels = np.vectorize(expanded)(one.level_resolution.fillna(1024).values)
            biases = np.nansum(one.level_weight.values * np.diff(levels, prepend=0), axis=1)
            implied = np.sqrt(np.mean(biases**2 + one.stderr.values**2))
            print(f"{label}: implied RMSE {implied:.3f}, mean cost {one.cost.mean().item():.3g}")


if __name__ == "__main__":
    main()
