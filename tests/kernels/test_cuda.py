"""The CUDA source without a GPU: compiled by NVRTC, and its arithmetic run as C++."""

import ctypes
import shutil
import subprocess
import sysconfig
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from dot.kernels import cuda
from dot.kernels import points as point_kernels

KINDS = {
    "sqeuclidean": point_kernels.SQEUCLIDEAN,
    "euclidean": point_kernels.EUCLIDEAN,
    "cityblock": point_kernels.CITYBLOCK,
}
ON_CPU = """
#include <cmath>
using std::exp; using std::fabs; using std::log; using std::sqrt;
#define __global__
struct Index { unsigned x; };
static Index blockIdx, blockDim, threadIdx;
extern "C" void become(unsigned block, unsigned size, unsigned thread) {
    blockIdx.x = block; blockDim.x = size; threadIdx.x = thread;
}
"""


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("mode", [point_kernels.MAXIMUM, point_kernels.LOGSUMEXP, point_kernels.MEAN_COST])
def test_nvrtc_compiles_it(mode, dtype):
    found = sorted(Path(sysconfig.get_path("purelib")).glob("nvidia/*/lib/libnvrtc*.so.*"))
    if not found:
        pytest.skip("NVRTC is not installed")
    for builtins in (path for path in found if "builtins" in path.name and ".alt" not in path.name):
        ctypes.CDLL(str(builtins))
    nvrtc = ctypes.CDLL(str(next(path for path in found if path.name.startswith("libnvrtc.so"))))
    for kind in KINDS.values():
        program, size, log = ctypes.c_void_p(), ctypes.c_size_t(), ctypes.create_string_buffer(2**16)
        assert (
            nvrtc.nvrtcCreateProgram(
                ctypes.byref(program), cuda.source(kind, mode, 3, dtype).encode(), b"points.cu", 0, None, None
            )
            == 0
        )
        status = nvrtc.nvrtcCompileProgram(program, 1, (ctypes.c_char_p * 1)(b"--gpu-architecture=sm_80"))
        nvrtc.nvrtcGetProgramLog(program, log)
        assert status == 0, log.value.decode()
        assert nvrtc.nvrtcGetCUBINSize(program, ctypes.byref(size)) == 0 < size.value


@pytest.mark.skipif(shutil.which("g++") is None, reason="g++ is not installed")
@pytest.mark.parametrize(
    ("cost", "mode", "dtype", "sets"),
    [
        ("sqeuclidean", point_kernels.LOGSUMEXP, "float64", 1),
        ("sqeuclidean", point_kernels.LOGSUMEXP, "float32", 3),
        ("euclidean", point_kernels.MEAN_COST, "float64", 3),
        ("cityblock", point_kernels.MAXIMUM, "float64", 1),
    ],
)
def test_its_arithmetic_matches_the_reference(tmp_path, cost, mode, dtype, sets):
    library = tmp_path / "pairs.so"
    source = ON_CPU + cuda.source(KINDS[cost], mode, 2, dtype)
    subprocess.run(
        ["g++", "-O1", "-shared", "-fPIC", "-x", "c++", "-", "-o", library], input=source, text=True, check=True
    )
    compiled, random, reg = ctypes.CDLL(str(library)), np.random.default_rng(0), 0.01
    x, y, values = (random.random(shape).astype(dtype) for shape in ((sets, 2, 50), (sets, 2, 31), (3, 31)))
    values[0, ::2] = -np.inf
    out = np.full((3, 2 if mode == point_kernels.MEAN_COST else 1, 50), np.nan, dtype)
    blocks, arguments = cuda.launch_plan(x, y, values, out, reg)
    passed = [each.ctypes if each.ndim else np.ctypeslib.as_ctypes_type(each.dtype)(each) for each in arguments]
    for block, thread in np.ndindex(blocks, cuda.THREADS):
        compiled.become(block, cuda.THREADS, thread)
        compiled.sweep(*passed)
    costs = np.array([cdist(x[row % sets].T, y[row % sets].T, cost) for row in range(3)])
    levels = values[:, None] - costs / reg
    expected = levels.max(axis=2) if mode == point_kernels.MAXIMUM else logsumexp(levels, axis=2)
    np.testing.assert_allclose(out[:, 0], expected, atol=200 * np.finfo(dtype).eps)
    if mode == point_kernels.MEAN_COST:
        np.testing.assert_allclose(out[:, 1], (np.exp(levels - expected[..., None]) * costs).sum(axis=2), rtol=1e-12)
