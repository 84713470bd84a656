"""Seconds to a certified gap of 1%, for every method."""

from functools import partial

import numpy as np

import dot
from benchmarks.common import SEED, digits, say, timed
from dot.io.samples import rings
from dot.solvers.select import BARYCENTER_METHODS, TRANSPORT_METHODS

_CAP = 5


def _seconds(solve, method):
    solve(method=method, max_iter=2)
    seconds, result = timed(partial(solve, method=method, rtol=0.01, max_time=_CAP), 2)
    return f"{seconds:7.3f}" if result.converged else f"  >{_CAP}  "


def methods():
    random = np.random.default_rng(SEED)
    problems = {
        "two digits": tuple(digits(2)),
        "48 x 48, no empty bin": tuple(rings(2, (48, 48), SEED) + 0.02),
        "clouds of 500": tuple(map(dot.Cloud, random.random((2, 500, 2)))),
    }
    say("transport", " | ".join(problems))
    for method in TRANSPORT_METHODS:
        say(method, " | ".join(_seconds(partial(dot.transport, *pair), method) for pair in problems.values()))
    say("barycenter", "10 sevens")
    for method in BARYCENTER_METHODS:
        say(method, _seconds(partial(dot.barycenter, digits(10, 7)), method))
