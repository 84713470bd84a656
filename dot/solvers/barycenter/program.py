"""The barycenter's linear program on a few of its moves, solved by HiGHS (Huangfu and Hall, 2018)."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from dot.arrays import HostArray
from dot.errors import JobError
from dot.parallel import limits

MOST_ROWS = 100_000  # beyond, one solve takes many minutes
_LOOK_SECONDS = 0.2
# An interior point has central prices, so that one program is often enough. A vertex would take as long again.
_OPTIONS = {"output_flag": False, "solver": "ipm", "presolve": "off"} | {
    f"{name}_tolerance": 1e-10 for name in ("primal_feasibility", "dual_feasibility", "ipm_optimality")
}


class Moves(NamedTuple):
    """From a bin of a measure to one of the barycenter. `masses` are those of the whole bins that they start from."""

    measures: HostArray
    sources: HostArray
    targets: HostArray
    costs: HostArray
    masses: HostArray

    @staticmethod
    def joined(parts: "list[Moves]") -> "Moves":
        """Each once, in the order of measures and sources."""
        moves = Moves(*map(np.concatenate, zip(*parts, strict=True)))
        shape = [int(part.max(initial=0)) + 1 for part in moves[:3]]
        return moves.take(np.unique(np.ravel_multi_index(moves[:3], shape), return_index=True)[1])

    def take(self, some: HostArray) -> "Moves":
        return Moves(*(part[some] for part in self))


class Optimum(NamedTuple):
    barycenter: HostArray
    flows: HostArray  # the mass on each move
    prices: HostArray  # the potential of each move's source, in units of its measure's own cost


def seconds(rows: float) -> float:
    """Roughly, for all the programs of one barycenter."""
    return 0.02 + 0.6 * (rows / 4000) ** 1.5


def _run(highs: Any) -> None:
    """In another thread, since HiGHS would swallow a Ctrl-C that came during its callback."""
    is_up = limits.current().is_up
    stopping = threading.Event()
    highs.cbIpmInterrupt += lambda event: event.interrupt(stopping.is_set())
    highs.cbSimplexInterrupt += lambda event: event.interrupt(stopping.is_set())
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(highs.run)
        try:
            while wait([running], _LOOK_SECONDS).not_done and not is_up():
                limits.check()
        finally:
            stopping.set()


def solve(moves: Moves, weights: HostArray, size: int, to_a_vertex: bool = False) -> Optimum | None:
    """The moves must hold a feasible point, and all their measures have weight. None if the job's time ran out."""
    import highspy
    from scipy import sparse

    present, measures = np.unique(moves.measures, return_inverse=True)
    bins, targets = np.unique(moves.targets, return_inverse=True)
    keys = measures * (moves.sources.max() + 1) + moves.sources
    _, firsts, sources = np.unique(keys, return_index=True, return_inverse=True)
    count = len(moves.costs)
    sums = len(firsts) + np.arange(len(present) * len(bins))  # a row for each measure and bin of the barycenter
    rows = np.concatenate([sources, sums[measures * len(bins) + targets], sums])
    columns = np.concatenate([np.tile(np.arange(count), 2), count + np.tile(np.arange(len(bins)), len(present))])
    matrix = sparse.csc_array((np.where(columns < count, 1.0, -1.0), (rows, columns)))

    # Its tolerances are absolute, so a typical mass and a typical cost become one.
    mass_unit = len(present) / len(firsts)
    costs = weights[moves.measures] * moves.costs
    cost_unit = float(np.median(np.abs(costs[costs != 0]))) if costs.any() else 1.0
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = matrix.shape
    program.col_cost_ = np.append(costs / cost_unit, np.zeros(len(bins)))
    program.col_lower_ = np.zeros(matrix.shape[1])
    program.col_upper_ = np.full(matrix.shape[1], np.inf)
    program.row_lower_ = program.row_upper_ = np.append(moves.masses[firsts] / mass_unit, np.zeros(len(sums)))
    program.a_matrix_.start_ = matrix.indptr
    program.a_matrix_.index_ = matrix.indices
    program.a_matrix_.value_ = matrix.data

    highs = highspy.Highs()
    for name, value in (_OPTIONS | {"run_crossover": "on" if to_a_vertex else "off"}).items():
        highs.setOptionValue(name, value)
    highs.passModel(program)
    _run(highs)
    if highs.getModelStatus() == highspy.HighsModelStatus.kInterrupt:
        return None
    found = highs.getSolution()
    if not (found.value_valid and found.dual_valid):
        raise JobError(
            f"HiGHS did not solve the barycenter's program: {highs.modelStatusToString(highs.getModelStatus())}."
        )
    values = np.maximum(found.col_value, 0) * mass_unit
    barycenter = np.bincount(bins, values[count:], size)
    prices = np.array(found.row_dual)[sources] * cost_unit / weights[moves.measures]
    return Optimum(barycenter / barycenter.sum(), values[:count], prices)
