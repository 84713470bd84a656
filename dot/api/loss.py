"""A transport's value as a loss, for the wrappers of PyTorch and JAX."""

from collections.abc import Sequence
from typing import Any

from dot.api.transport import transport
from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.spaces import Cloud


def value_and_gradients(
    arrays: Sequence[Any], wanted: Sequence[bool], options: dict[str, Any]
) -> tuple[float, list[Any]]:
    """`arrays` are x, y, a and b, the last two perhaps None. A gradient that is not `wanted` is None."""
    if options.get("dry_run"):
        raise InputError("A loss has a value, so dry_run does not apply.")
    x, y, a, b = arrays
    result = transport(Cloud(x, a), Cloud(y, b), **options)
    value = result.divergence if options.get("debias") else result.objective if options.get("reg") else result.cost
    names: Any = "xyab"
    gradients: list[HostArray | None] = [
        result.gradient(name).reshape(array.shape) if is_wanted else None
        for name, array, is_wanted in zip(names, arrays, wanted, strict=True)
    ]
    return value, gradients
