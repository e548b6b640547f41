"""Limits far above real use, so that a slip of the finger is refused before it fills the memory."""

from mlsa_dist.errors import InputError

FILE_BYTES = 2**20
CASES = 10_000
VARIANTS = 10_000
"""Of one method's grid."""
PLANS = 200_000
"""Cases × methods × accuracies."""
CELLS = 50_000_000
"""Cases × methods × accuracies × replicas."""
TASKS = 10**9
TASKS_A_REPLICA = 10**7
WORK_A_TASK = 1e14
"""In the model's unit of cost: days on one core."""


def enforce(amount: float, limit: float, what: str, advice: str) -> None:
    """Refuse `amount` of `what` if it is over the limit."""
    if not amount <= limit:
        raise InputError(f"{_text(amount)} {what} is over the limit of {_text(limit)}. {advice}")


def _text(amount: float) -> str:
    if amount > 1e300:
        return "More than 1e+300"
    return f"{amount:,.0f}" if amount < 1e10 else f"{amount:.3g}"
