"""What a pairwise store of format 1 can hold wrongly, and how a job that takes it up finds out."""

import math
from collections.abc import Iterator

import numpy as np

from dot.arrays import HostArray
from dot.execution.deadline import Deadline
from dot.execution.pairwise.blocks import Block, BlockSpec, solve_block
from dot.execution.pairwise.stream import PairRun, held_pieces
from dot.execution.workers.executor import Task
from dot.solvers.state import Status


def doubtful_blocks(run: PairRun) -> Iterator[tuple[Block, dict[str, HostArray]]]:
    """Blocks with pairs that stalled, or converged only by too wide an allowance. Those come marked as unsolved."""
    goal = run.template.request.goal
    for block in run.blocks():
        values = run.matrices.read(block.rows, block.columns)
        is_doubtful = values["status"] == Status.STALLED
        if goal.reg is None:
            is_doubtful |= (values["status"] == Status.CONVERGED) & ~goal.accepts(values["cost"], values["lower"])
        if is_doubtful.any():
            for name, array in values.items():
                array[is_doubtful] = Status.UNSOLVED if name == "status" else np.nan
            yield block, values


def has_these_costs(run: PairRun) -> bool:
    """Format 1 hashed only a few values of a cost function. So solve its pairs again, and compare the bounds."""
    pieces = [held_pieces(run.executor, side, run.edge) for side in run.sides]
    deadline = Deadline(0.0, math.inf)
    solves = (
        Task(
            solve_block,
            (
                pieces[0][block.place[0]],
                pieces[-1][block.place[1]],
                BlockSpec(run.template, block, deadline, run.first_slice),
            ),
        )
        for block in run.blocks()
        if run.matrices.read(block.rows, block.columns)["status"].any()
    )
    for block, *_, found in run.executor.stream(solves, run.operator):
        stored = run.matrices.read(block.rows, block.columns)
        lower = np.maximum(stored["lower"], found["lower"])
        upper = np.minimum(stored["cost"], found["cost"])
        if (lower > upper + 1e-9 * np.abs(upper)).any():
            return False
    return True
