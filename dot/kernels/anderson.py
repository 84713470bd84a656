"""The small least-squares problem of Anderson mixing, with its safeguard, for a batch of problems."""

import numpy as np

from dot.arrays import HostArray
from dot.kernels.jit import kernel

COUNT, MERIT, RADIUS = range(3)  # the columns of `memory`
FIRST_RADIUS = 30.0
_RIDGE = 1e-10


@kernel
def _shares(gram: HostArray, slot: int, count: int) -> HostArray:
    """The weights, newest first and with sum one, that make the mix of the residuals shortest."""
    depth = len(gram)
    system = np.ones((count, count + 1))
    for i in range(count):
        for j in range(count):
            system[i, j] = gram[(slot - i) % depth, (slot - j) % depth]
        system[i, i] *= 1 + _RIDGE
    for i in range(count):  # positive definite, so elimination needs no pivoting
        for other in range(count):
            if other != i:
                factor = system[other, i] / system[i, i]
                for j in range(count + 1):
                    system[other, j] -= factor * system[i, j]
    shares = np.empty(count)
    total = 0.0
    for i in range(count):
        shares[i] = system[i, count] / system[i, i]
        total += shares[i]
    for i in range(count):
        shares[i] /= total
    return shares


@kernel
def next_weights(
    gram: HostArray, memory: HostArray, merit: HostArray, allowance: HostArray, passes: int, weights: HostArray
) -> None:
    """Choose the weights of the steps, and then of the moves, that lead from pass number `passes` to the next.

    A mixed point whose `merit` rose by more than `allowance` is given up for the plain step
    before it, and later mixes stay closer to the plain step.
    """
    depth = gram.shape[1]
    older = np.empty(depth + 1)  # the total share of the passes of at least each age
    for row in range(len(gram)):
        largest = 0.0
        for slot in range(depth, 2 * depth - 1):
            largest = max(largest, abs(weights[row, slot]))
        older[:] = 0
        was_mixed = memory[row, COUNT] > 1
        if was_mixed and not merit[row] <= memory[row, MERIT] + allowance[row]:
            older[1] = 1
            memory[row, COUNT] = 0
            memory[row, RADIUS] = max(largest / 4, 0.5)
        else:
            if was_mixed:
                memory[row, RADIUS] = max(memory[row, RADIUS], 2 * largest)
            count = min(int(memory[row, COUNT]) + 1, depth)
            shares = _shares(gram[row], passes % depth, count)
            if not abs(shares[0]) < np.inf:  # a singular system spoils them all
                count = 1
            memory[row, COUNT] = count
            memory[row, MERIT] = merit[row]
            largest = 0.0
            for age in range(count - 1, 0, -1):
                older[age] = older[age + 1] + shares[age]
                largest = max(largest, abs(older[age]))
            for age in range(1, count):
                older[age] *= min(1.0, memory[row, RADIUS] / largest)
        older[0] = 1
        for age in range(depth):
            weights[row, (passes - age) % depth] = older[age] - older[age + 1]
            if age:
                weights[row, depth + (passes - age) % (depth - 1)] = -older[age]
