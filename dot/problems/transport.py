"""One transport problem, checked."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dot.arrays import HostArray
from dot.arrays.functions import on_gpu, to_host
from dot.errors import InputError, require_choice
from dot.geometry.cost_range import CostRange
from dot.geometry.spaces import Cloud, Points, Space
from dot.geometry.values import check_masses, masses_in
from dot.io.collection import Collection, shape_of
from dot.problems import fingerprints
from dot.problems.measures import exceeds
from dot.problems.options import Options, check_number
from dot.problems.plain import Plain
from dot.problems.regularizers import Regularizer, SquaredNorm
from dot.problems.request import Goal, Request
from dot.problems.starts import TransportStart

TOL = 1e-6
_MOST_READ_AT_ONCE = 2**20  # bins; a larger measure may be for the workers to read


@dataclass(frozen=True)
class TransportProblem:
    sides: tuple[Collection, Collection]
    labels: tuple[str, str]
    space: Space
    request: Request
    order_of_b: HostArray | None = None  # where its bins were before they were put in the order of a's
    start: TransportStart | None = None
    masses: tuple[HostArray, HostArray] | None = None  # once they are read

    @staticmethod
    def request_of(options: Options, mass: Any = None, regularizer: Any = "entropy") -> Request:
        goal = Goal.of(options.accuracy, TOL)
        return Request.of(options, goal, regularizer=_regularizer(regularizer), mass=check_number("mass", mass))

    @classmethod
    def of(
        cls, given: list[Collection], space: Any, options: Options, mass: Any = None, regularizer: Any = "entropy"
    ) -> "TransportProblem":
        request = cls.request_of(options, mass, regularizer)
        return cls.between(Plain.of(given, space, options, ["a", "b"], request.keeps_masses), request)

    @classmethod
    def between(cls, plain: Plain, request: Request) -> "TransportProblem":
        """Return the problem between the two sides of `plain`, each of which has one measure."""
        first, second = plain.sides
        space = plain.space or Points(first._data[0].points, second._data[0].points, plain.cost)
        if request.debias and (request.mass is not None or request.regularizer is not None or not space.within(0)):
            raise InputError(
                "debias=True needs balanced, entropic transport, and the costs within each measure: a Grid, Points "
                "or a square Matrix."
            )
        labels = (first.labels or ["a"])[0], (second.labels or ["b"])[0]
        request = request if request.density == plain.density else replace(request, density=plain.density)
        problem = cls((first, second), labels, space, request, plain.order)
        return problem if max(space.sizes) > _MOST_READ_AT_ONCE else problem.loaded()

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [shape_of(side, 0) for side in self.sides]

    def name_of(self, side: int) -> str:
        return f"measure {'ab'[side]}" + "".join(f" ({text!r})" for text in self.sides[side].labels or ())

    def loaded(self) -> "TransportProblem":
        """With both measures read into this process, and checked."""
        if self.masses is not None:
            return self
        loaded = (side.load()[0] for side in self.sides)
        a, b = (
            masses_in(each.weights if isinstance(each, Cloud) else each, name)
            for each, name in zip(loaded, "ab", strict=True)
        )
        check_masses(a, self.name_of(0))
        check_masses(b, self.name_of(1))
        if not (on_gpu(a) and on_gpu(b)) or self.request.keeps_masses:
            a = to_host(a)
            b = to_host(b)
        _check_mass((a, b), self.request.mass)
        return replace(self, masses=(a, b))

    @property
    def given(self) -> tuple[HostArray, HostArray]:
        """The masses, in the user's shapes and scale."""
        assert self.masses is not None, "the problem is not loaded"
        return self.masses

    def shares(self) -> tuple[HostArray, HostArray]:
        """Both sides, flat, as the request's marginals take them."""
        return self.request.shares(self.given[0].ravel()), self.request.shares(self.given[1].ravel())

    def starting_from(self, start: TransportStart) -> "TransportProblem":
        if (len(start.f), len(start.g)) != self.space.sizes:
            n, k = self.space.sizes
            raise InputError(
                f"Expected init to be a result between {n:,} and {k:,} bins, like this problem, but it is between "
                f"{len(start.f):,} and {len(start.g):,}."
            )
        return replace(self, start=start)

    def self_term(self, side: int) -> "TransportProblem":
        """From one of the measures to itself."""
        space = self.space.within(side)
        assert space is not None
        request = replace(self.request, debias=False)
        masses = self.masses and (self.masses[side], self.masses[side])
        return TransportProblem((self.sides[side], self.sides[side]), self.labels, space, request, masses=masses)

    def settings(self) -> dict[str, Any]:
        regularizer = self.request.regularizer
        name = {type(None): "entropy", SquaredNorm: "l2"}.get(type(regularizer), type(regularizer).__name__)
        return self.request.settings() | {"regularizer": name} | self.space.settings()

    def fingerprint(self, measures: str, cost_range: CostRange) -> dict[str, Any]:
        """`measures` is the digest of both."""
        found = {
            "measures": measures,
            "space": fingerprints.space_digest([self.space], cost_range),
        }
        if (regularizer := self.request.regularizer) is not None:  # told apart by what it does
            probe = np.cos(np.arange(2.0 * self.given[0].size)).reshape(-1, 2) + 1
            found["regularizer"] = fingerprints.digest(np.float32(regularizer.value(probe)))
            found["regularizer's form"] = fingerprints.regularizer_digest(regularizer, probe)
        if self.order_of_b is not None:
            found["order of bins"] = fingerprints.digest(self.order_of_b)
        if self.request.debias:
            found |= fingerprints.of_functions([self.self_term(side).space for side in range(2)])
        return found


def _regularizer(given: Any) -> Regularizer | None:
    if not isinstance(given, str) and isinstance(given, Regularizer):  # a protocol is slow to check
        check_number("the regulariser's modulus", given.modulus)
        return given
    require_choice("regularizer", given, ("entropy", "l2"))
    return SquaredNorm() if given == "l2" else None


def _check_mass(given: tuple[HostArray, HostArray], mass: float | None) -> None:
    if mass is None:
        return
    for masses in given:
        if exceeds(mass, masses):
            most = min(each.sum() for each in given)
            raise InputError(
                f"Expected mass to be at most {most:.12g}, the smaller total of a and b, but got {mass:.12g}."
            )
