"""Steps from a function, and iteration counts that are given."""

import math

import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist import InputError
from mlsa_dist.errors import SampleError
from tests.methods.sa import roots
from tests.methods.sa.tail_risk import ES, VAR, SlowChain, outcomes, plan_of, stream_of

ON_OUTPUTS = mlsa.Root(roots.SDE, roots.linear, "theta")
IN_KERNEL = mlsa.Root(roots.SDE, roots.output, "shift")


@pytest.mark.parametrize(
    ("name", "target", "more"),
    [
        ("sa", VAR, {"scale": 70}),  # more than one chunk of samples
        ("mlsa", ES, {"coarsest": 4, "trajectory": 5}),
        ("adaptive-mlsa", VAR, {"coarsest": 2, "scale": 9, "trajectory": 5}),
        ("romberg-sa", ON_OUTPUTS, {"scale": 5}),
        ("mlsa", IN_KERNEL, {}),
        ("sa", IN_KERNEL, {"batch": 16, "scale": 5}),
        ("mlrm", IN_KERNEL, {}),
    ],
)
def test_a_function_that_follows_the_formula_gives_the_same_bits(name, target, more):
    function, formula = (
        outcomes(plan_of(name, target, 1 / 32, step=step, **more), target)[0]
        for step in (lambda n: 1.5 / (20 + n), {"gain": 1.5, "offset": 20})
    )
    np.testing.assert_array_equal(function.estimate, formula.estimate)
    np.testing.assert_allclose(function.stderr, formula.stderr, rtol=0.03)


def stairs(n):
    """Halves whenever n has tripled, which no formula for the steps can do."""
    return 0.05 / 2 ** int(math.log(n, 3))


def test_any_function_drives_the_recursion_from_n_equal_to_1():
    class Slow(SlowChain):
        gamma = property(lambda self: stairs(len(self.iterates) + 1))

    plan = plan_of("sa", ES, 1 / 4, step=stairs, samples=5000, averaged=True)
    (job,), slow = plan.jobs, Slow(1.0, None, None)
    for chunk in ES.sampler(job.legs, stream_of(job)).chunks(5000):
        for x in chunk[0, 0]:
            slow.feed(x)
    np.testing.assert_allclose(outcomes(plan, ES)[0].estimate, slow.estimate(True), rtol=1e-10)


@pytest.mark.parametrize(("step", "averaged"), [(stairs, False), (lambda n: 0.02, True)])
def test_the_standard_error_follows_the_function(step, averaged):
    settings = {"step": step, "averaged": averaged, "samples": 2000, "start": 3.25}
    roots.assert_calibrated(roots.run("sa", ON_OUTPUTS, 1 / 4, 100, **settings), 3.25)


def test_the_counts_follow_the_power_law_of_a_function():
    def counts(step):
        return [job.iterations for job in plan_of("mlsa", ON_OUTPUTS, 1 / 8, step=step).jobs]

    assert counts(lambda n: 3 / (50 + n) ** (2 / 3)) == counts({"gain": 3, "power": 2 / 3})
    assert counts(lambda n: 0.01) == counts({"gain": 1})
    assert counts({"function": stairs, "gain": 2, "power": 1}) == counts({"gain": 2})


def test_a_faulty_function_is_named_with_its_iteration():
    with pytest.raises(InputError, match="ZeroDivisionError at n = 1:"):
        plan_of("sa", VAR, 1 / 8, step=lambda n: 1 / math.log(n))
    plan = plan_of("sa", VAR, 1 / 8, step=lambda n: math.nan if n == 40 else 1 / n)
    with pytest.raises(SampleError, match="above 0, but is nan at n = 40"):
        outcomes(plan, VAR)


@pytest.mark.parametrize(
    ("name", "more", "resolutions"),
    [
        ("sa", {"samples": [900]}, [64]),
        ("romberg-sa", {"samples": [900, 80]}, [8, 64]),
        ("mlsa", {"samples": [900, 80, 7], "coarsest": 3, "ratio": 5}, [3, 15, 75]),
        ("mlsa", {"samples": [900, 80, 7]}, [16, 32, 64]),
        ("ml2r-sa", {"samples": [900, 80, 7], "coarsest": 8}, [8, 16, 32]),
        ("adaptive-sa", {"samples": [900], "coarsest": 4}, [16]),
        ("adaptive-mlsa", {"samples": [900, 80]}, [16, 32]),
    ],
)
def test_each_level_takes_the_count_that_it_is_given(name, more, resolutions):
    (found,) = outcomes(plan_of(name, VAR, 1 / 64, **more), VAR)
    assert [level.samples for level in found.levels] == more["samples"]
    assert [level.resolution for level in found.levels] == resolutions


def test_in_a_study_a_list_of_lists_gives_counts_for_each_accuracy(tmp_path):
    same = {"name": "mlsa", "coarsest": 4, "samples": [300, 20]}  # a pilot chooses the steps
    each = same | {"label": "each", "samples": [[300, 20], ["1e3", 40]], "scale": 2}
    study = mlsa.Study(target=VAR, methods=[same, each], accuracy=[1 / 8, 1 / 16])
    counts = mlsa.run(study, tmp_path / "s", workers=1, progress=False).level_samples.squeeze()
    assert counts.values.tolist() == [[[300, 20], [300, 20]], [[600, 40], [2000, 80]]]


@pytest.mark.parametrize(
    ("name", "samples", "named"),
    [("sa", [9, 9], "list of lists"), ("ml2r-sa", [9], "2 or more"), ("sa", [0], "greater than 0")],
)
def test_counts_that_do_not_fit_are_refused(name, samples, named):
    with pytest.raises(ValueError, match=named):
        plan_of(name, VAR, 1 / 64, samples=samples)
