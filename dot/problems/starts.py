"""What a solve can take over from an earlier one."""

from collections.abc import Callable
from dataclasses import dataclass

from dot.arrays import HostArray


@dataclass(frozen=True)
class WarmStart:
    reg: float  # where the earlier solve ended; 0 on a vertex
    error: float  # of its marginals
    cost: float


@dataclass(frozen=True)
class TransportStart(WarmStart):
    """Potentials in units of the cost, -inf where the earlier measures had no mass."""

    f: HostArray
    g: HostArray


@dataclass(frozen=True)
class BarycenterStart(WarmStart):
    """``read(start, stop, bins)`` gives those measures' potentials, in units of `reg`, on a worker too."""

    weights: HostArray
    log_barycenter: HostArray  # flat and finite
    read: Callable[[int, int, slice], HostArray]
