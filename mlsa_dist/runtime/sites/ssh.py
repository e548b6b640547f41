"""A scheduler and workers on machines that are reached by SSH."""

import copy
from collections.abc import Mapping
from typing import Any

import dask
from distributed import Security, SSHCluster

from mlsa_dist.errors import InputError
from mlsa_dist.runtime.sites.base import LOOPBACK, FixedSite, require


class Ssh(FixedSite):
    def start(self, workers: int | None, security: Security | None) -> None:
        require("asyncssh", "ssh")
        options = copy.deepcopy(dict(self.recipe.options))
        if not isinstance(options.get("hosts"), list) or len(options["hosts"]) < 2:
            raise InputError(
                "An ssh recipe needs options.hosts: the scheduler's, then the workers'."
            )
        scheduler = {"port": 0, "dashboard_address": f"{LOOPBACK}:0", "dashboard": False}
        options["scheduler_options"] = scheduler | options.get("scheduler_options", {})
        connect = options.setdefault("connect_options", {})
        for each in connect if isinstance(connect, list) else [connect]:
            each.setdefault("connect_timeout", self.recipe.timeout)
        # The hosts inherit Dask's configuration, which is the one way to hand them certificates.
        config: dict[str, Any] = {}
        if isinstance(tls := self.recipe.tls, Mapping):
            pair = {"cert": tls["cert"], "key": tls.get("key")}
            config = {
                f"distributed.comm.tls.{role}": pair for role in ("scheduler", "worker", "client")
            }
            config["distributed.comm.tls.ca-file"] = tls["ca_file"]
            config["distributed.comm.require-encryption"] = True
            for role in ("scheduler_options", "worker_options"):
                options[role] = {"protocol": "tls"} | options.get(role, {})
        with dask.config.set(config):
            self.cluster = SSHCluster(**options, security=security)
