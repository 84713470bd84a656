"""Large barycenters with default options, and their time against the number of bins."""

import tracemalloc
from functools import partial

from matplotlib.figure import Figure

import dot
from benchmarks.common import OUT, digits, say, time_alone, timed, unit_square
from benchmarks.inputs import on_a_sphere, photographs, shapes, spectra

_SIDES = 128, 256, 512, 1024


def _call(make, **options):
    return lambda: partial(dot.barycenter, *make(), **options)


CALLS = {
    **{f"photographs, {side}²": _call(lambda side=side: [photographs(side)]) for side in _SIDES},
    "photographs, 256², rtol 0.01": _call(lambda: [photographs(256)], rtol=0.01),
    "shapes, 256²": _call(lambda: [shapes(256)]),
    "solids, 128³": _call(lambda: [shapes(128, 3)]),
    "20 digits, reg 0.07": _call(lambda: [digits(20, 7)], reg=0.07, tol=1e-5),
    "20 digits": _call(lambda: [digits(20, 7)]),
    "500 digits": _call(lambda: [digits(500, 7)]),
    "smooth spectra": _call(lambda: [spectra((80, 300))]),
    "sparse spectra, rtol 0.01": _call(lambda: [spectra((2, 6))], rtol=0.01),
    "10,000 points of a sphere": _call(lambda: on_a_sphere(10_000)),
}


def resolution():
    for name, make in CALLS.items():
        time_alone(name, make())


def copies():
    """The memory that one more measure takes."""
    peaks = []
    for count in (16, 48):
        images = photographs(256).repeat(count // 4, axis=0)
        tracemalloc.start()
        dot.barycenter(images, chunks=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    say("copies of each measure", f"{(peaks[1] - peaks[0]) / 32 / images[0].nbytes:.1f}")


def against_bins():
    """At a blur of one cell, to L1 0.01 from a converged reference. The peer gets a minute."""
    from benchmarks.barycenters import ott_grid, race

    curves = {"dask-ot": [], "OTT-JAX, log domain": []}
    for side in (16, 32, 64, *_SIDES):
        images = photographs(side)
        images /= images.sum(axis=(1, 2), keepdims=True)
        solve = partial(dot.barycenter, images, unit_square(side))
        seconds, result = timed(solve)
        curves["dask-ot"].append((side**2, seconds))
        text = f"{seconds:.3g} s, converged"
        if side <= 64:  # it is at over half a minute by then
            make = partial(ott_grid, True, "float32", images, result.reg)
            verdict, points = race(make, timed(make(4))[0] / 4, result.barycenter, 0.01, 60, lambda _: 2)
            reached = [time for time, found in points if found <= 0.01]
            curves["OTT-JAX, log domain"] += [(side**2, min(reached))] if reached else []
            text += f"; OTT-JAX: {verdict}, {min(reached or [points[-1][0]]):.3g} s"
        say(f"photographs, {side}²", text)
    axes = Figure(figsize=(4.6, 3.2), layout="constrained").subplots()
    for label, points in curves.items():
        axes.loglog(*zip(*points, strict=True), marker="o", markersize=3, label=label)
    axes.set(title="Barycenter of four photographs", xlabel="bins", ylabel="seconds")
    axes.legend(frameon=False, fontsize=8)
    OUT.mkdir(parents=True, exist_ok=True)
    axes.figure.savefig(OUT / "bins.png", dpi=110)
