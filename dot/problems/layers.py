"""The parts of a measure between which no mass moves: its channels, and with `signed` its two signs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError
from dot.geometry.values import is_missing, masses_in
from dot.io.changes import changed, layer, one_after_another
from dot.io.collection import Collection, has_clouds
from dot.problems.channels import Channels
from dot.problems.options import Options


def is_blank(values: Any) -> Any:
    """Return which measures have no value at all."""
    return is_missing(values).reshape(len(values), -1).all(axis=1)


def _masses(sign: int | None, values: Any, first: int) -> Any:
    """Return the part that has one sign, or all. A blank measure has no mass; other missing values stay so."""
    values = masses_in(values, "the measures")
    masses = values if sign is None else np.where(is_missing(values), values, np.maximum(sign * values, 0))
    return np.where(is_blank(values).reshape(-1, *[1] * (values.ndim - 1)), 0.0, masses)


@dataclass(frozen=True)
class Layers:
    """The layers of all measures are one collection, in which those of the first layer come first."""

    channels: Channels | None
    is_signed: bool

    @classmethod
    def of(cls, sides: list[Collection], channels: Any, options: Options) -> "Layers":
        if options.signed and any(map(has_clouds, sides)):
            raise InputError("The option signed is for fields. The weights of a cloud are never negative.")
        return cls(None if channels is None else Channels.of(sides, channels), options.signed)

    @property
    def count(self) -> int:
        return (self.channels.count if self.channels else 1) * (1 + self.is_signed)

    def split(self, sides: list[Collection]) -> list[Collection]:
        found = []
        for side in self.channels.sides if self.channels else sides:
            own = self.channels
            parts = [layer(side, own.axis, number) for number in range(own.count)] if own else [side]
            if not has_clouds(side):
                signs = (1, -1) if self.is_signed else (None,)
                parts = [changed(each, partial(_masses, sign)) for each in parts for sign in signs]
            found.append(replace(one_after_another(parts), labels=None, _columns={}))
        return found

    def space(self, given: Any) -> Any:
        return self.channels.space(given) if self.channels else given

    def joined(self, parts: list[HostArray]) -> HostArray:
        """Return the measure that has these layers."""
        if self.is_signed:
            parts = [positive - negative for positive, negative in zip(parts[::2], parts[1::2], strict=True)]
        return np.stack(parts, self.channels.axis) if self.channels else parts[0]
