import numpy as np
import pytest
from scipy import special

import mlsa_dist as mlsa
from mlsa_dist.kernels.random.streams import Stream
from mlsa_dist.models.scenarios import Scenarios

STREAM = Stream.named("scenarios")
PROGRAM = mlsa.NestedModel(lambda u, p: u[0], lambda y, z, p: y + z[1], 1, 2).program()


def test_a_net_is_extended_whichever_other_scenarios_are_drawn():
    scenarios, y = Scenarios(PROGRAM, STREAM, sobol=True), np.arange(700.0)[None]
    columns = np.array([699, 3, 4])
    whole = scenarios.inner(y, 64)[0, columns]
    halves = [scenarios.inner(y, 32, columns, first=first)[0] for first in (0, 32)]
    np.testing.assert_allclose(whole, np.mean(halves, 0), 0, 1e-12)
    assert scenarios.cost == 64 * 703


def test_the_points_of_a_net_are_stratified_and_its_moments_are_theirs():
    scenarios, y = Scenarios(PROGRAM, STREAM, sobol=True), np.zeros((1, 20))
    z = np.array([scenarios.inner(y, 1, first=k)[0] for k in range(16)])
    assert (np.arange(16) == np.sort((special.ndtr(z) * 16).astype(int), 0).T).all()
    gaps = z - z.mean(0)
    expected = [z.mean(0), (gaps**2).sum(0), (gaps**3).sum(0)]
    np.testing.assert_allclose(scenarios.inner(y, 16), expected, 0, 1e-11)


@pytest.mark.parametrize("sobol", [False, True])
def test_nets_and_scenarios_are_independent(sobol):
    scenarios, y = Scenarios(PROGRAM, STREAM, sobol), np.zeros((1, 8000))
    first, second = (scenarios.inner(y, 8, net=net)[0] for net in (0, 1))
    rows = [first[::2], first[1::2], second[::2], second[1::2]]
    assert np.abs(np.corrcoef(rows) - np.eye(4)).max() < 4 / np.sqrt(4000)
