import numpy as np
import pytest

import mlsa_dist as mlsa
from mlsa_dist.cli import invoke
from mlsa_dist.runtime.diagnosing import diagnose
from tests.methods.montecarlo.cases import gaussian, levels, square


def check(target, **options):
    return diagnose(target, workers=1, progress=False, **options)


@pytest.mark.parametrize(("weak", "strong"), [(1.0, 2.0), (2.0, 4.0), (0.5, 0.5)])
def test_the_figures_of_a_sound_model(weak, strong):
    found = check(mlsa.Mean(levels(lambda level: 4.0**level, weak=weak, strong=strong)))
    assert found.attrs["passed"]
    level, steps = np.arange(1, 6), found.isel(level=slice(1, None), component=0)
    assert (abs(steps["mean"] - (1 - 2**weak) * 2 ** (-weak * level)) < 4.5 * steps.stderr).all()
    variance = (1 - 2 ** (strong / 2)) ** 2 * 2 ** (-strong * level)
    assert steps.variance.values == pytest.approx(variance, rel=0.35)
    assert steps.kurtosis.values == pytest.approx(3, abs=1.2)
    orders = [found[f"{kind}_order"].item() for kind in ("weak", "strong", "cost")]
    assert orders == pytest.approx([weak, strong, 2], abs=0.15)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"shift": 0.06}, "its mean is off by 0.0"),
        ({"stretch": 1.1}, "although its mean shows no gap"),
        ({"uncoupled": 1}, "do not draw together"),
    ],
)
def test_a_faulty_level_model_is_caught(fault, words):
    found = check(mlsa.Mean(levels(**fault)))
    assert not found.attrs["passed"]
    assert words in found.attrs["advice"][0]


def test_a_wrong_shape_with_the_right_mean_and_variance_is_caught():
    def sample(level, n, rng, p):
        z = rng.standard_normal(n)
        return z, np.sign(z)

    assert "wrong law" in check(mlsa.Mean(mlsa.LevelModel(sample)), levels=3).attrs["advice"][0]


@pytest.mark.parametrize(
    ("target", "antithetic", "strong"),
    [
        (mlsa.Mean(gaussian(), square), False, 1.0),
        (mlsa.Mean(gaussian(), square), True, 2.0),
        (mlsa.ValueAtRisk(gaussian(location=1e9), 0.9), False, 0.5),
        (mlsa.ExpectedShortfall(gaussian(), 0.9), True, 1.5),
    ],
)
def test_the_orders_of_nested_sampling(target, antithetic, strong):
    found = check(target, antithetic=antithetic)
    assert found.attrs["passed"]
    assert found.strong_order.item() == pytest.approx(strong, abs=0.12)
    assert abs(found.weak_order - 1) < 0.15 + 3 * found.weak_order_stderr


def test_sound_levels_with_few_samples_and_atoms_raise_no_alarm():
    def sample(level, n, rng, p):
        count = rng.poisson(0.3, (n, 2))
        return count * 0.1, count / 10

    target = mlsa.Mean(mlsa.LevelModel(sample))
    assert all(check(target, samples=200, seed=seed).attrs["passed"] for seed in range(20))


@pytest.mark.parametrize(
    "options", [{"levels": 1}, {"samples": 2.5}, {"ratio": 3}, {"antithetic": True}]
)
def test_bad_options_are_refused(options):
    with pytest.raises(mlsa.InputError, match=f"(?i){next(iter(options))}"):
        check(mlsa.Mean(levels()), **options)


def test_the_command_reports_each_case_and_fails_if_one_does(tmp_path, capsys):
    (tmp_path / "model.py").write_text(
        "from tests.methods.montecarlo.cases import levels\nmodel = levels()\n"
    )
    study = tmp_path / "study.toml"
    study.write_text('[problem]\nmodel = "model.py:model"\ntarget = "mean"\n')
    assert invoke(["diagnose", str(study), "--levels", "4"]) == 0
    assert "The levels telescope." in capsys.readouterr().out
    study.write_text(study.read_text() + '[sweep]\n"params.shift" = [0.0, 0.5]\n')
    assert invoke(["diagnose", str(study), "--samples", "4000"]) == 1
    sound, faulty = capsys.readouterr().out.split("params.shift = 0.5")
    assert "kurtosis" in sound and "fails" not in sound
    assert "telescoping check fails at levels 1, 2, 3, 4, 5" in faulty
