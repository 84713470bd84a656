"""How jobs use the cores of a node. Two cores already show what limits sixteen: Python's lock, and serial work."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import dask
import numpy as np
from dask.system import CPU_COUNT

import dot
from benchmarks import domains, inputs
from benchmarks.common import digits, say, timed
from dot.execution.workers.launch import local_client

_SAMPLES = 250  # a second


def _jobs():
    yield "3,000 digits", partial(dot.barycenter, digits(3000))
    yield "three photographs of 768²", partial(dot.barycenter, inputs.photographs(768)[:3])
    yield "two volumes of 112³", partial(dot.barycenter, inputs.shapes(112, 3)[:2])
    yield "pairs of digits, reg=2", partial(dot.pairwise, digits(120), reg=2)
    yield "three fields of 121 × 240", partial(dot.barycenter, *domains.fields(121, 3), density=True)
    clouds = map(dot.Cloud, inputs.samples(30_000, 3))
    yield "30,000 points in 3-D, reg=1e-3", partial(dot.transport, *clouds, reg=1e-3, tol=1e-3)


def lock_holders(job):
    """Return the share of a job's time on one thread in which each function holds Python's lock. It needs py-spy."""
    with tempfile.TemporaryDirectory() as folder, dask.config.set(num_workers=1):
        stacks = Path(folder, "stacks")
        options = f"record --gil --nonblocking --function --format raw --rate {_SAMPLES} --pid {os.getpid()}".split()
        spy = subprocess.Popen(
            [Path(sys.executable).with_name("py-spy"), *options, "-o", stacks], stdout=subprocess.DEVNULL
        )
        time.sleep(1)
        seconds, _ = timed(job, 1)
        spy.send_signal(signal.SIGINT)
        spy.wait()
        shares = Counter()
        for line in stacks.read_text().splitlines():
            stack, count = line.rsplit(" ", 1)
            shares[stack.split(";")[-1]] += int(count) / _SAMPLES / seconds
    return shares


def busy_cores():
    for name, job in _jobs():
        job()
        before = time.process_time()
        seconds, _ = timed(job, 1)
        busy = (time.process_time() - before) / seconds
        share = sum(lock_holders(job).values())
        say(name, f"{seconds:.3g} s, {busy:.2f} of {CPU_COUNT} cores busy; the lock is held {share:.1%} of the time")


def all_threads():
    """A thread that waits for another counts as busy, so the gain over one thread is the fairer figure."""
    cases = {
        "5,000 digits": digits(5000),
        "four photographs of 1024²": inputs.photographs(1024),
        "two volumes of 160³": inputs.shapes(160, 3)[:2],
    }
    for name, measures in cases.items():
        dot.barycenter(measures, max_iter=20)
        times = []
        for count in (1, CPU_COUNT):
            with dask.config.set(num_workers=count):
                times.append(timed(partial(dot.barycenter, measures), 2)[0])
        say(name, f"{times[0]:.3g} s on one thread, {times[1]:.3g} s on {CPU_COUNT}: {times[0] / times[1]:.2f} times")


def all_workers():
    images, times = np.tile(digits(5000), (4, 1, 1)), []
    for count in (1, CPU_COUNT):
        with local_client(count, 1) as client:
            dot.barycenter(images[:2000], client=client)
            times.append(timed(partial(dot.barycenter, images, client=client), 1)[0])
    say("20,000 digits", f"{times[0]:.3g} s on one worker, {times[1]:.3g} s on {CPU_COUNT}")


def lone_worker():
    photographs = inputs.photographs(768)
    jobs = {
        "three photographs of 768²": partial(dot.barycenter, photographs[:3]),
        "a regularised transport between two": partial(dot.transport, *photographs[:2], reg=1),
    }
    with local_client(1, CPU_COUNT) as client:
        for name, job in jobs.items():
            job(), job(client=client)
            here, there = (timed(partial(job, client=where), 3)[0] for where in (None, client))
            say(name, f"{here:.3g} s in one process, {there:.3g} s on a worker: {there / here:.2f} times as long")
