"""Whole commands from the shell: the first ever, which compiles, and later ones."""

import os
import subprocess
import sys
import tempfile
from functools import partial

from benchmarks.common import say, timed

_COMMANDS = (
    "--help",
    "barycenter sample:mnist --digit 7 --count 20 -o out.zarr --overwrite",
    "pairwise sample:mnist --count 20 -o out.zarr --overwrite",
    "barycenter sample:mnist --digit 7 --count 20 -o out.zarr --overwrite --plot out.png",
)


def commands():
    with tempfile.TemporaryDirectory() as folder:
        environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"} | {
            "NUMBA_CACHE_DIR": folder
        }
        for command in _COMMANDS:
            run = partial(
                subprocess.run,
                [sys.executable, "-m", "dot", *command.split()],
                cwd=folder,
                env=environment,
                check=True,
                capture_output=True,
            )
            say(f"dask-ot {command}", f"first {timed(run, 1)[0]:.2f} s, then {timed(run, 5)[0]:.2f} s")
