"""Where arrays are computed. A `Device` is only a name, so it can be sent to a worker."""

import importlib
import importlib.util
from dataclasses import dataclass

from dot.arrays import Array, to_host


@dataclass(frozen=True)
class Device:
    module: str = "numpy"
    name: str | None = None  # for a library whose default device is not the one meant

    @property
    def label(self) -> str:
        return "cpu" if self == CPU else "gpu"

    def put(self, array: Array) -> Array:
        if self == CPU:
            return to_host(array)
        library = importlib.import_module(self.module)
        if self.name is None:
            return library.asarray(array)
        return library.asarray(array, device=library.Device(self.name))


CPU = Device()
GPU = Device("cupy")


def gpu_memory() -> tuple[int, str]:
    """The bytes of this process's GPU and its name, or 0 and why there is none."""
    if importlib.util.find_spec("cupy") is None:
        return 0, "CuPy is not installed"
    try:
        import cupy

        found = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.runtime.getDevice())
    except (ImportError, RuntimeError, OSError) as error:
        return 0, f"CuPy finds no GPU ({str(error).strip().splitlines()[0]})"
    return int(found["totalGlobalMem"]), found["name"].decode()
