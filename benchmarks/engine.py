"""What workers, threads, splitting and spilling gain or cost. Each run has a fresh process."""

import json
import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import zarr

import dot
from benchmarks.common import SEED, digits, say, timed
from benchmarks.inputs import photographs, samples
from dot.execution.workers.launch import local_client
from dot.io.samples import rings


def _shifted_digits(count):
    """The 5,000 that there are, in several places."""
    some = digits(5000).astype("float32")
    return np.concatenate([np.roll(some, (turn // 2, turn % 2), axis=(1, 2)) for turn in range(4)])[:count]


def _on_workers(job, workers, memory=None, warm_up=None):
    with local_client(workers, 1, memory) as client:
        (warm_up or partial(dot.barycenter, digits(400), chunks=200, max_iter=30))(client=client)
        seconds, result = timed(partial(job, client=client), 1)
    return {"seconds": seconds, "passes": result.iterations, "cost": result.cost}


def _digits(folder, workers):
    np.save(path := folder / "digits.npy", _shifted_digits(20_000))
    return _on_workers(partial(dot.barycenter, path), int(workers))


def _beyond_memory(folder, memory):
    """4 GB, which repeat 16 rings."""
    stored = zarr.create_array(folder, shape=(30_528, 128, 128), chunks=(16, 128, 128), dtype="float64")
    da.tile(da.from_array(rings(16, (128, 128), SEED) + 1e-6), (1908, 1, 1)).store(stored, lock=False)
    return _on_workers(partial(dot.barycenter, stored, reg=2000, tol=1e-2, method="ibp"), 2, memory)


def _stored_cost(folder, size=20_000):
    x, y = np.random.default_rng(SEED).random((2, size, 2))
    cost = zarr.create_array(folder, shape=(size, size), chunks=(1000, 1000), dtype="float64", compressors=None)
    for start in range(0, size, 1000):
        cost[start : start + 1000] = sum((x[start : start + 1000, axis, None] - y[:, axis]) ** 2 for axis in range(2))
    warm_up = partial(dot.transport, np.ones(99), np.ones(99), dot.Matrix(cost[:99, :99]), reg=1, chunks=50)
    job = partial(dot.transport, np.ones(size), np.ones(size), dot.Matrix(cost), reg=0.1, tol=1e-3)
    return _on_workers(job, 2, "1GB", warm_up)


def _clouds(_, count):
    x, y = samples(int(count), 3)
    warm_up = partial(dot.transport, dot.Cloud(x[:3000]), dot.Cloud(y[:3000]), reg=0.1, chunks=1500, tol=0.1)
    return _on_workers(partial(dot.transport, dot.Cloud(x), dot.Cloud(y), reg=0.1, tol=1e-4), 2, None, warm_up)


def _volumes(folder, parts):
    shape = (256,) * 3
    stored = zarr.create_array(folder / "in", shape=(2, *shape), chunks=(1, 8, *shape[1:]), dtype="float32")
    for number in range(2):
        stored[number] = rings(1, shape, SEED + number)[0]
    job = partial(dot.barycenter, stored, tol=1e-3, store=folder / "out")
    if parts != "whole":
        return _on_workers(job, 2, "10GB")
    dot.barycenter(rings(2, (64,) * 3), tol=0.1)
    seconds, result = timed(job, 1)
    return {"seconds": seconds, "passes": result.iterations, "cost": result.cost}


def _brains():
    from nilearn import datasets

    loaders = datasets.load_mni152_gm_template, datasets.load_mni152_wm_template
    return np.array([load(resolution=1).get_fdata(dtype="float32") for load in loaders])


def _in_one_process(_, name, threads):
    measures = _brains() if name == "brains" else photographs(1024)[: 2 if name == "transport" else 3]
    job = (lambda both: dot.transport(*both)) if name == "transport" else dot.barycenter
    with dask.config.set(num_workers=int(threads)):
        job(measures[(slice(None), *[slice(None, None, 3)] * (measures.ndim - 1))])
        seconds, result = timed(partial(job, measures))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return {"seconds": seconds, "passes": result.iterations, "cost": result.cost, "GB": peak}


def _show(name, function, *arguments):
    command = [sys.executable, "-m", __name__, function.__name__, *map(str, arguments)]
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    say(name, ", ".join(f"{key} {value:.7g}" for key, value in found.items()))
    return found["seconds"]


def many_digits():
    one, two = (_show(f"20,000 digits, {count} worker(s)", _digits, count) for count in (1, 2))
    say("two workers", f"{one / two:.2f} times as fast")


def beyond_memory():
    spilled, held = (_show(f"4 GB on two workers of {size}", _beyond_memory, size) for size in ("500MB", "16GB"))
    say("spilling", f"{spilled / held:.2f} times as long")


def cost_in_blocks():
    _show("20,000 squared in Zarr", _stored_cost)
    for count in (10_000, 30_000):
        _show(f"{count:,} points", _clouds, count)


def split_volumes():
    split, whole = _show("256 cubed, split", _volumes, "split"), _show("whole, two threads", _volumes, "whole")
    say("split over two workers", f"{split / whole:.2f} times as long")


def threads_within():
    for name in ("transport", "barycenter"):
        one, two = (_show(f"{name}, {count} thread(s)", _in_one_process, name, count) for count in (1, 2))
        say(name, f"{one / two:.2f} times as fast")
    _show("two brain volumes", _in_one_process, "brains", 2)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print(json.dumps(globals()[sys.argv[1]](Path(scratch), *sys.argv[2:])))
