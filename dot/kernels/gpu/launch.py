"""Compiling and launching our CUDA sources."""

import re
import struct
from functools import cache, lru_cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np

from dot.kernels import compiling
from dot.kernels.formulas import Formula

THREADS = 128
WARP = 32
ENOUGH_BLOCKS = 1024  # to fill a large device several times over
C_TYPES = {"float32": "float", "float64": "double"}
_STATIC_BYTES = 2048  # of shared memory, which a kernel may declare if its launch asks for more
_INCLUDE = re.compile(r'^#include "(\w+\.cu)"$', re.MULTILINE)


class Card(NamedTuple):
    """What the kernels need to know of a device."""

    processors: int
    shared_bytes: int  # that a launch may ask for
    has_tensor_cores: bool  # for half and double precision


@cache
def _card(device: int) -> Card:
    import cupy

    found = cupy.cuda.runtime.getDeviceProperties(device)
    return Card(found["multiProcessorCount"], found["sharedMemPerBlockOptin"] - _STATIC_BYTES, found["major"] >= 8)


def card() -> Card:
    """Return the facts of the current device."""
    import cupy

    return _card(cupy.cuda.runtime.getDevice())


def _text(file: str, included: set[str]) -> str:
    """Includes are spelled out, so that CuPy's cache sees a change in any of them."""
    if file in included:
        return ""
    included.add(file)
    return _INCLUDE.sub(lambda line: _text(line[1], included), resources.files(__package__).joinpath(file).read_text())


def source(file: str, **macros: object) -> str:
    """Return the whole text that is compiled for a file with these macros."""
    defined = "".join(f"#define {name} {value}\n" for name, value in ({"THREADS": THREADS} | macros).items())
    return defined + _text("common.cu", included := set[str]()) + _text(file, included)


@cache
def _compiled(file: str, name: str, most_shared: int, _device: int, **macros: object) -> Any:
    import cupy

    kernel = cupy.RawKernel(source(file, **macros), name, ("--std=c++17",))
    with compiling.counted():
        kernel.max_dynamic_shared_size_bytes = most_shared
    return kernel


def launch(
    file: str, name: str, blocks: int, *arguments: Any, threads: int = THREADS, shared: int = 0, **macros: Any
) -> None:
    """Start a kernel. It gets a Python int as a long long, a float as a double, and None as a null pointer."""
    import cupy

    kernel = _compiled(file, name, card().shared_bytes if shared else 0, cupy.cuda.runtime.getDevice(), **macros)
    kernel((blocks,), (threads,), arguments, shared_mem=shared)


def as_struct(*fields: Any) -> Any:
    """Return one argument of a kernel for several: a struct of pointers, long longs and doubles."""
    codes = "".join("d" if isinstance(each, float) else "q" for each in fields)
    values = (each.data.ptr if hasattr(each, "__cuda_array_interface__") else each or 0 for each in fields)
    return np.frombuffer(struct.pack(codes, *values), f"V{8 * len(fields)}")


def macros_of(kind: Formula) -> dict[str, Any]:
    """Return the macros that tell `formulas.cu` a cost."""
    return {"NORM": "LONGEST" if kind.p == np.inf else kind.p, "POWER": kind.power, "RADIUS": kind.radius}


def blocks_for(items: int) -> int:
    return -(-items // THREADS)


def splits_for(blocks: int, length: int, least: int) -> int:
    """Into how many runs of at least `least` to cut a reduction, so that few `blocks` still fill the device."""
    return max(1, min(-(-ENOUGH_BLOCKS // blocks), length // least))


@lru_cache(maxsize=256)
def _constant(values: tuple[float, ...], _device: int) -> Any:
    import cupy

    return cupy.asarray(values, dtype=np.float64)


def constant(values: Any, like: Any) -> Any:
    """A few numbers that stay on the device of `like`."""
    return _constant(tuple(map(float, values)), like.device.id)
