"""An operator whose passes run on a GPU, for a method that keeps its vectors on the host."""

from dot.arrays import Array, HostArray
from dot.arrays.devices import Device
from dot.arrays.functions import to_host
from dot.geometry.operator import Index, Operator


class OnDevice(Operator):
    """Each pass goes to the device and back."""

    def __init__(self, operator: Operator, device: Device) -> None:
        self.shape = operator.shape
        self._operator = operator
        self._device = device

    @property
    def unsplit(self) -> Operator:
        return self._operator

    def logsumexp(self, h: Array, reg: float, axis: int = 1, dtype: str = "float64") -> Array:
        return to_host(self._operator.logsumexp(self._device.put(h), reg, axis, dtype))

    def roundings(self, reg: float, size: float) -> dict[str, float]:
        return self._operator.roundings(reg, size)

    def c_transform(self, g: Array, axis: int = 1) -> Array:
        return to_host(self._operator.c_transform(self._device.put(g), axis))

    def plan_cost(self, u: Array, v: Array, reg: float) -> Array:
        return to_host(self._operator.plan_cost(self._device.put(u), self._device.put(v), reg))

    def product_cost(self, rows: Array, columns: Array) -> Array:
        return to_host(self._operator.product_cost(self._device.put(rows), self._device.put(columns)))

    def block(self, rows: Index, columns: Index) -> HostArray:
        return self._operator.block(rows, columns)
