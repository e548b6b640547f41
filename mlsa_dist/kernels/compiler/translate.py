"""Where a user's function is, for messages."""

from typing import Any

from mlsa_dist.kernels.compiler.callables import innermost
from mlsa_dist.kernels.compiler.faults import locate

__all__ = ["definition", "locate"]


def definition(function: Any) -> str:
    code = innermost(function).__code__
    return locate(code.co_filename, code.co_firstlineno)
