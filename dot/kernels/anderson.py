"""The small least-squares problem of Anderson mixing, with its safeguard, for a batch of problems."""

import numpy as np

from dot.arrays import Array
from dot.kernels.jit import kernel

COUNT, MERIT, RADIUS = range(3)  # the columns of `memory`
FIRST_RADIUS = 30.0
_RIDGE = 1e-10


@kernel
def _shares(gram: Array, slot: int, count: int) -> Array:
    """The weights, newest first and with sum one, that make the mix of the residuals shortest."""
    depth, system = len(gram), np.ones((count, count + 1))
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
    shares, total = np.empty(count), 0.0
    for i in range(count):
        shares[i] = system[i, count] / system[i, i]
        total += shares[i]
    for i in range(count):
        shares[i] /= total
    return shares


@kernel
def next_weights(
    gram: Array, memory: Array, products: Array, merit: Array, allowance: Array, slot: int, weights: Array
) -> None:
    """Enter a pass and choose how much of each step in the ring to take back.

    A mixed point whose `merit` rose by more than `allowance` is given up for the plain step
    before it, and later mixes stay closer to the plain step.
    """
    depth = gram.shape[1]
    for row in range(len(gram)):
        largest = 0.0
        for other in range(depth):
            gram[row, slot, other] = gram[row, other, slot] = products[row, other]
            largest = max(largest, abs(weights[row, other]))
            weights[row, other] = 0
        if memory[row, COUNT] > 1:
            if not merit[row] <= memory[row, MERIT] + allowance[row]:
                weights[row, slot] = 1
                memory[row, COUNT], memory[row, RADIUS] = 0, max(largest / 4, 0.5)
                continue
            memory[row, RADIUS] = max(memory[row, RADIUS], 2 * largest)
        count = min(int(memory[row, COUNT]) + 1, depth)
        memory[row, COUNT], memory[row, MERIT] = count, merit[row]
        shares = _shares(gram[row], slot, count)
        if not abs(shares[0]) < np.inf:  # a singular system spoils them all
            memory[row, COUNT] = 1
            continue
        older = largest = 0.0
        for age in range(count - 1, 0, -1):
            older += shares[age]
            weights[row, (slot - age + 1) % depth] = older
            largest = max(largest, abs(older))
        for other in range(depth):
            weights[row, other] *= min(1.0, memory[row, RADIUS] / largest)
