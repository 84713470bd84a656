"""Cutting a cost into blocks, as tasks that make them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import Device
from dot.arrays.stored import as_dask, is_persisted
from dot.execution.plan import ExecutionPlan
from dot.execution.workers.executor import Task
from dot.geometry.blocks import BlockOperator, CostBlock
from dot.geometry.build import column_groups, operator_for, restricted
from dot.geometry.dense import MatrixOperator
from dot.geometry.operator import Operator
from dot.geometry.spaces import Space, is_stored
from dot.geometry.values import numbers
from dot.parallel.chunks import apply

Groups = tuple[list[HostArray], list[HostArray]]


def _matrix(cost: HostArray, cache_bytes: float) -> Operator:
    return MatrixOperator(numbers(cost, "the cost matrix", masked=np.inf), cache_bytes)


def whole(space: Space, cache_bytes: float) -> Any:
    """The operator; for a stored matrix, a Dask object that makes it on a worker."""
    if is_stored(space):
        import dask

        return dask.delayed(_matrix, pure=False)(as_dask(space.cost), cache_bytes)
    return operator_for(space, cache_bytes)


@dataclass
class _Reread:
    block: Any

    def __call__(self) -> Operator:
        return _matrix(self.block.compute(scheduler="synchronous", optimize_graph=False), 0)


def _make(
    shared: Operator | None, place: tuple[Any, ...], source: Any, cache_bytes: float, device: Device
) -> CostBlock:
    groups, bins = place
    if shared is not None:
        source = restricted(shared, bins[0], bins[1], cache_bytes)
    elif not isinstance(source, _Reread):
        source = _matrix(source, cache_bytes)
    return CostBlock(groups, bins, source, device)


def _runs(size: int, length: int) -> list[HostArray]:
    return [np.arange(start, min(start + length, size)) for start in range(0, size, length)]


def blocks(space: Space, plan: ExecutionPlan, device: Device) -> tuple[Groups, list[Task], Operator | None]:
    """The groups of bins, a task for each block, and what the tasks share."""
    assert plan.cost_block is not None
    n, k = space.sizes
    shared = None
    groups = _runs(n, plan.cost_block[0]), _runs(k, plan.cost_block[1])
    if not space.is_matrix:
        shared = operator_for(space)
        groups = groups[0], column_groups(shared, len(groups[1]))
    array = None if not space.is_matrix else as_dask(space.cost) if is_stored(space) else space.cost
    can_be_reread = not is_persisted(array)  # then Dask holds it, or spills it
    tasks = []
    for number, (i, j) in enumerate(np.ndindex(*map(len, groups))):
        rows = groups[0][i]
        columns = groups[1][j]
        source = None if array is None else array[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        # The blocks that are held are spread evenly, so that every worker has as much to read.
        if (number + 1) * plan.blocks_held % plan.cost_blocks >= plan.blocks_held and can_be_reread:
            import dask

            source = _Reread(dask.optimize(source)[0])
        tasks.append(Task(_make, (((i, j), (rows, columns)), source, plan.cache_bytes, device)))
    return groups, tasks, shared


def for_one_task(space: Space, plan: ExecutionPlan, device: Device) -> Any:
    """The operator for tasks that each need all costs: whole if it fits, and else read block by block."""
    if plan.cost_block is None:
        return whole(space, plan.cache_bytes)
    groups, tasks, shared = blocks(space, plan, device)
    return BlockOperator(groups, partial(apply, [make(shared, *arguments) for make, arguments in tasks]))
