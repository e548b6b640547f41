"""What the Kubernetes recipe asks of the operator. No API server is contacted."""

import shutil
import sysconfig
import time
import urllib.request
from dataclasses import replace

import dask
import pytest
from distributed import Client

from mlsa_dist.runtime.recipes import Recipe, read_recipe
from mlsa_dist.runtime.sites import kubernetes
from tests.runtime.queues import RECIPES
from tests.runtime.support import (
    assert_same_numbers,
    closed_port,
    environment,
    run,
    started,
    wait_for,
)
from tests.runtime.toys import toy_study

RECIPE = read_recipe(RECIPES / "kubernetes.toml")


@pytest.fixture
def start(monkeypatch):
    """Starts the operator's own `KubeCluster`, less the steps that would talk to Kubernetes."""
    cls = kubernetes._operator().KubeCluster

    async def nothing(self):
        pass

    monkeypatch.setattr(cls, "_start", nothing)
    monkeypatch.setattr(cls, "adapt", lambda self, **bounds: vars(self).update(bounds=bounds))
    monkeypatch.setattr(cls, "_instances", set())  # which it would close at exit
    monkeypatch.setattr(cls, "__del__", lambda self: None)

    def start(recipe, workers=None):
        site = kubernetes.Kubernetes(recipe)
        site.start(workers or recipe.workers, None)
        site.cluster._loop_runner.stop()
        return site

    yield start
    for cluster in cls._instances:
        cluster.status = type(cluster.status).closed


def container(resource, role):
    return resource["spec"][role]["spec"]["containers"][0]


def test_each_run_makes_a_cluster_of_its_own_that_expires(start):
    first, second = start(RECIPE), start(RECIPE)
    cluster, spec = first.cluster, first.cluster._custom_cluster_spec["spec"]
    assert cluster.name.startswith("mlsa-")
    assert cluster.name != second.cluster.name
    assert spec["scheduler"]["service"]["selector"]["dask.org/cluster-name"] == cluster.name
    assert cluster.create_mode is type(cluster.create_mode).CREATE_ONLY
    assert (spec["idleTimeout"], cluster._resource_timeout) == (900, 120)
    assert (spec["worker"]["replicas"], first.capacity) == (10, 40)
    assert spec["worker"]["spec"]["containers"][0]["image"] == RECIPE.options["image"]


def test_adapt_reaches_the_autoscaler_and_the_window(start):
    recipe = replace(RECIPE, workers=None, adapt={"minimum": 2, "maximum": 50})
    site = start(recipe)
    assert (site.cluster.bounds, site.capacity) == (recipe.adapt, 200)
    fixed = start(recipe, 3)
    assert (fixed.capacity, hasattr(fixed.cluster, "bounds")) == (12, False)


def test_a_sites_configuration_and_a_users_resource_are_kept(start):
    site = {"name": "{user}_Risk.{uuid}", "idle-timeout": 77, "env": {"A": "b"}}
    options = {"resources": {"limits": {"cpu": "2500m"}}}
    with dask.config.set({f"kubernetes.{key}": value for key, value in site.items()}):
        made = start(Recipe("kubernetes", options=options))
    resource = made.cluster._custom_cluster_spec
    assert "-risk-" in made.cluster.name
    assert (resource["spec"]["idleTimeout"], made.capacity) == (77, 3)
    assert container(resource, "worker")["env"] == [{"name": "A", "value": "b"}]
    assert container(resource, "worker")["args"][:2] == ["dask", "worker"]

    own = kubernetes._operator().make_cluster_spec("own", n_workers=7)
    own["spec"]["worker"]["spec"]["nodeSelector"] = {"pool": "spot"}
    used = start(Recipe("kubernetes", options={"custom_cluster_spec": own})).cluster
    worker = used._custom_cluster_spec["spec"]["worker"]
    assert (worker["replicas"], worker["spec"]["nodeSelector"]) == (7, {"pool": "spot"})
    assert container(used._custom_cluster_spec, "scheduler")["args"][:2] == ["dask", "scheduler"]


def test_the_pods_commands_run_a_study_and_ask_for_more_pods(tmp_path):
    """The commands are those of the resource, with their addresses moved to loopback."""
    resource = kubernetes.cluster_arguments(RECIPE, 1)["custom_cluster_spec"]
    scripts = sysconfig.get_path("scripts")
    port, http = closed_port(), closed_port()
    address = f"tcp://127.0.0.1:{port}"
    moved = {"0.0.0.0": "127.0.0.1", "8788": "127.0.0.1:0", "$(DASK_WORKER_NAME)": "pod"}

    def pod(role, *more):
        program, *arguments = (moved.get(a, a) for a in container(resource, role)["args"])
        variables = {each["name"]: each["value"] for each in container(resource, role)["env"]}
        command = [shutil.which(program, path=scripts), *arguments, *more]
        env = environment(DASK_SCHEDULER_ADDRESS=address, **variables)
        return started(command, tmp_path / f"{role}.log", env)

    with (
        pod("scheduler", "--port", port, "--dashboard-address", f"127.0.0.1:{http}") as scheduler,
        pod("worker", "--host", "127.0.0.1"),
    ):
        wait_for(lambda: "Register worker" in (tmp_path / "scheduler.log").read_text(), scheduler)
        probe = container(resource, "scheduler")["readinessProbe"]["httpGet"]["path"]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        assert direct.open(f"http://127.0.0.1:{http}{probe}").status == 200
        results = run(toy_study(), tmp_path / "s.zarr", address)
        with Client(address, set_as_default=False) as client:
            ask = client.scheduler
            wait_for(lambda: client.sync(ask.check_idle))  # what the operator's timeout reads
            window = client.map(time.sleep, [0.5] * 40, pure=False)
            wait_for(lambda: client.sync(ask.adaptive_target) >= 8, seconds=4)
            del window
    assert_same_numbers(results, run(toy_study(), tmp_path / "threads.zarr"))
