"""An SSH recipe, with a real sshd on loopback."""

import pytest

from tests.runtime.queues import daemon
from tests.runtime.support import ROOT, assert_same_numbers, closed_port, run, write_certificates


@pytest.mark.cluster
@pytest.mark.parametrize("tls", [False, True])
def test_ssh(study_file, tmp_path, undisturbed, tls):
    port, keys = closed_port(), tmp_path / "sshd"
    recipe = tmp_path / "ssh.toml"
    recipe.write_text(
        f"""
        kind = "ssh"
        [options]
        hosts = ["127.0.0.1", "127.0.0.1", "127.0.0.1"]
        scheduler_options = {{ host = "127.0.0.1" }}
        worker_options = {{ host = "127.0.0.1", nthreads = 1, dashboard = false }}
        [options.connect_options]
        port = {port}
        client_keys = ["{keys}/client"]
        known_hosts = "{keys}/known_hosts"
        agent_path = ""
        env = {{ PYTHONPATH = "{ROOT}" }}
        """
        + '[tls]\nca_file = "ca.pem"\ncert = "cert.pem"\nkey = "key.pem"\n' * tls
    )
    write_certificates(tmp_path)
    with daemon("sshd", keys, port):
        assert_same_numbers(run(study_file, tmp_path / "s.zarr", recipe), undisturbed)
