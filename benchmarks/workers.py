"""Two one-thread worker processes against one, and what checkpoints cost."""

import logging
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import dot
from benchmarks.common import digits, say, timed
from benchmarks.limits import powers
from dot.execution.workers.launch import local_client


def _many_digits(folder):
    np.save(path := Path(folder, "digits.npy"), np.tile(digits(5000), (10, 1, 1)).astype("float32"))
    return path


def _exponentials(values, repeats):
    return powers(values, repeats)  # by name, so that a worker compiles it once


def _share_out(count, client):
    """Arithmetic alone, with no messages: what a second core is worth on this machine."""
    client.run(_exponentials, -np.ones(2048), count // len(client.nthreads()))


def two_workers():
    with tempfile.TemporaryDirectory() as folder, local_client(1, 1) as one, local_client(2, 1) as two:
        jobs = {
            "barycenter of 50,000 digits": partial(dot.barycenter, _many_digits(folder), reg=2.0, tol=2e-2),
            "all pairs of 300 digits": partial(dot.pairwise, digits(300)),
            "the machine's limit": partial(_share_out, 4 * 10**6),
        }
        for client in (one, two):
            dot.barycenter(digits(8), client=client, chunks=2, max_iter=2)
            dot.pairwise(digits(16), client=client, chunks=2)
            _share_out(2, client)
        for name, job in jobs.items():
            # In turns, so that a slow spell of the machine hits both.
            times = np.array([[timed(partial(job, client=client), 1)[0] for client in (one, two)] for _ in range(2)])
            (alone, both), rounds = times.mean(axis=0), ", ".join(f"{ratio:.2f}" for ratio in np.divide(*times.T))
            say(name, f"{alone:.1f} s on one, {both:.1f} s on two: {alone / both:.2f} times as fast ({rounds})")


def checkpoints():
    """At the default interval. Timed within one run, since two runs differ by more than a checkpoint."""
    steps, saves = [], []

    class Watch(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("Checkpoint"):
                saves.append((steps[-1], time.perf_counter()))

    logging.getLogger("dot").addHandler(Watch())
    logging.getLogger("dot").setLevel(logging.INFO)
    with tempfile.TemporaryDirectory() as folder, local_client(2, 1) as client:
        job = partial(dot.barycenter, client=client, tol=1e-14, progress=lambda _: steps.append(time.perf_counter()))
        job(_many_digits(folder), max_time=230, store=Path(folder, "out.zarr"))
    spent = np.diff(saves[:-1]).ravel()  # the last one is for stopping
    worst = max(np.cumsum(spent) / (np.array(saves[:-1])[:, 1] - steps[0]))
    say("barycenter of 50,000 digits", f"{len(spent)} checkpoints of {spent.mean():.2f} s")
    say(
        "share of the time",
        f"{spent.sum() / (steps[-1] - steps[0]):.1%}; had the job ended right after one, {worst:.1%}",
    )
