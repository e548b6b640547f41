import numpy as np
import pytest

from mlsa_dist import InputError, analysis
from tests.analysis.synthetic import Law, synthetic

# With no noise the RMSE is exactly bias·ε.
PURE = {"slow": Law(3, bias=1, sd=0), "fast": Law(2, price=4, bias=0.6, sd=0)}


def test_slopes_of_exact_power_laws():
    fits = analysis.slopes(synthetic(PURE))
    np.testing.assert_allclose(fits.slope.sel(work="cost"), [[-3, -3], [-2, -2]])
    np.testing.assert_allclose(fits.slope.sel(work="seconds"), [[-3, -3], [-2, -2]], atol=0.03)
    np.testing.assert_array_equal(fits.theory, [-3, -2])


def test_intervals_of_slopes_and_speedups_cover():
    slope, gain, widths = [], [], []
    for seed in range(25):
        laws = {"base": Law(3, bias=0.75)} | {str(i): Law(3, 0.1, sd=0.9) for i in range(3)}
        results = synthetic(laws, replicas=40, seed=seed)
        fits = analysis.slopes(results).sel(against="error", work="cost")
        slope += list((fits.slope_low <= -3) & (fits.slope_high >= -3))
        gains = analysis.speedup(results, "base").sel(work="cost").isel(method=1 + seed % 3)
        truth = 10 * (1.25 / 0.9) ** 3
        gain += list((gains.speedup_low <= truth) & (truth <= gains.speedup_high))
        assert (fits.slope_high - fits.slope_low < 2).all()
        widths += list((gains.speedup_high / gains.speedup_low).values)
    assert min(np.mean(slope), np.mean(gain)) > 0.95 - 3 * np.sqrt(0.0475 / 100)
    # An RMSE from 40 replicas is good to 11%, so the cube of a ratio of two spans a factor of 6.
    assert np.median(widths) < 8


def test_a_curve_gets_a_wider_interval_than_a_line():
    results = synthetic(PURE)
    results.cost.loc[{"method": "slow", "accuracy": 1 / 32}] *= 2
    fits = analysis.slopes(results).sel(work="cost", against="accuracy")
    curve, line = (fits.slope_high - fits.slope_low).values
    assert curve > 0.5
    assert line < 1e-9


def test_a_row_that_has_barely_started_does_not_bend_a_slope():
    results = synthetic(PURE)
    results.status[0, 0, 2, 1:] = 0
    results.estimate[0, 0, 2, 0] = 2 + 1e-9
    fit = analysis.slopes(results).isel(method=0).sel(work="cost", against="error")
    assert [fit.slope_low, fit.slope, fit.slope_high] == pytest.approx([-3] * 3)


def test_an_error_that_does_not_fall_has_no_slope():
    results = synthetic(PURE)
    results.estimate.loc[{"method": "fast"}] = 2.5 - results.accuracy
    fits = analysis.slopes(results).loc[{"method": "fast"}].sel(work="cost")
    assert np.isnan(fits.slope.sel(against="error"))
    assert fits.slope.sel(against="accuracy") == pytest.approx(-2)


def test_speedup_is_at_equal_error_and_marks_extrapolation():
    gains = analysis.speedup(synthetic(PURE))
    assert gains.baseline == "slow"
    fast, eps = gains.loc[{"method": "fast"}].sel(work="cost"), gains.accuracy
    np.testing.assert_allclose(fast.speedup, (0.6 * eps) ** -3 / (4 * eps**-2))
    assert fast.extrapolated.values.tolist() == [False, False, False, True]
    assert (gains.speedup.loc[{"method": "slow"}] == 1).all()


def test_one_accuracy_gives_no_slope_and_speedups_only_by_theory():
    results = synthetic(PURE, [0.1])
    assert analysis.slopes(results).slope.isnull().all()
    fast = analysis.speedup(results, "slow").isel(method=1, accuracy=0, work=0)
    assert fast.speedup == pytest.approx(0.06**-3 / 400)
    assert fast.extrapolated
    assert analysis.speedup(results.drop_vars("cost_exponent"), "slow").speedup[1].isnull().all()


def test_unknown_baseline_is_named():
    with pytest.raises(InputError, match=r"no method 'slo'.*Did you mean 'slow'"):
        analysis.speedup(synthetic(PURE), "slo")
