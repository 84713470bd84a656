"""Clean installs outside the checkout."""

import os
import shutil
import subprocess
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
JOBS = (
    "barycenter sample:rings --plot out.png",
    "transport sample:rings sample:rings",
    "pairwise sample:rings --csv out.csv",
)
COMPILE = """
import dask_cuda
from cuda.pathfinder import load_nvidia_dynamic_lib
from cupy.cuda import nvrtc
from dot.kernels.gpu.launch import source

load_nvidia_dynamic_lib("cublas")
macros = dict(MODE=1, REAL="float", WHOLE="int", IN_SHARED=1, AXES=2, DAMPING=1.5, MOST_RELAXED=0.9)
for file in ("grid.cu", "small_barycenters.cu"):
    program = nvrtc.createProgram(source(file, **macros), file, [], [])
    nvrtc.compileProgram(program, ["--gpu-architecture=sm_80"])
    assert nvrtc.getCUBIN(program)
"""


@pytest.fixture
def install(tmp_path, python):
    def call(requirement):
        python("-m", "venv", "venv")
        subprocess.run([tmp_path / "venv/bin/pip", "install", "--quiet", requirement], check=True)
        return tmp_path / "venv"

    return call


def run(venv, command, **more):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHONPATH", "NUMBA_"))}
    return subprocess.run(
        [venv / "bin/dask-ot", *command.split()],
        cwd=venv.parent,
        env=environment | more,
        capture_output=True,
        text=True,
        check=False,
    )


def test_the_wheel_holds_only_dot_and_caches_kernels_where_it_cannot_write(install, python, tmp_path):
    python("-m", "build", "--wheel", "--outdir", tmp_path, ROOT)
    (wheel,) = tmp_path.glob("*.whl")
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"dot"}
    assert {"dot/py.typed", "dot/kernels/gpu/pairs.cu"} <= set(names)
    venv = install(wheel)
    first = run(venv, JOBS[0])
    assert first.returncode == 0 and "Compiling" not in first.stderr, first.stderr
    shutil.rmtree(next(venv.glob("lib/*/site-packages/dot/kernels/compiled")))
    # A file in the cache folder's place stops root too, which permissions would not.
    (cache,) = venv.glob("lib/*/site-packages/dot/kernels/__pycache__")
    shutil.rmtree(cache)
    cache.touch()
    for job in JOBS:
        done = run(venv, job, XDG_CACHE_HOME=str(tmp_path / "cache"))
        assert done.returncode == 0, done.stderr
    again = run(venv, JOBS[0], XDG_CACHE_HOME=str(tmp_path / "cache"), NUMBA_DEBUG_CACHE="1").stdout
    assert "data loaded" in again and "data saved" not in again
    assert "[samples]" in run(venv, "barycenter sample:mnist").stderr


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is not a git checkout")
def test_an_install_from_git_compiles_once_and_runs_all_jobs(install, monkeypatch):
    monkeypatch.setenv("DASK_OT_PRECOMPILE", "0")
    venv = install(f"git+{ROOT.as_uri()}")
    assert "kernels/compiled" in run(venv, "compile").stdout
    for number, job in enumerate(JOBS):
        done = run(venv, f"{job} -o {number}.zarr")
        assert done.returncode == 0 and "Compiling" not in done.stderr, done.stderr


@pytest.mark.timeout(1500)
def test_a_cuda_extra_brings_all_that_it_needs(install, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_OT_PRECOMPILE", "0")
    try:
        subprocess.run([install(f"{ROOT}[cuda13]") / "bin/python", "-c", COMPILE], check=True, cwd=tmp_path)
    finally:
        shutil.rmtree(tmp_path / "venv")  # it takes gigabytes
