"""Reading recipes, and other choices of a cluster."""

import pytest

import mlsa_dist as mlsa
from mlsa_dist.runtime.clusters import choose
from mlsa_dist.runtime.recipes import read_recipe
from tests.runtime.queues import RECIPES


@pytest.mark.parametrize("name", ["processes", "slurm", "pbs", "ssh", "kubernetes"])
def test_each_recipe_is_valid(name):
    assert read_recipe(RECIPES / f"{name}.toml").kind == name


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('kind = "slurn"', "Did you mean 'slurm'"),
        ("workers = 2", "kind is missing"),
        ('kind = "slurm"\n[option]', "Did you mean 'options'"),
        ('kind = "slurm"\nadapt = { minimum = 3, maximum = 2 }', "adapt.maximum"),
        ('kind = "scheduler"', "either address or scheduler_file"),
        ('kind = "scheduler"\nscheduler_file = "gone.json"', "there is no file .*gone.json"),
        ('kind = "ssh"\ntls = true', r"needs a \[tls\] table"),
        ('{"workers": {}}', "gives no address"),
    ],
)
def test_a_bad_recipe_is_named(tmp_path, text, named):
    (recipe := tmp_path / "recipe.toml").write_text(text)
    with pytest.raises(mlsa.InputError, match=named):
        choose(recipe, None)


@pytest.mark.parametrize(
    ("cluster", "workers", "named"),
    [
        ("proceses", None, "Did you mean 'processes'"),
        ("threads", 0, "workers must be"),
        ("processes", 10**9, "over the limit"),
        (4, None, "cluster must be"),
        ("tcp://127.0.0.1:1", 2, "workers cannot be set"),
    ],
)
def test_a_bad_choice_of_cluster_is_named(cluster, workers, named):
    with pytest.raises(mlsa.InputError, match=named):
        choose(cluster, workers)
