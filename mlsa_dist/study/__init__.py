"""Studies: which cases, methods, accuracies and replicas. See docs/study-file.md."""

from mlsa_dist.study.file import load_problem
from mlsa_dist.study.study import Study

__all__ = ["Study", "load_problem"]
