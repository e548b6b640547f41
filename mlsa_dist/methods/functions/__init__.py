"""The methods for `Function` targets."""

from mlsa_dist.methods.functions.multilevel import MIMC, MLFA
from mlsa_dist.methods.functions.nodewise import NodewiseMLMC

__all__ = ["MIMC", "MLFA", "NodewiseMLMC"]

METHODS = [MLFA, MIMC, NodewiseMLMC]
