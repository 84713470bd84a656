"""Batches of losses whose points are on the device."""

import numpy as np
import pytest

from dot.api.loss import values_and_gradients
from dot.execution import losses
from tests.gpu import mock
from tests.gpu.conftest import IS_MOCK
from tests.oracles import BATCH_OPTIONS, assert_losses, padded_batch


@pytest.mark.parametrize("options", BATCH_OPTIONS, ids=str)
def test_they_are_solved_there(options, monkeypatch):
    import cupy

    monkeypatch.setattr(losses, "answer", None)  # the kernels must finish all of them
    arrays = padded_batch()
    found = values_and_gradients(list(map(cupy.asarray, arrays)), [True] * 4, options)
    assert_losses(arrays, [each.get() for each in found], options)


@pytest.mark.skipif(not IS_MOCK, reason="only the mock counts copies")
@pytest.mark.parametrize("options", [{}, {"reg": 1.0}], ids=str)
def test_only_a_few_numbers_for_each_pair_come_to_the_host(options):
    import cupy

    x, y = cupy.asarray(np.random.default_rng(0).random((2, 3, 60, 5)))
    mock.COUNTS.clear()
    values_and_gradients([x, y, None, None], [True] * 4, options)
    assert mock.COUNTS["down"] + mock.COUNTS["up"] < x.nbytes / 4


@pytest.mark.skipif(IS_MOCK, reason="PyTorch does not run on the mock")
def test_cuda_tensors_on_a_stream_of_their_own():
    torch = pytest.importorskip("torch")
    if not torch.cuda.is_available():
        pytest.skip("this PyTorch has no CUDA")
    from dot.torch import transport_cost

    arrays, options = padded_batch(), {"reg": 0.1, "tol": 1e-11}
    with torch.cuda.stream(torch.cuda.Stream()):
        tensors = [torch.tensor(each, device="cuda", requires_grad=True) for each in arrays]
        loss = transport_cost(*tensors, **options)
        loss.sum().backward()
        assert loss.is_cuda
        assert_losses(arrays, [loss.detach().cpu(), *(each.grad.cpu() for each in tensors)], options)
