"""Statistics, figures and a report from stored results, with no simulation and no model code.

Each function takes the dataset that `run` or `open_results` returns, a selection from it, or the
path of a store.
"""

from mlsa_dist.analysis.accuracy import normality, summarize
from mlsa_dist.analysis.best import best
from mlsa_dist.analysis.levels import level_rates
from mlsa_dist.analysis.page import report
from mlsa_dist.analysis.paper import figures
from mlsa_dist.analysis.scaling import slopes, speedup
from mlsa_dist.analysis.stores import compare

__all__ = [
    "best",
    "compare",
    "figures",
    "level_rates",
    "normality",
    "report",
    "slopes",
    "speedup",
    "summarize",
]
