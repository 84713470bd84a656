"""The tasks that prepare a pairwise job, which run on the workers. Each is safe to repeat."""

from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.devices import CPU
from dot.errors import InputError
from dot.execution.deadline import Deadline
from dot.geometry.costs import Cost
from dot.geometry.operator import Operator
from dot.geometry.spaces import Cloud
from dot.parallel import limits
from dot.problems import fingerprints
from dot.problems.measures import exceeds, masses_of
from dot.problems.request import Request
from dot.solvers.batch.data import Side
from dot.solvers.batch.solver import PairSolver


def inspect(
    piece: Any, first: int, labels: list[str] | None, what: str, digests: bool, mass: float | None
) -> tuple[bytes, HostArray]:
    """Check a run of measures. Returns their digests and the sizes of their supports."""
    rows = piece if isinstance(piece[0], Cloud) else masses_of(piece, first, labels, what)
    masses = [cloud.weights for cloud in rows] if isinstance(piece[0], Cloud) else rows
    for number, own in enumerate(masses if mass is not None else ()):
        if mass is not None and exceeds(mass, own):
            name = f"{what} {first + number}"
            raise InputError(f"Expected mass to be at most {own.sum():.12g}, the total of {name}, but got {mass:.12g}.")
    sizes = Side(masses).supports
    return fingerprints.row_digests(rows) if digests else b"", sizes


def hash_costs(_: Any, cost: Cost, left: list[Cloud], right: list[Cloud], firsts: tuple[int, int], kind: int) -> int:
    """Of all pairs of two runs of clouds, or for a `kind` above 0 of each cloud with itself."""
    pairs = [(i, i) for i in range(len(left))] if kind else np.ndindex(len(left), len(right))
    return sum(
        fingerprints.of_pair(cost, (kind, firsts[0] + i, firsts[1] + j), left[i].points, right[j].points)
        for i, j in limits.heeded(pairs)
    )


def side_of(piece: Any, request: Request) -> Side:
    if isinstance(piece[0], Cloud):
        return Side([request.shares(cloud.weights) for cloud in piece], piece)
    return Side(request.shares((CPU if request.keeps_masses else request.device).put(masses_of(piece, 0, None))))


def self_terms(
    operator: Operator | None, template: PairSolver, piece: Any, first: int, deadline: Deadline
) -> tuple[int, HostArray]:
    side = side_of(piece, template.request)
    diagonal = np.arange(len(piece))[:, None].repeat(2, axis=1)
    return first, replace(template, operator=operator).solve(side, side, diagonal, deadline.is_over)
