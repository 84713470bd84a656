"""Carrying potentials from one regularisation to the next."""

from typing import Any

import numpy as np

from dot.arrays import Array, HostArray
from dot.arrays.functions import difference, expectation, finite_or, to_device_of


def centred(potential: Array, mass: Array) -> Any:
    """Without its mean, which is free, and would grow with each stage."""
    return potential - expectation(potential, mass)[:, None]


def predicted(potential: Array, earlier: Array | None, regs: tuple[HostArray, HostArray, HostArray]) -> Any:
    """The potential at the next regularisation. `regs` are the earlier, the current and the next.

    Each potential is centred, and in units of its own regularisation. In units of the cost they are
    close to linear in it, so the last two stages predict the next.
    """
    before, now, after = (reg[:, None] for reg in regs)
    carried = potential * to_device_of(now / after, potential)
    if earlier is None:
        return carried
    slope = np.clip(np.divide(now - after, before - now, out=np.zeros(now.shape), where=before > now), 0, 1)
    trend = difference(carried, earlier * to_device_of(before / after, potential))
    return carried + to_device_of(slope, potential) * finite_or(trend, 0.0)
