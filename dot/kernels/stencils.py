"""Multigrid for diffusion on a grid of any number of axes, as calls that a team of threads shares.

Arrays are flat. A coarse cell covers two fine ones along each axis that is halved; the last may cover one. A transfer
makes one line along the last axis at a time, from the few lines around it, so it passes through memory once.
"""

from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels.jit import inlined, kernel
from dot.kernels.team import PIECE, Team, bins_of, held, pieces_of, takes_piece

_DAMPING = 0.8  # of Jacobi's step
# The columns of `Levels.places`: a level's cells, and where its sources, its scratch and its operator start.
SIZE, SOURCES, SCRATCH, OPERATOR = range(4)


class Levels(NamedTuple):
    """The grids of a cycle, from the finest. A level without a smoother has neither scratch nor operator, but -1."""

    shapes: HostArray
    places: HostArray
    operators: HostArray  # for each level, the conductances along each axis, and then the factors of Jacobi's step


@inlined
def _tap(cell: int, tap: int, length: int, is_down: bool) -> tuple[int, float]:
    """Return one of the cells on the other grid, which has this `length`, that a cell is made from; and its share.

    A coarse cell has four, and a fine one two. Prolonging is linear, and level beyond the outermost centres.
    """
    if not is_down:
        return min(max(cell // 2 + tap * (2 * (cell % 2) - 1), 0), length - 1), 0.25 if tap else 0.75
    share = 0.75 if tap in (1, 2) else 0.25
    # Where the last cell has one child, that child is in no other's place.
    return min(max(2 * cell - 1 + tap, 0), length - 1), share if tap < 2 or 2 * cell + 1 < length else 0.0


@inlined
def _gather(source: HostArray, old: HostArray, new: HostArray, line: int, is_down: bool, out: HostArray) -> None:
    """Sum the lines of the `source` that a line of the new grid is made from."""
    bits, width, count = 2 if is_down else 1, len(out), 1
    for axis in range(len(old) - 1):
        count <<= bits * (old[axis] != new[axis])
    for j in range(width):
        out[j] = 0.0
    for combination in range(count):
        rest, taps, start, stride, share = line, combination, 0, width, 1.0
        for axis in range(len(old) - 2, -1, -1):
            rest, cell = divmod(rest, new[axis]) if axis else (0, rest)
            if old[axis] != new[axis]:
                cell, own = _tap(cell, taps & ((1 << bits) - 1), old[axis], is_down)
                share, taps = share * own, taps >> bits
            start, stride = start + cell * stride, stride * old[axis]
        for j in range(width):
            out[j] += share * source[np.uintp(start + j)]


@inlined
def _restrict_line(fine: HostArray, coarse: HostArray) -> None:
    last = len(coarse) - 1
    for cell in range(1, last):
        at = np.uintp(2 * cell)
        inner = fine[at] + fine[at + np.uintp(1)]
        coarse[cell] = 0.75 * inner + 0.25 * (fine[at - np.uintp(1)] + fine[at + np.uintp(2)])
    for cell in (0, last):
        total = 0.0
        for tap in range(4):
            other, share = _tap(cell, tap, len(fine), True)
            total += share * fine[other]
        coarse[cell] = total


@inlined
def _prolong_line(coarse: HostArray, fine: HostArray) -> None:
    """Add to the fine line."""
    fine[0] += coarse[0]
    for cell in range(len(coarse) - 1):
        at = np.uintp(2 * cell + 1)
        fine[at] += 0.75 * coarse[cell] + 0.25 * coarse[cell + 1]
        fine[at + np.uintp(1)] += 0.25 * coarse[cell] + 0.75 * coarse[cell + 1]
    if len(fine) % 2 == 0:
        fine[len(fine) - 1] += coarse[len(coarse) - 1]


@inlined
def _transfer(
    team: Team, source: HostArray, old: HostArray, new: HostArray, out: HostArray, adds: bool, spare: HostArray
) -> None:
    """Move values from a grid of the `old` shape to the next coarser or finer. Only going up, it `adds` to `out`."""
    is_down, width, lines = len(out) < len(source), new[len(new) - 1], len(out) // new[len(new) - 1]
    gathered = spare[: old[len(old) - 1]]
    at_once = max(1, PIECE // max(width, len(source) // lines))
    while takes_piece(team, (lines + at_once - 1) // at_once):
        piece = held(team)
        for line in range(piece * at_once, min(piece * at_once + at_once, lines)):
            _gather(source, old, new, line, is_down, gathered)
            own = out[line * width : line * width + width]
            for j in range(0 if adds else width):
                own[j] = 0.0
            if len(gathered) == width:
                for j in range(width):
                    own[j] += gathered[j]
            elif is_down:
                _restrict_line(gathered, own)
            else:
                _prolong_line(gathered, own)


@kernel
def transfer(team: Team, rows: HostArray, old: HostArray, new: HostArray, out: HostArray) -> None:
    """Restrict or prolong each row. Restricting is the transpose of prolonging, and keeps the total."""
    spare = np.empty(old[-1])
    for row in range(len(rows)):
        _transfer(team, rows[row], old, new, out[row], False, spare)


@inlined
def _residual(
    operator: HostArray, shape: HostArray, x: HostArray, sources: HostArray, out: HostArray, low: int, high: int
) -> None:
    """The sources less L x, in some cells. The conductance of cell i along an axis joins it to the next there."""
    size, stride = len(x), 1
    for i in range(low, high):
        out[np.uintp(i)] = sources[np.uintp(i)]
    for axis in range(len(shape) - 1, -1, -1):
        at = axis * size
        for i in range(low, min(high, size - stride)):
            out[np.uintp(i)] += operator[np.uintp(at + i)] * (x[np.uintp(i + stride)] - x[np.uintp(i)])
        for i in range(max(low, stride), high):
            out[np.uintp(i)] += operator[np.uintp(at + i - stride)] * (x[np.uintp(i - stride)] - x[np.uintp(i)])
        stride *= shape[axis]


@kernel
def residuals(operator: HostArray, shape: HostArray, x: HostArray, sources: HostArray, out: HostArray) -> None:
    for row in range(len(x)):
        _residual(operator, shape, x[row], sources[row], out[row], 0, x.shape[1])


@kernel
def fill_operator(team: Team, mass: HostArray, shape: HostArray, variances: HostArray, operator: HostArray) -> None:
    """Make one level's conductances, and the factors of its Jacobi step."""
    size = len(mass)
    jacobi = operator[len(shape) * size : (len(shape) + 1) * size]
    while takes_piece(team, pieces_of(size)):
        low, high = bins_of(held(team), size)
        jacobi[low:high] = 0.0
        stride = 1
        for axis in range(len(shape) - 1, -1, -1):
            half, length = variances[axis] / 2, shape[axis]
            cell, within = low // stride % length, low % stride
            for i in range(low, high):
                operator[axis * size + i] = ahead = half * (mass[i] + mass[i + stride]) if cell + 1 < length else 0.0
                jacobi[i] += ahead + (half * (mass[i - stride] + mass[i]) if cell else 0.0)
                within += 1
                if within == stride:
                    within, cell = 0, cell + 1 if cell + 1 < length else 0
            stride *= length
        for i in range(low, high):
            jacobi[i] = _DAMPING / jacobi[i]


@kernel
def _sources(levels: Levels, level: int, values: HostArray, work: HostArray) -> HostArray:
    start = levels.places[level, SOURCES]
    return work[start : start + levels.places[level, SIZE]] if level else values[:]


@kernel
def set_up(team: Team, mass: HostArray, levels: Levels, variances: HostArray, work: HostArray) -> None:
    """Fill the operators of all levels from the mass on the finest. `variances` has a row for each level."""
    shapes, spare = levels.shapes, np.empty(levels.shapes[0, -1])
    for level in range(len(shapes)):
        own, start = _sources(levels, level, mass, work), levels.places[level, OPERATOR]
        if start >= 0:
            fill_operator(team, own, shapes[level], variances[level], levels.operators[start:])
        if level + 2 < len(shapes):
            _transfer(
                team, own, shapes[level], shapes[level + 1], _sources(levels, level + 1, mass, work), False, spare
            )


@kernel
def _descend(team: Team, levels: Levels, level: int, sources: HostArray, work: HostArray) -> HostArray:
    """Smooth once from zero, and return what is left for the coarser levels."""
    size, _, start, at = levels.places[level]
    if at < 0:
        return sources
    operator, shape = levels.operators[at:], levels.shapes[level]
    x, left = work[start : start + size], work[start + size : start + 2 * size]
    while takes_piece(team, pieces_of(size)):
        for i in range(*bins_of(held(team), size)):
            x[np.uintp(i)] = operator[np.uintp(len(shape) * size + i)] * sources[np.uintp(i)]
    while takes_piece(team, pieces_of(size)):
        _residual(operator, shape, x, sources, left, *bins_of(held(team), size))
    return left


@inlined
def _smooth(team: Team, levels: Levels, level: int, sources: HostArray, work: HostArray) -> None:
    """Smooth once more, and put the answer in place of the sources."""
    size, _, start, at = levels.places[level]
    operator, shape, x = levels.operators[at:], levels.shapes[level], work[start : start + size]
    while takes_piece(team, pieces_of(size)):
        low, high = bins_of(held(team), size)
        _residual(operator, shape, x, sources, sources, low, high)
        for i in range(low, high):
            sources[np.uintp(i)] = x[np.uintp(i)] + operator[np.uintp(len(shape) * size + i)] * sources[np.uintp(i)]


@kernel
def cycle(team: Team, levels: Levels, values: HostArray, work: HostArray) -> None:
    """Turn sources that sum to zero into the answer, in place. The last level is one cell, which stays zero."""
    shapes, places, last = levels.shapes, levels.places, len(levels.shapes) - 1
    spare = np.empty(shapes[0, -1])
    for level in range(last):
        left = _descend(team, levels, level, _sources(levels, level, values, work), work)
        if level + 1 < last:
            _transfer(
                team, left, shapes[level], shapes[level + 1], _sources(levels, level + 1, values, work), False, spare
            )
    for level in range(last - 1, -1, -1):
        own, start = _sources(levels, level, values, work), places[level, SCRATCH]
        target = own if start < 0 else work[start : start + len(own)]
        if level + 1 < last or start < 0:
            below = _sources(levels, level + 1, values, work)
            _transfer(team, below, shapes[level + 1], shapes[level], target, start >= 0, spare)
        if start >= 0:
            _smooth(team, levels, level, own, work)


@kernel
def cycles(team: Team, levels: Levels, rows: HostArray, work: HostArray) -> None:
    for row in range(len(rows)):
        cycle(team, levels, rows[row], work)
