"""Timing, data and reporting that the workloads share."""

import os
import time
import warnings
from pathlib import Path

import numpy as np

import dot
from dot.io import samples

OUT = Path("out/benchmarks")
# Another value takes other digits, rings and photographs, to see that no ratio is luck.
SEED = int(os.environ.get("SEED", "0"))
_DIGITS = 5000  # in the sample

warnings.simplefilter("ignore", dot.ConvergenceWarning)


def timed(action, repeats=3):
    """The best time, and the last result. A call of over ten seconds is made once."""
    best = np.inf
    for _ in range(repeats):
        began = time.perf_counter()
        result = action()
        best = min(best, time.perf_counter() - began)
        if best > 10:
            break
    return best, result


def say(name, text):
    print(f"{name:<46} {text}", flush=True)


def time_alone(name, call):
    """For a job at a size that no peer takes."""
    call(max_time=0.2)  # compiles
    seconds, result = timed(call)
    assert result.converged
    say(name, f"{seconds:.3g} s, {result.iterations} iterations")


def digits(count, digit=None):
    if digit is not None:
        images = samples.mnist(count, (digit + SEED) % 10)[0]
    elif count * (SEED + 1) <= _DIGITS:
        images = samples.mnist(count * (SEED + 1))[0][-count:]
    else:  # there are no others, so each is moved by up to a pixel
        shifts = np.random.default_rng(SEED).integers(-1, 2, (count, 2))
        images = np.array([np.roll(*pair, axis=(0, 1)) for pair in zip(samples.mnist(count)[0], shifts, strict=True)])
    return images / images.sum(axis=(1, 2), keepdims=True)


def unit_square(side):
    return dot.Grid((side, side), 1 / (side - 1))


def grid_points(side):
    return np.argwhere(np.ones((side, side))) / (side - 1)
