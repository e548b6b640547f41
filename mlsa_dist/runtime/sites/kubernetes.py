"""Pods made by the Dask operator."""

import copy
import getpass
import inspect
import math
import os
import re
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import dask
import yaml
from distributed import Security

from mlsa_dist.runtime.recipes import Recipe
from mlsa_dist.runtime.sites.base import Site, require

IDLE_SECONDS = 900
"""The operator deletes a cluster that has had no task for this long, as after a killed driver.

It must outlast the minutes for which a run waits on a store that does not answer.
"""
_LONGEST_STEM = 44
"""The operator allows 53 characters in a name, and the suffix of the run takes nine."""
# Dask sizes a cluster to finish what it was given in this time. It is only given a window of
# short batches, which must count as a reason to grow.
_TARGET_DURATION = {"name": "DASK_DISTRIBUTED__ADAPTIVE__TARGET_DURATION", "value": "50ms"}
_CONFIGURED_AS = {"jupyter": "scheduler-jupyter", "n_workers": "count.start"}


class Kubernetes(Site):
    def start(self, workers: int | None, security: Security | None) -> None:
        arguments = cluster_arguments(self.recipe, workers)
        worker = arguments["custom_cluster_spec"]["spec"]["worker"]
        self.cluster = _operator().KubeCluster(**arguments)
        most = worker["replicas"]
        if self.recipe.adapt and not workers:
            self.cluster.adapt(**self.recipe.adapt)
            most = self.recipe.adapt["maximum"]
        self.capacity = most * _threads(worker["spec"]["containers"][0])


def _operator() -> Any:
    return require("dask_kubernetes.operator", "kubernetes")


def cluster_arguments(recipe: Recipe, workers: int | None) -> dict[str, Any]:
    """The arguments of `KubeCluster`, with the whole `DaskCluster` resource among them."""
    options = dict(recipe.options)
    resource = _resource(options)
    spec = resource["spec"]
    # A name of its own keeps a second run from joining this cluster, and from deleting it.
    name = _unique(resource["metadata"]["name"])
    resource["metadata"]["name"] = name
    spec["scheduler"]["service"].setdefault("selector", {})["dask.org/cluster-name"] = name
    spec["idleTimeout"] = spec.get("idleTimeout") or IDLE_SECONDS
    least = recipe.adapt["minimum"] if recipe.adapt else spec["worker"].get("replicas")
    spec["worker"]["replicas"] = workers or least or 1
    for role in ("scheduler", "worker"):
        for container in spec[role]["spec"]["containers"]:
            for key in ("command", "args"):
                if container.get(key) and container[key][0] in ("dask-scheduler", "dask-worker"):
                    # `distributed` no longer installs these two scripts.
                    container[key] = [*container[key][0].split("-"), *container[key][1:]]
    scheduler = spec["scheduler"]["spec"]["containers"][0]
    given = scheduler.get("env") or []
    if all(each["name"] != _TARGET_DURATION["name"] for each in given):
        scheduler["env"] = [*given, dict(_TARGET_DURATION)]
    defaults = {"resource_timeout": recipe.timeout, "quiet": True}
    modes = _operator().kubecluster.kubecluster.CreateMode
    fixed = {"custom_cluster_spec": resource, "create_mode": modes.CREATE_ONLY}
    return defaults | options | fixed


def _resource(options: Mapping[str, Any]) -> dict[str, Any]:
    """The user's own resource, or the operator's, from the recipe and Dask's configuration."""
    make = _operator().make_cluster_spec

    def setting(key: str) -> Any:
        configured = f"kubernetes.{_CONFIGURED_AS.get(key, key.replace('_', '-'))}"
        return options.get(key, dask.config.get(configured, None))

    resource = setting("custom_cluster_spec")
    if isinstance(resource, str):
        resource = yaml.safe_load(Path(resource).read_text())
    if resource is None:
        settings = {key: setting(key) for key in inspect.signature(make).parameters}
        resource = make(**{key: value for key, value in settings.items() if value is not None})
    return dict(copy.deepcopy(resource))


def _unique(name: str) -> str:
    filled = name.format_map({**os.environ, "user": getpass.getuser(), "uuid": ""})
    stem = re.sub(r"[^a-z0-9]+", "-", filled.lower())[:_LONGEST_STEM].strip("-")
    return f"{stem or 'mlsa'}-{uuid.uuid4().hex[:8]}"


def _threads(container: Mapping[str, Any]) -> int:
    """The threads of one pod: those of its command, or else one for each of its CPUs."""
    command = " ".join(map(str, [*container.get("command", ()), *container.get("args", ())]))
    counts = {name: int(n) for name, n in re.findall(r"--(nthreads|nworkers)[= ](\d+)", command)}
    if "nthreads" in counts:
        return counts["nthreads"] * counts.get("nworkers", 1)
    resources = container.get("resources") or {}
    cpus = str((resources.get("requests", {}) | resources.get("limits", {})).get("cpu", 1))
    return math.ceil(float(cpus[:-1]) / 1000 if cpus.endswith("m") else float(cpus))
