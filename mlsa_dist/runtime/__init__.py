"""Where tasks run: threads, local processes or a cluster. See docs/clusters.md."""

from mlsa_dist.runtime.running import drive, run

__all__ = ["drive", "run"]
