"""A mock device under the real CuPy wheel. Call `install` before CuPy is imported.

Device memory is host memory, kernels are compiled by g++, and cuBLAS and sorting are NumPy's. It shows what is
computed, and counts launches and copies. A block's threads run in one order or in the `reversed_order`, which shows a
missing barrier. A misaligned access ends the process, and so does one beyond an array while arrays are `fenced`.
It cannot show speed, other races, or CuPy's CUB reductions, which are turned off.
"""

import contextlib
import ctypes
import hashlib
import mmap
import os
import re
import subprocess
import sys
import tempfile
import threading
import types
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
MEMORY = 16 * 2**30
COUNTS = Counter()  # launches, waits, and the bytes that went up and down
BLOCKS = Counter()  # the most that a launch had, by the kernel's name
SOURCES = {}  # the `Function`s that were taken from each
FAULTS = []  # of launches. CuPy calls the mock from C, where an exception would be lost.
CARD = {"name": b"mock", "warpSize": 32, "multiProcessorCount": 4, "sharedMemPerBlockOptin": 99 * 1024, "major": 8}
_C_TYPES = {
    "unsigned int": ctypes.c_uint,
    "size_t": ctypes.c_size_t,
    "intptr_t": ctypes.c_ssize_t,
    "PyObject *": ctypes.py_object,
}
_FLAGS = ["-std=c++20", "-O1", "-fPIC", "-w", "-fpermissive", "-ffp-contract=off"]
_FLAGS += ["-fsanitize=alignment", "-fsanitize-undefined-trap-on-error"]
_SHARED = ["-shared", "-Wl,-Bsymbolic"]  # or a kernel named like a function of libc would not be the one called


def _build(text, target, *options):
    """Once for each text. Processes and threads may do it side by side."""
    if not target.exists():
        staged = target.with_name(f"{target.name}.{os.getpid()}.{threading.get_ident()}")
        (source := staged.with_name(f"{staged.name}.txt")).write_text(text)
        done = subprocess.run(["g++", *_FLAGS, *options, source, "-o", staged], text=True, capture_output=True)
        assert done.returncode == 0, done.stderr[:3000]
        staged.replace(target)
    return target


@dataclass
class Function:
    name: str
    pointer: ctypes.c_void_p
    has_barriers: bool
    most_threads: int = 0  # that a block has had
    allowed_bytes: int = 48 * 1024  # of shared memory that a launch may ask for


class Kernels:
    """CUDA's modules and functions, which are known by their numbers here."""

    def __init__(self):
        header, threads = ((HERE / name).read_text() for name in ("device.h", "threads.cpp"))
        version = _digest(" ".join([header, threads, *_FLAGS]))
        self.folder = Path(tempfile.gettempdir(), f"dask-ot-mock-{os.getuid()}-{version}")
        (self.folder / "cupy").mkdir(parents=True, exist_ok=True, mode=0o700)
        for name in ("complex.cuh", "atomics.cuh"):  # these need the CUDA toolkit, and we use neither
            (self.folder / "cupy" / name).touch()
        (self.folder / "device.h").write_text(header)
        _build(header, self.folder / "device.h.gch", "-x", "c++-header")
        library = _build(threads, self.folder / "threads.so", *_SHARED, "-x", "c++")
        library = ctypes.PyDLL(library, ctypes.RTLD_GLOBAL)  # it keeps the GIL, so one launch runs at a time
        self.run = library.mock_launch
        self.run.argtypes = [*[ctypes.c_void_p] * 2, *[ctypes.c_uint] * 3, ctypes.c_bool]
        Kernels.is_reversed = ctypes.c_bool.in_dll(library, "mock_is_reversed")
        self.modules = [None]
        self.functions = [None]

    def compile(self, source, *_, **__):
        import cupy

        text = re.sub(r"extern __shared__ (?:__align__\S+ )?(.*?) (\w+)\[\]", r"\1* \2 = (\1*)mock_shared", source)
        for name in re.findall(r"__global__\s+void\s+(?:__launch_bounds__\(.*?\)\s+)?(\w+)", source):
            text += f'\nextern "C" void call_{name}(void** arguments) {{ mock_call({name}, arguments); }}'
        includes = [f"-I{self.folder}", f"-I{Path(cupy.__file__).parent}/_core/include", "-include", "device.h"]
        library = _build(text, self.folder / f"{_digest(text)}.so", *_SHARED, *includes, "-x", "c++")
        has_barriers = b"mock_barrier" in (code := library.read_bytes()) or b"mock_exchange" in code
        self.modules.append((ctypes.CDLL(library), has_barriers, SOURCES.setdefault(source, [])))
        module = cupy.cuda.function.Module()
        module.load(str(len(self.modules) - 1).encode())
        return module

    def function(self, module, name):
        library, has_barriers, taken = self.modules[module]
        taken.append(Function(name, ctypes.cast(library[f"call_{name}"], ctypes.c_void_p), has_barriers))
        self.functions.append(taken[-1])
        return len(self.functions) - 1

    def allow_shared(self, function, _, size):
        self.functions[function].allowed_bytes = size

    def launch(self, function, blocks, rows, layers, threads, height, depth, shared, stream, arguments, extra):
        own = self.functions[function]
        name = own.name
        is_sound = rows == layers == height == depth == 1 and 0 < threads <= 1024 and 0 < blocks < 2**31
        if not is_sound or shared > own.allowed_bytes:
            FAULTS.append(f"{name} was launched with {blocks} blocks, {threads} threads and {shared} shared bytes")
            return
        COUNTS["launches"] += 1
        BLOCKS[name] = max(BLOCKS[name], blocks)
        own.most_threads = max(own.most_threads, threads)
        if fault := self.run(own.pointer, arguments, blocks, threads, shared, own.has_barriers):
            FAULTS.append(name + (" has a warp whose lanes part ways", " writes beyond its shared memory")[fault - 1])


@contextlib.contextmanager
def reversed_order():
    """Meanwhile, the last block of a launch runs first, and so does the last thread of a block."""
    Kernels.is_reversed.value = True
    try:
        yield
    finally:
        Kernels.is_reversed.value = False


def _digest(text):
    return hashlib.sha256(text.encode()).hexdigest()[:20]


@contextlib.contextmanager
def fenced():
    """Meanwhile, each new array ends just before a page that must not be touched."""
    import cupy

    Memory.is_fenced = True
    try:
        with cupy.cuda.using_allocator(None):
            yield
    finally:
        Memory.is_fenced = False


def _before_a_fence(size):
    length = -(-size // mmap.PAGESIZE) * mmap.PAGESIZE
    pages = np.frombuffer(mmap.mmap(-1, length + mmap.PAGESIZE), np.uint8)
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(pages.ctypes.data + length), mmap.PAGESIZE, 0) == 0
    return pages[length - size : length]


class Memory:
    is_fenced = False

    def __init__(self):
        self.blocks = {}

    def allocate(self, size, *_):
        block = _before_a_fence(size) if self.is_fenced else np.empty(size + 512, np.uint8)
        block[:] = 0xFF  # NaN, so that reading what was never written shows
        address = block.ctypes.data + (0 if self.is_fenced else -block.ctypes.data % 512)
        self.blocks[address] = block
        return address

    def free(self, address):
        self.blocks.pop(address, None)

    def copy(self, target, source, size, direction, *_):
        COUNTS.update({1: {"up": size}, 2: {"down": size, "waits": 1}}.get(direction, {"launches": 1}))
        ctypes.memmove(target, source, size)

    def fill(self, target, value, size, *_):
        COUNTS["launches"] += 1
        ctypes.memset(target, value, size)

    def info(self):
        return MEMORY - sum(block.size for block in list(self.blocks.values())), MEMORY


def _replace(module, functions):
    """CuPy's compiled modules call each other through tables of C pointers, so Python's names are not enough."""
    api = ctypes.pythonapi
    api.PyCapsule_GetName.argtypes, api.PyCapsule_GetName.restype = [ctypes.py_object], ctypes.c_char_p
    api.PyCapsule_New.argtypes = [ctypes.c_void_p, ctypes.c_char_p, ctypes.c_void_p]
    api.PyCapsule_New.restype = ctypes.py_object
    for name, function in functions.items():
        signature = api.PyCapsule_GetName(module.__pyx_capi__[name])
        result, listed = re.fullmatch(r"(.*?) ?\((.*)\)", signature.decode()).groups()
        given = [each for each in listed.split(", ") if each != "void"]
        count = sum("skip_dispatch" not in each for each in given)
        prototype = ctypes.PYFUNCTYPE(*(_C_TYPES.get(each, ctypes.c_int) for each in (result, *given)))
        callback = prototype(lambda *arguments, function=function, count=count: function(*arguments[:count]))
        for lasting in (callback, signature):  # CuPy calls them until the interpreter is gone
            api.Py_IncRef(ctypes.py_object(lasting))
        module.__pyx_capi__[name] = api.PyCapsule_New(ctypes.cast(callback, ctypes.c_void_p), signature, None)
        setattr(module, name, function)


def _matrices(address, kind, leading, step, count, shape, is_transposed=False):
    """cuBLAS's, which lie column by column."""
    rows, columns = shape[::-1] if is_transposed else shape
    dtype = np.dtype({0: "f4", 1: "f8"}[kind])
    size = ((count - 1) * step + (columns - 1) * leading + rows) * dtype.itemsize
    strides = np.array([step, 1, leading]) * dtype.itemsize
    view = np.ndarray((count, rows, columns), dtype, (ctypes.c_char * size).from_address(address), strides=strides)
    return view.mT if is_transposed else view


def _products(handle, flip_a, flip_b, m, n, k, one, *rest):
    """Each matrix comes as its address, its type, its leading length, and the step to the next of the batch."""
    a, b, c, count = rest[:4], rest[4:8], rest[9:13], rest[13]
    COUNTS["launches"] += 1
    with np.errstate(all="ignore"):
        _matrices(*c, count, (m, n))[...] = _matrices(*a, count, (m, k), flip_a) @ _matrices(*b, count, (k, n), flip_b)


def _product(*given):
    _products(*given[:10], 0, *given[10:13], 0, *given[13:17], 0, 1)


def _argsort(keys):
    """CuPy's own is Thrust's, which comes compiled."""
    import cupy

    COUNTS["launches"] += 1
    order = cupy.empty(len(keys), np.int64)
    given, found = (
        np.frombuffer((ctypes.c_char * each.nbytes).from_address(each.data.ptr), each.dtype) for each in (keys, order)
    )
    found[:] = np.argsort(given, kind="stable")
    return order


class DeviceBuffer:
    """RMM's. Dask needs it, or else Numba's CUDA driver, to put an array from another worker on the device."""

    def __init__(self, ptr, size):
        import cupy

        self.array = cupy.asarray(np.frombuffer((ctypes.c_char * size).from_address(ptr), np.uint8))

    def __cupy_get_ndarray__(self):
        return self.array


def _answer(value):
    return lambda *_: value


def install():
    assert "cupy" not in sys.modules
    os.environ["CUPY_ACCELERATORS"] = ""
    import cuda.pathfinder
    from cupy_backends.cuda import libs
    from cupy_backends.cuda.api import driver, runtime

    kernels = Kernels()
    memory = Memory()
    attributes = {1: 1024, 10: 32, 16: 108, 75: 8}  # threads in a block and in a warp; processors; major version
    idle = "setDevice _ensure_context deviceSynchronize streamSynchronize eventRecord eventDestroy eventSynchronize"
    _replace(
        runtime,
        dict.fromkeys(idle.split(), _answer(None))
        | dict.fromkeys(["getDevice", "streamIsCapturing", "eventQuery", "pointerGetMemoryType"], _answer(0))
        | dict.fromkeys(["getDeviceCount", "eventCreate", "eventCreateWithFlags"], _answer(1))
        | dict.fromkeys(["driverGetVersion", "runtimeGetVersion"], _answer(13000))
        | dict.fromkeys(["malloc", "hostAlloc"], memory.allocate)
        | dict.fromkeys(["free", "freeHost"], memory.free)
        | dict.fromkeys(["memcpy", "memcpyAsync"], memory.copy)
        | dict.fromkeys(["memset", "memsetAsync"], memory.fill)
        | {"memGetInfo": memory.info, "deviceGetAttribute": lambda number, _: attributes.get(number, 0)}
        | {"getDeviceProperties": _answer(CARD)},
    )
    loading = {"moduleLoadData": int, "moduleGetFunction": kernels.function, "moduleUnload": _answer(None)}
    _replace(driver, loading | {"launchKernel": kernels.launch, "funcSetAttribute": kernels.allow_shared})

    cublas = libs.cublas = sys.modules[f"{libs.__name__}.cublas"] = types.ModuleType("cublas")
    vars(cublas).update(create=_answer(1), destroy=_answer(None), gemmEx=_product, gemmStridedBatchedEx=_products)
    cublas.__getattr__ = lambda name: 0 if name.startswith("CUBLAS") else object.__getattribute__(cublas, name)
    cuda.pathfinder.find_nvidia_header_directory = _answer(str(kernels.folder))
    sys.modules["rmm"] = rmm = types.ModuleType("rmm")
    rmm.DeviceBuffer = DeviceBuffer
    import cupy

    cupy.argsort = _argsort
    cupy.cuda.compiler._compile_module_with_cache = kernels.compile


def dask_setup(_):
    """As a preload, for workers."""
    install()
