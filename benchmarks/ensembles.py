"""Barycenters along named dimensions: against a loop of calls, on workers, and for ever longer datasets."""

import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr

import dot
from benchmarks.common import SEED, say, timed
from dot.execution.workers.launch import local_client


def _storms(members, north, east, block_id):
    """Return one time's fields: six storms on a floor, which lie some degrees apart from one member to the next."""
    random = np.random.default_rng([SEED, block_id[0]])
    places = random.uniform((-60, 0), (60, 360), (6, 2)) + random.normal(0, 5, (members, 6, 2))
    across = (east - places[..., 1, None] + 180) % 360 - 180
    shapes = np.exp(-(((north - places[..., 0, None]) / 10) ** 2)), np.exp(-((across / 15) ** 2))
    return (0.02 + np.einsum("msi,msj->mij", *shapes))[None].astype("float32")


def ensemble(times, members, rings):
    """Return a lazy forecast of (time, member, lat, lon)."""
    north, east = np.linspace(-90, 90, rings), np.linspace(0, 360, 2 * rings - 2, endpoint=False)
    chunks = (1,) * times, (members,), (len(north),), (len(east),)
    values = da.map_blocks(partial(_storms, members, north, east), chunks=chunks, meta=np.empty((0,) * 4, "float32"))
    days = xr.date_range("2000-01-01", periods=times)
    return xr.DataArray(values, {"time": days, "lat": north, "lon": east}, ("time", "member", "lat", "lon"), "rain")


def ensembles(times=100):
    rain = ensemble(times, 20, 73).compute()
    job = partial(dot.barycenter, dim="member")
    job(rain[:2])
    loop, each = timed(lambda: [dot.barycenter(fields).cost for fields in rain], 1)
    batch, result = timed(partial(job, rain), 1)
    np.testing.assert_allclose(result.cost, each, rtol=1e-3)
    say(f"{times} times of 20 members of 73 × 144", f"{batch:.3g} s; a loop of calls takes {loop:.3g} s")
    seconds = []
    for count in (1, 2):
        with local_client(count, 1) as client:
            job(rain[:4], client=client)
            seconds.append(timed(partial(job, rain, client=client), 1)[0])
    say("  on workers", f"{seconds[0]:.3g} s on one, {seconds[1]:.3g} s on two: {seconds[0] / seconds[1]:.2f} times")


def _from_a_file(folder):
    rain = xr.open_zarr(Path(folder, "rain.zarr")).rain
    dot.barycenter(rain[:2], dim="member", store=Path(folder, "warm.zarr"))
    seconds, _ = timed(partial(dot.barycenter, rain, dim="member", rescale=True, store=Path(folder, "mean.zarr")), 1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    say(f"{len(rain):,} times of 50 members of 10 × 18", f"{seconds:.3g} s, {peak:.0f} MB at the peak")


def long_ensembles():
    """From Zarr into a store, each in a process of its own."""
    for times in (100, 1000, 3000):
        with tempfile.TemporaryDirectory() as folder:
            ensemble(times, 50, 10).to_zarr(Path(folder, "rain.zarr"))
            subprocess.run([sys.executable, "-m", __name__, folder], check=True)


if __name__ == "__main__":
    _from_a_file(sys.argv[1])
