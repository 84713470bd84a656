"""Coarse copies of a globe, which keep every second, fourth, ... latitude and longitude."""

import numpy as np

from dot.arrays import HostArray
from dot.geometry.globe import Globe

_FEWEST = 6, 16  # latitudes and longitudes


def thinned(globe: Globe, widest: float) -> Globe | None:
    """With cells as high as can be, up to `widest`. None if that is the globe itself."""
    stride = 1
    while 2 * stride * globe.step <= widest * (1 + 1e-9) and min(np.divide(globe.shape, _FEWEST)) >= 2 * stride:
        stride *= 2
    if stride == 1:
        return None
    rows = np.unique(np.rint(np.linspace(0, globe.shape[0] - 1, (globe.shape[0] - 1) // stride + 1)).astype(int))
    return Globe(globe.latitude[rows], np.roll(globe.longitude, -globe._cut)[: globe._width : stride], globe.cost)


def weights(coarse: Globe, fine: Globe, degree: int) -> tuple[HostArray, HostArray]:
    """For each axis, the matrix that interpolates by splines: (fine, coarse)."""
    from scipy.interpolate import make_interp_spline

    north = np.sign(fine.latitude[1] - fine.latitude[0])
    rows = make_interp_spline(north * coarse.latitude, np.eye(coarse.shape[0]), degree)(north * fine.latitude)
    known, wanted = (np.abs(globe._east - globe._east[0]) for globe in (coarse, fine))
    columns = np.eye(len(known))
    if not fine._wraps:
        line = make_interp_spline(known, columns, degree)(np.minimum(wanted, known[-1]) if degree == 1 else wanted)
        return rows, np.roll(line, fine._cut, axis=0)
    circle = make_interp_spline(np.append(known, 360), [*columns, columns[0]], degree, bc_type="periodic")
    return rows, np.roll(circle(wanted), fine._cut, axis=0)
