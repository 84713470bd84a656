"""Two one-thread worker processes against one, and what checkpoints cost."""

import logging
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np

import dot
from benchmarks.common import digits, say, timed
from dot.runtime.launch import local_client


def _many_digits(folder):
    np.save(path := Path(folder, "digits.npy"), np.tile(digits(5000), (4, 1, 1)).astype("float32"))
    return path


def two_workers():
    with tempfile.TemporaryDirectory() as folder, local_client(1, 1) as one, local_client(2, 1) as two:
        jobs = {
            "barycenter of 20,000 digits": partial(dot.barycenter, _many_digits(folder), reg=2.0, tol=2e-2),
            "all pairs of 150 digits": partial(dot.pairwise, digits(150)),
        }
        for client in (one, two):
            dot.barycenter(digits(8), client=client, chunks=2, max_iter=2)
            dot.pairwise(digits(16), client=client, chunks=2)
        for name, job in jobs.items():
            # In turns, so that a slow spell of the machine hits both.
            times = np.min(
                [[timed(partial(job, client=client), 1)[0] for client in (one, two)] for _ in range(2)], axis=0
            )
            say(name, f"{times[0]:.1f} s on one, {times[1]:.1f} s on two: {times[0] / times[1]:.2f} times as fast")


def checkpoints():
    """Timed within one run, since two runs differ by more than a checkpoint."""
    steps, spent = [], []

    class Watch(logging.Handler):
        def emit(self, record):
            if record.getMessage().startswith("Checkpoint") and time.perf_counter() < began + 70:
                spent.append(time.perf_counter() - steps[-1])

    logging.getLogger("dot").addHandler(Watch())
    logging.getLogger("dot").setLevel(logging.INFO)
    with tempfile.TemporaryDirectory() as folder, local_client(2, 1) as client:
        path, began = _many_digits(folder), time.perf_counter()
        dot.barycenter(
            path,
            tol=1e-300,
            max_time=72,
            client=client,
            store=Path(folder, "out.zarr"),
            progress=lambda _: steps.append(time.perf_counter()),
        )
    share = np.mean(spent) / (max(60, np.mean(spent) / 0.03))
    say(
        "barycenter of 20,000 digits",
        f"{np.mean(spent):.2f} s a checkpoint: {share:.1%} of the time at the default interval",
    )
