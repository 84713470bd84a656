"""Transport as a loss for PyTorch. It needs the extra `torch`."""

from collections.abc import Sequence
from typing import Any

import torch

from dot.api.loss import common_shapes, values_and_gradients
from dot.arrays.devices import gpu_memory

__all__ = ["transport_cost"]


class _CurrentStream:
    """PyTorch's stream on a device, under the CUDA stream protocol. Its own streams have that only from 2.10 on."""

    def __init__(self, device: Any) -> None:
        self._pointer = torch.cuda.current_stream(device).cuda_stream

    def __cuda_stream__(self) -> tuple[int, int]:
        return 0, self._pointer


def _solved(tensors: Sequence[Any], wanted: Sequence[bool], options: dict[str, Any]) -> list[Any]:
    """Return `values_and_gradients` as tensors of float64. CUDA tensors are shared with CuPy, and not copied."""
    device = tensors[0].device
    if not (device.type == "cuda" and gpu_memory()[0]):
        arrays = [None if each is None else each.detach().cpu().double().numpy() for each in tensors]
        return [
            None if each is None else torch.from_numpy(each) for each in values_and_gradients(arrays, wanted, options)
        ]
    import cupy

    with (
        torch.cuda.device(device),
        cupy.cuda.Device(device.index),
        cupy.cuda.Stream.from_external(_CurrentStream(device)),
    ):
        arrays = [None if each is None else cupy.from_dlpack(each.detach().double().contiguous()) for each in tensors]
        return [
            None if each is None else torch.from_dlpack(each) for each in values_and_gradients(arrays, wanted, options)
        ]


class _Transport(torch.autograd.Function):
    """The gradients are outputs too. So a second derivative reaches `backward` through them, and is refused there."""

    @staticmethod
    def forward(options: dict[str, Any], wanted: tuple[bool, ...], *tensors: Any) -> Any:
        dtype = torch.result_type(tensors[0], 1.0)
        found = _solved(tensors, wanted, options)
        return tuple(None if each is None else each.to(tensors[0].device, dtype) for each in found)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.set_materialize_grads(False)
        context.save_for_backward(*output[1:])

    @staticmethod
    def backward(context: Any, outer: Any, *of_gradients: Any) -> Any:
        if any(each is not None for each in of_gradients):
            raise RuntimeError("dot.torch.transport_cost can be differentiated only once.")
        factors = [None] * 4 if outer is None else [outer[..., None, None]] * 2 + [outer[..., None]] * 2
        pairs = zip(factors, context.saved_tensors, strict=True)
        return None, None, *(None if factor is None or own is None else factor * own for factor, own in pairs)

    @staticmethod
    def vmap(info: Any, dimensions: Any, options: dict[str, Any], wanted: tuple[bool, ...], *tensors: Any) -> Any:
        """The mapped dimension becomes the first of the batch."""

        def batched(tensor: Any, dimension: int | None) -> Any:
            return tensor.expand(info.batch_size, *tensor.shape) if dimension is None else tensor.movedim(dimension, 0)

        given = zip(tensors, dimensions[2:], strict=True)
        found = _applied(options, [None if each is None else batched(each, own) for each, own in given], wanted)
        return found, tuple(None if each is None else 0 for each in found)


def _applied(options: dict[str, Any], tensors: Sequence[Any], wanted: Sequence[bool] = (False,) * 4) -> Any:
    """Add to the gradients that are `wanted` those that these tensors require."""
    needs = (each is not None and each.requires_grad and torch.is_grad_enabled() for each in tensors)
    return _Transport.apply(options, tuple(map(max, wanted, needs)), *tensors)


@torch.compiler.disable
def transport_cost(x: Any, y: Any, a: Any = None, b: Any = None, **options: Any) -> Any:
    """The transport cost between two clouds, or a batch of them, as a loss that PyTorch can differentiate once.

    The gradient comes from the solution, and not from the iterations, so its memory does not grow with them.
    It works under `torch.vmap`, `torch.func.grad` and `torch.compile`. If CuPy is installed, CUDA tensors are
    solved on their own device and on the current stream.

    Parameters
    ----------
    x, y : tensors of shapes (..., n, d) and (..., k, d)
        The points. The leading dimensions are the batch, and they broadcast.
    a, b : tensors of shapes (..., n) and (..., k), optional
        The weights, which are equal by default. Pad smaller clouds with points of weight zero.
    **options
        Those of `dot.transport`, such as `cost`, `reg`, `tol`, `max_iter`, `debias` and `unbalanced`. A solve that
        `max_iter` or `max_time` cuts short still ends at the `reg` that was asked for.

    Returns
    -------
    tensor of shape (...)
        The divergence with ``debias=True``, the regularised objective with `reg`, and otherwise the cost.

    Raises
    ------
    InputError
        If the shapes do not fit, a weight is negative, or a point that has weight is not finite.

    Warns
    -----
    ConvergenceWarning
        If a solve stopped short of the accuracy.
    """
    device = next((each.device for each in (x, y, a, b) if isinstance(each, torch.Tensor)), None)
    tensors = [None if each is None else torch.as_tensor(each, device=device) for each in (x, y, a, b)]
    shapes = common_shapes([None if each is None else each.shape for each in tensors], options)
    given = zip(tensors, shapes, strict=True)
    return _applied(options, [None if each is None else each.expand(shape) for each, shape in given])[0]
