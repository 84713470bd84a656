"""The solvers that only a batch of pairs has: those for which a small pair is one unit of compiled work."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from dot.arrays.devices import CPU, GPU
from dot.kernels.gpu.small_pairs import MOST_BINS
from dot.solvers.candidate import Outline
from dot.solvers.entropic import coarse, sinkhorn
from dot.solvers.exact import simplex
from dot.solvers.select import TRANSPORT

MOST_ENTRIES = 2**20  # of the costs of a pair in a loop of Sinkhorn's method, and of a space whose costs are read once
_LOOP_SPEED = 600  # of a GPU, against one core
_ITERATION_SECONDS = 3e-10  # for each entry of the costs
_FEWER_ITERATIONS = 10  # times, by over-relaxation


def _fits(outline: Outline) -> Any:
    """Which pairs a loop can take, as far as is known before the costs are read."""
    geometry = outline.geometry
    is_read = geometry.has_paths or geometry.separable_shape is not None
    is_matrix = not geometry.dimensions and not geometry.has_paths and geometry.stored_entries is None
    can_evaluate = geometry.is_compiled or is_matrix or (is_read and math.prod(geometry.sizes) <= MOST_ENTRIES)
    if outline.request.device == CPU:
        return can_evaluate & (outline.entries <= MOST_ENTRIES)
    return can_evaluate & (np.add(outline.rows, outline.columns) <= MOST_BINS)


def _simplex_seconds(outline: Outline) -> Any:
    if outline.request.device == CPU or outline.geometry.is_a_line:
        return math.inf
    return np.where(_fits(outline), simplex.SIMPLEX.seconds(outline) / _LOOP_SPEED, np.inf)


def _scaling_seconds(outline: Outline) -> Any:
    request = outline.request
    if request.method == "auto" and request.may_end_on_a_vertex and request.dtype != "float32":
        return math.inf  # the simplex is exact in about the same time
    iteration = outline.entries * _ITERATION_SECONDS
    iterations = outline.passes / (_FEWER_ITERATIONS if request.method == "auto" else 1)
    seconds = 1e-5 + iteration * iterations + outline.entries * 1e-10 * outline.geometry.dimensions
    if request.device == GPU:
        return np.where(_fits(outline), seconds / _LOOP_SPEED, np.inf)
    # On a full grid, a pass along the axes is quicker than one over all pairs of bins.
    return np.where(_fits(outline) & (iteration < 2 * outline.pass_seconds + 2e-5), seconds, np.inf)


# Each is built, for a pair that its loop leaves unfinished, as the general solver that it is a copy of.
GPU_SIMPLEX = replace(simplex.SIMPLEX, seconds=_simplex_seconds, runs_on_gpu=True, takes_partial=False, is_a_loop=True)
RELAXED = replace(
    coarse.ANDERSON,
    name="sinkhorn-relaxed",
    seconds=_scaling_seconds,
    takes_partial=False,
    takes_blocks=False,
    is_a_loop=True,
)
PLAIN = replace(sinkhorn.SINKHORN, seconds=_scaling_seconds, takes_partial=False, has_recipe=False, is_a_loop=True)
PAIRS = (*TRANSPORT, GPU_SIMPLEX, RELAXED, PLAIN)
