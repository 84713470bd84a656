"""Strongly convex regularisers other than entropy (Blondel, Seguy and Rolet, 2018)."""

from collections.abc import Sequence
from typing import Protocol, runtime_checkable

import numpy as np

from dot.arrays import HostArray
from dot.errors import InputError


@runtime_checkable
class Regularizer(Protocol):
    """A penalty R that is a sum over the columns of the plan. The problem is ``<C, X> + reg * R(X)``.

    Both methods get blocks of whole columns, with one row for each bin of `a`.
    R must be `modulus`-strongly convex in the Frobenius norm.
    """

    modulus: float

    def value(self, plan: HostArray) -> float:
        """R of these columns."""

    def argmax(self, scores: HostArray) -> HostArray:
        """The X >= 0 that maximises ``<scores, X> - R(X)``. A score is -inf where X must be 0."""


class SquaredNorm:
    """``|X|**2 / 2``."""

    modulus = 1.0

    def value(self, plan: HostArray) -> float:
        return float(np.vdot(plan, plan)) / 2

    def argmax(self, scores: HostArray) -> HostArray:
        return np.maximum(scores, 0)


class GroupLasso(SquaredNorm):
    """``|X|**2 / 2`` plus `strength` times the sum of the norms of each group's part of each column.

    A bin of `b` then tends to take its mass from one group alone.

    Parameters
    ----------
    groups : sequence
        A label for each bin of `a`.
    strength : float
    """

    def __init__(self, groups: Sequence[object] | HostArray, strength: float) -> None:
        if not strength >= 0:
            raise InputError(f"Expected the group lasso's strength to be at least 0, but got {strength!r}.")
        self._groups = np.unique(np.asarray(groups), return_inverse=True)[1]
        self._strength = float(strength)

    def _norms(self, plan: HostArray) -> HostArray:
        if len(plan) != len(self._groups):
            raise InputError(f"Expected {len(plan)} group labels, one per bin of a, but got {len(self._groups)}.")
        squares = np.zeros((self._groups.max() + 1, plan.shape[1]))
        np.add.at(squares, self._groups, plan**2)
        return np.sqrt(squares)

    def value(self, plan: HostArray) -> float:
        return super().value(plan) + self._strength * float(self._norms(plan).sum())

    def argmax(self, scores: HostArray) -> HostArray:
        plan = super().argmax(scores)
        norms = self._norms(plan)
        return plan * (np.maximum(norms - self._strength, 0) / np.where(norms > 0, norms, 1))[self._groups]
