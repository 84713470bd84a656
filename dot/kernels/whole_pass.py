"""A barycenter's iteration on a grid in one compiled call, as `_step` in `solvers/barycenter/ibp.py`.

Each measure goes through all of it before the next begins, so a small one never leaves the cache. A team of threads
shares the bins of a large one. `gpu/small_measures.cu` does the same on a GPU.
"""

from typing import NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.kernels import simd, stencils
from dot.kernels.anderson import COUNT, FIRST_RADIUS, MERIT, RADIUS, next_weights
from dot.kernels.grid import sweep
from dot.kernels.history import LARGEST_LOG, add_products, advance_row, remembered
from dot.kernels.jit import inlined, kernel
from dot.kernels.powers import LOG2_E, exp2
from dot.kernels.team import Team, alone, bins_of, held, pieces_of, takes_piece

_LINEAR_BELOW = 0.5  # the error from which diffusion corrects the step of a measure that is solved by itself


class Grid(NamedTuple):
    """The kernel of a pass and the levels of its multigrid correction, with the scratch that they need."""

    layout: HostArray
    table: HostArray
    values: HostArray  # one row, in the precision of the table
    between: HostArray
    levels: stencils.Levels  # none, if the steps are not corrected
    wide: HostArray  # the row of `values`, if that is in double precision
    lack: HostArray  # which may share its memory with `between`
    work: HostArray


class Target(NamedTuple):
    log_barycenter: HostArray
    barycenter: HostArray


class Move(NamedTuple):
    """From the last iteration to this one."""

    weights: HostArray  # of the history's slots: a row for the measures that have weight, and one for the others
    slot: int
    offset: HostArray  # empty, if there is none


class Sums(NamedTuple):
    """Over the measures, by their weights. The numbers are kept for each piece of the bins."""

    log_columns: HostArray
    step: HostArray
    potential: HostArray
    numbers: HostArray  # the error and the dual objective
    products: HostArray


@inlined
def _fit_rows(values: HostArray, log_mass: HostArray) -> float:
    """Turn the rows' log sums into their potential. Returns its term of the dual objective."""
    for i in range(len(values)):
        values[i] = log_mass[i] - (values[i] if abs(values[i]) < np.inf else 0.0)
    dual = simd.filled(simd.load_first(log_mass, 0, 0, 0), 0)
    for i in range(0, len(values), simd.lanes(log_mass)):
        mass = exp2(simd.load_first(log_mass, i, len(values) - i, -np.inf) * LOG2_E)
        dual = simd.fma(simd.if_above(mass, 0, simd.load_first(values, i, len(values) - i, 0), 0), mass, dual)
    return simd.total(dual)


@inlined
def _find_lack(log_columns: HostArray, v: HostArray, barycenter: HostArray, damping: float) -> tuple[float, float]:
    """Turn the log column sums into what those lack. Returns the error, and the columns' term of the dual."""
    error = dual = simd.filled(simd.load_first(v, 0, 0, 0), 0)
    for j in range(0, len(v), simd.lanes(v)):
        wanted = simd.load_first(barycenter, j, len(v) - j, 0)
        found = exp2(simd.minimum(LARGEST_LOG, simd.load_first(log_columns, j, len(v) - j, -np.inf)) * LOG2_E)
        error = error + simd.absolute(found - wanted)
        dual = simd.fma(simd.load_first(v, j, len(v) - j, 0), wanted, dual)
        simd.store_first(log_columns, j, len(v) - j, simd.if_above(wanted, 0, (wanted - found) * damping, 0))
    return simd.total(error), simd.total(dual)


@inlined
def _copy(source: HostArray, target: HostArray) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@kernel
def _project(team: Team, grid: Grid, log_mass: HostArray, weight: float, numbers: HostArray) -> None:
    """Turn a column potential in the grid's `values` into the log column sums without it, once the rows are fitted."""
    values, wide, size = grid.values[0], grid.wide, len(log_mass)
    is_single = values.itemsize == 4
    sweep(team, grid.values, grid.values, grid.between, grid.layout, grid.table, True)
    while takes_piece(team, pieces_of(size)):
        piece = held(team)
        own = slice(*bins_of(piece, size))
        if is_single:
            _copy(values[own], wide[own])
        numbers[piece, 1] += weight * _fit_rows(wide[own], log_mass[own])
        if is_single:
            _copy(wide[own], values[own])
    sweep(team, grid.values, grid.values, grid.between, grid.layout, grid.table, True)


@inlined
def _enter_columns(
    log_sums: HostArray, v: HostArray, weight: float, log_columns: HostArray, mean_log_columns: HostArray,
    mean_potential: HostArray,
) -> None:  # fmt: skip
    for j in range(len(v)):
        log_columns[j] = v[j] + log_sums[j]
    for j in range(len(v) if weight else 0):
        mean_log_columns[j] += weight * log_columns[j]
        mean_potential[j] += weight * v[j]


@inlined
def _keep_step(
    log_sums: HostArray, v: HostArray, log_barycenter: HostArray, correction: HostArray, step: HostArray
) -> None:
    """An empty `correction` is none."""
    for j in range(len(step)):
        step[j] = remembered(log_barycenter[j] - (v[j] + log_sums[j]) + (correction[j] if len(correction) else 0.0))


@kernel
def whole_pass(
    team: Team, grid: Grid, rows: tuple[int, int], v: HostArray, history: HostArray, log_mass: HostArray,
    weights: HostArray, move: Move, target: Target, slot: int, damping: float, sums: Sums,
) -> None:  # fmt: skip
    """Advance some `rows` of the potentials `v`, keep their steps in a `slot` of the history, and add to the sums.

    The first row of all starts the sums over the bins.
    """
    size, values, lack = v.shape[1], grid.values[0], grid.lack
    count, is_corrected = pieces_of(size), len(grid.levels.shapes) > 0
    steps = history[: (len(history) + 1) // 2]
    for row in range(*rows):
        weight, potential, step = weights[row], v[row], history[slot, row]
        while takes_piece(team, count):
            low, high = bins_of(held(team), size)
            advance_row(potential, history, row, move.weights[int(weight == 0)], move.offset, move.slot, low, high)
            _copy(potential[low:high], values[low:high])
            if row == 0:
                sums.log_columns[low:high], sums.step[low:high], sums.potential[low:high] = 0.0, 0.0, 0.0
        _project(team, grid, log_mass[row], weight, sums.numbers)
        while takes_piece(team, count):
            piece = held(team)
            own = slice(*bins_of(piece, size))
            _enter_columns(values[own], potential[own], weight, lack[own], sums.log_columns[own], sums.potential[own])
            error, dual = _find_lack(lack[own], potential[own], target.barycenter[own], damping)
            if weight:
                sums.numbers[piece, 0] += weight * error
                sums.numbers[piece, 1] += weight * dual
        if is_corrected:
            stencils.cycle(team, grid.levels, lack, grid.work)
        while takes_piece(team, count):
            piece = held(team)
            low, high = bins_of(piece, size)
            kept, mean = step[low:high], sums.step[low:high]
            correction = lack[low : high if is_corrected else low]
            _keep_step(values[low:high], potential[low:high], target.log_barycenter[low:high], correction, kept)
            for j in range(len(kept)):
                mean[j] += weight * kept[j]
            add_products(steps, row, target.barycenter, 0, low, high, weight, sums.products[piece])


@kernel
def _settle_one(
    grid: Grid, best: HostArray, log_mass: HostArray, target: Target, tol: float, passes: int, history: HostArray
) -> bool:
    """Turn the potential `best` into a plain step from the best point that is found. Returns whether it met `tol`."""
    size, depth, team = len(best), (len(history) + 1) // 2, alone()
    values, lack, nothing = grid.values[0], grid.lack, np.zeros(0)
    v, numbers, products = best.copy(), np.zeros((pieces_of(size), 2)), np.zeros((1, depth))
    gram, memory, weights = np.zeros((1, depth, depth)), np.zeros((1, 3)), np.zeros((1, len(history)))
    memory[0, RADIUS] = FIRST_RADIUS
    merit, allowance, least, damping = np.zeros(1), np.zeros(1), np.inf, 1.0
    for number in range(passes):
        slot = number % depth
        numbers[:] = 0
        _copy(v, values)
        _project(team, grid, log_mass, 1.0, numbers)
        step = history[slot, 0]
        _enter_columns(values, v, 0.0, lack, nothing, nothing)
        _keep_step(values, v, target.log_barycenter, nothing, step)
        error, merit[0] = _find_lack(lack, v, target.barycenter, 1.0)
        for piece in range(len(numbers)):
            merit[0] += numbers[piece, 1]
        merit[0] = -merit[0]
        allowance[0] = (abs(merit[0]) + 10) * 8 * 2.3e-16
        if not merit[0] <= least + allowance[0]:
            _copy(best, v)
            damping, memory[0, COUNT], memory[0, MERIT], memory[0, RADIUS] = damping / 2, 0, 0, FIRST_RADIUS
            continue
        for j in range(size):
            best[j] = v[j] + step[j]
        if error <= tol:
            return True
        least, damping = merit[0], min(1.2 * damping, 1.0)
        if error < _LINEAR_BELOW:
            for j in range(size):
                lack[j] *= damping
            stencils.cycle(team, grid.levels, lack, grid.work)
            _keep_step(values, v, target.log_barycenter, lack, step)
        products[:] = 0
        add_products(history[:depth], 0, target.barycenter, slot, 0, size, 1.0, products)
        for other in range(depth):
            gram[0, slot, other] = gram[0, other, slot] = products[0, other]
        next_weights(gram, memory, merit, allowance, number, weights)
        advance_row(v, history, 0, weights[0], nothing, depth + number % (depth - 1), 0, size)
    return False


@kernel
def settle(grid: Grid, v: HostArray, log_mass: HostArray, target: Target, tol: float, passes: int, depth: int) -> int:
    """Solve the transport from each measure to the target by itself, with its own Anderson mixing of this `depth`.

    The potentials `v` change in place. Returns how many did not reach the marginal error `tol` in so many `passes`.
    """
    history = np.zeros((2 * depth - 1, 1, v.shape[1]), np.float32)
    unsettled = 0
    for row in range(len(v)):
        unsettled += not _settle_one(grid, v[row], log_mass[row], target, tol, passes, history)
    return unsettled
