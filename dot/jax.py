"""Transport as a loss for JAX. It needs the extra `jax`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dot.api.loss import common_shapes, values_and_gradients

__all__ = ["transport_cost"]


def transport_cost(x: Any, y: Any, a: Any = None, b: Any = None, **options: Any) -> Any:
    """The transport cost between two clouds, or a batch of them, as a loss that JAX can differentiate once.

    The gradient comes from the solution, and not from the iterations, so its memory does not grow with them.
    It works under `jax.jit` and `jax.vmap`. JAX hands the points over through the host, also with ``device="gpu"``.

    Parameters
    ----------
    x, y : arrays of shapes (..., n, d) and (..., k, d)
        The points. The leading dimensions are the batch, and they broadcast.
    a, b : arrays of shapes (..., n) and (..., k), optional
        The weights, which are equal by default. Pad smaller clouds with points of weight zero.
    **options
        Those of `dot.transport`, such as `cost`, `reg`, `tol`, `max_iter`, `debias` and `unbalanced`. A solve that
        `max_iter` or `max_time` cuts short still ends at the `reg` that was asked for.

    Returns
    -------
    array of shape (...)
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
    given = [None if each is None else jnp.asarray(each) for each in (x, y, a, b)]
    shapes = common_shapes([None if each is None else each.shape for each in given], options)
    dtype = jnp.result_type(*given[:2], 1.0)
    wide = jnp.result_type(*(each for each in given if each is not None), jnp.float32)

    def solve(arrays: list[Any], wanted: list[bool]) -> Any:
        """Under `vmap`, the callback gets the mapped dimension as one more of the batch."""

        def on_host(arrays: list[Any]) -> Any:
            found = values_and_gradients(jax.tree.map(lambda each: np.asarray(each, float), arrays), wanted, options)
            return jax.tree.map(lambda values: np.asarray(values, wide), found)

        outputs = zip([shapes[0][:-2], *shapes], [True, *wanted], strict=True)
        kinds = [jax.ShapeDtypeStruct(shape, wide) if is_wanted else None for shape, is_wanted in outputs]
        values, *gradients = jax.pure_callback(on_host, kinds, arrays, vmap_method="broadcast_all")
        return values, gradients

    @jax.custom_vjp
    def loss(*arrays: Any) -> Any:
        return solve(list(arrays), [False] * 4)[0]

    def forward(*primals: Any) -> Any:
        return solve([each and each.value for each in primals], [bool(each and each.perturbed) for each in primals])

    def backward(gradients: list[Any], outer: Any) -> Any:
        factors = [outer[..., None, None]] * 2 + [outer[..., None]] * 2
        return tuple(None if own is None else factor * own for factor, own in zip(factors, gradients, strict=True))

    loss.defvjp(forward, backward, symbolic_zeros=True)
    pairs = zip(given, shapes, strict=True)
    arrays = [None if each is None else jnp.broadcast_to(each.astype(wide), shape) for each, shape in pairs]
    return loss(*arrays).astype(dtype)
