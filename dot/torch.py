"""Transport as a loss for PyTorch. It needs the extra `torch`."""

from typing import Any

import torch

from dot.api.loss import value_and_gradients

__all__ = ["transport_cost"]


class _Transport(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, options: dict[str, Any], *tensors: Any) -> Any:
        arrays = [None if each is None else each.detach().cpu().double().numpy() for each in tensors]
        value, gradients = value_and_gradients(arrays, context.needs_input_grad[1:], options)
        context.gradients = [
            None if gradient is None else tensor.new_tensor(gradient)
            for tensor, gradient in zip(tensors, gradients, strict=True)
        ]
        return torch.tensor(value, dtype=torch.result_type(tensors[0], 1.0), device=tensors[0].device)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, outer: Any) -> Any:
        return None, *(None if gradient is None else outer * gradient for gradient in context.gradients)


def transport_cost(x: Any, y: Any, a: Any = None, b: Any = None, **options: Any) -> Any:
    """The transport cost between two clouds, as a loss that PyTorch can differentiate once.

    The gradient comes from the solution, and not from the iterations, so its memory does not grow with them.

    Parameters
    ----------
    x, y : tensors of shapes (n, d) and (k, d)
    a, b : tensors of shapes (n,) and (k,), optional
        The weights. By default they are equal.
    **options
        Those of `dot.transport`, such as `cost`, `reg`, `debias` and `unbalanced`.

    Returns
    -------
    tensor
        The divergence with ``debias=True``, the regularised objective with `reg`, and else the cost.
    """
    return _Transport.apply(options, *(None if each is None else torch.as_tensor(each) for each in (x, y, a, b)))
