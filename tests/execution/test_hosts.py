"""Three hosts, in network namespaces that are joined to each other and to nothing else."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import uuid

import pytest

import dot
from dot.cli import tls
from tests.chaos import Run, assert_matches, undisturbed, wait_until

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("ip") or os.geteuid() != 0, reason="this needs iproute2, and root"),
]
SCHEDULER = "tls://10.77.0.1:8786"
QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Hosts:
    def __init__(self, folder, stack):
        self.folder = folder
        self.stack = stack
        self.names = [f"dask-ot-{uuid.uuid4().hex[:8]}" for _ in range(3)]
        for number, name in enumerate(self.names):
            if subprocess.run(["ip", "netns", "add", name], check=False).returncode:
                pytest.skip("network namespaces are not allowed here")
            stack.callback(subprocess.run, ["ip", "netns", "delete", name], check=False)
            (folder / f"host-{number}").mkdir()
            self.ip(number, "link set lo up")
        self.ip(0, "link add net type bridge")
        for number in (1, 2):
            self.ip(0, f"link add port{number} type veth peer name net netns {self.names[number]}")
            self.ip(0, f"link set port{number} master net up")
        for number in range(3):
            self.ip(number, f"address add 10.77.0.{number + 1}/24 dev net")
            self.ip(number, "link set net up")

    def ip(self, host, command):
        subprocess.run(["ip", "-n", self.names[host], *command.split()], check=True)

    def prefix(self, host):
        return ["ip", "netns", "exec", self.names[host], "env", "-C", str(self.folder / f"host-{host}")]

    def start(self, host, *command):
        log = self.folder / f"{uuid.uuid4().hex}.log"
        with log.open("w") as file:
            process = subprocess.Popen([*self.prefix(host), *command], stdout=file, stderr=file)
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        return log

    def add_worker(self, host, *first):
        options = ["--host", f"10.77.0.{host + 1}", "--protocol", "tls", "--nthreads", "1", "--no-nanny", *QUIET]
        log = self.start(host, *first, sys.executable, "-m", "dask", "worker", SCHEDULER, *options)
        wait_until(lambda: "Registered to" in log.read_text(), 90, 0.2)

    def run(self, *arguments):
        command = [*self.prefix(0), sys.executable, "-m", "dot", *map(str, arguments), "--scheduler", SCHEDULER]
        return subprocess.run(command, capture_output=True, text=True, check=False)


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    tls.write_keys(tmp_path / "keys")
    settings = {f"comm.tls.{name}": path for name, path in tls.dask_settings(str(tmp_path / "keys")).items()}
    settings |= {"comm.require_encryption": "True", "scheduler.worker_ttl": "15s", "comm.timeouts.tcp": "15s"}
    for name, value in settings.items():
        monkeypatch.setenv(f"DASK_DISTRIBUTED__{name.upper().replace('.', '__')}", value)
    with contextlib.ExitStack() as stack:
        made = Hosts(tmp_path, stack)
        made.start(0, sys.executable, "-m", "dask", "scheduler", "--host", "10.77.0.1", "--protocol", "tls", *QUIET)
        yield made


@pytest.mark.timeout(1200)
def test_a_split_job_outlives_a_partition_and_a_blind_host_is_found_out(hosts, tmp_path):
    expected = undisturbed("split")
    (shared := tmp_path / "shared").mkdir()
    store = shared / "out.zarr"
    hosts.add_worker(0)
    hosts.add_worker(1)
    with Run("split", store, scheduler=SCHEDULER, prefix=hosts.prefix(0)) as run:
        run.wait_for_progress()
        hosts.ip(0, "link set port1 nomaster")  # packets vanish, and no connection is closed
        run.wait_for_progress()  # on the worker that is left
        assert not run.is_over, run.log.read_text()
        hosts.ip(0, "link set port1 master net")
        hosts.add_worker(1)
        assert run.end() == 0, run.log.read_text()
    assert "Traceback" not in run.log.read_text()
    assert_matches(store, expected)

    # `ip netns exec` gives a process mounts of its own, so this hides the folder from one host.
    hosts.add_worker(2, "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', str(shared))
    for job in ("barycenter", "pairwise"):
        refused = hosts.run(job, "sample:rings", "--resize", 12, "-o", shared / f"{job}.zarr")
        assert refused.returncode == 2 and "Not every worker can see" in refused.stderr, refused.stderr
    spread = hosts.run("barycenter", "sample:rings", "--resize", 12, "--chunks", 1, "--json", "--verbose")
    assert "on 3 worker(s)" in spread.stderr
    assert json.loads(spread.stdout)["cost"] == pytest.approx(
        dot.barycenter(dot.read("sample:rings", resize=12)).cost, rel=1e-3
    )
