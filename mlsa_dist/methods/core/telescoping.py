"""Whether the coarse samples of each level have the law of the fine samples of the level below.

Compiled models couple their own levels, so only a user's simulator can fail this. A gap between the
two means is a bias of every multilevel estimate, and no level shows it by itself.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.base import Rounds
from mlsa_dist.methods.core.budget import Budget
from mlsa_dist.methods.core.estimate import Doubt
from mlsa_dist.methods.core.quantities import Quantity
from mlsa_dist.methods.core.summary import Batch, Part
from mlsa_dist.methods.core.tally import Block, Source, Tally, draw, price
from mlsa_dist.models import Leg
from mlsa_dist.models.points import RANDOM
from mlsa_dist.outcome import Flag, Floats
from mlsa_dist.targets import Target

LIMIT = 4.5
"""Standard errors. Sound levels pass all of a hundred such checks 999 times in 1,000."""
_SUSPECT = 2.2
"""A gap of so many standard errors is looked into with more samples."""
_MATTERS = 0.3
"""A gap under this share of the RMSE adds less than a tenth to the mean squared error."""
_FIRST_SAMPLES = 32
_SHARE = 0.4
"""The most of a run's work that the audit adds, unless it finds something suspect."""
_CALL = 2**14
"""At level l, so many samples over the resolution come from one call of the user's simulator."""


@dataclass(frozen=True)
class Joint(Source):
    """The coarse output of a level, less the fine output of the level below.

    Both calls get the same generator. Many simulators then use the same random numbers for both,
    and a few samples show the smallest gap. For the others, the two are merely independent.
    """

    lower: int
    upper: int

    @property
    def resolution(self) -> int:
        return self.upper

    def batches(self, target: Target, block: Block, stream: Stream) -> Iterator[Batch]:
        pairs = [Leg(self.upper), Leg(self.lower)], [Leg(self.lower)]
        above, below = (block.probe.sampler(target, legs, stream, RANDOM) for legs in pairs)
        size, counted = max(_CALL // self.upper, 16), 0.0
        for start in range(0, block.samples, size):
            count = min(size, block.samples - start)
            parts = [Part(above.draw(count)[1], (1.0,)), Part(below.draw(count)[0], (-1.0,))]
            yield Batch(count, parts, above.cost + below.cost - counted)
            counted = above.cost + below.cost


def check_gaps(resolutions: Sequence[int], gaps: Floats, variances: Floats, rmse: float) -> Floats:
    """Raise a doubt if a gap is plain and matters. Otherwise return each in standard errors.

    The gaps and their variances are (joint, component), in units of the RMSE.
    """
    scores = np.where(abs(gaps) > _MATTERS, abs(gaps) / np.sqrt(variances), 0.0)
    if scores.max() <= LIMIT:
        return scores
    worst = np.unravel_index(scores.argmax(), scores.shape)
    raise Doubt(
        Flag.BIAS,
        "the levels do not telescope. The coarse samples of resolution "
        f"{resolutions[int(worst[0])]:,} do not have the law of the fine samples of that "
        f"resolution, which shifts the estimate by {-gaps[worst] * rmse:.3g} ± "
        f"{np.sqrt(variances[worst]) * rmse:.2g}. `mlsa diagnose` shows the levels.",
    )


class Audit:
    """Measures the gaps between neighbouring levels. Figures are in units of the RMSE."""

    def __init__(self, budget: Budget, quantity: Quantity, rmse: float) -> None:
        self._budget, self._quantity, self._rmse = budget, quantity, rmse
        self._runs = 0

    def run(
        self, resolutions: Sequence[int], known: tuple[Floats, Floats] | None, thorough: bool
    ) -> Rounds[None]:
        """Raise a `Doubt` if these levels do not telescope.

        `known` has the gaps that other samples have shown, and their variances, as (joint,
        component). Unless `thorough`, it draws only a few samples, the first time or when those
        gaps are plain.
        """
        budget, model = self._budget, self._budget.target.model
        plain = known is not None and (known[0] ** 2 > LIMIT**2 * known[1]).any()
        if model.is_compiled or len(resolutions) < 2 or (self._runs and not (thorough or plain)):
            return
        self._runs += 1
        tallies = [
            Tally(
                f"audit={self._runs}-joint={lower}",
                Joint(lower, upper),
                model.work([Leg(lower)]) + model.work([Leg(upper)]),
            )
            for lower, upper in pairwise(resolutions)
        ]
        # A fault in the coupling is largest between the coarsest levels, which are the cheapest.
        shares = 0.5 ** np.arange(1, len(tallies) + 1)
        allowed = _SHARE * budget.spent * shares / [tally.work for tally in tallies]
        few = [
            _FIRST_SAMPLES * (4 if not i else n >= _FIRST_SAMPLES) for i, n in enumerate(allowed)
        ]
        wanted = dict(zip(tallies, map(int, few), strict=True))
        while 0 < price(wanted) <= budget.left:
            yield from draw(budget, self._quantity.probe, wanted)
            gaps, variances = self._gaps(tallies, known)
            scores, errors = check_gaps(resolutions, gaps, variances, self._rmse), variances**0.5
            wanted = {}
            for tally, most, score, error in zip(tallies, allowed, scores, errors, strict=True):
                if score.max() > _SUSPECT:
                    wanted[tally] = max(3 * tally.count, _FIRST_SAMPLES, thorough * int(most))
                elif thorough and tally.count and error.max() > _MATTERS:
                    wanted[tally] = int(min(most, 16 * tally.count))

    def _gaps(
        self, tallies: Sequence[Tally], known: tuple[Floats, Floats] | None
    ) -> tuple[Floats, Floats]:
        quantity = self._quantity
        readings = [quantity.read(t.views[0], whole=False) if t.count else None for t in tallies]
        assert readings[0] is not None
        gaps = np.zeros((len(tallies), len(readings[0].mean[quantity.steered])))
        variances = gaps + np.inf
        for joint, reading in enumerate(readings):
            if reading is not None:
                reading = reading.scaled(1 / self._rmse).pick(quantity.steered)
                gaps[joint] = reading.mean
                variances[joint] = reading.cautious(reading.event()) / reading.samples + 1e-12
        if known is None:
            return gaps, variances
        precisions = 1 / variances + 1 / known[1]
        return (gaps / variances + known[0] / known[1]) / precisions, 1 / precisions
