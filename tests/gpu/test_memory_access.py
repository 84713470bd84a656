"""What compute-sanitizer's memcheck would find at the end of an array, as far as the mock can show it."""

import signal
import subprocess
import sys
from pathlib import Path

import pytest

from tests.gpu.conftest import IS_MOCK

pytestmark = pytest.mark.skipif(not IS_MOCK, reason="`make sanitize-gpu` does this on a real device")
READ = """
kernel = cupy.RawKernel('extern "C" __global__ void bump(char* x) {{ ++*(double*)(x + {offset}); }}', "bump")
kernel((1,), (1,), (cupy.zeros(5),))
"""


def exit_code(code):
    """A fault ends the process, so the code has one of its own."""
    start = "from tests.gpu import mock; mock.install(); import cupy\nwith mock.fenced(): "
    command = [sys.executable, "-X", "faulthandler", "-c", f"{start}exec({code!r})"]
    return subprocess.run(command, cwd=Path(__file__).parents[2], check=False).returncode


def test_the_mock_notices_an_access_beyond_an_array_and_a_misaligned_one():
    assert exit_code(READ.format(offset=32)) == 0
    assert exit_code(READ.format(offset=40)) == -signal.SIGSEGV
    assert exit_code(READ.format(offset=4)) in (-signal.SIGILL, -signal.SIGTRAP)


def test_no_kernel_makes_one():
    assert exit_code("from tests.gpu import sanitize; sanitize.main(); assert not mock.FAULTS") == 0
