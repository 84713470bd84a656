"""One read of a block of costs: its range, its faults, and sums that identify it."""

import numpy as np

from dot.arrays import HostArray
from dot.kernels.jit import inlined, kernel


@inlined
def _scramble(bits: np.uint64) -> np.uint64:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def scan(cost: HostArray, rows: HostArray, columns: HostArray) -> tuple[float, float, float, int, int, float, int, int]:
    """Returns the finite low and high, the least size above 0, the count of +inf, the flat place of the first
    NaN or -inf (or -1), the largest size on the diagonal, and hashes of the block and of its transpose.

    The hashes add up over blocks, so they do not depend on how a matrix is chunked.
    """
    low = least = np.inf
    high = -np.inf
    forbidden = 0
    fault = -1
    diagonal = 0.0
    bits = cost.view(np.uint64)
    digest = np.uint64(0)
    mirrored = np.uint64(0)
    for i in range(len(rows)):
        for j in range(len(columns)):
            value = cost[i, j]
            if value == np.inf:
                forbidden += 1
            elif value > -np.inf:
                low = min(low, value)
                high = max(high, value)
                least = min(least, abs(value) or np.inf)
            elif fault < 0:
                fault = i * len(columns) + j
            if rows[i] == columns[j]:
                diagonal = max(diagonal, abs(value))
        for j in range(len(columns)):
            mixed = _scramble(bits[i, j])
            digest += _scramble(mixed + np.uint64((rows[i] << 32) + columns[j]))
            mirrored += _scramble(mixed + np.uint64((columns[j] << 32) + rows[i]))
    return low, high, least, forbidden, fault, diagonal, digest, mirrored  # type: ignore[return-value]


@kernel
def next_steps(costs: HostArray) -> HostArray:
    """For each row, how much more the next cheapest move costs than the cheapest; inf if there is none."""
    steps = np.empty(len(costs))
    for i in range(len(costs)):
        cheapest = step = np.inf
        for j in range(costs.shape[1]):
            cheapest = min(cheapest, costs[i, j])
        for j in range(costs.shape[1]):
            excess = costs[i, j] - cheapest
            if excess < step and excess > 1e-9 * abs(costs[i, j]):  # a tie, up to rounding, is not a step
                step = excess
        steps[i] = step
    return steps
