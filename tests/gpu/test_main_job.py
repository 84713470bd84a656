"""The workflow for distance matrices, on real digits and a GPU: killed on the way, resumed, and equal to the CPU's."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil

import dot
from tests.gpu.conftest import IS_MOCK

WORKFLOW = Path(__file__).parents[2] / "workflows" / "pairwise.toml"
COUNT, CHUNKS = (14, 2) if IS_MOCK else (2000, 400)
ON_THE_MOCK = "from tests.gpu import mock; mock.install(); from dot.cli.main import main; main()"


def test_a_killed_matrix_resumes_to_that_of_the_cpu(tmp_path):
    text = WORKFLOW.read_text().replace("sample:rings", "sample:mnist").replace("count = 200", f"count = {COUNT}")
    text = text.replace("[solver]", f'[solver]\ndevice = "gpu"\nchunks = {CHUNKS}')
    (job := tmp_path / "pairwise.toml").write_text(text.replace("workers = 2", "" if IS_MOCK else "workers = 1"))
    command = [sys.executable, *(["-c", ON_THE_MOCK] if IS_MOCK else ["-m", "dot"]), "run", job]
    store = tmp_path / "out" / "pairwise.zarr"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}

    first = subprocess.Popen(command, cwd=tmp_path, env=environment)
    while len(list(store.glob("status/c/*/[0-9]"))) < 4:
        assert first.poll() is None
        time.sleep(0.01)
    for process in (own := psutil.Process(first.pid), *own.children(recursive=True)):
        process.send_signal(signal.SIGKILL)
    first.wait()
    status = dot.open(store).status[np.triu_indices(COUNT, 1)]
    assert status.any() and not status.all()

    subprocess.run(command, cwd=tmp_path, env=environment, check=True)
    found, digits = dot.open(store), dot.read("sample:mnist", count=COUNT).load()
    assert found.converged
    np.testing.assert_allclose(found.cost[::20], dot.pairwise(digits[::20], others=digits).cost, rtol=1e-9, atol=1e-12)
