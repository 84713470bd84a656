"""What a solve can take over from an earlier one."""

from dataclasses import dataclass
from typing import Any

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
    """`potentials` is an array of any library, with a flat row for each measure, in units of `reg`."""

    weights: HostArray
    log_barycenter: HostArray  # flat and finite
    potentials: Any
