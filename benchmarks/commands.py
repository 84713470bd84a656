"""What a user waits for before any solver runs: installing, starting, and reading a table."""

import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.common import SEED, say, timed

_COMMANDS = (
    "--help",
    "barycenter sample:mnist --digit 7 --rtol 0.01 -o out.zarr --overwrite --plot out.png",
    "pairwise sample:mnist --count 30 -o out.zarr --overwrite --csv out.csv",
)


def commands():
    """The README's, on a fresh install: with the kernels that it compiles, and with none."""
    for precompiles in "10":
        environment = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "NUMBA_"))}
        with tempfile.TemporaryDirectory() as folder:
            own = {"DASK_OT_PRECOMPILE": precompiles, "MPLCONFIGDIR": folder}
            run = partial(subprocess.run, cwd=folder, env=environment | own, check=True, capture_output=True)
            run([sys.executable, "-m", "venv", "venv"])
            install = ["venv/bin/pip", "install", f"{Path(__file__).parents[1]}[samples]"]
            say(f"DASK_OT_PRECOMPILE={precompiles} pip install", f"{timed(partial(run, install), 1)[0]:.0f} s")
            for command in _COMMANDS:
                call = partial(run, ["venv/bin/dask-ot", *command.split()])
                say(f"  {command.split()[0]}", f"first {timed(call, 1)[0]:.2f} s, then {timed(call, 3)[0]:.2f} s")


_READ = """
import resource, sys, time
import pandas, pyarrow.csv, dot
read = {"pandas": pandas.read_csv, "dask-ot": dot.read}[sys.argv[1]]
before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
began = time.perf_counter()
read(sys.argv[2])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(f"{time.perf_counter() - began:.2f} s, {peak / 1e3:.0f} MB, of which {(peak - before) / 1e3:.0f} for the table")
"""
_WRITE = """
import sys, numpy, pandas
random = numpy.random.default_rng(int(sys.argv[3]))
pandas.DataFrame(random.random((10**6, 4)), columns=["x", "y", "z", "weight"]).to_csv(sys.argv[1], index=False)
named = pandas.DataFrame(random.random((10**6, 6)).round(3) + 1, [f"row {number}" for number in range(10**6)])
named.add_prefix("bin ").to_csv(sys.argv[2])
"""


def tables():
    """A million rows. Each reader has a process of its own, with its imports done."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [f"{folder}/points.csv", f"{folder}/histograms.csv"]
        subprocess.run([sys.executable, "-c", _WRITE, *paths, str(SEED)], check=True)
        for path in paths:
            for reader in ("pandas", "dask-ot"):
                done = subprocess.run([sys.executable, "-c", _READ, reader, path], check=True, capture_output=True)
                say(f"{os.path.basename(path)}, {reader}", done.stdout.decode().strip())
