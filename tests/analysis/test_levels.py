import numpy as np
import pytest

from mlsa_dist import analysis
from tests.analysis.synthetic import Law, synthetic

DEEP = {"ml": Law(levels=5)}


def test_rates_are_recovered_and_their_intervals_cover():
    laws = {str(i): DEEP["ml"] for i in range(25)}
    rates = analysis.level_rates(synthetic(laws, replicas=30))
    np.testing.assert_allclose(rates.strong_rate, 0.5)
    np.testing.assert_allclose(rates.cost_rate, 1)
    covered = (rates.weak_rate_low <= 1) & (rates.weak_rate_high >= 1)
    assert covered.mean() > 0.95 - 3 * np.sqrt(0.0475 / 100)
    assert (rates.weak_rate_high - rates.weak_rate_low < 0.6).all()


def test_levels_are_averaged_over_finished_replicas_only():
    results = synthetic(DEEP, [0.1])
    results.status[..., :10] = 0
    rates = analysis.level_rates(results).squeeze()
    expected = results.level_estimate.squeeze()[10:].mean("replica")
    np.testing.assert_allclose(rates["mean"], expected)
    np.testing.assert_array_equal(rates.resolution, [8, 16, 32, 64, 128])


def test_a_mean_lost_in_noise_is_left_out_of_the_weak_rate():
    results = synthetic(DEEP, [0.1])
    results.level_estimate[..., 4, 0] = np.resize([1, -1], 50) + 1e-9
    assert analysis.level_rates(results).weak_rate.item() == pytest.approx(1, abs=0.2)


def test_without_resolutions_rates_are_per_level():
    results = synthetic(DEEP, [0.1])
    results.level_resolution[:] = np.nan
    results["level_variance"] **= 4
    assert analysis.level_rates(results).strong_rate.item() == pytest.approx(2)


def test_replicas_on_another_ladder_are_not_mixed_in():
    results = synthetic(DEEP, [0.1])
    results.level_resolution[..., :5, :] *= 2
    results.level_variance[..., :5, :, :] = 1e6
    results.level_samples[..., 5:, 4] = np.nan  # only the other ladder reaches the last level
    rates = analysis.level_rates(results)
    np.testing.assert_array_equal(rates.replicas.squeeze(), [45, 45, 45, 45, np.nan])
    assert rates.strong_rate.item() == pytest.approx(0.5)


def test_one_level_has_no_rates():
    assert analysis.level_rates(synthetic({"sa": Law()})).weak_rate.isnull().all()
