"""Where there is no GPU. With one, see tests/gpu."""

import numpy as np
import pytest

import dot
from dot.arrays.devices import gpu_memory


def test_without_a_gpu_auto_uses_the_cpu_and_gpu_names_the_worker(client):
    if gpu_memory()[0]:
        pytest.skip("there is a GPU")
    assert dot.barycenter(np.ones((4, 512, 512)), device="auto", client=client, dry_run=True).device == "cpu"
    with pytest.raises(dot.InputError, match=r"needs a GPU on every worker, but on tcp://127\.0\.0\.1.*CuPy"):
        dot.barycenter(np.eye(3), device="gpu", client=client)
