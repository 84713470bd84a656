"""Jobs through a real, private SLURM on loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

import dot
from dot.cli import slurm_workers
from tests.chaos import free_port, wait_until

pytestmark = pytest.mark.skipif(
    not all(map(shutil.which, ("slurmctld", "slurmd", "munged"))) or os.geteuid() != 0,
    reason="SLURM is not installed, or this is not root",
)
CLUSTER = (
    '[output]\nstore = "out.zarr"\n{}\n[cluster.slurm]\nworkers = 2\nmemory = "1GB"\ndriver_memory = "1GB"\nhost = '
    '"127.0.0.1"\n'
)


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout.split()


@pytest.fixture(scope="module")
def slurm():
    host = socket.gethostname()
    if {found[4][0] for found in socket.getaddrinfo(host, None, socket.AF_INET)} != {"127.0.0.1"}:
        pytest.skip("SLURM listens on the address of the host name, which here is not loopback")
    with tempfile.TemporaryDirectory() as name, pytest.MonkeyPatch.context() as patch:
        folder, node = Path(name), host.partition(".")[0]
        folder.chmod(0o755)
        settings = {
            "ClusterName": "test",
            "SlurmctldHost": f"{node}(127.0.0.1)",
            "SlurmctldPort": free_port(),
            "SlurmdPort": free_port(),
            "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
            "SlurmUser": "root",
            "AuthInfo": f"socket={folder}/munge.sock",
            "StateSaveLocation": folder / "state",
            "SlurmdSpoolDir": folder / "spool",
            "SlurmctldPidFile": folder / "ctld.pid",
            "SlurmdPidFile": folder / "d.pid",
            "ProctrackType": "proctrack/linuxproc",
            "TaskPlugin": "task/none",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_Core",
            "SlurmdParameters": "config_overrides",
            "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
            "NodeName": f"{node} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000",
            "PartitionName": "test Nodes=ALL Default=YES State=UP",
        }
        (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        patch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        subprocess.run(["mungekey", "--create", "--keyfile", folder / "munge.key"], check=True)
        munge = [
            f"--{flag}={folder}/munge.{end}"
            for flag, end in (("key-file", "key"), ("socket", "sock"), ("pid-file", "pid"), ("seed-file", "seed"))
        ]
        daemons = []
        try:
            for command in (["munged", "--foreground", *munge], ["slurmctld", "-D"], ["slurmd", "-D"]):
                daemons.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
                wait_until((folder / "munge.sock").exists, 20)
            wait_until(lambda: ask("sinfo", "-h", "-o", "%T") == ["idle"], 60, 0.3)
            yield
        finally:
            ask("scancel", "--partition=test")
            wait_until(lambda: not ask("squeue", "-h"), 90, 0.3)
            for daemon in reversed(daemons):
                daemon.send_signal(signal.SIGTERM)
                daemon.wait(30)


def submit(cli, text):
    folder = Path("a folder's $name")
    folder.mkdir()
    (folder / "job.toml").write_text(text)
    code, out, err = cli("submit", folder / "job.toml", "--json")
    assert code == 0, err
    return folder, json.loads(out)["job_id"], Path(json.loads(out)["log"])


@pytest.mark.slow
def test_a_barycenter_outlives_cancelled_worker_jobs_and_a_refusal_by_sbatch(slurm, cli, tmp_path, monkeypatch):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/sbatch").write_text(
        f'#!/bin/sh\nrm {tmp_path}/busy 2>/dev/null && {{ echo "too many jobs" >&2; exit 1; }}\n'
        f'exec {shutil.which("sbatch")} "$@"\n'
    )
    (tmp_path / "bin/sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    text = (
        'job = "barycenter"\n[input]\nmeasures = "sample:rings"\nresize = 16\n[solver]\nmethod = "ibp"\nreg = 2\n'
        "tol = 1e-6\nchunks = 2\n"
    )
    folder, number, log = submit(cli, text + CLUSTER.format("checkpoint_every = 0.5"))

    def says(words):
        return log.exists() and words in log.read_text()

    def is_over():
        return number not in ask("squeue", "-h", "-o", "%i")

    def is_on_show():
        return says("Checkpoint") and json.loads(cli("show", folder / "out.zarr", "--json")[1])["iterations"] > 0

    wait_until(lambda: is_on_show() or is_over(), pause=0.2)
    assert not is_over(), log.read_text()
    (tmp_path / "busy").touch()
    ask("scancel", "--signal=KILL", "--full", "--name=dask-ot-worker")
    wait_until(is_over, 300, 0.5)
    assert says("Replacing") and says("sbatch refused a worker job (too many jobs)"), log.read_text()
    expected = dot.barycenter(dot.read("sample:rings", resize=16), reg=2, tol=1e-9)
    assert np.abs(dot.open(folder / "out.zarr").barycenter - expected.barycenter).sum() < 1e-3
    assert "tls://127.0.0.1" in next(log.parent.glob("worker-*.log")).read_text()
    wait_until(lambda: not ask("squeue", "-h"), 60, 0.3)
    assert not list(log.parent.glob(".keys-*"))


@pytest.mark.slow
def test_a_pairwise_job(slurm, cli):
    folder, _, log = submit(
        cli, 'job = "pairwise"\n[input]\nmeasures = "sample:rings"\nresize = 12\n' + CLUSTER.format('csv = "out.csv"')
    )
    wait_until(lambda: not ask("squeue", "-h"), 300, 0.5)
    assert (folder / "out.csv").exists(), log.read_text()
    np.testing.assert_allclose(
        dot.open(folder / "out.zarr").cost, dot.pairwise(dot.read("sample:rings", resize=12)).cost
    )


def test_a_driver_that_is_stopped_takes_its_queued_workers_and_its_keys_along(slurm, cli):
    text = 'job = "pairwise"\n[input]\nmeasures = "sample:rings"\n' + CLUSTER.format("") + 'directives = ["--hold"]\n'
    _, number, log = submit(cli, text)
    wait_until(lambda: len(ask("squeue", "-h", "-o", "%i", "--name=dask-ot-worker")) == 2, pause=0.2)
    assert list(log.parent.glob(".keys-*"))
    ask("scancel", "--signal=TERM", "--batch", number)
    wait_until(lambda: not ask("squeue", "-h"), 60, 0.3)
    assert not list(log.parent.glob(".keys-*")) and "Traceback" not in log.read_text()


def test_filters_and_banners_neither_hide_our_jobs_nor_name_anothers(slurm, cli, tmp_path, monkeypatch):
    (other,) = ask("sbatch", "--parsable", "--hold", "--wrap=true")
    (tmp_path / "bin").mkdir()
    banner = f'echo "Maintenance on day {other}"\n'
    (tmp_path / "bin/sbatch").write_text(f'#!/bin/sh\n{banner}{shutil.which("sbatch")} "$@"\n{banner}')
    (tmp_path / "bin/sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"), prepend=os.pathsep)
    text = 'job = "pairwise"\n[input]\nmeasures = "sample:rings"\n' + CLUSTER.format("") + 'directives = ["--hold"]\n'
    with monkeypatch.context() as patch:
        patch.setenv("SQUEUE_PARTITION", "elsewhere")
        patch.setenv("SCANCEL_PARTITION", "elsewhere")
        _, number, log = submit(cli, text)
    wait_until(lambda: len(ask("squeue", "-h", "-o", "%i", "--name=dask-ot-worker")) == 2, pause=0.2)
    time.sleep(1.5 * slurm_workers._WATCH_SECONDS)
    ask("scancel", "--signal=TERM", "--batch", number)
    wait_until(lambda: ask("squeue", "-h", "-o", "%i") == [other], 60, 0.3)
    ask("scancel", other)
    assert "Replacing" not in log.read_text()
