"""Transport as a loss for JAX. It needs the extra `jax`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from dot.api.loss import value_and_gradients

__all__ = ["transport_cost"]


def transport_cost(x: Any, y: Any, a: Any = None, b: Any = None, **options: Any) -> Any:
    """The transport cost between two clouds, as a loss that JAX can differentiate once.

    The gradient comes from the solution, and not from the iterations, so its memory does not grow with them.

    Parameters
    ----------
    x, y : arrays of shapes (n, d) and (k, d)
    a, b : arrays of shapes (n,) and (k,), optional
        The weights. By default they are equal.
    **options
        Those of `dot.transport`, such as `cost`, `reg`, `debias` and `unbalanced`.

    Returns
    -------
    array
        The divergence with ``debias=True``, the regularised objective with `reg`, and else the cost.
    """
    dtype = jnp.result_type(x, y, 1.0)

    def solve(arrays: list[Any], wanted: list[bool]) -> Any:
        """On the host, also under `jit` and `vmap`."""

        def on_host(given: list[Any]) -> Any:
            found = value_and_gradients(jax.tree.map(np.asarray, given), wanted, options)
            return jax.tree.map(lambda values: np.asarray(values, dtype), found)

        shapes = [
            jax.ShapeDtypeStruct(each.shape, dtype) if is_wanted else None
            for each, is_wanted in zip(arrays, wanted, strict=True)
        ]
        return jax.pure_callback(on_host, (jax.ShapeDtypeStruct((), dtype), shapes), arrays, vmap_method="sequential")

    @jax.custom_vjp
    def loss(*arrays: Any) -> Any:
        return solve(list(arrays), [False] * 4)[0]

    def forward(*primals: Any) -> Any:
        return solve([each and each.value for each in primals], [bool(each and each.perturbed) for each in primals])

    def backward(gradients: list[Any], outer: Any) -> Any:
        return tuple(None if gradient is None else outer * gradient for gradient in gradients)

    loss.defvjp(forward, backward, symbolic_zeros=True)
    return loss(*(None if each is None else jnp.asarray(each, dtype) for each in (x, y, a, b)))
