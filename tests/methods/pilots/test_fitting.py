import numpy as np
import pytest
from scipy import stats

from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.methods.pilots.fitting import learn
from mlsa_dist.methods.pilots.proposal import Proposal

STREAM = Stream.named("fitting")


def beyond(level, dimension, count, axis):
    """Normals, given that their height along a unit axis exceeds a level."""
    rng = STREAM.generator()
    u = rng.standard_normal((dimension, count))
    heights = stats.norm.isf(stats.norm.sf(level) * rng.random(count))
    return u + axis[:, None] * (heights - axis @ u), np.full(count, stats.norm.sf(level) / count)


def test_stretched_and_blended_proposals_have_the_right_weights():
    one, two = np.ones(1), np.array([0.5, 0.5])
    narrow = Proposal(one, np.array([[1.0, 0, -0.5]]), 0.8 * one, one, (1, 2), np.array([[0.5, 2]]))
    shifted = Proposal(two, np.array([[2.0], [-1.0]]), 2 * two, 2 * two)
    proposal = Proposal.unpack(Proposal.blend([narrow, shifted, Proposal.plain()]).pack())
    u, weights = proposal.draw(STREAM, 60_000, rows=4)
    checks = [(1, 1), (u[0], 0), (u[1] ** 2, 1), (u[0] * u[2], 0), (u[2] ** 2 * u[3] ** 2, 1)]
    for values, mean in checks:
        terms = weights * values
        assert abs(terms.mean() - mean) < 4.5 * stats.sem(terms)


def test_one_factor_among_thousands_is_found_and_the_others_are_left_alone():
    proposal = learn(*beyond(2.0, 2000, 300, np.eye(2000)[3]))
    assert proposal.shifts[0, 3] == pytest.approx(stats.norm.pdf(2) / stats.norm.sf(2), abs=0.1)
    assert (proposal.shifts[0] ** 2).sum() - proposal.shifts[0, 3] ** 2 < 0.2


def test_a_gradient_shows_a_direction_that_is_lost_in_the_noise():
    axis = np.cos(np.arange(2000)) / np.sqrt(1000)
    u, weights = beyond(1.5, 2000, 200, axis)
    assert not learn(u, weights)
    shift = learn(u, weights, gradient=-5 * axis).shifts[0]
    assert shift @ axis > 0.9 * np.linalg.norm(shift) > 1.4


def test_weight_at_the_edge_of_the_normals_gets_no_proposal():
    assert learn(*beyond(5.0, 1, 300, np.ones(1)))
    assert not learn(*beyond(7.3, 1, 300, np.ones(1)))
