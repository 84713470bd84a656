"""One dask-cuda worker."""

import tempfile
import threading
from functools import partial
from pathlib import Path

import psutil

import dot
from benchmarks import inputs
from benchmarks.common import digits, say, timed
from benchmarks.gpu.barycenters import moved_digits
from dot.execution.workers.launch import local_client


def _peak_memory(action):
    """The most bytes that this process and its children held together, and what `action` returned."""
    peak, is_done, own = [0], threading.Event(), psutil.Process()

    def watch():
        while not is_done.wait(0.2):
            peak[0] = max(peak[0], sum(each.memory_info().rss for each in (own, *own.children(recursive=True))))

    threading.Thread(target=watch, daemon=True).start()
    result = action()
    is_done.set()
    return peak[0], result


def stored_pairs(count=5000):
    images = digits(count)
    with local_client(1, gpu=True) as client, tempfile.TemporaryDirectory() as folder:
        solve = partial(dot.pairwise, device="gpu", client=client, rtol=1e-9)
        solve(images[:50], store=f"{folder}/first")
        peak, (seconds, result) = _peak_memory(partial(timed, partial(solve, images, store=f"{folder}/all"), 1))
        files = sum(path.is_file() for path in Path(folder, "all").rglob("*"))
        assert result.converged
    say(f"all pairs of {count:,} digits, into a store", f"{seconds:.3g} s, {peak / 1e9:.2g} GB, {files} files")


def one_worker():
    import dask.array as da

    cases = {"20,000 digits": moved_digits(20_000)} | {
        f"4 photographs of {side}²": inputs.photographs(side) for side in (1024, 4096)
    }
    with local_client(1, gpu=True) as client:
        for name, measures in cases.items():
            there = client.persist(da.from_array(measures, measures.shape, name=False))
            times = []
            for given, where in ((measures, None), (measures, client), (there, client)):
                solve = partial(dot.barycenter, given, device="gpu", client=where)
                solve()
                times.append(timed(solve, 2)[0])
            say(
                name, "{:.3g} s in process; {:.3g} s on a worker, and {:.3g} s if they are there already".format(*times)
            )
