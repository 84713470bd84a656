"""Anderson mixing (Anderson, 1965): the next point is the best mix of where the last few passes led.

It wraps any pass that proposes a step. With a depth of one it takes that step as it is.
"""

from typing import Any, NamedTuple

import numpy as np

from dot.arrays import Array, HostArray
from dot.kernels import anderson as kernels
from dot.kernels import history
from dot.solvers.state import record, stored


class Mix(NamedTuple):
    """How to get from one point to the next: weights for the slots of a history, and the slot for that move."""

    weights: HostArray
    slot: int


def new_history(point: Array, depth: int) -> Any:
    """Slots for the last `depth` steps and the moves between them. Mixing corrects its own rounding."""
    return history.zeros(2 * depth - 1, point, "float64" if depth == 1 else "float32")


@record("anderson")
class Anderson:
    """The few numbers that choose the mix, for a batch of problems. The history stays with the vectors."""

    gram: HostArray = stored("gram")  # the inner products of the steps
    memory: HostArray = stored("memory")
    weights: HostArray = stored("weights")
    passes: int = stored("passes", default=0)

    @classmethod
    def new(cls, problems: int, depth: int) -> "Anderson":
        mixing = cls(
            gram=np.zeros((problems, depth, depth)),
            memory=np.zeros((problems, 3)),
            weights=np.zeros((problems, 2 * depth - 1)),
        )
        mixing.forget(slice(None))
        return mixing

    @property
    def depth(self) -> int:
        return int(self.gram.shape[1])

    @property
    def slot(self) -> int:
        """Where the step of the coming pass goes."""
        return self.passes % self.depth

    @property
    def shares(self) -> HostArray:
        """Of each remembered pass in the next point. They sum to one."""
        return self.weights[:, : self.depth]

    @property
    def mixed(self) -> bool:
        """Whether the last move was more than a plain step."""
        return bool((self.memory[:, kernels.COUNT] > 1).any())

    @property
    def plain_weights(self) -> HostArray:
        """Those that take the last step as it is."""
        weights = np.zeros(self.weights.shape[1])
        weights[(self.passes - 1) % self.depth] = 1
        return weights

    def mix(self) -> Mix:
        return Mix(self.weights, self.depth + (self.passes - 1) % (self.depth - 1) if self.depth > 1 else -1)

    def forget(self, problems: HostArray | slice) -> None:
        self.memory[problems] = 0, 0, kernels.FIRST_RADIUS
        self.weights[problems] = self.plain_weights

    def forget_steps(self) -> None:
        """As `forget`, but the move that has been chosen stands."""
        self.memory[:, kernels.COUNT] = 0

    def retreat(self) -> None:
        """In place of `choose`: take the last move back, and forget the steps. Later mixes stay closer to them."""
        if self.mixed:
            self.memory[:, kernels.RADIUS] = np.maximum(np.abs(self.weights[:, self.depth :]).max(axis=1) / 4, 0.5)
        weights = np.zeros_like(self.weights)
        weights[:, self.mix().slot] = -1
        self.passes += 1
        self.forget_steps()
        self.weights[:] = weights

    def choose(self, products: HostArray, slots: range, merit: HostArray, allowance: HostArray) -> None:
        """Enter a pass: the inner products of the steps in `slots` with all steps, and a merit that should fall."""
        self.gram[:, slots.start : slots.stop, :] = products
        self.gram[:, :, slots.start : slots.stop] = products.swapaxes(1, 2)
        kernels.next_weights(self.gram, self.memory, merit, allowance, self.passes, self.weights)
        self.passes += 1

    def take(self, problems: HostArray) -> "Anderson":
        return Anderson(
            gram=self.gram[problems], memory=self.memory[problems], weights=self.weights[problems], passes=self.passes
        )
