import os
import subprocess
import sys

import pytest

os.environ["MPLBACKEND"] = "agg"
for backend in ("PYTORCH", "JAX", "CUPY", "TENSORFLOW"):
    os.environ[f"POT_BACKEND_DISABLE_{backend}"] = "1"


@pytest.fixture(scope="session")
def client():
    """Two real worker processes. It is not the default client, so other tests stay on threads."""
    from dot.execution.workers.launch import local_client

    with local_client(2, 1) as started:
        yield started


@pytest.fixture
def general_solver(monkeypatch):
    """A small barycenter gets the solver of a large one, so that a quick test can reach that."""
    monkeypatch.setattr("dot.solvers.barycenter.relaxed._LONGEST", 0)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder. Returns the exit code, stdout and stderr."""
    from dot.cli.main import run

    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        try:
            code = run([str(argument) for argument in arguments])
        except SystemExit as stop:
            code = stop.code
        return code, *capsys.readouterr()

    return call


@pytest.fixture
def python(tmp_path):
    """Runs another interpreter in an empty folder, and returns what it printed."""

    def call(*arguments, **options):
        done = subprocess.run(
            [sys.executable, *map(str, arguments)],
            capture_output=True,
            text=True,
            check=False,
            **{"cwd": tmp_path} | options,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return call
