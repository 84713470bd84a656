"""NVRTC compiles every kernel that the other tests launched on the mock. This file comes last, so it sees them all."""

import ctypes
import os
import re
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import dot
from dot.kernels.gpu import launch
from tests.gpu import mock

pytestmark = pytest.mark.skipif(not os.environ.get("DASK_OT_MOCK_GPU"), reason="a real device has compiled them")


@pytest.fixture(scope="module")
def nvrtc():
    found = sorted(Path(sysconfig.get_path("purelib")).glob("nvidia/*/lib/libnvrtc*.so.*"))
    for builtins in (path for path in found if "builtins" in path.name and ".alt" not in path.name):
        ctypes.CDLL(str(builtins))
    return ctypes.CDLL(str(next(path for path in found if path.name.startswith("libnvrtc.so"))))


def compile_for(nvrtc, architecture, source):
    """Return the assembler's report."""
    program, size, log = ctypes.c_void_p(), ctypes.c_size_t(), ctypes.create_string_buffer(2**20)
    assert nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"ours.cu", 0, None, None) == 0
    options = f"--gpu-architecture={architecture} --std=c++17 -ftz=true --ptxas-options=-v".encode().split()
    status = nvrtc.nvrtcCompileProgram(program, len(options), (ctypes.c_char_p * len(options))(*options))
    nvrtc.nvrtcGetProgramLog(program, log)
    assert status == 0, log.value.decode()
    assert nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size)) == 0 < size.value
    return log.value.decode()


def assert_launches_fit(source, report):
    """A card refuses a kernel that is allowed more shared memory than it has, and a block with too many threads."""
    for function in mock.SOURCES[source]:
        name, threads = function.name, function.most_threads
        registers, rest = re.search(rf"(?s)entry function '{name}'.*?Used (\d+) registers([^\n]*)", report).groups()
        assert -(-int(registers) // 8) * 8 * threads <= 2**16, name
        declared = sum(map(int, re.findall(r"(\d+) bytes smem", rest)))
        assert declared + function.allowed_bytes <= mock.CARD["sharedMemPerBlockOptin"], name
        for bound in re.findall(rf"__launch_bounds__\(([^,)]+).*\) {name}\(", source):
            assert threads <= eval(bound, {"THREADS": launch.THREADS, "WARP": launch.WARP}), name


@pytest.mark.parametrize("architecture", ["sm_75", "sm_80", "sm_90"])
def test_every_kernel_compiles_and_fits_its_launches(nvrtc, architecture):
    """All variants for the newest card, and for the others one of each file in each precision."""
    images = np.random.default_rng(0).random((2, 12, 12))
    dot.barycenter(images, device="gpu"), dot.pairwise(images, device="gpu"), dot.pairwise(images, reg=1, device="gpu")
    ours = sorted(source for source in mock.SOURCES if source.startswith("#define THREADS"))
    if architecture != "sm_90":
        ours = list({(*re.findall(r"#define REAL \w+", each), each[-500:]): each for each in ours}.values())
    if architecture == "sm_75":
        ours = [source for source in ours if "sweep_products" not in source]  # it has no such tensor cores
    with ThreadPoolExecutor(2) as pool:
        reports = list(pool.map(lambda source: compile_for(nvrtc, architecture, source), ours))
    for source, report in zip(ours, reports, strict=True):
        assert_launches_fit(source, report)
    assert len(ours) > 5
