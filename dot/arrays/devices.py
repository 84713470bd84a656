"""Where arrays are computed. A `Device` is only a name, so it can be sent to a worker."""

import importlib.util
from dataclasses import dataclass
from functools import cache
from typing import Any

from dot.arrays import Array
from dot.arrays.functions import off_device

_PROBE = 'extern "C" __global__ void probe(double* x) { x[threadIdx.x] = threadIdx.x; }'


@dataclass(frozen=True)
class Device:
    label: str

    def put(self, array: Array) -> Any:
        if self == CPU:
            return off_device(array)
        import cupy

        return cupy.asarray(array)


CPU = Device("cpu")
GPU = Device("gpu")


@cache
def _fault() -> str | None:
    """A device that answers is not enough: the compiler and cuBLAS are packages of their own."""
    if importlib.util.find_spec("cupy") is None:
        return "CuPy is not installed"
    step = "CuPy cannot be imported"
    try:
        import cupy

        step = "CuPy finds no GPU"
        values = cupy.empty((2, 2))
        step = "CuPy cannot compile and run a kernel"
        cupy.RawKernel(_PROBE, "probe")((1,), (4,), (values,))
        values += 1
        step = "CuPy cannot multiply matrices"
        return None if (values @ values).get().tolist() == [[7, 10], [15, 22]] else "the GPU gave a wrong product"
    except Exception as error:  # each library fails in its own way
        return f"{step} ({type(error).__name__}: {' '.join(str(error).split())})"


def gpu_memory() -> tuple[int, str]:
    """The free bytes of this process's GPU and its name, or 0 and why there is none."""
    if (fault := _fault()) is not None:
        return 0, fault
    import cupy

    free = cupy.cuda.runtime.memGetInfo()[0] + cupy.get_default_memory_pool().free_bytes()
    return max(int(free), 1), cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())["name"].decode()


def gpu_count() -> int:
    import cupy

    return int(cupy.cuda.runtime.getDeviceCount())
