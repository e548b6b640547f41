"""How fast the work goes and how much is left: for fusing, and for the time to completion."""

from dataclasses import dataclass, field

SHORTEST = 2e-5
"""The seconds that even an empty job takes."""


@dataclass
class Rate:
    """Seconds for a unit of cost. Old samples fade, since the first may include compilation."""

    seconds: float = 0.0
    cost: float = 0.0

    def add(self, seconds: float, cost: float) -> None:
        self.seconds = 0.7 * self.seconds + seconds
        self.cost = 0.7 * self.cost + cost

    def get(self) -> float | None:
        return self.seconds / self.cost if self.cost else None


@dataclass
class Pace:
    """The progress of one method, in expected cost."""

    rate: Rate = field(default_factory=Rate)
    done: float = 0.0
    left: float = 0.0
    """Of the jobs that are known."""
    sent: float = 0.0
    """The part of that which is with the workers."""
    # A replica that steers itself has no jobs in advance. Its share is accuracy^-2, and the cost
    # of a share is learnt from those that have finished.
    shares_left: float = 0.0
    shares_done: float = 0.0
    shares_cost: float = 0.0
    open_cost: float = 0.0
    """What the unfinished ones have asked for so far."""

    def remaining(self) -> float | None:
        """The expected cost still to come, or None while it cannot be told."""
        if self.shares_left <= 1e-9 * self.shares_done:
            return max(self.left, 0.0)
        if not self.shares_done:
            return None
        unasked = self.shares_left * self.shares_cost / self.shares_done - self.open_cost
        return max(self.left, 0.0) + max(unasked, 0.0)


def weigh(paces: list[Pace]) -> tuple[float, float | None]:
    """Seconds of work done and still to come. A method not yet seen goes at the others' rate."""
    rates = [pace.rate.get() for pace in paces]
    seen = [rate for rate in rates if rate]
    if not seen:
        return 0.0, None
    done, left, known = 0.0, 0.0, True
    for pace, rate in zip(paces, rates, strict=True):
        rate = rate or sum(seen) / len(seen)
        remaining = pace.remaining()
        known &= remaining is not None
        done += pace.done * rate
        left += (remaining or 0.0) * rate
    return done, left if known else None
