"""Compiling and launching our CUDA sources."""

from functools import cache, lru_cache
from importlib import resources
from typing import Any

import numpy as np

THREADS = 128
ENOUGH_BLOCKS = 1024  # to fill a large device several times over
C_TYPES = {"float32": "float", "float64": "double"}


def source(file: str, **macros: object) -> str:
    defined = "".join(f"#define {name} {value}\n" for name, value in ({"THREADS": THREADS} | macros).items())
    return defined + "".join(resources.files(__package__).joinpath(name).read_text() for name in ("common.cu", file))


@cache
def _compiled(file: str, name: str, **macros: object) -> Any:
    import cupy

    return cupy.RawKernel(source(file, **macros), name)


def _typed(value: Any) -> Any:
    """The sources take numbers as long long and double."""
    return np.int64(value) if isinstance(value, int) else np.float64(value) if isinstance(value, float) else value


def launch(file: str, name: str, blocks: int, *arguments: Any, **macros: object) -> None:
    _compiled(file, name, **macros)((blocks,), (THREADS,), tuple(map(_typed, arguments)))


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
