"""Stochastic approximation: the chains, and the methods made of them."""

from mlsa_dist.methods.sa import adaptive, mlrm, multilevel, schemes, weighted

METHODS = [
    *adaptive.METHODS,
    *mlrm.METHODS,
    *schemes.METHODS,
    *multilevel.METHODS,
    *weighted.METHODS,
]
